//! A node that serves Bitcoin clients, each played as its own source code behaves.

use std::{io::Write, net::SocketAddr, time::Instant};

use bitcoin::{
    Block, BlockHash, consensus,
    hashes::Hash,
    p2p::{
        Magic, ServiceFlags,
        message::{NetworkMessage, RawNetworkMessage},
        message_blockdata::{GetBlocksMessage, GetHeadersMessage, Inventory},
    },
};

use super::{wire::Wire, *};
use crate::chains::Chain;

fn ask_for(wire: &mut Wire, blocks: &[Vec<u8>], kind: fn(BlockHash) -> Inventory) {
    let items = blocks.iter().map(|block| kind(hash_of(block)));
    wire.send(NetworkMessage::GetData(items.collect())).unwrap();
}

fn headers_after(wire: &mut Wire, hash: BlockHash) -> Vec<BlockHash> {
    let request = GetHeadersMessage::new(vec![hash], BlockHash::all_zeros());
    wire.send(NetworkMessage::GetHeaders(request)).unwrap();
    let NetworkMessage::Headers(headers) = wire.read().unwrap() else { panic!("no headers") };
    headers.iter().map(|header| header.block_hash()).collect()
}

#[test]
fn a_swarm_with_no_archive_serves_every_client_until_history_has_a_hole() {
    let mut chain = Chain::new(1, 30, 40);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    outlive_archive(&mut swarm, chain.tip());
    let port = port_of(&swarm.dsns[0]);

    // electrs exits on any command that it does not expect, so each one is matched here.
    let (mut electrs, services) = Wire::open(&port, 70001);
    assert!(services.has(ServiceFlags::NETWORK | ServiceFlags::WITNESS));
    let hashes = headers_after(&mut electrs, dsn_chain::Network::Regtest.genesis().hash);
    assert!(hashes.into_iter().eq(chain.blocks.iter().map(|block| hash_of(block))));
    let backwards: Vec<_> = chain.blocks[100..].iter().rev().cloned().collect();
    for batch in chain.blocks.chunks(10).chain([&backwards[..]]) {
        ask_for(&mut electrs, batch, Inventory::WitnessBlock);
        batch.iter().for_each(|block| assert!(electrs.read_block().unwrap() == *block));
    }
    send(&swarm.dsns[0], &chain.generator.payment());
    chain.mine(1, 40);
    swarm.dsns[1].import(chain.file().path());
    let tip = hash_of(chain.blocks.last().unwrap());
    assert_eq!(electrs.read().unwrap(), NetworkMessage::Inv(vec![Inventory::Block(tip)]));
    assert_eq!(headers_after(&mut electrs, hash_of(&chain.blocks[130])), [tip]);

    let mut stripped: Block = consensus::deserialize(&chain.blocks[110]).unwrap();
    stripped.txdata.iter_mut().flat_map(|it| &mut it.input).for_each(|it| it.witness.clear());
    ask_for(&mut electrs, &chain.blocks[110..111], Inventory::Block);
    assert!(electrs.read_block().unwrap() == consensus::serialize(&stripped));

    // Both holders of the other half go. The block is one that has left the cache.
    swarm.dsns[1].kill();
    swarm.dsns[3].kill();
    ask_for(&mut electrs, &chain.blocks[119..120], Inventory::WitnessBlock);
    electrs.assert_closed();
    swarm.dsns[0].wait(|it| it["bitcoin"]["serves_history"] == false);
    let (told_less, services) = Wire::open(&port, 70001);
    assert_eq!(services, ServiceFlags::WITNESS);
    drop(told_less);
}

#[test]
fn a_peer_that_was_told_too_little_is_made_to_reconnect() {
    let node = Node::start(&format!("{REGTEST} --archive {LISTEN}"));
    let port = node.status()["bitcoin"]["listen"].as_str().unwrap().to_owned();
    let (mut early, services) = Wire::open(&port, 70016);
    assert!(!services.has(ServiceFlags::NETWORK));
    node.import(Chain::new(1, 0, 0).file().path());
    let end = std::iter::repeat_with(|| early.read()).find_map(Result::err).unwrap();
    assert_eq!(end.kind(), std::io::ErrorKind::UnexpectedEof);
    assert!(Wire::open(&port, 70016).1.has(ServiceFlags::NETWORK));
}

#[test]
fn the_server_keeps_its_limits() {
    let chain = Chain::new(2, 4, 300);
    let node = Node::start(&format!("{REGTEST} --archive --max-upload 300kB {LISTEN}"));
    node.import(chain.file().path());
    let port = port_of(&node);

    let (mut greedy, _) = Wire::open(&port, 70016);
    let item = Inventory::WitnessBlock(hash_of(&chain.blocks[0]));
    drop(greedy.send(NetworkMessage::GetData(vec![item; 50_001])));
    greedy.assert_closed();

    // A limit can only be shown by time passing, and load can only make that longer.
    let ((mut wire, _), began) = (Wire::open(&port, 70016), Instant::now());
    ask_for(&mut wire, &chain.blocks[101..], Inventory::WitnessBlock);
    let bytes: usize = (0..4).map(|_| wire.read_block().unwrap().len()).sum();
    assert!(bytes > 400_000 && began.elapsed().as_secs_f64() > (bytes - 80_000) as f64 / 300e3);

    let _others: Vec<_> = (1..32).map(|_| Wire::open(&port, 70016)).collect();
    let mut one_too_many = Wire::dial(&port);
    drop(one_too_many.send_version(70016, ServiceFlags::NONE));
    one_too_many.assert_closed();
    node.wait(|it| it["bitcoin"]["inbound_peers"] == 32);
}

#[test]
fn a_client_that_syncs_by_getblocks_gets_every_block() {
    let chain = Chain::new(1, 420, 0);
    let node = Node::start(&format!("{REGTEST} --archive {LISTEN}"));
    node.import(chain.file().path());
    node.wait_synced(chain.tip());
    let (mut btcd, _) = Wire::open(&port_of(&node), 70016);
    let announced = |wire: &mut Wire, blocks: &[Vec<u8>]| {
        let items = blocks.iter().map(|block| Inventory::Block(hash_of(block)));
        assert_eq!(wire.read().unwrap(), NetworkMessage::Inv(items.collect()));
    };
    let ask = |wire: &mut Wire, after, stop| {
        wire.send(NetworkMessage::GetBlocks(GetBlocksMessage::new(vec![after], stop))).unwrap();
    };
    ask(&mut btcd, dsn_chain::Network::Regtest.genesis().hash, BlockHash::all_zeros());
    announced(&mut btcd, &chain.blocks[..500]);
    // The last of those blocks is followed by the tip, which makes btcd ask for the rest.
    ask_for(&mut btcd, &chain.blocks[499..500], Inventory::WitnessBlock);
    assert!(btcd.read_block().unwrap() == chain.blocks[499]);
    announced(&mut btcd, &chain.blocks[520..]);
    ask(&mut btcd, hash_of(&chain.blocks[499]), hash_of(&chain.blocks[520]));
    announced(&mut btcd, &chain.blocks[500..520]);
}

#[test]
fn what_bitcoin_core_takes_or_ignores_does_not_end_the_connection() {
    let node = Node::start(&format!("{REGTEST} {LISTEN}"));
    let mut wire = Wire::dial(node.status()["bitcoin"]["listen"].as_str().unwrap());
    wire.send(NetworkMessage::Ping(1)).unwrap();
    // An old `version` that ends after the receiver's address.
    wire.send_raw("version", &[&60002_u32.to_le_bytes()[..], &[0; 42]].concat()).unwrap();
    assert!(matches!(wire.read().unwrap(), NetworkMessage::Version(_)));
    assert_eq!(wire.read().unwrap(), NetworkMessage::Verack);
    let unreadable = [("verack", &[1][..]), ("ping", &[]), ("inv", &[2, 0]), ("getheaders", &[0])];
    unreadable.into_iter().for_each(|(command, payload)| wire.send_raw(command, payload).unwrap());
    wire.send_raw("notfound", &vec![0; 2_000_000]).unwrap();
    let mut damaged =
        consensus::serialize(&RawNetworkMessage::new(Magic::REGTEST, NetworkMessage::Ping(2)));
    damaged[20] ^= 1;
    wire.0.write_all(&damaged).unwrap();
    wire.send_raw("ping", &[3, 0, 0, 0, 0, 0, 0, 0, 9]).unwrap();
    assert_eq!(wire.read().unwrap(), NetworkMessage::Pong(3));
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs all of 127.0.0.0/8")]
fn a_name_is_served_at_each_of_its_addresses_that_the_machine_has() {
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        // The last is kept for documentation, so no machine has it.
        let at = |port| {
            [[127, 0, 0, 2], [127, 0, 0, 1], [192, 0, 2, 1]].map(|ip| SocketAddr::from((ip, port)))
        };
        let mut listeners = dsn_bitcoin_p2p::listen(&at(0)[..]).await.unwrap();
        let bound: Vec<_> = listeners.iter().map(|it| it.local_addr().unwrap()).collect();
        let port = bound[0].port();
        assert_eq!(bound, [at(port)[1], at(port)[0]]);
        listeners.remove(0);
        dsn_bitcoin_p2p::listen(&at(port)[..]).await.unwrap_err();
    });
}
