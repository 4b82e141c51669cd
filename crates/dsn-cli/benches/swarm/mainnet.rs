//! Full mainnet bodies, repeated under regtest headers.

use std::path::PathBuf;

use tempfile::TempDir;

use crate::harness::{
    Node, Swarm, data,
    rechain::{read_records, rechain},
};

pub(crate) const REGTEST: &str = "--network regtest";

/// Eight blocks of 1.7 MB or so, `repeat` times over, from height 1.
pub(crate) struct Chain {
    pub file: PathBuf,
    pub sizes: Vec<u64>,
    _dir: TempDir,
}

impl Chain {
    pub(crate) fn new(repeat: u32) -> Self {
        Self::of(&read_records(&data("chains/mainnet-831328-831335.dat")), repeat)
    }

    /// Likewise, of any `blocks`.
    pub(crate) fn of(blocks: &[Vec<u8>], repeat: u32) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join("chain.dat");
        let sizes = rechain(&file, blocks, repeat as usize);
        Self { file, sizes, _dir: dir }
    }

    pub(crate) fn tip(&self) -> u32 {
        self.sizes.len() as u32
    }

    pub(crate) fn megabytes(&self) -> f64 {
        self.sizes.iter().sum::<u64>() as f64 / 1e6
    }

    /// The window is small so that the archive spends nothing on a UTXO pool meanwhile.
    pub(crate) fn seed(&self) -> Swarm {
        let archive = Node::start(&format!("{REGTEST} --archive --window 2"));
        archive.import(&self.file);
        archive.wait_synced(self.tip());
        Swarm { archive, dsns: Vec::new(), chain_flags: REGTEST.into() }
    }
}
