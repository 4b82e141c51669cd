//! Bitcoin's own protocol on the large chain: serving it from a swarm, and filling from peers.

#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/bitcoin_network/wire.rs"]
mod wire;

use std::time::Instant;

use bitcoin::{
    BlockHash,
    hashes::Hash,
    p2p::{
        message::NetworkMessage,
        message_blockdata::{GetHeadersMessage, Inventory},
    },
};

use self::wire::Wire;
use crate::{
    harness::{
        Node,
        shaper::{Link, Shaper},
    },
    mainnet::{Chain, REGTEST},
    measure,
};

const REPEAT: u32 = 40;
const LISTEN: &str = "--bitcoin-listen 127.0.0.1:0";
/// As Bitcoin Core.
const IN_FLIGHT: usize = 16;

/// A Bitcoin client against `dsn recover`, through one node of 16 DSNs at factor 4. Best of three.
pub(crate) fn serve() {
    let chain = Chain::new(REPEAT);
    let mut swarm = chain.seed();
    swarm.join_seated(16, 4, chain.tip());
    swarm.archive.kill();
    let flags = format!("{LISTEN} --repair-delay 3600 --bootstrap {}", swarm.dsns[1].address());
    swarm.dsns[0].stop();
    swarm.dsns[0].restart(&flags);
    swarm.wait_covered(chain.tip(), 4);
    let (node, range) = (&swarm.dsns[0], format!("1..{} --json", chain.tip()));
    let port = port_of(node);

    let speed = |seconds: &dyn Fn() -> f64| {
        (0..3).map(|_| chain.megabytes() / seconds()).fold(0.0, f64::max)
    };
    let peak = || measure::memory(node.pid(), "VmHWM").unwrap();
    // The peak never falls, so it is read before `dsn recover` has added to it.
    let served = speed(&|| download(&port, &chain));
    println!("a Bitcoin client:            {served:4.0} MB/s, the node's peak {:.0} MB", peak());
    let through = speed(&|| measure::command(node.command(&format!("recover {range}"))).seconds);
    let ratio = served / through;
    println!(
        "dsn recover through it:      {through:4.0} MB/s, ratio {ratio:.2}, peak {:.0} MB",
        peak()
    );
    let alone = speed(&|| measure::command(swarm.client(&range)).seconds);
    println!("dsn recover as a new client: {alone:4.0} MB/s, ratio {:.2}", served / alone);
}

/// A lone node at factor 16, from three peers 100 ms away with 40 Mbit/s each.
pub(crate) fn fill() {
    let link = Link { uplink: Some(5_000_000), ..Link::HOME };
    let chain = Chain::new(REPEAT);
    let mut source = chain.seed().archive;
    source.stop();
    source.restart(LISTEN);
    let (shaper, port) = (Shaper::new(), port_of(&source).parse().unwrap());
    let peers = [(); 3].map(|()| shaper.forward(link, port).to_string()).join(",");
    let flags = format!("{REGTEST} --factor 16 --window 2 --bitcoin-peer {peers}");
    let cost = measure::sync(&mut Node::new(), &flags, chain.tip());
    let (speed, links) = (chain.megabytes() / cost.seconds, 3e-6 * link.uplink.unwrap() as f64);
    println!("{cost}: {speed:.2} MB/s, {:.2} of the {links:.2} MB/s of three links", speed / links);
}

fn port_of(node: &Node) -> String {
    let status = node.wait(|it| it["bitcoin"]["serves_history"] == true);
    status["bitcoin"]["listen"].as_str().unwrap().into()
}

/// The seconds that it takes to connect, and to get every header and every block.
fn download(port: &str, chain: &Chain) -> f64 {
    let (started, (mut wire, _)) = (Instant::now(), Wire::open(port, 70016));
    let locator = vec![dsn_chain::Network::Regtest.genesis().hash];
    let request = GetHeadersMessage::new(locator, BlockHash::all_zeros());
    wire.send(NetworkMessage::GetHeaders(request)).unwrap();
    let NetworkMessage::Headers(headers) = wire.read().unwrap() else { panic!("no headers") };
    assert_eq!(headers.len(), chain.sizes.len());

    let mut requests = headers.iter().map(|it| Inventory::WitnessBlock(it.block_hash()));
    wire.send(NetworkMessage::GetData(requests.by_ref().take(IN_FLIGHT).collect())).unwrap();
    for (header, size) in headers.iter().zip(&chain.sizes) {
        let block = wire.read_block().unwrap();
        assert!(
            block.len() as u64 == *size && block[..80] == bitcoin::consensus::serialize(header)
        );
        if let Some(next) = requests.next() {
            wire.send(NetworkMessage::GetData(vec![next])).unwrap();
        }
    }
    started.elapsed().as_secs_f64()
}
