//! What a flood costs a node, and how closely it keeps to `--max-upload`. Linux only. All traffic
//! is between this process and nodes that it starts on loopback. See docs/reference/limits.md.
//!
//! `cargo bench --bench limits -- [flood] [unread] [upload]`

#![allow(
    dead_code,
    unused_imports,
    reason = "the modules are shared with the tests and the other benchmark"
)]

#[path = "../tests/it/chains.rs"]
mod chains;
#[path = "../tests/it/harness/mod.rs"]
mod harness;
#[path = "../tests/it/impostor/mod.rs"]
mod impostor;
#[path = "swarm/measure.rs"]
mod measure;

use std::{
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::{Duration, Instant},
};

use bitcoin::{BlockHash, block::Header, consensus::serialize, hashes::Hash};
use bytes::Bytes;
use chains::{Chain, REGTEST};
use dsn_wire::{
    HeaderAnnouncement, RecoveryQuery, RecoveryRequest, RecoveryResponse, recovery_query::Want,
};
use harness::{Node, Swarm};
use impostor::{ADVERTS, Blocks, Frame, HEADERS, Impostor, RECOVERY, advert, peer_id, sign};
use libp2p::{PeerId, identity::Keypair};
use prost::Message;

/// Memory is read after each of three. One outlasts every time-out, and the memory of gossip.
const STEP: Duration = Duration::from_secs(120);
const BURST: usize = 48;

fn main() {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let wanted = |part| chosen.is_empty() || chosen.iter().any(|it| it == part);
    let mut chain = Chain::new(1, 4, 3000);
    chain.mine(1, 0);
    if wanted("upload") {
        upload(&chain);
    }
    if wanted("flood") {
        floods(&chain, "");
    } else if wanted("unread") {
        floods(&chain, "unread");
    }
}

fn archive(chain: &Chain, flags: &str) -> Swarm {
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.archive.stop();
    swarm.archive.restart(&format!("--no-discovery {flags}"));
    swarm.archive.wait_synced(chain.tip());
    swarm
}

fn block_request(blocks: &Blocks, height: u32, times: usize) -> Bytes {
    let hash = blocks.ids[height as usize].hash[..].to_vec().into();
    let query = RecoveryQuery { height, hash, want: Want::Block.into(), ..Default::default() };
    RecoveryRequest { queries: vec![query; times] }.encode_to_vec().into()
}

fn upload(chain: &Chain) {
    let (blocks, tip) = (Blocks::of(chain), chain.tip());
    let large = block_request(&blocks, tip - 1, 1);
    println!("blocks of {} bytes", blocks.at(tip - 1).bytes().len());
    for rate in ["50kB", "200kB", "1MB", "10MB"] {
        let swarm = archive(chain, &format!("--max-upload {rate}"));
        let (peer, id) = (Impostor::new().joining(&swarm.archive), peer_id(&swarm.archive));
        let (started, mut bytes) = (Instant::now(), 0);
        while started.elapsed() < Duration::from_secs(5) {
            bytes += peer.ask(id, RECOVERY, &large).unwrap().len();
        }
        let sent = bytes as f64 / started.elapsed().as_secs_f64() / 1e3;

        let (started, mut client) = (Instant::now(), swarm.client(&format!("{}", tip - 1)));
        let recovered = client.output().unwrap().status.success();
        let seconds = started.elapsed().as_secs_f64();
        println!("--max-upload {rate}: {sent:.0} kB/s; recovered {recovered} in {seconds:.1} s");
    }
}

/// One burst of a flood.
type Burst<'a> = &'a (dyn Fn(&Impostor, PeerId) + Sync);

/// Runs those whose name starts with `prefix`.
fn floods(chain: &Chain, prefix: &str) {
    let blocks = Blocks::of(chain);
    let (small, large) = (block_request(&blocks, 1, 1), block_request(&blocks, chain.tip() - 1, 8));
    let padding = Bytes::from(vec![0; 256 << 10]);
    let wait = |pending: Vec<std::sync::mpsc::Receiver<_>>| {
        let until = Instant::now() + Duration::from_secs(2);
        for it in pending {
            drop(it.recv_timeout(until.saturating_duration_since(Instant::now())));
        }
    };
    let requests = |peer: &Impostor, id, count, frame: &dyn Fn() -> Frame| {
        wait((0..count).map(|_| peer.send(id, RECOVERY, frame())).collect());
    };
    let gossip = |peer: &Impostor, topic, message: &dyn Fn() -> Vec<u8>| {
        (0..BURST).for_each(|_| _ = peer.publish(topic, message()));
        thread::sleep(Duration::from_millis(40));
    };
    let new_advert = || {
        sign(&Keypair::generate_ed25519(), &advert(blocks.tip()).encode_to_vec(), ADVERTS)
            .encode_to_vec()
    };
    let orphan = || {
        let prev_blockhash = BlockHash::from_byte_array(rand::random());
        let mut header = Header { prev_blockhash, ..blocks.at(1).header() };
        while header.validate_pow(header.target()).is_err() {
            header.nonce += 1;
        }
        HeaderAnnouncement { header: serialize(&header).into() }.encode_to_vec()
    };
    let kinds: [(&str, usize, Burst); 6] = [
        ("small requests", 1, &|peer, id| {
            requests(peer, id, BURST, &|| Frame::Whole(small.clone()));
            thread::sleep(Duration::from_millis(20));
        }),
        ("unread responses", 1, &|peer, id| {
            requests(peer, id, 1, &|| Frame::Unread(large.clone()))
        }),
        ("unread responses", 32, &|peer, id| {
            requests(peer, id, 1, &|| Frame::Unread(large.clone()))
        }),
        ("unfinished requests", 1, &|peer, id| {
            requests(peer, id, 10, &|| Frame::Unfinished(padding.clone()))
        }),
        ("adverts of new identities", 1, &|peer, _| gossip(peer, ADVERTS, &new_advert)),
        ("orphan headers", 1, &|peer, _| gossip(peer, HEADERS, &orphan)),
    ];
    thread::scope(|scope| {
        for (name, peers, burst) in kinds.into_iter().filter(|it| it.0.starts_with(prefix)) {
            let small = &small;
            scope.spawn(move || {
                let report = flood(&archive(chain, "").archive, peers, burst, small);
                println!("{name}, from {peers}: {report}");
            });
        }
    });
}

fn flood(node: &Node, peers: usize, burst: Burst, probe: &Bytes) -> String {
    let (id, memory) = (peer_id(node), |field| measure::memory(node.pid(), field).unwrap());
    let flooders: Vec<_> = (0..peers).map(|_| Impostor::new().joining(node)).collect();
    let bystander = Impostor::new().joining(node);
    let (mut resident, over) = (vec![memory("VmRSS")], AtomicBool::new(false));
    let (mut refusals, mut served, mut probes) = (Vec::new(), 0, 0);
    let is_served = |peer: &Impostor| {
        let response = peer.ask(id, RECOVERY, probe)?;
        Some(!RecoveryResponse::decode(response).unwrap().busy)
    };
    thread::scope(|scope| {
        for peer in &flooders {
            scope.spawn(|| {
                while !over.load(Ordering::Relaxed) {
                    burst(peer, id);
                }
            });
        }
        for _ in 0..3 {
            let started = Instant::now();
            while started.elapsed() < STEP {
                let asked = Instant::now();
                if is_served(&flooders[0]) == Some(false) {
                    refusals.push(asked.elapsed());
                }
                served += usize::from(is_served(&bystander) == Some(true));
                probes += 1;
                thread::sleep(Duration::from_millis(250));
            }
            resident.push(memory("VmRSS"));
        }
        over.store(true, Ordering::Relaxed);
    });
    refusals.sort();
    format!(
        "resident {resident:.0?} MB, peak {:.0} MB; {} refused, median {:.1?}; \
         a bystander was served {served} times of {probes}",
        memory("VmHWM"),
        node.metric("dsn_refused_requests_total"),
        refusals.get(refusals.len() / 2),
    )
}
