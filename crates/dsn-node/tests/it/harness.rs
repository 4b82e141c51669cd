//! Regtest nodes on loopback.

use std::path::Path;

use dsn_chain::Network;
use dsn_node::{Config, Multiaddr, Node};

pub(crate) fn config(dir: &Path, name: &str) -> Config {
    let mut config = Config::new(dir.join(name), Network::Regtest);
    config.listen = vec!["/ip4/127.0.0.1/tcp/0".parse().unwrap()];
    config.retention.window = "1".parse().ok();
    // 200 nodes that each keep 48 connections would mostly test the machine.
    config.discovery = false;
    config
}

pub(crate) async fn archive(dir: &Path) -> Node {
    let mut config = config(dir, "archive");
    config.retention.archive = true;
    Node::start(config).await.unwrap()
}

pub(crate) fn address(node: &Node) -> Multiaddr {
    node.status().addresses[0].parse().unwrap()
}
