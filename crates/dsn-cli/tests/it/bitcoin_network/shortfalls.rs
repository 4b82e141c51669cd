//! Peers that are honest, and yet slow, stingy, stale, ahead of the clock or on another fork.

use super::{
    fake_peer::{Conduct, FakePeer},
    *,
};
use crate::{
    chains::Chain,
    harness::{data, fail, problem, wait_for},
};

fn archive_of(peer: &FakePeer) -> Node {
    Node::start(&format!("{REGTEST} --archive --bitcoin-peer {}", peer.address))
}

#[test]
fn a_peer_whose_headers_wait_behind_a_slow_block_is_kept() {
    let chain = Chain::new(1, 0, 0);
    let slow = FakePeer::start(&chain, Conduct::Trickles);
    archive_of(&slow).wait_synced(chain.tip());
    let seen = slow.seen.lock().unwrap();
    assert_eq!(seen.connections, 1);
}

#[test]
fn a_peer_past_its_upload_target_is_named_and_still_gives_new_blocks() {
    let chain = Chain::new(1, 200, 0);
    let stingy = FakePeer::start(&chain, Conduct::Stingy);
    let alone = recover_alone(&Node::new(), &format!("5 --json --bitcoin-peer {}", stingy.address));
    let error = fail(alone);
    assert!(
        error.contains("hung up when asked for block 5") && error.contains("-maxuploadtarget"),
        "{error}"
    );

    let node = archive_of(&stingy);
    node.wait(|it| it["missing_blocks"] == 13);
    wait_for_problem(&node, "bitcoin-blocks-lacking", "-maxuploadtarget");
    node.wait(|it| it["progress"].is_object() && it["progress"]["seconds_left"].is_null());
    assert!(fail(node.command("recover 5 --json")).contains("-maxuploadtarget"));
    let connections = stingy.seen.lock().unwrap().connections;
    assert!(connections <= 5, "{connections}");
}

#[test]
fn a_peer_on_another_fork_is_named() {
    let mut chain = Chain::new(1, 0, 0);
    let mut fork = chain.fork(2);
    chain.mine(20, 0);
    fork.mine(10, 0);
    let mut node = Node::start(&format!("{REGTEST} --archive"));
    node.import(chain.file().path());
    node.stop();
    node.restart(&format!("--bitcoin-peer {}", FakePeer::start(&fork, Conduct::Honest).address));
    wait_for_problem(&node, "bitcoin-blocks-lacking", "another fork after block 101");
}

#[test]
fn a_header_from_the_future_is_asked_for_again_when_its_time_has_come() {
    let mut chain = Chain::new(1, 0, 0);
    let (mut node, port) = (Node::new(), bitcoind::free_port());
    node.restart(&format!("{REGTEST} --archive --bitcoin-peer 127.0.0.1:{port}"));
    chain.generator.set_clock(now() + 7205);
    chain.mine(1, 0);
    let early = FakePeer::start_at(([127, 0, 0, 1], port).into(), &chain, Conduct::Honest);
    node.wait_synced(chain.tip());
    let seen = early.seen.lock().unwrap();
    assert!(seen.connections == 1 && seen.header_requests < 5);
}

#[test]
fn a_chain_that_ended_long_ago_is_a_problem() {
    let stuck = Node::start(&format!("--network signet --archive {LISTEN}"));
    let port = stuck.status()["bitcoin"]["listen"].as_str().unwrap().to_owned();
    let node = Node::start(&format!("--network signet --bitcoin-peer {port}"));
    assert_eq!(wait_for_problem(&node, "stale-chain", "days old")["severe"], true);
    assert!(fail(node.command("status --check")).contains("days old"));
    wait_for(|| {
        node.get("/health").and_then(|it| it.starts_with("stale-chain").then_some(()).ok_or(it))
    });
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn a_node_that_has_all_of_a_stale_chain_is_not_synced() {
    let stuck = Node::start(&format!("--network signet --archive {LISTEN}"));
    stuck.import(data("chains/signet-0-120.dat"));
    let node =
        Node::start(&format!("--network signet --archive --bitcoin-peer {}", port_of(&stuck)));
    let status = node
        .wait(|it| it["coverage"]["archives"] == 1 && problem(it, "stale-chain")["severe"] == true);
    assert_eq!((&status["tip"]["height"], &status["synced"]), (&120.into(), &false.into()));
    succeed(node.command("verify --repair"));
}
