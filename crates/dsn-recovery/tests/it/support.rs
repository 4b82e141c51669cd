//! Blocks, swarms and assertions that the tests share.

use std::{path::PathBuf, sync::LazyLock, time::Duration};

use dsn_chain::{Block, Network, Share};
use dsn_policy::Factor;
use dsn_recovery::{Failure, Goal, Output, Strategy};
use dsn_sim::{Run, Swarm};
use dsn_testchain::Generator;

pub(crate) const FOUNTAIN: Goal = Goal::Block(Strategy::Fountain);

pub(crate) struct Chain {
    /// About a hundred blocks, most with only a coinbase.
    pub(crate) small: Vec<Block>,
    /// Blocks of 1, 2, 3, 20, 100 and 1,100 transactions.
    pub(crate) sized: Vec<Block>,
}

pub(crate) static CHAIN: LazyLock<Chain> = LazyLock::new(|| {
    let mut generator = Generator::new(1);
    let mut heights = 1..;
    let mut check = |block: bitcoin::Block| {
        let raw = bitcoin::consensus::serialize(&block).into();
        Block::check(raw, heights.next().unwrap(), Network::Regtest).unwrap()
    };
    let small = generator.fund().into_iter().map(&mut check).collect();
    let sized = [0, 1, 2, 19, 99, 1099].map(|others| check(generator.mine(others))).into();
    Chain { small, sized }
});

/// The block of 100 transactions.
pub(crate) fn medium() -> &'static [Block] {
    &CHAIN.sized[4..5]
}

/// The block of 1,100 transactions, which has some in every sector.
pub(crate) fn large() -> &'static [Block] {
    &CHAIN.sized[5..]
}

pub(crate) fn factor(factor: u32) -> Factor {
    Factor::new(factor).unwrap()
}

pub(crate) fn empty(blocks: &[Block]) -> Swarm {
    Swarm::new(Network::Regtest, blocks)
}

/// `count` DSNs at factor 4. Peers `i` and `i + 4` hold the same sectors.
pub(crate) fn dsns(blocks: &[Block], count: u32) -> Swarm {
    empty(blocks).with_seats(count, factor(4))
}

pub(crate) fn size(blocks: &[Block]) -> f64 {
    blocks.iter().map(|block| block.bytes().len() as f64).sum()
}

pub(crate) fn share_bytes(share: &Share) -> u64 {
    let parts = share.transactions.iter().map(|(_, bytes)| bytes).chain(&share.manifest);
    parts.map(|bytes| bytes.len() as u64).sum()
}

pub(crate) fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Asserts that every block came back once, byte for byte. Returns when the last did.
#[track_caller]
pub(crate) fn assert_exact(run: &Run, blocks: &[Block]) -> Duration {
    assert_eq!(run.finished.len(), blocks.len());
    for block in blocks {
        match &run.finished.iter().find(|done| done.id == block.id()).unwrap().result {
            Ok(Output::Block(got)) => assert!(got.bytes() == block.bytes(), "{block:?} differs"),
            other => panic!("{block:?}: {other:?}"),
        }
    }
    run.finished.last().unwrap().at
}

#[track_caller]
pub(crate) fn failure(run: &Run) -> (&Failure, Duration) {
    (run.finished[0].result.as_ref().unwrap_err(), run.finished[0].at)
}

pub(crate) fn data(path: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("DSN_TEST_DATA").expect("DSN_TEST_DATA is set")).join(path)
}

/// Mainnet blocks 831328 to 831335.
pub(crate) fn mainnet_run() -> Vec<Block> {
    let mut records = bytes::Bytes::from(
        std::fs::read(data("chains/mainnet-831328-831335.dat")).expect("the run is there"),
    );
    let block = |height| {
        let len = u32::from_le_bytes(records.split_to(8)[4..].try_into().unwrap());
        Block::check(records.split_to(len as usize), height, Network::Mainnet).unwrap()
    };
    (831_328..=831_335).map(block).collect()
}
