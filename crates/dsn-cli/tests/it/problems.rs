//! A node names what is wrong with it, and does not call itself synced meanwhile.

use std::{
    fs,
    time::{SystemTime, UNIX_EPOCH},
};

use dsn_wire::HeadersResponse;
use prost::Message;

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, Swarm, is_untroubled},
    impostor::{Blocks, Frame, HEADERS, Impostor, advert},
};

const TWO_DAYS: u64 = 2 * 86_400;

#[track_caller]
fn assert_unhealthy(node: &Node, code: &str) {
    node.wait(|it| it["problems"][0]["code"] == code && it["problems"][0]["severe"] == true);
    let health = node.get("/health").unwrap();
    assert!(health.starts_with(code), "{health}");
}

#[test]
fn a_new_mainnet_node_with_no_source_is_not_synced_and_says_what_to_use() {
    let node = Node::start("--network mainnet");
    assert_unhealthy(&node, "no-source");
    // By then it holds all that there is to hold of genesis.
    let status = node.wait(|it| it["missing_blocks"] == 0 && it["coverage"]["holders"] == 1);
    assert_eq!(status["synced"], false);
    assert!(status["warnings"][0].as_str().unwrap().contains("--bitcoin-seeds"), "{status}");
}

/// To the node, a peer whose clock and blocks are two days ahead is its own clock two days behind.
#[test]
fn a_node_that_its_slow_clock_has_stalled_is_not_synced() {
    let mut chain = Chain::new(131, 1, 5);
    let node = Node::start(&format!("{REGTEST} --archive"));
    node.import(chain.file().path());
    let stalled_at = chain.tip();
    node.wait_synced(stalled_at);

    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    chain.generator.set_clock((now + TWO_DAYS) as u32);
    chain.mine(3, 0);
    let headers: Vec<u8> =
        chain.blocks[stalled_at as usize..].iter().flat_map(|it| it[..80].to_vec()).collect();
    let response =
        HeadersResponse { headers: headers.into(), ..Default::default() }.encode_to_vec();
    let peer = |lead: u64| {
        let (mut advert, response) = (advert(Blocks::of(&chain).tip()), response.clone());
        advert.sequence += lead * 1000;
        let answer = move |protocol: &str, _| match protocol {
            HEADERS => Frame::Whole(response.clone().into()),
            _ => Frame::Silence,
        };
        Impostor::new().advertising(advert).answering(answer).joining(&node)
    };

    // Anyone can mine such a header here, so that alone means nothing.
    let miner = peer(0);
    node.wait(|_| miner.asked(HEADERS) > 0);
    assert!(is_untroubled(&node.wait_synced(stalled_at)));
    drop(miner);
    node.wait(|it| it["peers"] == 0);

    let _peer = peer(TWO_DAYS);
    assert_unhealthy(&node, "wrong-clock");
    assert_eq!(node.status()["synced"], false);
}

#[test]
fn two_nodes_with_one_key_both_say_so() {
    let chain = Chain::new(132, 1, 5);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join_seated(1, 1, chain.tip());
    // Its own earlier run is no twin.
    swarm.dsns[0].restart(&format!("--bootstrap {}", swarm.archive.address()));
    let status = swarm.dsns[0].wait(|it| it["synced"] == true && it["coverage"]["archives"] == 1);
    assert!(is_untroubled(&status), "{status}");

    let mut twin = Node::new();
    fs::create_dir_all(twin.dir()).unwrap();
    fs::copy(swarm.dsns[0].dir().join("identity.key"), twin.dir().join("identity.key")).unwrap();
    twin.restart(&format!("{REGTEST} --factor 2 --bootstrap {}", swarm.archive.address()));
    assert_unhealthy(&twin, "shared-identity");
    assert_unhealthy(&swarm.dsns[0], "shared-identity");
    assert!(is_untroubled(&swarm.archive.status()));
}
