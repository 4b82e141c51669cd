//! A tree of tiny blocks that all histories share.

use std::sync::LazyLock;

use bitcoin::{
    Amount, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, absolute::LockTime, block,
    consensus::serialize, script::Builder, transaction,
};
use dsn_chain::{Block, BlockId, Network};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

pub(super) const NETWORK: Network = Network::Regtest;
pub(super) const LAST_HEIGHT: u32 = 38;
/// The last height that each branch shares with the one before it.
const FORKS: [u32; 6] = [0, 9, 16, 23, 29, LARGE_FORK];
/// The last branch has a few blocks that are large enough for the store to give each a file.
const LARGE_FORK: u32 = 5;
const LARGE_HEIGHTS: [u32; 2] = [8, 20];

/// Each branch has a block at every height from genesis on.
pub(super) static BRANCHES: LazyLock<Vec<Vec<Block>>> = LazyLock::new(|| {
    let mut branch = vec![Block::check(NETWORK.genesis_block(), 0, NETWORK).unwrap()];
    let grow = |fork: u32| {
        branch.truncate(fork as usize + 1);
        for _ in fork..LAST_HEIGHT {
            branch.push(mine(&branch[branch.len() - 1], fork));
        }
        branch.clone()
    };
    FORKS.into_iter().map(grow).collect()
});

/// The blocks from genesis to `tip`.
pub(super) fn chain_to(tip: BlockId) -> &'static [Block] {
    let branch = BRANCHES.iter().find(|it| it[tip.height as usize].id() == tip).unwrap();
    &branch[..=tip.height as usize]
}

/// How many blocks two chains have in common.
pub(super) fn common(one: &[Block], other: &[Block]) -> u32 {
    one.iter().zip(other).take_while(|(a, b)| a.id() == b.id()).count() as u32
}

/// One block in three is small enough for a parity node to keep it uncoded.
fn mine(parent: &Block, salt: u32) -> Block {
    let height = parent.id().height + 1;
    let size = if salt == LARGE_FORK && LARGE_HEIGHTS.contains(&height) { 44_000 } else { 1400 };
    let transaction = |index: u32| {
        let script = Builder::new().push_int(height.into()).push_int(i64::from(salt) + 100);
        let previous_output = OutPoint { vout: u32::MAX - index, ..OutPoint::null() };
        // All but a tenth is random, so that a record is compressed and still about this long.
        let mut data = vec![0x6a; if index == 0 { 1 } else { size }];
        let mut rng = SmallRng::seed_from_u64(u64::from(height) << 32 | u64::from(index));
        data.iter_mut().skip(size / 10).for_each(|byte| *byte = rng.random());
        let script_pubkey = ScriptBuf::from(data);
        Transaction {
            version: transaction::Version::TWO,
            lock_time: LockTime::ZERO,
            input: vec![TxIn {
                previous_output,
                script_sig: script.into_script(),
                ..TxIn::default()
            }],
            output: vec![TxOut { value: Amount::ZERO, script_pubkey }],
        }
    };
    let header = block::Header {
        version: block::Version::NO_SOFT_FORK_SIGNALLING,
        prev_blockhash: parent.id().hash,
        time: parent.header().time + 600,
        ..parent.header()
    };
    let txdata = (0..=height % 3 * 3).map(transaction).collect();
    let mut block = bitcoin::Block { header, txdata };
    block.header.merkle_root = block.compute_merkle_root().unwrap();
    while block.header.validate_pow(block.header.target()).is_err() {
        block.header.nonce += 1;
    }
    Block::check(serialize(&block).into(), height, NETWORK).unwrap()
}
