//! The transaction index: which block has each transaction that this node holds.
//!
//! | Key | Value |
//! |---|---|
//! | `t`, a txid's first 8 bytes, the height | its index in the block |
//! | `l`, the height | the 8 bytes and the index of each transaction indexed at that height |
//! | `m`, the height | a mark of what was held there when it was indexed |
//! | `v` | the layout's version |
//!
//! Numbers are big-endian. The list is what lets entries go after their block has. An entry is only
//! a hint, checked against the stored transaction before it is believed.

use std::{collections::BTreeSet, sync::Arc, time::Instant};

use bitcoin::{Txid, hashes::Hash};
use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_store::{Held, Store, StoreError, Table};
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

const TABLE: Table = Table::TxIndex;
const VERSION_KEY: &[u8] = b"v";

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

/// A txid's first 8 bytes, and the transaction's index.
type Entry = [u8; 10];

fn key(kind: u8, prefix: &[u8], height: u32) -> Vec<u8> {
    [&[kind], prefix, &height.to_be_bytes()].concat()
}

pub(crate) struct Index {
    /// Whether the operator asked for one. Without it, nothing is found.
    pub enabled: bool,
    history: Arc<History>,
    runtime: Runtime,
    /// The stock that the index has all of.
    done: Mutex<Option<Stock>>,
}

impl Index {
    pub(crate) fn new(enabled: bool, history: Arc<History>, runtime: Runtime) -> Self {
        Self { enabled, history, runtime, done: Mutex::default() }
    }

    pub(crate) fn status(&self) -> Option<IndexStatus> {
        let ready = || self.done.lock().as_ref() == Some(&*self.history.stock.borrow());
        self.enabled.then(|| IndexStatus { ready: ready() })
    }

    pub(crate) async fn run(self: Arc<Self>) {
        let mut stocks = self.history.stock.subscribe();
        let mut marks = Vec::new();
        loop {
            let (stock, started) = (stocks.borrow_and_update().clone(), Instant::now());
            let pass = self.runtime.blocking(&self, move |this| (this.update(&mut marks), marks));
            let Ok((result, kept)) = pass.await else { return };
            marks = kept;
            match result {
                Ok(()) => *self.done.lock() = Some(stock),
                Err(error) => drop(self.history.written(Err(error))),
            }
            // Each pass looks at every height, so during a long sync it leaves room for the sync.
            tokio::time::sleep(started.elapsed().min(std::time::Duration::from_secs(5))).await;
            drop(stocks.changed().await);
        }
    }

    /// Brings the index in line with the store. `marks` caches the `m` entries, from the base up.
    fn update(&self, marks: &mut Vec<u64>) -> Result<(), StoreError> {
        let (history, store) = (&self.history, &self.history.store);
        // The store starts a damaged table afresh.
        if store.get(TABLE, VERSION_KEY)?.is_none() {
            marks.clear();
            store.put(TABLE, VERSION_KEY, &[1])?;
        }
        for (at, height) in (history.base.height..).enumerate() {
            let id = history.chain.read().id_at(height);
            let Some(id) = id.filter(|_| !self.runtime.stop.is_cancelled()) else { break };
            if at == marks.len() {
                let stored = store.get(TABLE, &key(b'm', &[], height))?;
                marks.push(stored.and_then(|it| it.try_into().ok()).map_or(0, u64::from_be_bytes));
            }
            let mark = mark(id, store.held(id));
            if marks[at] != mark
                && let Some(entries) = entries(history, id, mark)
            {
                replace(store, height, &entries)?;
                store.put(TABLE, &key(b'm', &[], height), &mark.to_be_bytes())?;
                marks[at] = mark;
            }
        }
        Ok(())
    }

    /// The transaction, if this node holds it on its best chain. Of two with one txid, the later.
    pub(super) fn locate(&self, txid: Txid) -> Option<Found> {
        let history = &self.history;
        let prefix = [b"t", &txid[..8]].concat();
        let hints = self.enabled.then(|| history.store.scan(TABLE, &prefix))?.ok()?;
        hints.iter().rev().find_map(|(key, value)| {
            let block = history.chain.read().id_at(u32::from_be_bytes(*key.last_chunk()?))?;
            let index = u16::from_be_bytes(*value.first_chunk()?).into();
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

/// Changes whenever the transactions held at a height do. 0 stands for none.
fn mark(id: BlockId, held: Held) -> u64 {
    let part = match held.share {
        _ if held.whole => b"whole".to_vec(),
        Some(sectors) => sectors.to_bytes(),
        None => return 0,
    };
    let digest = Sha256::new().chain_update(id.hash).chain_update(part).finalize();
    u64::from_be_bytes(std::array::from_fn(|at| digest[at])) | 1
}

/// `None` if what is held is no longer what `expected` marks.
fn entries(history: &History, id: BlockId, expected: u64) -> Option<BTreeSet<Entry>> {
    let entry = |(index, raw): &(u32, Bytes)| {
        let txid = dsn_chain::txid(raw)?;
        [&txid[..8], &u16::try_from(*index).ok()?.to_be_bytes()].concat().try_into().ok()
    };
    let held = match history.stored_block(id) {
        Some(block) => block.share(|_| true, false),
        None => history.share(id).map(|(_, share)| share).unwrap_or_default(),
    };
    let unchanged = mark(id, history.store.held(id)) == expected;
    unchanged.then(|| held.transactions.iter().filter_map(entry).collect())
}

/// Any prefix of these steps can be done again, so a crash loses nothing.
fn replace(store: &Store, height: u32, new: &BTreeSet<Entry>) -> Result<(), StoreError> {
    let list = key(b'l', &[], height);
    let old = store.get(TABLE, &list)?.unwrap_or_default();
    let old: BTreeSet<Entry> = old.as_chunks().0.iter().copied().collect();
    store.delete(TABLE, &key(b'm', &[], height))?;
    for entry in old.difference(new) {
        store.delete(TABLE, &key(b't', &entry[..8], height))?;
    }
    for entry in new {
        let key = key(b't', &entry[..8], height);
        if !old.contains(entry) || store.get(TABLE, &key)?.is_none() {
            store.put(TABLE, &key, &entry[8..])?;
        }
    }
    store.put(TABLE, &list, &new.iter().flatten().copied().collect::<Vec<_>>())
}
