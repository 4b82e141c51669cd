//! Chains of a chosen size that cost almost nothing to make, for tests in which only bytes matter.

use std::{fs, ops::RangeInclusive, path::PathBuf, process::Command};

use bitcoin::{
    Amount, BlockHash, Network, OutPoint, Sequence, Transaction, TxIn, TxOut, Txid,
    absolute::LockTime, consensus::serialize, constants::genesis_block, hashes::Hash,
    opcodes::all::OP_RETURN, transaction::Version,
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use tempfile::TempDir;

use super::{
    Node, assert_recovers, dsn,
    rechain::{read_records, rechain},
};

/// About what a transaction takes beside its padding.
const BARE_TRANSACTION_BYTES: usize = 60;

/// A regtest chain whose blocks all have the same body, of unsigned transactions of one size.
pub(crate) struct Padded {
    /// `blocks[0]` is at height 1.
    blocks: Vec<Vec<u8>>,
    dir: TempDir,
}

impl Padded {
    /// Blocks of about 400 bytes. Nearly every one lies within one half of the sectors.
    pub(crate) fn tiny(count: usize) -> Self {
        Self::new(count, 2, 80)
    }

    /// Blocks of about 270 kB, which is enough for a file each. Each half of the sectors has some
    /// of every block.
    pub(crate) fn large(count: usize) -> Self {
        Self::new(count, 600, 450)
    }

    fn new(count: usize, transactions: u32, bytes_each: usize) -> Self {
        let mut body = genesis_block(Network::Regtest);
        // Random, so that the blocks take as much room compressed as raw.
        let mut rng = SmallRng::seed_from_u64(1);
        let transaction = |_| {
            let previous_output = OutPoint::new(Txid::from_byte_array(rng.random()), rng.random());
            let padding = (1..bytes_each - BARE_TRANSACTION_BYTES).map(|_| rng.random());
            let script_pubkey =
                [OP_RETURN.to_u8()].into_iter().chain(padding).collect::<Vec<_>>().into();
            Transaction {
                version: Version::TWO,
                lock_time: LockTime::from_consensus(rng.random()),
                input: vec![TxIn {
                    previous_output,
                    sequence: Sequence(rng.random()),
                    ..TxIn::default()
                }],
                output: vec![TxOut { value: Amount::ZERO, script_pubkey }],
            }
        };
        body.txdata.extend((0..transactions).map(transaction));
        body.header.merkle_root = body.compute_merkle_root().unwrap();

        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join(format!("{count}.dat"));
        rechain(&file, &[serialize(&body)], count);
        Self { blocks: read_records(&file), dir }
    }

    pub(crate) fn tip(&self) -> u32 {
        self.blocks.len() as u32
    }

    pub(crate) fn block(&self, height: u32) -> &[u8] {
        &self.blocks[height as usize - 1]
    }

    pub(crate) fn hash(&self, height: u32) -> BlockHash {
        BlockHash::hash(&self.block(height)[..80])
    }

    /// A `blk` file of the blocks from 1 to `tip`.
    pub(crate) fn file(&self, tip: u32) -> PathBuf {
        let path = self.dir.path().join(format!("{tip}.dat"));
        if !fs::exists(&path).unwrap() {
            rechain(&path, &self.blocks[..1], tip as usize);
        }
        path
    }

    /// Starts `node` with `flags`, and waits until it has imported the blocks up to `tip`.
    #[track_caller]
    pub(crate) fn load(&self, mut node: Node, flags: &str, tip: u32) -> Node {
        node.restart(&format!("--network regtest {flags} --import {}", self.file(tip).display()));
        node.wait_synced(tip);
        node
    }

    /// Panics unless a fresh client that joins through `node` recovers the blocks at `heights`.
    #[track_caller]
    pub(crate) fn assert_served(&self, node: &Node, heights: RangeInclusive<u32>) {
        let (first, last) = heights.into_inner();
        let blocks = &self.blocks[first as usize - 1..last as usize];
        assert_recovers(client(node, &format!("{first}..{last}")), first, blocks);
    }
}

/// `dsn recover` for `blocks`, as a fresh client that joins through `node`.
pub(crate) fn client(node: &Node, blocks: &str) -> Command {
    let mut command = dsn();
    command.args(["recover", blocks, "--network", "regtest", "--bootstrap", &node.address()]);
    command.arg("--data-dir").arg(node.scratch("client"));
    command
}
