//! A clock that is wrong and then corrected leaves no warning behind.

use std::{fs, process::Command};

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, Swarm, is_untroubled, problem, succeed},
};

/// Sets the wall clock of a node from [`start_ahead`], to an offset such as `+2h`.
fn set_clock(node: &Node, offset: &str) {
    fs::write(node.scratch("clock.new"), offset).unwrap();
    fs::rename(node.scratch("clock.new"), node.scratch("clock")).unwrap();
}

/// An archive whose clock is right, and a synced DSN whose clock is ahead.
fn start_ahead(offset: &str) -> (Node, Node) {
    let chain = Chain::new(133, 0, 0);
    let archive = Swarm::seed(REGTEST, chain.file().path(), chain.tip()).archive;
    // `faketime` would stay as the node's parent, so only its library is used.
    let library = succeed(Command::new("faketime").args(["-m", "now", "printenv", "LD_PRELOAD"]));
    let mut node = Node::new();
    set_clock(&node, offset);
    let mut command = node.node_command(&format!("{REGTEST} --bootstrap {}", archive.address()));
    command.env("LD_PRELOAD", library.trim()).env("FAKETIME_TIMESTAMP_FILE", node.scratch("clock"));
    command.env("FAKETIME_CACHE_DURATION", "1").env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    node.spawn_command(command);
    node.wait_synced(chain.tip());
    node.wait(|it| problem(it, "wrong-clock").is_object());
    archive.wait(|it| problem(it, "wrong-clock").is_object());
    (archive, node)
}

#[test]
#[ignore = "needs faketime"]
fn a_node_and_its_peer_stop_warning_when_its_clock_is_put_right() {
    let (archive, node) = start_ahead("+2h");
    set_clock(&node, "+0");
    node.wait(is_untroubled);
    archive.wait(is_untroubled);

    set_clock(&node, "-2h");
    node.wait(|it| problem(it, "wrong-clock")["message"].to_string().contains("ahead of this one"));
}

#[test]
#[ignore = "needs faketime"]
fn a_run_whose_clock_was_fast_is_no_twin_of_the_next() {
    let (archive, mut node) = start_ahead("+2h");
    // It answers the new run's hello with the advert of the old one.
    node.restart(&format!("--bootstrap {}", archive.address()));
    archive.wait(|it| it["peers"] == 1 && is_untroubled(it));
    let status = node.wait(|it| it["synced"] == true && it["coverage"]["archives"] == 1);
    assert!(is_untroubled(&status), "{status}");
}
