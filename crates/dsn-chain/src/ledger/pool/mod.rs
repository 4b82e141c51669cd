//! The UTXO pool: the unspent outputs of an unbroken run of blocks (the paper's Lemma 1).
//!
//! It holds only where each output lies. Amounts and scripts are read back from the blocks, which
//! the node keeps anyway.

mod snapshot;

use std::collections::VecDeque;

use bitcoin::hashes::Hash as _;
use bitcoin::{BlockHash, OutPoint, Txid};
use sha2::{Digest, Sha256};

use super::table::{Entry, Key, Place, Table};
use crate::{Block, BlockId};

/// The most blocks that can be taken back. After a deeper reorganisation the pool is built again.
pub(super) const UNDO_BLOCKS: usize = 24;

/// Stands for the place of a spent output that the pool did not have.
const OUTSIDE: Place = Place { height: u32::MAX, packed: 0 };

const MAX_SCRIPT_BYTES: usize = 10_000;
const OP_RETURN: u8 = 0x6a;

/// What one block spent or overwrote, sorted by key.
struct Undo {
    parent: BlockHash,
    spent: Vec<Entry>,
}

pub(super) struct Pool {
    salt: [u8; 16],
    table: Table,
    /// For each block from the table's floor on, how many of its outputs are unspent.
    unspent: VecDeque<u32>,
    len: u64,
    /// The hash of the block below `self.next()`, unless none was ever connected.
    tip: Option<BlockHash>,
    undo: VecDeque<Undo>,
}

pub(super) fn is_spendable(script: &[u8]) -> bool {
    script.first() != Some(&OP_RETURN) && script.len() <= MAX_SCRIPT_BYTES
}

impl Pool {
    /// An empty pool, whose first block will be the one at `start`.
    pub(super) fn new(salt: [u8; 16], start: u32) -> Self {
        let (unspent, undo) = Default::default();
        Self { salt, table: Table::new(start), unspent, len: 0, tip: None, undo }
    }

    pub(super) fn restart(&mut self, start: u32) {
        *self = Self::new(self.salt, start);
    }

    pub(super) fn start(&self) -> u32 {
        self.table.floor()
    }

    pub(super) fn next(&self) -> u32 {
        self.start() + self.unspent.len() as u32
    }

    pub(super) fn tip(&self) -> Option<BlockId> {
        Some(BlockId { hash: self.tip?, height: self.next().checked_sub(1)? })
    }

    pub(super) fn len(&self) -> u64 {
        self.len
    }

    pub(super) fn bytes(&self) -> usize {
        let undo: usize = self.undo.iter().map(|undo| undo.spent.capacity()).sum();
        self.table.bytes() + 4 * self.unspent.capacity() + size_of::<Entry>() * undo
    }

    /// Whether it has every unspent output there is. Those of genesis cannot be spent.
    pub(super) fn is_complete(&self) -> bool {
        self.start() <= 1
    }

    pub(super) fn get(&self, outpoint: &OutPoint) -> Option<Place> {
        self.table.get(&self.key(outpoint))
    }

    /// The height of the block that spent this output, if that block can still be taken back.
    pub(super) fn spent_at(&self, outpoint: &OutPoint) -> Option<u32> {
        let key = self.key(outpoint);
        (self.undo.iter().rev().zip((0..self.next()).rev()))
            .find(|(undo, _)| undo.spent.binary_search_by_key(&key, |entry| entry.0).is_ok())
            .map(|(_, height)| height)
    }

    /// Applies the next block. `on_input` hears the height of each output that it spends, if the
    /// pool had that output. `on_transaction` hears each txid.
    pub(super) fn connect(
        &mut self,
        block: &Block,
        mut on_input: impl FnMut(&OutPoint, &Txid, Option<u32>),
        mut on_transaction: impl FnMut(&Txid),
    ) {
        let height = self.next();
        self.unspent.push_back(0);
        let mut spent = Vec::new();
        for (index, (start, transaction)) in block.raw_transactions().enumerate() {
            let txid = Txid::from_byte_array(transaction.txid());
            on_transaction(&txid);
            for outpoint in transaction.inputs().filter(|_| index > 0) {
                let key = self.key(&outpoint);
                let place = self.table.remove(&key).inspect(|place| self.count_out(*place));
                on_input(&outpoint, &txid, place.map(|place| place.height));
                spent.push((key, place.unwrap_or(OUTSIDE)));
            }
            for ((offset, output), vout) in transaction.outputs().zip(0..) {
                if height > 0 && is_spendable(output.script) {
                    let key = self.key(&OutPoint { txid, vout });
                    // Before BIP30, two coinbases overwrote earlier ones.
                    let old = self.insert(key, Place::new(height, start + offset, index == 0));
                    spent.extend(old.map(|old| (key, old)));
                }
            }
        }
        spent.sort_unstable_by_key(|entry| entry.0);
        spent.shrink_to_fit();
        if self.undo.len() == UNDO_BLOCKS {
            self.undo.pop_front();
        }
        self.undo.push_back(Undo { parent: block.header().prev_blockhash, spent });
        self.tip = Some(block.id().hash);
    }

    /// Takes back the blocks from `next` on, without their bodies. False if that is too far.
    pub(super) fn rewind(&mut self, next: u32) -> bool {
        let depth = self.next().saturating_sub(next) as usize;
        if next < self.start() || depth > self.undo.len() {
            return false;
        }
        self.table.remove_from(next);
        let kept = self.unspent.len() - depth;
        self.len -= self.unspent.drain(kept..).map(u64::from).sum::<u64>();
        for undo in self.undo.split_off(self.undo.len() - depth).into_iter().rev() {
            for (key, place) in undo.spent {
                if (self.start()..next).contains(&place.height) {
                    self.insert(key, place);
                }
            }
            self.tip = Some(undo.parent);
        }
        true
    }

    /// Forgets the outputs of the blocks below `start`.
    pub(super) fn trim(&mut self, start: u32) {
        let start = start.clamp(self.start(), self.next());
        let blocks = (start - self.start()) as usize;
        self.len -= self.unspent.drain(..blocks).map(u64::from).sum::<u64>();
        self.table.raise_floor(start);
        self.table.shrink(self.len);
    }

    fn insert(&mut self, key: Key, place: Place) -> Option<Place> {
        let at = (place.height - self.start()) as usize;
        self.unspent[at] += 1;
        self.len += 1;
        self.table.insert(key, place).inspect(|old| self.count_out(*old))
    }

    fn count_out(&mut self, place: Place) {
        let at = (place.height - self.start()) as usize;
        self.unspent[at] -= 1;
        self.len -= 1;
    }

    fn key(&self, outpoint: &OutPoint) -> Key {
        let digest = Sha256::new()
            .chain_update(self.salt)
            .chain_update(outpoint.txid)
            .chain_update(outpoint.vout.to_le_bytes())
            .finalize();
        std::array::from_fn(|at| digest[at])
    }
}
