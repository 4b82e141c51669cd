//! The index of the whole chain: which block has each transaction, and which spends each output.
//!
//! Unlike the index of a node's own share, it can say that there is no such thing. So a miss counts
//! only while every height up to the tip is in it. A hit is a hint, checked against the block.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bitcoin::{OutPoint, Txid, hashes::Hash};
use dsn_chain::{Block, BlockId, Transfer};
use dsn_store::TxIndex;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{FindError, Found};
use crate::{
    Problem,
    chain::{Chain, LAG},
    disk::Disk,
    error::size,
    read::ReadAhead,
    runtime::{Runtime, Signals},
};

/// Entries are written once there are this many, or they have taken this long to gather.
const LOT_ENTRIES: usize = 400_000;
const LOT_TIME: Duration = Duration::from_secs(20);
const RETRY_AFTER: Duration = Duration::from_secs(2);
/// Nothing announces that bitcoind has accepted a block whose header came from the swarm.
const LOOK_AGAIN: Duration = Duration::from_millis(250);
/// The index stops growing before it takes the room that the store needs.
const KEEP_FREE: u64 = 512 << 20;
/// Every height is indexed alike.
const MARK: Option<u64> = Some(0);

/// How far the index of the whole chain has got.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FullIndexStatus {
    /// It has every block up to the tip.
    pub ready: bool,
    /// It has every block up to this height.
    pub height: u32,
    /// The size of its files, which the node's `disk_bytes` leave out.
    pub disk_bytes: u64,
}

/// A transaction to look for.
#[derive(Clone, Copy)]
pub(crate) enum Sought {
    Txid(Txid),
    SpenderOf(OutPoint),
}

impl Sought {
    /// The store's index takes txids, so an output becomes one that is not its transaction's.
    fn key(self) -> Txid {
        match self {
            Self::Txid(txid) => txid,
            Self::SpenderOf(OutPoint { txid, vout }) => {
                let mut key = txid.to_byte_array();
                let salt = (u64::from(vout) + 1).to_le_bytes();
                key.iter_mut().zip(salt).for_each(|(byte, salt)| *byte ^= salt);
                Txid::from_byte_array(key)
            }
        }
    }

    fn is(self, transfer: &Transfer<'_>) -> bool {
        match self {
            Self::Txid(txid) => transfer.txid() == txid,
            Self::SpenderOf(outpoint) => transfer.spends().any(|it| it == outpoint),
        }
    }
}

/// The keys of one block, each with its transaction's place.
type Entries = (u32, Vec<(u32, Txid)>);

pub(crate) struct FullIndex {
    pub chain: Arc<Chain>,
    pub disk: Arc<Disk>,
    pub ahead: Arc<ReadAhead>,
    pub runtime: Runtime,
    /// Why it does not get any further.
    pub stalled: Mutex<Option<String>>,
}

impl FullIndex {
    fn stored(&self) -> &TxIndex {
        self.disk.contents.full_index()
    }

    /// The lowest height of the best chain that a search would pass over.
    fn first_missing(&self) -> u32 {
        self.stored().first_missing().min(self.shared())
    }

    pub(crate) fn status(&self) -> FullIndexStatus {
        let next = self.first_missing();
        FullIndexStatus {
            ready: self.chain.validated_tip().is_some_and(|tip| tip.height < next),
            height: next.saturating_sub(1),
            disk_bytes: self.stored().disk_bytes(),
        }
    }

    pub(crate) fn problem(&self) -> Option<Problem> {
        let message = format!("--full-index cannot go on: {}.", self.stalled.lock().as_ref()?);
        Some(Problem::new("index-stalled", message, false))
    }

    /// `None` if the best chain has no such transaction.
    pub(crate) async fn find(self: &Arc<Self>, sought: Sought) -> Result<Option<Found>, FindError> {
        let search = self.runtime.blocking(self, move |this| {
            // The index may grow or lose a damaged part during the search.
            let before = this.first_missing();
            let hints = this.disk.contents.checked(this.stored().find(sought.key()).map(Some));
            let next = if hints.is_some() { before.min(this.first_missing()) } else { 0 };
            (hints.unwrap_or_default(), next)
        });
        let (hints, next) = search.await.or(Err(FindError::Stopped))?;
        for (height, index) in hints {
            let Some(id) = self.chain.id_at(height) else { continue };
            let block = self.ahead.for_client(id).await?;
            let is_it = block.transfers().nth(index as usize).is_some_and(|it| sought.is(&it));
            if let Some(bytes) = block.transaction(index).filter(|_| is_it) {
                return Ok(Some(Found { block: id, index, bytes }));
            }
        }
        match self.chain.validated_tip() {
            Some(tip) if tip.height < next => Ok(None),
            _ => Err(FindError::Indexing { next }),
        }
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let mut signals = Signals::default().and(self.chain.tips()).and(self.disk.snapshots());
        loop {
            let (tip, next) = (self.chain.validated_tip(), self.first_missing());
            let Some(tip) = tip.filter(|tip| next <= tip.height && self.chain.is_best(*tip)) else {
                *self.stalled.lock() = None;
                let is_settled = tip == self.chain.tip();
                signals
                    .next_or((!is_settled).then(|| tokio::time::Instant::now() + LOOK_AGAIN))
                    .await;
                continue;
            };
            let failure = self.add_lot(tip, next).await.err();
            // The newest blocks may only be on their way.
            let lasting = failure.clone().filter(|_| next + LAG <= tip.height);
            let was = std::mem::replace(&mut *self.stalled.lock(), lasting);
            if let Some(problem) = self.problem().filter(|_| was.is_none()) {
                tracing::warn!("{}", problem.message);
            }
            if failure.is_some() {
                tokio::time::sleep(RETRY_AFTER).await;
            }
        }
    }

    /// Indexes some of the blocks from `next` to `tip`. What it has read before a failure is kept.
    async fn add_lot(self: &Arc<Self>, tip: BlockId, next: u32) -> Result<(), String> {
        let text = |error: crate::Error| error.to_string();
        self.runtime.blocking(self, |this| this.check_room()).await.map_err(text)??;
        let (began, mut lot, mut entries, mut read) = (Instant::now(), Vec::new(), 0, Ok(()));
        for id in self.chain.ids_towards(tip, next..=tip.height).map_while(|id| id) {
            let block = match self.ahead.block(id, &[]).await {
                Ok(block) => block,
                Err(error) => {
                    read = Err(error.to_string());
                    break;
                }
            };
            let keys = self.runtime.blocking(&block, keys).await.map_err(text)?;
            entries += keys.len();
            lot.push((id.height, keys));
            let is_mended = self.stored().has(id.height + 1) && id.height + 1 < self.shared();
            if entries >= LOT_ENTRIES || began.elapsed() >= LOT_TIME || is_mended {
                break;
            }
        }
        let written = self.runtime.blocking(self, move |this| this.write(tip, &lot));
        written.await.map_err(text)?.map_err(|error| error.to_string()).and(read)
    }

    /// How many blocks the best chain has in common with the one that was indexed.
    fn shared(&self) -> u32 {
        self.chain.first_height_since(self.stored().tip())
    }

    fn check_room(&self) -> Result<(), String> {
        match self.disk.contents.free_bytes().map_err(|error| error.to_string())? {
            Some(free) if free < KEEP_FREE => {
                Err(format!("the drive has less than {} left; make room", size(KEEP_FREE)))
            }
            _ => Ok(()),
        }
    }

    fn write(&self, tip: BlockId, lot: &[Entries]) -> dsn_store::Result<()> {
        // The fork is measured against the best chain, so `tip` must still be on that afterwards.
        let fork = self.shared().checked_sub(1).map(|fork| fork.min(tip.height));
        if lot.is_empty() || !self.chain.is_best(tip) {
            return Ok(());
        }
        let stop = || self.runtime.stop.is_cancelled();
        let mut update = self.stored().update(tip, fork, &stop)?;
        lot.iter().try_for_each(|(height, keys)| update.set(*height, MARK, keys))?;
        update.finish()
    }
}

fn keys(block: &Block) -> Vec<(u32, Txid)> {
    let of_transfer = |(index, it): (u32, Transfer<'_>)| {
        let sought = it.spends().map(Sought::SpenderOf).chain([Sought::Txid(it.txid())]);
        Vec::from_iter(sought.map(|it| (index, it.key())))
    };
    (0..).zip(block.transfers()).flat_map(of_transfer).collect()
}
