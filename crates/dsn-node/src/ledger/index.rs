//! The transaction index: which block has each transaction that this node holds.
//!
//! The store keeps the entries. Each is only a hint, checked against the stored transaction before
//! it is believed.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bitcoin::{Txid, hashes::Hash};
use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_policy::HeightSet;
use dsn_store::{Held, StoreError};
use dsn_wire::{LocateRequest, LocateResponse};
use parking_lot::Mutex;
use prost::Message;
use sha2::{Digest, Sha256};

use super::IndexStatus;
use crate::{
    disk::{Contents, Disk},
    protocol::block_name,
    read::Local,
    runtime::{Runtime, Signals},
};

/// How long after a failed write the index tries again.
const RETRY_AFTER: Duration = Duration::from_secs(2);
const LONGEST_REST: Duration = Duration::from_secs(5);

/// A transaction that its block's header commits to, witness included.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Found {
    /// Its block.
    pub block: BlockId,
    /// Its place in the block, where the coinbase is 0.
    pub index: u32,
    /// The transaction.
    pub bytes: Bytes,
}

pub(crate) struct Index {
    /// Whether the operator asked for one. Without it, nothing is found.
    pub enabled: bool,
    local: Arc<Local>,
    disk: Arc<Disk>,
    runtime: Runtime,
    /// The revision of the stock that the index has all of, and the count of damage at that time.
    done: Mutex<Option<(u64, u64)>>,
}

impl Index {
    pub(crate) fn new(enabled: bool, local: Arc<Local>, disk: Arc<Disk>, runtime: Runtime) -> Self {
        Self { enabled, local, disk, runtime, done: Mutex::default() }
    }

    pub(crate) fn status(&self) -> Option<IndexStatus> {
        self.enabled.then(|| IndexStatus { ready: *self.done.lock() == Some(self.goal()) })
    }

    fn goal(&self) -> (u64, u64) {
        (self.disk.snapshot().revision, self.disk.contents.damage_count())
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let mut snapshots = Signals::default().and(self.disk.snapshots());
        loop {
            let started = Instant::now();
            let Ok(is_done) = self.runtime.blocking(&self, |this| this.catch_up()).await else {
                return;
            };
            // During a long sync it leaves room for the sync.
            tokio::time::sleep(started.elapsed().min(LONGEST_REST)).await;
            snapshots.next_or((!is_done).then(|| tokio::time::Instant::now() + RETRY_AFTER)).await;
        }
    }

    /// Indexes the heights that have changed. At the start, after a failure, and after damage,
    /// which may have cost a part of the index itself, it compares every height.
    fn catch_up(&self) -> bool {
        let (goal, done) = (self.goal(), *self.done.lock());
        let Some(tip) = self.disk.snapshot().tip.filter(|_| done != Some(goal)) else {
            return true;
        };
        let mut heights = self.disk.take_changed_heights();
        if done.is_none_or(|(_, damage)| damage != goal.1) {
            heights.insert(0..=u32::MAX);
        }
        let updated = self.update(tip, heights);
        let is_done = matches!(updated, Ok(true));
        *self.done.lock() = is_done.then_some(goal);
        match updated {
            // The damaged file is gone, and the next pass makes up for it.
            Err(error) if !error.is_corrupt() => drop(self.disk.owner().written(Err(error))),
            _ => {}
        }
        is_done
    }

    /// Brings the index in line with the store at `heights`, and says whether it got to the end.
    fn update(&self, tip: BlockId, mut heights: HeightSet) -> Result<bool, StoreError> {
        let (chain, contents) = (&self.local.chain, &self.disk.contents);
        let indexed = contents.tx_index().tip();
        let fork = indexed.and_then(|it| chain.headers().fork_height(&it.hash));
        let fork = fork.map(|fork| fork.min(tip.height));
        heights.insert(fork.map_or(0, |fork| fork + 1)..=tip.height);
        let stop = || self.runtime.stop.is_cancelled();
        let mut update = contents.tx_index().update(tip, fork, &stop)?;
        let mut last = (Held::default(), None);
        let runs = heights.within(chain.base.height..=tip.height);
        for id in runs.flat_map(|run| chain.ids_towards(tip, run)) {
            // After a reorganisation, the rest is for the next pass.
            let Some(id) = id.filter(|_| !stop()) else { return update.finish().map(|()| false) };
            let held = contents.held(id);
            if held != last.0 {
                last = (held, mark(held));
            }
            if update.mark(id.height) != last.1
                && let Some(txids) = txids(contents, id, held)
            {
                update.set(id.height, last.1, &txids)?;
            }
        }
        update.finish().map(|()| true)
    }

    /// The transaction, if this node holds it on its best chain. Of two with one txid, the later.
    pub(super) fn locate(&self, txid: Txid) -> Option<Found> {
        let (local, contents) = (&self.local, &self.disk.contents);
        let hints = self.enabled.then(|| contents.tx_index().find(txid).map(Some))?;
        contents.checked(hints)?.into_iter().find_map(|(height, index)| {
            let block = local.chain.id_at(height)?;
            let bytes = match local.block(block) {
                Some(whole) => whole.transaction(index)?,
                None => contents.share(block)?.1.transaction(index)?.clone(),
            };
            (dsn_chain::txid(&bytes) == Some(txid)).then_some(Found { block, index, bytes })
        })
    }

    /// Answers a peer, or gives `None` for a request that makes no sense. It blocks.
    pub(crate) fn answer(&self, request: Bytes) -> Option<Bytes> {
        let txid = Txid::from_slice(&LocateRequest::decode(request).ok()?.txid).ok()?;
        let block = self.locate(txid).map(|found| block_name::encode(found.block));
        Some(LocateResponse { block }.encode_to_vec().into())
    }
}

/// Stands for the part of a block that is held, if any is.
fn mark(held: Held) -> Option<u64> {
    let part = if held.whole { b"whole".to_vec() } else { held.share?.to_bytes() };
    Sha256::digest(part).first_chunk().map(|bytes| u64::from_le_bytes(*bytes))
}

/// The place and id of each transaction that is held, unless that is no longer as `expected`.
fn txids(contents: &Contents, id: BlockId, expected: Held) -> Option<Vec<(u32, Txid)>> {
    let held = match contents.block(id) {
        Some(block) => block.share(|_| true, false),
        None => contents.share(id).map(|(_, share)| share).unwrap_or_default(),
    };
    let txid = |(index, raw): &(u32, Bytes)| Some((*index, dsn_chain::txid(raw)?));
    (contents.held(id) == expected).then(|| held.transactions.iter().filter_map(txid).collect())
}
