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
use dsn_store::{Held, StoreError};
use dsn_wire::{LocateRequest, LocateResponse};
use parking_lot::Mutex;
use prost::Message;
use sha2::{Digest, Sha256};

use super::IndexStatus;
use crate::{
    history::{History, stock::Stock},
    protocol::block_name,
    runtime::Runtime,
};

/// How often an idle index looks whether it has met damage, or can write again.
const RETRY_EVERY: Duration = Duration::from_secs(2);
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
    history: Arc<History>,
    runtime: Runtime,
    /// The stock that the index has all of, and the store's count of damage at that time.
    done: Mutex<Option<(Stock, u64)>>,
}

impl Index {
    pub(crate) fn new(enabled: bool, history: Arc<History>, runtime: Runtime) -> Self {
        Self { enabled, history, runtime, done: Mutex::default() }
    }

    pub(crate) fn status(&self) -> Option<IndexStatus> {
        self.enabled.then(|| IndexStatus { ready: self.is_ready() })
    }

    fn is_ready(&self) -> bool {
        self.done.lock().as_ref().is_some_and(|(stock, damage)| {
            *stock == *self.history.stock.borrow() && *damage == self.history.store.damage_count()
        })
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let mut stocks = self.history.stock.subscribe();
        loop {
            let goal = (stocks.borrow_and_update().clone(), self.history.store.damage_count());
            let started = Instant::now();
            match self.runtime.blocking(&self, |this| this.update()).await {
                Ok(Ok(())) => *self.done.lock() = Some(goal),
                // The damaged file is gone, and the next pass makes up for it.
                Ok(Err(error)) if error.is_corrupt() => {}
                Ok(Err(error)) => drop(self.history.written(Err(error))),
                Err(_) => return,
            }
            // Each pass looks at every height, so during a long sync it leaves room for the sync.
            tokio::time::sleep(started.elapsed().min(LONGEST_REST)).await;
            while tokio::time::timeout(RETRY_EVERY, stocks.changed()).await.is_err()
                && self.is_ready()
            {}
        }
    }

    /// Brings the index in line with the store.
    fn update(&self) -> Result<(), StoreError> {
        let (history, index) = (&self.history, self.history.store.tx_index());
        let (tip, fork) = {
            let chain = history.chain.read();
            (chain.tip(), index.tip().and_then(|indexed| chain.fork_height(&indexed.hash)))
        };
        let Some(tip) = tip else { return Ok(()) };
        let stop = || self.runtime.stop.is_cancelled();
        let mut update = index.update(tip, fork, &stop)?;
        let mut last = (Held::default(), None);
        for height in history.base.height..=tip.height {
            let id = {
                // After a reorganisation, the rest is for the next pass.
                let chain = history.chain.read();
                chain.id_at(height).filter(|_| chain.id_at(tip.height) == Some(tip))
            };
            let Some(id) = id.filter(|_| !stop()) else { break };
            let held = history.store.held(id);
            if held != last.0 {
                last = (held, mark(held));
            }
            if update.mark(height) != last.1
                && let Some(txids) = txids(history, id, held)
            {
                update.set(height, last.1, &txids)?;
            }
        }
        update.finish()
    }

    /// The transaction, if this node holds it on its best chain. Of two with one txid, the later.
    pub(super) fn locate(&self, txid: Txid) -> Option<Found> {
        let history = &self.history;
        let hints = self.enabled.then(|| history.store.tx_index().find(txid))?.ok()?;
        hints.into_iter().find_map(|(height, index)| {
            let block = history.chain.read().id_at(height)?;
            let bytes = match history.block(block) {
                Some(whole) => whole.transaction(index)?,
                None => history.share(block)?.1.transaction(index)?.clone(),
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
fn txids(history: &History, id: BlockId, expected: Held) -> Option<Vec<(u32, Txid)>> {
    let held = match history.stored_block(id) {
        Some(block) => block.share(|_| true, false),
        None => history.share(id).map(|(_, share)| share).unwrap_or_default(),
    };
    let txid = |(index, raw): &(u32, Bytes)| Some((*index, dsn_chain::txid(raw)?));
    (history.store.held(id) == expected)
        .then(|| held.transactions.iter().filter_map(txid).collect())
}
