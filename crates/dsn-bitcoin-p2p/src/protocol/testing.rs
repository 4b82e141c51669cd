//! What the tests of the state machines share.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use bitcoin::{
    block::Header,
    p2p::{Address, ServiceFlags, message::NetworkMessage, message_network::VersionMessage},
};
use dsn_chain::{Block, HeaderChain, Network};
use dsn_testchain::Generator;

use super::Introduction;

pub(super) const LOCAL: Introduction = Introduction {
    services: ServiceFlags::NONE,
    height: 0,
    nonce: 1,
    own_server: Some(1),
    unix_time: 0,
    takes_transactions: false,
};

pub(super) fn full() -> ServiceFlags {
    ServiceFlags::NETWORK | ServiceFlags::WITNESS
}

pub(super) fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// A peer's `version`, which asks for transactions.
pub(super) fn version(version: u32, services: ServiceFlags) -> NetworkMessage {
    let address = Address::new(&SocketAddr::from(([127, 0, 0, 1], 0)), services);
    let message = VersionMessage::new(services, 0, address.clone(), address, 2, "/a\n/".into(), 0);
    NetworkMessage::Version(VersionMessage { version, relay: true, ..message })
}

/// Regtest headers with no bodies, on top of `parent`. Each `salt` gives different ones.
pub(super) fn mine_headers(parent: Header, count: usize, salt: u32) -> Vec<Header> {
    let next = |parent: &Header| {
        let version = bitcoin::block::Version::from_consensus(4);
        let (prev_blockhash, time) = (parent.block_hash(), parent.time + 1);
        let header = Header { version, prev_blockhash, time, ..*parent };
        let mut tries = (salt << 16..).map(|nonce| Header { nonce, ..header });
        tries.find(|it| it.target().is_met_by(it.block_hash()))
    };
    std::iter::successors(Some(parent), next).skip(1).take(count).collect()
}

pub(super) fn genesis() -> Header {
    bitcoin::constants::genesis_block(bitcoin::Network::Regtest).header
}

pub(super) fn chain_of(network: Network, headers: &[Header]) -> HeaderChain {
    let mut chain = HeaderChain::new(network, None);
    extend(&mut chain, headers);
    chain
}

pub(super) fn extend(chain: &mut HeaderChain, headers: &[Header]) {
    for header in headers {
        chain.insert(*header, u32::MAX.into()).unwrap();
    }
}

/// Regtest blocks from height 1: empty ones up to 100, and then `count` with transactions.
pub(super) fn mine_blocks(count: usize, transactions: usize) -> Vec<Block> {
    let mut generator = Generator::new(1);
    let mut blocks = generator.fund();
    blocks.extend((1..count).map(|_| generator.mine(transactions)));
    let parse = |(height, block)| {
        Block::parse(bitcoin::consensus::serialize(block).into(), height, Network::Regtest).unwrap()
    };
    (1..).zip(&blocks).map(parse).collect()
}

/// The reference data.
pub(super) fn data(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("DSN_TEST_DATA").expect("DSN_TEST_DATA is not set")).join(path)
}
