//! A sink that keeps what it gets, and files to feed it.

use std::fs;
use std::path::{Path, PathBuf};

use bitcoin::block::Header;
use bitcoin::consensus::serialize;
use dsn_chain::{Block, BlockId, HeaderChain, HeaderError, Network};
use dsn_source::{ImportError, Sink, SinkError, Summary};
use dsn_testchain::Generator;
use tempfile::TempDir;

pub(crate) const KEY: [u8; 8] = [0x3c, 0x91, 0x07, 0xe2, 0x5a, 0xb8, 0x6d, 0xf4];

pub(crate) struct Collector {
    pub(crate) chain: HeaderChain,
    pub(crate) blocks: Vec<Block>,
    /// Makes `add_block` fail at this height.
    pub(crate) fail_at: Option<u32>,
    progress: (u64, u64),
}

impl Collector {
    pub(crate) fn new(network: Network, checkpoint: Option<BlockId>) -> Self {
        let chain = HeaderChain::new(network, checkpoint);
        Self { chain, blocks: Vec::new(), fail_at: None, progress: (0, 0) }
    }

    pub(crate) fn regtest() -> Self {
        Self::new(Network::Regtest, None)
    }

    pub(crate) fn import(&mut self, path: impl AsRef<Path>) -> Result<Summary, ImportError> {
        let summary = dsn_source::import(&[path.as_ref().into()], self.chain.network(), self)?;
        assert_eq!(self.progress.0, self.progress.1);
        Ok(summary)
    }

    pub(crate) fn raw(&self) -> Vec<Vec<u8>> {
        self.blocks.iter().map(|block| block.bytes().to_vec()).collect()
    }

    pub(crate) fn heights(&self) -> Vec<u32> {
        self.blocks.iter().map(|block| block.id().height).collect()
    }
}

impl Sink for Collector {
    fn add_header(&mut self, header: Header) -> Result<BlockId, HeaderError> {
        self.chain.insert(header, 1_800_000_000).map(|inserted| inserted.id())
    }

    fn headers_done(&mut self) -> Result<(), SinkError> {
        Ok(())
    }

    fn wants(&mut self, id: BlockId) -> bool {
        self.blocks.iter().rev().all(|block| block.id() != id)
    }

    fn add_block(&mut self, block: Block) -> Result<(), SinkError> {
        if self.fail_at == Some(block.id().height) {
            return Err("the disk is full".into());
        }
        self.blocks.push(block);
        Ok(())
    }

    fn progress(&mut self, done: u64, total: u64) {
        self.progress = (done, total);
    }
}

/// Raw blocks from height 1: the 101 funding blocks, then one for each of `transactions`.
pub(crate) fn chain(transactions: &[usize]) -> Vec<Vec<u8>> {
    let mut generator = Generator::new(1);
    let funding = generator.fund();
    let blocks = transactions.iter().map(|&count| generator.mine(count));
    funding.into_iter().chain(blocks).map(|block| serialize(&block)).collect()
}

pub(crate) fn id(height: u32, raw: &[u8]) -> BlockId {
    let header: Header = bitcoin::consensus::deserialize(&raw[..80]).unwrap();
    BlockId { height, hash: header.block_hash() }
}

pub(crate) fn record(raw: &[u8]) -> Vec<u8> {
    [&Network::Regtest.magic()[..], &(raw.len() as u32).to_le_bytes(), raw].concat()
}

pub(crate) fn records(blocks: &[Vec<u8>]) -> Vec<u8> {
    blocks.iter().flat_map(|raw| record(raw)).collect()
}

pub(crate) fn masked(bytes: &[u8]) -> Vec<u8> {
    bytes.iter().zip(KEY.iter().cycle()).map(|(byte, mask)| byte ^ mask).collect()
}

/// A temporary directory with these files in it.
pub(crate) fn directory(files: &[(&str, &[u8])]) -> TempDir {
    let directory = TempDir::new().unwrap();
    for (name, bytes) in files {
        let path = directory.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    directory
}

/// Imports one regtest file.
pub(crate) fn import_bytes(bytes: &[u8]) -> (Collector, Result<Summary, ImportError>) {
    let mut sink = Collector::regtest();
    let result = sink.import(directory(&[("blocks", bytes)]).path().join("blocks"));
    (sink, result)
}

#[track_caller]
pub(crate) fn assert_mentions(text: &str, words: &str) {
    assert!(text.contains(words), "{words:?} is not in {text:?}");
}

pub(crate) fn shared(path: &str) -> PathBuf {
    Path::new(&std::env::var_os("DSN_TEST_DATA").expect("DSN_TEST_DATA is not set")).join(path)
}
