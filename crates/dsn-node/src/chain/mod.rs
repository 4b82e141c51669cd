//! The headers, the best chain among them, and its tip.
//!
//! The chain writes its own log, so a new header never waits for the disk's owner. Methods that add
//! headers block.

mod block_status;
mod future;
mod horizon;
mod log;
mod ruling;

use std::{ops::RangeInclusive, sync::Arc, time::Instant};

use bitcoin::block::Header;
use dsn_chain::{BlockId, HeaderChain, HeaderError, Inserted, Network, Pin};
use dsn_store::{Store, StoreError};
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use tokio::sync::watch;

pub(crate) use self::horizon::LAG;
pub use self::{block_status::BlockStatus, ruling::Ruling};
use self::{future::FutureHeader, horizon::Horizon, log::HeaderLog};
use crate::{Error, RecoverError, runtime::unix_time};

/// Where headers came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Trust {
    /// Side branches stay in memory only, so that a peer cannot fill the disk with them.
    Peer,
    Operator,
}

/// What a batch of headers did. The headers before a refused one are kept.
pub(crate) struct Added {
    /// How many were not known before.
    pub fresh: usize,
    /// The fate of the last header that was tried.
    pub last: Option<Result<Inserted, HeaderError>>,
    pub logged: Result<(), StoreError>,
}

pub(crate) struct Chain {
    pub network: Network,
    pub base: BlockId,
    pub has_validator: bool,
    pub future: FutureHeader,
    headers: RwLock<HeaderChain>,
    /// It changes only under the write lock of `headers`, so the two always agree.
    ruling: Mutex<Option<Ruling>>,
    /// Held from the first insertion of a batch until its tip is published. The log therefore gets
    /// parents before children, and an older tip never overwrites a newer one.
    log: Mutex<HeaderLog>,
    horizon: Mutex<Horizon>,
    tip: watch::Sender<Option<BlockId>>,
}

impl Chain {
    /// Reads the header log. With a validator, its last ruling holds from the start.
    pub(crate) fn open(store: Arc<Store>, has_validator: bool) -> Result<Self, StoreError> {
        let mut headers = HeaderLog::read(&store)?;
        let ruling = has_validator.then(|| Ruling::restore(&store, &mut headers)).flatten();
        let (network, tip) = (store.origin().network, headers.tip());
        Ok(Self {
            network,
            base: headers.base(),
            has_validator,
            future: FutureHeader::default(),
            headers: RwLock::new(headers),
            ruling: Mutex::new(ruling),
            log: Mutex::new(HeaderLog::new(store, tip)),
            horizon: Mutex::new(Horizon::new(network)),
            tip: watch::Sender::new(tip),
        })
    }

    /// The headers. New ones wait until the guard is dropped.
    pub(crate) fn headers(&self) -> RwLockReadGuard<'_, HeaderChain> {
        self.headers.read()
    }

    pub(crate) fn tip(&self) -> Option<BlockId> {
        *self.tip.borrow()
    }

    /// The tip, as it changes.
    pub(crate) fn tips(&self) -> watch::Receiver<Option<BlockId>> {
        self.tip.subscribe()
    }

    pub(crate) fn id_at(&self, height: u32) -> Option<BlockId> {
        self.headers().id_at(height)
    }

    /// Like [`Self::id_at`], with an error for a user.
    pub(crate) fn best_at(&self, height: u32) -> Result<BlockId, RecoverError> {
        let headers = self.headers();
        let (base, tip) = (self.base.height, headers.tip().map(|tip| tip.height));
        headers.id_at(height).ok_or(RecoverError::NoSuchHeight { height, base, tip })
    }

    pub(crate) fn is_best(&self, id: BlockId) -> bool {
        self.id_at(id.height) == Some(id)
    }

    /// The blocks at `heights` of the chain that ends at `tip`. An item is `None` once a
    /// reorganisation has taken `tip` off the best chain.
    pub(crate) fn ids_towards(
        &self,
        tip: BlockId,
        heights: RangeInclusive<u32>,
    ) -> impl Iterator<Item = Option<BlockId>> {
        const AT_ONCE: u32 = 1024;
        let (first, last) = heights.into_inner();
        (first..=last).step_by(AT_ONCE as usize).flat_map(move |from| {
            let headers = self.headers();
            let is_best = headers.id_at(tip.height) == Some(tip);
            let batch = from..=last.min(from.saturating_add(AT_ONCE - 1));
            batch.map(|height| headers.id_at(height).filter(|_| is_best)).collect::<Vec<_>>()
        })
    }

    /// The first height at which the best chain is not the one that ended at `tip`.
    pub(crate) fn first_height_since(&self, tip: Option<BlockId>) -> u32 {
        let fork = tip.and_then(|tip| self.headers().fork_height(&tip.hash));
        fork.map_or(self.base.height, |fork| fork + 1)
    }

    /// The height up to which a peer must hold its sectors to count as synced.
    pub(crate) fn horizon(&self) -> u32 {
        let tip = self.tip().map_or(self.base.height, |tip| tip.height);
        self.horizon.lock().at(tip, Instant::now())
    }

    /// Whether the node has nothing but genesis. Only on regtest can that be the whole chain.
    pub(crate) fn is_unstarted(&self) -> bool {
        self.network != Network::Regtest && self.tip() == Some(self.network.genesis())
    }

    /// Whether the chain is known to go on past a tip that the node cannot leave.
    pub(crate) fn is_stuck(&self) -> bool {
        self.is_unstarted() || self.future.lead(self.tip()).is_some()
    }

    pub(crate) fn ruling(&self) -> Option<Ruling> {
        self.ruling.lock().clone()
    }

    /// The validator's last known tip. With no validator, the best chain's.
    pub(crate) fn validated_tip(&self) -> Option<BlockId> {
        let headers = self.headers();
        match &*self.ruling.lock() {
            Some(ruling) => headers.locate(&ruling.tip).map(|it| it.id),
            None => headers.tip().filter(|_| !self.has_validator),
        }
    }

    pub(crate) fn add_headers(&self, headers: &[Header], trust: Trust) -> Added {
        self.add_headers_and(headers, trust, |_, _| ())
    }

    /// Adds the operator's headers, and returns what became of the last.
    pub(crate) fn add_own_headers(&self, headers: &[Header]) -> Result<Option<Inserted>, Error> {
        let added = self.add_headers(headers, Trust::Operator);
        added.logged?;
        Ok(added.last.transpose()?)
    }

    /// Adds a validator's headers, and puts its ruling in force. `None` ends the one that is.
    pub(crate) fn add_ruled_headers(
        &self,
        headers: &[Header],
        ruling: Option<Ruling>,
    ) -> Result<(), Error> {
        let mut saved = Ok(());
        let added = self.add_headers_and(headers, Trust::Operator, |chain, log| {
            let free = Pin { block: self.base.hash, open: true };
            if chain.pin(ruling.as_ref().map_or(free, |ruling| ruling.pin)) {
                saved = ruling.as_ref().map_or(Ok(()), |ruling| ruling.save(log.store()));
                *self.ruling.lock() = ruling;
            }
        });
        added.logged.and(saved)?;
        Ok(added.last.transpose().map(drop)?)
    }

    /// Appends what the log lacks of the best chain, as it may after a failed write or damage.
    pub(crate) fn complete_log(&self) -> Result<(), StoreError> {
        self.log.lock().append_best(&self.headers)
    }

    /// `then` may move the tip once more, before anyone sees it.
    fn add_headers_and(
        &self,
        headers: &[Header],
        trust: Trust,
        then: impl FnOnce(&mut HeaderChain, &HeaderLog),
    ) -> Added {
        let mut log = self.log.lock();
        let (now, before) = (unix_time().as_secs(), self.tip());
        let (mut fresh, mut last) = (Vec::new(), None);

        let mut chain = self.headers.write();
        for header in headers {
            match last.insert(chain.insert(*header, now)) {
                Ok(Inserted::Known(_)) => {}
                Ok(inserted) => fresh.push((inserted.id(), *header)),
                Err(HeaderError::TimeTooNew { .. }) => {
                    let believed = trust == Trust::Operator || self.network == Network::Mainnet;
                    self.future.note(*header, believed);
                    break;
                }
                Err(_) => break,
            }
        }
        then(&mut chain, &log);
        let tip = chain.tip();
        let side: Vec<Header> = fresh
            .iter()
            .filter(|(id, _)| trust == Trust::Operator && chain.id_at(id.height) != Some(*id))
            .map(|(_, header)| *header)
            .collect();
        drop(chain);

        let mut logged = Ok(());
        if !log.reaches(tip) || !side.is_empty() {
            logged =
                log.append_best(&self.headers).and_then(|()| log.store().append_headers(&side));
        }
        if let Some(tip) = tip.filter(|tip| Some(*tip) != before) {
            self.advance(before, tip);
        }
        Added { fresh: fresh.len(), last, logged }
    }

    fn advance(&self, before: Option<BlockId>, tip: BlockId) {
        let is_reorganised = before.is_some_and(|before| !self.is_best(before));
        let parent = before.filter(|before| !is_reorganised && before.height + 1 == tip.height);
        // Before the tip, or a reader could see the new block without its grace.
        self.horizon.lock().moved(tip.height, parent.is_some(), Instant::now());
        if is_reorganised {
            let fork_height = self.first_height_since(before).saturating_sub(1);
            tracing::info!(fork_height, %tip, "reorganised");
        } else if parent.is_some() {
            tracing::debug!(%tip, "new tip");
        }
        self.tip.send_replace(Some(tip));
    }
}
