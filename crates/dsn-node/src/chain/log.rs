//! Keeping the header log in step with the best chain.

use std::sync::Arc;

use bitcoin::block::Header;
use dsn_chain::{BlockId, HeaderChain};
use dsn_store::{Store, StoreError};
use parking_lot::RwLock;

use crate::runtime::unix_time;

const BATCH: usize = 4096;

pub(super) struct HeaderLog {
    store: Arc<Store>,
    /// The tip that the log leads to.
    end: Option<BlockId>,
    /// The store has cut the log short, so `end` has to be found out again.
    is_cut: bool,
}

impl HeaderLog {
    /// Builds the chain from the log.
    pub(super) fn read(store: &Store) -> Result<HeaderChain, StoreError> {
        let mut chain = HeaderChain::new(store.origin().network, store.origin().checkpoint);
        let (now, mut refused) = (unix_time().as_secs(), 0_u64);
        store.read_headers(|header| {
            // A clock that has gone back must not cost headers that were once accepted.
            refused += u64::from(chain.insert(header, now.max(header.time.into())).is_err());
        })?;
        if refused > 0 {
            tracing::debug!(refused, "skipped stored headers that do not connect");
        }
        Ok(chain)
    }

    pub(super) fn new(store: Arc<Store>, end: Option<BlockId>) -> Self {
        Self { store, end, is_cut: false }
    }

    pub(super) fn store(&self) -> &Store {
        &self.store
    }

    pub(super) fn reaches(&self, tip: Option<BlockId>) -> bool {
        self.end == tip
    }

    /// Appends the part of the best chain that the log lacks.
    pub(super) fn append_best(&mut self, chain: &RwLock<HeaderChain>) -> Result<(), StoreError> {
        loop {
            self.is_cut |= self.store.take_header_log_cut();
            if self.is_cut {
                (self.end, self.is_cut) = (self.find_end(chain)?, false);
            }
            let chain = chain.read();
            let fork = self.end.and_then(|tip| chain.fork_height(&tip.hash));
            let first = fork.map_or(chain.base().height, |height| height + 1);
            let batch: Vec<Header> =
                (first..).map_while(|height| chain.header_at(height)).take(BATCH).collect();
            if batch.is_empty() {
                return Ok(());
            }
            let last = chain.id_at(first + batch.len() as u32 - 1);
            drop(chain);
            self.store.append_headers(&batch)?;
            self.end = last;
        }
    }

    /// The last logged header that has all its ancestors before it. Any that were appended after
    /// the cut may lack theirs.
    fn find_end(&self, chain: &RwLock<HeaderChain>) -> Result<Option<BlockId>, StoreError> {
        let (base, genesis) = (chain.read().base(), self.store.origin().network.genesis());
        // Genesis is never logged.
        let mut end = (base == genesis).then_some(base);
        self.store.read_headers(|header| {
            let chain = chain.read();
            let next = end.map_or(base.height, |end| end.height + 1);
            if chain.header_at(next) == Some(header) {
                end = chain.id_at(next);
            }
        })?;
        Ok(end)
    }
}
