//! The chain that the targets work on.

use std::sync::LazyLock;

use dsn_chain::{Block, Network};
use dsn_testchain::Generator;
use tempfile::TempDir;

pub(crate) const NETWORK: Network = Network::Regtest;

/// From height 1. It ends with a block of a few transactions and one of enough to be coded.
pub(crate) static CHAIN: LazyLock<Vec<Block>> = LazyLock::new(|| {
    let mut generator = Generator::new(1);
    let mut blocks = generator.fund();
    blocks.extend([generator.mine(4), generator.mine(60)]);
    let check = |(height, block)| {
        Block::check(bitcoin::consensus::serialize(block).into(), height, NETWORK).unwrap()
    };
    (1..).zip(&blocks).map(check).collect()
});

pub(crate) fn small_block() -> &'static Block {
    &CHAIN[CHAIN.len() - 2]
}

pub(crate) fn large_block() -> &'static Block {
    &CHAIN[CHAIN.len() - 1]
}

/// A new directory, in memory where possible.
pub(crate) fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap()
}
