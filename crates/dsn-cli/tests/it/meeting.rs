//! Nodes that know only a name meet through a real BitTorrent DHT.

use std::{
    io::{BufRead, BufReader, Write},
    net::{TcpListener, UdpSocket},
    process::{Child, ChildStdout, Command, Stdio},
};

use dsn_chain::Network;
use dsn_node::NamedSwarm;

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, assert_recovers, fail, wait_for},
};

struct Dht {
    process: Child,
    lines: BufReader<ChildStdout>,
    port: u16,
}

impl Dht {
    fn start(port: u16) -> Self {
        let mut python = Command::new(std::env::var_os("LIBTORRENT_PYTHON").unwrap());
        python.args(["-c", include_str!("harness/dht.py"), &port.to_string()]);
        let mut process = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let mut dht = Self { lines: BufReader::new(process.stdout.take().unwrap()), process, port };
        dht.port = dht.next_number();
        dht
    }

    fn next_number(&mut self) -> u16 {
        let mut line = String::new();
        self.lines.read_line(&mut line).unwrap();
        line.trim().parse().unwrap()
    }

    fn announce(&mut self, name: &str, port: u16) {
        let key = name.parse::<NamedSwarm>().unwrap().info_hash(Network::Regtest);
        writeln!(self.process.stdin.as_ref().unwrap(), "{} {port}", hex::encode(key)).unwrap();
        assert_eq!(self.next_number(), port);
    }
}

impl Drop for Dht {
    fn drop(&mut self) {
        drop(self.process.kill().and_then(|()| self.process.wait()));
    }
}

fn flags(name: &str, dht: u16) -> String {
    format!("{REGTEST} --swarm {name} --swarm-dht 127.0.0.1:{dht}")
}

fn port(address: &str) -> u16 {
    address.rsplit(':').next().unwrap().parse().unwrap()
}

fn peer_port(node: &Node) -> u16 {
    node.address().split('/').nth(4).unwrap().parse().unwrap()
}

#[test]
#[ignore = "needs LIBTORRENT_PYTHON"]
fn five_nodes_and_a_client_meet_by_name_among_junk_and_another_name_stays_apart() {
    let (chain, mut dht) = (Chain::new(221, 3, 300), Dht::start(0));
    let (ours, file) = (flags("friends", dht.port), chain.file());
    let stranger = Node::start(&flags("strangers", dht.port));
    // Ports that accept and stay silent, ports that refuse, a web server, and the other swarm.
    let silent = [(); 20].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let junk = silent.iter().map(|it| it.local_addr().unwrap().port()).chain(2..22);
    for port in junk.chain([port(&stranger.api().unwrap()), peer_port(&stranger)]) {
        dht.announce("friends", port);
    }

    let mut archive = Node::start(&format!("{ours} --archive --import {}", file.path().display()));
    dht.announce("strangers", peer_port(&archive));
    let join = |seat| {
        format!("{ours} --placement sectors --factor 4 --window 1 --seat {seat} --min-copies 1")
    };
    let dsns = [0, 1, 2, 3].map(|seat| Node::start(&join(seat)));
    for node in &dsns {
        node.wait_synced(chain.tip());
        node.wait(|it| it["coverage"]["min_copies"] == 1 && it["swarm"] == "friends");
    }
    archive.kill();
    let client = Node::new();
    assert_recovers(
        client.command(&format!("recover 1..{} {ours}", chain.tip())),
        1,
        &chain.blocks,
    );

    let status = stranger.wait(|it| it["synced"] == true && it["peers"] == 0);
    assert_eq!((&status["tip"]["height"], &status["swarm_height"]), (&0.into(), &0.into()));
    let error = fail(client.command(&format!("recover 1 {}", flags("nobody", dht.port))));
    assert!(error.contains("no other node of `nobody` answers"), "{error}");
}

#[test]
#[ignore = "needs LIBTORRENT_PYTHON"]
fn nodes_that_start_with_no_network_meet_when_it_comes() {
    // libtorrent moves to another port if either of the two is taken. These are below the ports that
    // the system hands out, so no other test's connection can get one in between.
    let hold = |port| {
        let at = ("127.0.0.1", port);
        Some((port, (UdpSocket::bind(at).ok()?, TcpListener::bind(at).ok()?)))
    };
    let (port, away) = (20_000..30_000).find_map(hold).unwrap();
    let chain = Chain::new(222, 1, 10);
    let file = chain.file();
    let flags = flags("later", port);
    let _archive = Node::start(&format!("{flags} --archive --import {}", file.path().display()));
    let node = Node::start(&flags);
    wait_for(|| node.log().contains("the DHT does not answer").then_some(()).ok_or(node.log()));
    assert_eq!(node.status()["synced"], false);

    drop(away);
    let dht = Dht::start(port);
    assert_eq!(dht.port, port);
    node.wait_synced(chain.tip());
}

#[test]
fn regtest_has_no_default_way_to_the_dht_and_loopback_has_no_port_to_map() {
    let node = Node::new();
    assert!(fail(node.node_command(&format!("{REGTEST} --swarm x"))).contains("--swarm-dht"));
    assert!(fail(node.command(&format!("recover 1 {REGTEST} --swarm x"))).contains("--swarm-dht"));
    assert!(fail(node.node_command(&format!("{REGTEST} --map-port"))).contains("--listen"));
    assert!(!node.dir().exists());
}
