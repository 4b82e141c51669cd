//! The traffic of a node while no block or transaction comes, in swarms of up to 2,000.
//!
//! Only 64 of the peers are processes. The others are keys for which the benchmark signs adverts, at
//! the real rate. It hands each to as large a part of the processes as a peer's neighbours are of the
//! whole swarm, so that the advert has as far to spread.
//!
//! `DSN_PEERS` lists the sizes to run at, with commas between them.

use std::{
    thread::sleep,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use dsn_chain::BlockId;
use dsn_codec::compression::{Effort, compress};
use dsn_wire::{Advert, Claim, Heights, HelloResponse, SignedAdvert};
use libp2p::{Multiaddr, identity::Keypair};
use prost::Message;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::{
    harness::{
        Node, Swarm,
        shaper::{Link, Shaper},
    },
    impostor::{self, ADVERTS, Impostor, advert_of, sign},
    mainnet::Chain,
    measure,
};

const NODES: usize = 64;
const NEIGHBOURS: usize = 44;
const RENEWAL: Duration = Duration::from_secs(3600);
/// Between two roll calls of a node with that many neighbours.
const CALL_SECONDS: f64 = 0.6 * NEIGHBOURS as f64;
/// Long enough for the first renewals to have reached everyone.
const WARM_UP: Duration = Duration::from_secs(300);
const MEASURED: Duration = Duration::from_secs(240);
const DAY_SECONDS: f64 = 86_400.0;

pub(crate) fn over_tcp() {
    // IPv4 and TCP with timestamps, for the segment and for an acknowledgement of its own.
    run(Link::distant(100), 2 * 52);
}

pub(crate) fn over_quic() {
    // IPv4 and UDP. Its acknowledgements are packets that the relay sees.
    run(Link::distant(100).losing(0.0), 28);
}

fn run(link: Link, header_bytes: u64) {
    let shaper = Shaper::new();
    let chain = Chain::new(1);
    let blocks = Some((chain.file.as_path(), chain.tip()));
    // With this delay audits are half an hour apart, as on mainnet. On regtest they are seconds apart.
    let swarm = shaper.swarm(link, blocks, link, NODES - 1, "--repair-delay 3600");
    let mut crowd = Crowd::new(&swarm);
    sleep(Duration::from_secs(60));
    measure::wait_quiet(swarm.live());
    let open: Vec<_> = swarm.live().map(Node::connections).collect();
    println!("connections: {} to {}", open.iter().min().unwrap(), open.iter().max().unwrap());

    let total = || {
        let traffic = swarm.live().map(|node| shaper.traffic(node));
        traffic.map(|it| it.sent + it.received + it.segments * header_bytes).sum::<u64>()
    };
    let megabytes_a_day = |crowd: &mut Crowd| {
        let before = total();
        crowd.renew_for(MEASURED);
        (total() - before) as f64 / NODES as f64 / MEASURED.as_secs_f64() * DAY_SECONDS / 1e6
    };
    let quiet = megabytes_a_day(&mut crowd);
    println!("with no renewal due: {quiet:.1} MB a day, both ways and with the packets' headers");

    let sizes = std::env::var("DSN_PEERS").unwrap_or("500,2000".into());
    for peers in sizes.split(',').map(|it| it.parse().expect("DSN_PEERS lists numbers")) {
        crowd.grow_to(peers);
        crowd.renew_for(WARM_UP);
        let (measured, modelled) =
            (megabytes_a_day(&mut crowd), quiet + model(peers, crowd.tip, header_bytes));
        let known = swarm.live().map(|node| impostor::peers(node).len()).min().unwrap();
        println!(
            "among {peers}: {measured:.1} MB a day, modelled {modelled:.1}; each knows {known} or more, \
             and {:.1}% of the renewals of over five minutes ago have reached one",
            100.0 * crowd.known_renewals(&swarm.dsns[NODES / 2]),
        );
    }
}

/// What renewals add to a day, in MB. A node receives each once and sends it once, compressed with
/// the others of one call. It names it, and is told its name, in each call until it has come.
fn model(peers: usize, tip: BlockId, header_bytes: u64) -> f64 {
    let per_call = (peers as f64 * CALL_SECONDS / RENEWAL.as_secs_f64()).round() as usize;
    let mut rng = SmallRng::seed_from_u64(2);
    let adverts = (0..per_call).map(|_| Absentee::new(0, &mut rng).advert(tip, false)).collect();
    let raw = HelloResponse { peers: adverts, ..HelloResponse::default() }.encode_to_vec();
    let each = compress(&raw, Effort::Storing).unwrap().frame.len() as f64 / per_call as f64;
    // Those who have it double with each call.
    let calls = (peers as f64 / NEIGHBOURS as f64).log2() + 1.0;
    let bytes = 2.0 * (each + 8.0 * calls) * (1.0 + header_bytes as f64 / 1452.0);
    bytes * peers as f64 * DAY_SECONDS / RENEWAL.as_secs_f64() / 1e6
}

fn now_millis() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64
}

/// A peer that exists only in its adverts.
struct Absentee {
    key: Keypair,
    /// The date of its latest advert.
    signed_at: u64,
    is_renewed: bool,
    host: [u8; 2],
    first_sector: u16,
}

impl Absentee {
    fn new(signed_at: u64, rng: &mut SmallRng) -> Self {
        let (host, first_sector) = (rng.random(), 64 * rng.random_range(0..16));
        Self { key: Keypair::generate_ed25519(), signed_at, is_renewed: false, host, first_sector }
    }

    /// The size of a DSN's, with addresses that are not TCP or QUIC, so that nobody dials it.
    fn advert(&self, tip: BlockId, local: bool) -> SignedAdvert {
        let sectors = self.first_sector..=self.first_sector + 63;
        let held = advert_of(sectors, tip);
        let (sectors, [a, b]) = (held.sectors[0].sectors.clone(), self.host);
        let address = |port| {
            let address: Multiaddr = format!("/ip4/127.{a}.{b}.{a}/udp/{port}").parse().unwrap();
            address.to_vec().into()
        };
        let advert = Advert {
            sequence: self.signed_at,
            addresses: (1..=4).map(address).collect(),
            whole: vec![Heights { first: 870_000, last: 930_000 }],
            claim: Some(Claim { own: sectors.clone(), claimed: sectors, ..Claim::default() }),
            name: if self.is_renewed { "new" } else { "old" }.into(),
            renewal_seconds: RENEWAL.as_secs() as u32,
            refreshes: true,
            local,
            ..held
        };
        sign(&self.key, &advert.encode_to_vec(), ADVERTS)
    }
}

struct Crowd {
    absentees: Vec<Absentee>,
    /// Each is connected to one process.
    publishers: Vec<Impostor>,
    tip: BlockId,
    rng: SmallRng,
}

impl Crowd {
    fn new(swarm: &Swarm) -> Self {
        let publisher = |node| Impostor::outside_the_mesh().joining(node);
        let publishers = swarm.dsns.iter().step_by(5).map(publisher).collect();
        let tip = &swarm.archive.status()["tip"];
        let (height, hash) = (tip["height"].as_u64().unwrap(), tip["hash"].as_str().unwrap());
        let tip = BlockId { height: height as u32, hash: hash.parse().unwrap() };
        Self { absentees: Vec::new(), publishers, tip, rng: SmallRng::seed_from_u64(1) }
    }

    /// Gossips the newcomers' first adverts, dated so that their renewals fall evenly over the hour.
    fn grow_to(&mut self, peers: usize) {
        while NODES + self.absentees.len() < peers {
            let age = self.rng.random_range(0..RENEWAL.as_millis() as u64);
            let absentee = Absentee::new(now_millis() - age, &mut self.rng);
            assert!(
                self.publishers[0]
                    .publish(ADVERTS, absentee.advert(self.tip, false).encode_to_vec())
            );
            self.absentees.push(absentee);
            self.renew_for(Duration::from_millis(50));
        }
    }

    fn renew_for(&mut self, time: Duration) {
        let end = Instant::now() + time;
        let told = (NODES * NEIGHBOURS) as f64 / (NODES + self.absentees.len()) as f64;
        while Instant::now() < end {
            let now = now_millis();
            let is_due = |it: &&mut Absentee| now >= it.signed_at + RENEWAL.as_millis() as u64;
            for absentee in self.absentees.iter_mut().filter(is_due) {
                (absentee.signed_at, absentee.is_renewed) = (now, true);
                let advert = absentee.advert(self.tip, true).encode_to_vec();
                let count = (told + self.rng.random::<f64>()) as usize;
                let first = self.rng.random_range(0..self.publishers.len());
                let publishers = self.publishers.iter().cycle().skip(first);
                for publisher in publishers.take(count.min(self.publishers.len())) {
                    assert!(publisher.publish(ADVERTS, advert.clone()));
                }
            }
            sleep(Duration::from_millis(50));
        }
    }

    /// The part that `node` has of the renewals which have had time to reach it. Traffic that is low
    /// because they do not spread would be worth nothing.
    fn known_renewals(&self, node: &Node) -> f64 {
        let (listed, until) = (impostor::peers(node), now_millis() - WARM_UP.as_millis() as u64);
        let renewed = self.absentees.iter().filter(|it| it.is_renewed && it.signed_at < until);
        let is_known = |it: &&Absentee| {
            let id = it.key.public().to_peer_id().to_string();
            listed.iter().any(|peer| peer["peer_id"] == id && peer["name"] == "new")
        };
        renewed.clone().filter(is_known).count() as f64 / renewed.count() as f64
    }
}
