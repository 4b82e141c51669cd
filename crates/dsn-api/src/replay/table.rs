//! The unspent outputs after one block, and what the blocks before it spent.
//!
//! The outputs, the results and the tip are saved together. So after a crash the table is as it was
//! after some earlier block, and the replay goes on from there.

use std::path::Path;

use bitcoin::consensus::serialize;
use bitcoin::hashes::Hash;
use bitcoin::{BlockHash, OutPoint, Script, VarInt};
use bytes::{Buf, BufMut, Bytes};
use dsn_chain::{Block, BlockId};

use super::changes::Key;
use super::store::Store;

/// The results that are kept. After a restart, electrs asks again for up to 1,000 blocks.
pub(super) const KEPT_RESULTS: u32 = 2048;
/// The blocks that can be taken back. After a deeper reorganisation the replay starts again.
pub(super) const UNDO_DEPTH: u32 = 288;
/// Core's limit, above which a script cannot be spent.
const MAX_SCRIPT_BYTES: usize = 10_000;

/// The kinds of record.
const COIN: u8 = b'c';
/// By height: the block's hash, and its spent outputs in Core's form.
const RESULT: u8 = b'r';
/// By hash: the spent outputs of a block that was taken back. An indexer asks for those once more.
const STALE: u8 = b's';
const TIP: u8 = b't';
/// By height: the parent's hash, and then the earlier value of each coin that the block changed.
const UNDO: u8 = b'u';

/// After any of these the table must be dropped unsaved, since a block may be half applied.
#[derive(Debug, thiserror::Error)]
pub(super) enum TableError {
    #[error("its table cannot be used: {0}")]
    Unusable(String),
    #[error("its table was damaged")]
    Damaged,
    #[error("block {0} spends {1}, which does not exist, so this chain is not valid")]
    NoSuchCoin(u32, OutPoint),
}

impl From<fjall::Error> for TableError {
    fn from(error: fjall::Error) -> Self {
        let mut causes =
            std::iter::successors(Some(&error as &dyn std::error::Error), |it| it.source());
        // Only the system's own errors have a number. The others are about what a file holds.
        let system = causes.find_map(|it| it.downcast_ref::<std::io::Error>()?.raw_os_error());
        match (system.map(std::io::Error::from_raw_os_error), error) {
            (Some(cause), _) if cause.kind() == std::io::ErrorKind::NotFound => Self::Damaged,
            (Some(cause), _) => Self::Unusable(cause.to_string()),
            (_, fjall::Error::Locked) => Self::Unusable("another process has it open".into()),
            (_, fjall::Error::Poisoned) => Self::Unusable("a write has failed".into()),
            _ => Self::Damaged,
        }
    }
}

pub(super) struct Table {
    pub(super) store: Store,
    tip: BlockId,
}

fn key(kind: u8, number: u32, hash: &[u8; 32]) -> Key {
    let mut key = [kind; 37];
    // Coins are spread by their txid. The other records have none, and lie in order of height.
    key[1..33].copy_from_slice(hash);
    key[33..].copy_from_slice(&number.to_be_bytes());
    key
}

fn coin(outpoint: OutPoint) -> Key {
    key(COIN, outpoint.vout, outpoint.txid.as_byte_array())
}

fn at(kind: u8, height: u32) -> Key {
    key(kind, height, &[0; 32])
}

fn stale(id: BlockId) -> Key {
    key(STALE, id.height, id.hash.as_byte_array())
}

fn can_be_spent(script: &Script) -> bool {
    !script.is_op_return() && script.len() <= MAX_SCRIPT_BYTES
}

fn take_hash(bytes: &mut &[u8]) -> Result<BlockHash, TableError> {
    let hash = bytes.split_off(..32).ok_or(TableError::Damaged)?;
    BlockHash::from_slice(hash).or(Err(TableError::Damaged))
}

impl Table {
    pub(super) fn open(dir: &Path, genesis: BlockId) -> Result<Self, TableError> {
        let store = Store::open(dir)?;
        let Some(saved) = store.get(&at(TIP, 0))? else { return Ok(Self { store, tip: genesis }) };
        let mut saved = &saved[..];
        let hash = take_hash(&mut saved)?;
        let height = saved.try_get_u32().or(Err(TableError::Damaged))?;
        Ok(Self { store, tip: BlockId { height, hash } })
    }

    pub(super) fn tip(&self) -> BlockId {
        self.tip
    }

    fn move_to(&mut self, tip: BlockId) {
        let saved = [&tip.hash.as_byte_array()[..], &tip.height.to_be_bytes()].concat();
        self.store.set(at(TIP, 0), Some(&saved));
        self.tip = tip;
    }

    /// What the block spent, if it has been replayed lately.
    pub(super) fn spent(&self, id: BlockId) -> Result<Option<Bytes>, TableError> {
        let record = match self.store.get(&at(RESULT, id.height))? {
            Some(record) if record.starts_with(id.hash.as_byte_array()) => Some(record),
            _ => self.store.get(&stale(id))?,
        };
        Ok(record.filter(|it| it.len() > 32).map(|it| Bytes::from(it).split_off(32)))
    }

    /// Applies the child of the tip, and returns what it spent in the form of `/rest/spenttxouts`.
    pub(super) fn apply(&mut self, block: &Block, may_undo: bool) -> Result<Bytes, TableError> {
        let id = block.id();
        let (mut result, mut undo) = (id.hash.as_byte_array().to_vec(), Vec::new());
        let mut note = |key: Key, earlier: &[u8]| {
            if may_undo {
                undo.put_slice(&key);
                undo.put_u32(earlier.len() as u32);
                undo.put_slice(earlier);
            }
        };
        result.extend(serialize(&VarInt::from(block.transaction_count())));
        for transfer in block.transfers() {
            result.extend(serialize(&VarInt::from(transfer.spends().count())));
            for outpoint in transfer.spends() {
                let output = self.store.take(coin(outpoint))?;
                let output = output.ok_or(TableError::NoSuchCoin(id.height, outpoint))?;
                result.put_slice(&output);
                note(coin(outpoint), &output);
            }
            // Two early coinbases repeat a txid. Their outputs are the same, so either will do.
            let txid = transfer.txid();
            for (vout, (script, output)) in (0..).zip(transfer.outputs()) {
                if can_be_spent(script) {
                    self.store.add(coin(OutPoint { txid, vout }), output);
                    note(coin(OutPoint { txid, vout }), &[]);
                }
            }
        }
        let undo = may_undo.then(|| [&self.tip.hash.as_byte_array()[..], &undo].concat());
        for (kind, kept, record) in
            [(RESULT, KEPT_RESULTS, Some(&result)), (UNDO, UNDO_DEPTH, undo.as_ref())]
        {
            record.into_iter().for_each(|it| self.store.add(at(kind, id.height), it));
            id.height
                .checked_sub(kept)
                .into_iter()
                .for_each(|old| self.store.set(at(kind, old), None));
        }
        self.move_to(id);
        Ok(Bytes::from(result).split_off(32))
    }

    /// Takes the tip back, and says whether that was possible.
    pub(super) fn undo(&mut self) -> Result<bool, TableError> {
        let Some(undo) = self.store.take(at(UNDO, self.tip.height))? else { return Ok(false) };
        let (mut rest, mut changes) = (&undo[..], Vec::new());
        let parent = BlockId { hash: take_hash(&mut rest)?, height: self.tip.height - 1 };
        while let Some((key, after)) = rest.split_first_chunk() {
            rest = after;
            let len = rest.try_get_u32().or(Err(TableError::Damaged))? as usize;
            changes.push((*key, rest.split_off(..len).ok_or(TableError::Damaged)?));
        }
        // Backwards, since a block can spend what it has made.
        for (key, earlier) in changes.into_iter().rev() {
            self.store.set(key, (!earlier.is_empty()).then_some(earlier));
        }
        let result = self.store.take(at(RESULT, self.tip.height))?;
        self.store.set(stale(self.tip), result.as_deref());
        self.move_to(parent);
        Ok(true)
    }
}
