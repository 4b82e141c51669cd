//! The traffic of a node among 64 while no block or transaction comes.
//!
//! Renewals are half an hour apart. Instead of waiting for them, this measures the quiet time
//! between them, and then what one more advert costs when it is published as a node would.

use std::{thread::sleep, time::Duration};

use dsn_chain::Network;
use dsn_wire::{Advert, Claim, Heights};
use libp2p::{Multiaddr, identity::Keypair};
use prost::Message;

use crate::{
    harness::{
        Node, Swarm,
        shaper::{Link, Shaper},
    },
    impostor::{ADVERTS, Impostor, advert_of, sign},
    measure,
};

const NODES: usize = 64;
const NEIGHBOURS: usize = 44;
const SETTLE: Duration = Duration::from_secs(30);
const QUIET: Duration = Duration::from_secs(60);
const SAMPLES: u32 = 4;
/// Closer together, adverts would share packets and yamux's pings.
const SAMPLE_EVERY: Duration = Duration::from_secs(15);
/// IPv4 and TCP with timestamps, for the segment and for an acknowledgement of its own.
const HEADER_BYTES: u64 = 2 * 52;

pub(crate) fn run() {
    let shaper = Shaper::new();
    let swarm = shaper.swarm(Link::HOME, None, Link::HOME, NODES - 1);
    sleep(SETTLE);
    measure::wait_quiet(swarm.live());
    let open: Vec<_> = swarm.live().map(Node::connections).collect();
    println!("connections: {} to {}", open.iter().min().unwrap(), open.iter().max().unwrap());

    let per_second = bytes(&shaper, &swarm, || sleep(QUIET)) / QUIET.as_secs_f64();
    let quiet = per_second * 86_400.0 / 1e6;
    println!("between renewals: {quiet:.0} MB a day, both ways and with TCP's headers");

    let publisher = Impostor::new();
    swarm.live().take(NEIGHBOURS).for_each(|node| publisher.dial(node));
    sleep(SAMPLE_EVERY);
    let sampled = bytes(&shaper, &swarm, || {
        for _ in 0..SAMPLES {
            assert!(publisher.publish(ADVERTS, typical_advert()));
            sleep(SAMPLE_EVERY);
        }
    });
    let each = sampled / f64::from(SAMPLES) - per_second * SAMPLE_EVERY.as_secs_f64();
    println!("one advert: {each:.0} bytes at each node");
    for (peers, renewals) in [(NODES, 48), (2000, 24)] {
        let total = quiet + each * (peers * renewals) as f64 / 1e6;
        println!("among {peers} peers that renew {renewals} times a day: {total:.0} MB a day");
    }
}

/// The mean traffic of a node during `work`.
fn bytes(shaper: &Shaper, swarm: &Swarm, work: impl FnOnce()) -> f64 {
    let total = || {
        let traffic = swarm.live().map(|node| shaper.traffic(node));
        traffic.map(|it| it.sent + it.received + it.segments * HEADER_BYTES).sum::<u64>()
    };
    let before = total();
    work();
    (total() - before) as f64 / NODES as f64
}

/// The size of a DSN's, with addresses that are not TCP or QUIC, so that nobody dials it.
fn typical_advert() -> Vec<u8> {
    let held = advert_of(0..=63, Network::Regtest.genesis());
    let sectors = held.sectors[0].sectors.clone();
    let address: Multiaddr = "/ip4/127.0.0.1/udp/1".parse().unwrap();
    let advert = Advert {
        addresses: vec![address.to_vec().into(); 4],
        whole: vec![Heights { first: 870_000, last: 930_000 }],
        claim: Some(Claim { own: sectors.clone(), claimed: sectors, ..Claim::default() }),
        renewal_seconds: 1800,
        ..held
    };
    sign(&Keypair::generate_ed25519(), &advert.encode_to_vec(), ADVERTS).encode_to_vec()
}
