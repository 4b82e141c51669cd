//! Bitcoin's own peer-to-peer network, with `dsn` as a client and as a server. All on loopback.

mod bitcoind;
mod broadcast;
mod client;
mod discovery;
mod fake_peer;
mod privacy;
mod real;
mod server;
mod shortfalls;
mod wire;

use std::{collections::BTreeSet, process::Command};

use serde_json::Value;

use crate::{
    chains::REGTEST,
    harness::{Node, Swarm, dsn, succeed},
};

const LISTEN: &str = "--bitcoin-listen 127.0.0.1:0";

/// The node's Bitcoin port, once it offers all of history there.
#[track_caller]
fn port_of(node: &Node) -> String {
    let status = node.wait(|it| it["bitcoin"]["serves_history"] == true);
    status["bitcoin"]["listen"].as_str().unwrap().into()
}

/// Adds four DSNs at factor 2, and stops the archive. The first serves Bitcoin.
fn outlive_archive(swarm: &mut Swarm, tip: u32) {
    swarm.join(4, |seat| {
        let listen = if seat == 0 { LISTEN } else { "" };
        format!("--factor 2 --window 4 --seat {seat} --min-copies 2 {listen}")
    });
    swarm.wait_covered(tip, 2);
    swarm.archive.kill();
}

/// `dsn recover` with no node and no swarm. `home` only lends it an empty directory.
fn recover_alone(home: &Node, words: &str) -> Command {
    let mut command = dsn();
    command.args(format!("recover {REGTEST} {words}").split_whitespace());
    command.arg("--data-dir").arg(home.scratch("unused"));
    command
}

fn bitcoin_peers(node: &Node) -> Vec<Value> {
    let mut peers: Vec<Value> =
        serde_json::from_str(&succeed(node.command("peers --json"))).unwrap();
    peers.retain(|peer| peer["role"] == "bitcoin");
    peers
}

/// Where recovered blocks came from. A small one may lie wholly in the node's own share.
fn sources(reports: &[Value]) -> BTreeSet<&str> {
    reports.iter().map(|report| report["source"].as_str().unwrap()).collect()
}

fn send(node: &Node, transaction: &bitcoin::Transaction) {
    let file = node.scratch("payment.hex");
    std::fs::write(&file, bitcoin::consensus::encode::serialize_hex(transaction)).unwrap();
    node.wait(|it| it["ledger"]["ready"] == true);
    succeed(node.command("send").arg(file));
}

fn hash_of(block: &[u8]) -> bitcoin::BlockHash {
    bitcoin::hashes::Hash::hash(&block[..80])
}

/// Waits for a problem whose message has these words.
#[track_caller]
fn wait_for_problem(node: &Node, code: &str, words: &str) -> Value {
    let find = |status: &Value| {
        let mut problems = status["problems"].as_array()?.iter();
        problems.find(|it| it["code"] == code && it["message"].to_string().contains(words)).cloned()
    };
    find(&node.wait(|status| find(status).is_some())).unwrap()
}

fn now() -> u32 {
    std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as u32
}
