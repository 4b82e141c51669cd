//! Chains for the tests to import.

use std::fs;

use dsn_testchain::Generator;
use tempfile::NamedTempFile;

pub(crate) use crate::harness::rechain::read_records;

pub(crate) const REGTEST: &str = "--network regtest";

/// The first block of the reference run of mainnet blocks.
pub(crate) const MAINNET_CHECKPOINT: &str =
    "831328:00000000000000000002460ebd4c84e75627a5c4c07e5b1d6b91325c4e4558d6";

/// A generated regtest chain. `blocks[0]` is at height 1.
#[derive(Clone)]
pub(crate) struct Chain {
    pub generator: Generator,
    pub blocks: Vec<Vec<u8>>,
}

impl Chain {
    /// The funding blocks, and then `count` blocks of `transactions` each.
    pub(crate) fn new(seed: u64, count: usize, transactions: usize) -> Self {
        let mut generator = Generator::new(seed);
        let blocks = generator.fund().iter().map(bitcoin::consensus::serialize).collect();
        let mut chain = Self { generator, blocks };
        chain.mine(count, transactions);
        chain
    }

    pub(crate) fn mine(&mut self, count: usize, transactions: usize) {
        let mined = (0..count).map(|_| self.generator.mine(transactions));
        self.blocks.extend(mined.map(|block| bitcoin::consensus::serialize(&block)));
    }

    /// A copy whose next blocks will be different ones.
    pub(crate) fn fork(&self, seed: u64) -> Self {
        let mut fork = self.clone();
        fork.generator.reseed(seed);
        fork
    }

    pub(crate) fn tip(&self) -> u32 {
        self.blocks.len() as u32
    }

    /// Every block, as a `blk` file.
    pub(crate) fn file(&self) -> NamedTempFile {
        let magic = dsn_chain::Network::Regtest.magic();
        let records = self
            .blocks
            .iter()
            .map(|block| [&magic[..], &(block.len() as u32).to_le_bytes(), block].concat());
        let file = NamedTempFile::new().unwrap();
        fs::write(&file, records.collect::<Vec<_>>().concat()).unwrap();
        file
    }
}
