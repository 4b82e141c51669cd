//! Adding headers to the chain, and keeping the header log in step with it.

use std::time::{Duration, Instant};

use bitcoin::block::Header;
use dsn_chain::{BlockId, HeaderChain, HeaderError, Inserted, Network, Pin};
use dsn_store::{Store, StoreError};

use super::{History, Ruling};
use crate::{Error, runtime::unix_time};

/// How long peers have to fetch a new block before they stop counting as synced.
const NEW_BLOCK_GRACE: Duration = Duration::from_secs(120);
const REGTEST_GRACE: Duration = Duration::from_secs(10);
/// The newest blocks, this many, may still be on their way. Lacking them is no cause for repair.
pub(crate) const LAG: u32 = 6;
const LOG_BATCH: usize = 4096;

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

pub(super) fn load(store: &Store, network: Network) -> Result<HeaderChain, StoreError> {
    let mut chain = HeaderChain::new(network, store.origin().checkpoint);
    let now = unix_time().as_secs();
    let mut refused = 0_u64;
    store.read_headers(|header| {
        // A clock that has gone back must not cost headers that were once accepted.
        refused += u64::from(chain.insert(header, now.max(header.time.into())).is_err());
    })?;
    if refused > 0 {
        tracing::debug!(refused, "skipped stored headers that do not connect");
    }
    Ok(chain)
}

impl History {
    pub(crate) fn add_headers(&self, headers: &[Header], trust: Trust) -> Added {
        self.add_headers_and(headers, trust, |_| ())
    }

    /// Adds a validator's headers, and puts its ruling in force. `None` ends the one that is.
    pub(crate) fn add_ruled_headers(
        &self,
        headers: &[Header],
        ruling: Option<Ruling>,
    ) -> Result<(), Error> {
        let mut saved = Ok(());
        let added = self.add_headers_and(headers, Trust::Operator, |chain| {
            let free = Pin { block: self.base.hash, open: true };
            if chain.pin(ruling.as_ref().map_or(free, |ruling| ruling.pin)) {
                saved = ruling.as_ref().map_or(Ok(()), |ruling| ruling.save(&self.store));
                *self.ruling.lock() = ruling;
            }
        });
        added.logged.and(saved)?;
        Ok(added.last.transpose().map(drop)?)
    }

    /// `then` may move the tip once more, before anyone sees it.
    fn add_headers_and(
        &self,
        headers: &[Header],
        trust: Trust,
        then: impl FnOnce(&mut HeaderChain),
    ) -> Added {
        let mut logged_tip = self.logged.lock();
        let now = unix_time().as_secs();
        let (mut fresh, mut last, mut fork) = (Vec::new(), None, u32::MAX);

        let mut chain = self.chain.write();
        for header in headers {
            let result = last.insert(chain.insert(*header, now));
            match result {
                Ok(Inserted::Known(_)) => continue,
                Ok(Inserted::Reorganised { fork_height, .. }) => fork = fork.min(*fork_height),
                Ok(_) => {}
                Err(HeaderError::TimeTooNew { .. }) => {
                    let believed = trust == Trust::Operator || self.network == Network::Mainnet;
                    self.future.note(*header, believed);
                    break;
                }
                Err(_) => break,
            }
            fresh.extend(result.as_ref().ok().map(|inserted| (inserted.id(), *header)));
        }
        let before = chain.tip();
        then(&mut chain);
        if let Some(left) = before.filter(|before| chain.id_at(before.height) != Some(*before)) {
            fork = fork.min(chain.fork_height(&left.hash).unwrap_or(self.base.height));
        }
        let tip = chain.tip();
        let side: Vec<Header> = fresh
            .iter()
            .filter(|(id, _)| trust == Trust::Operator && chain.id_at(id.height) != Some(*id))
            .map(|(_, header)| *header)
            .collect();
        drop(chain);

        let mut logged = Ok(());
        if *logged_tip != tip || !side.is_empty() {
            logged = self.log_best(&mut logged_tip).and_then(|()| self.store.append_headers(&side));
            logged = self.written(logged);
        }
        if let Some(tip) = tip.filter(|tip| Some(*tip) != self.tip()) {
            self.advance(tip, fork);
        }
        Added { fresh: fresh.len(), last, logged }
    }

    /// Makes the best chain and everything stored durable, whatever writes failed before.
    pub(super) fn flush(&self) -> Result<(), StoreError> {
        self.log_best(&mut self.logged.lock())?;
        self.store.flush()
    }

    /// Finds where the log ends now, since the store cuts it short at damage.
    pub(super) fn recheck_log(&self) -> Result<(), StoreError> {
        let (mut logged, mut last) = (self.logged.lock(), None);
        self.store.read_headers(|header| last = Some(header))?;
        let reached = last.and_then(|last| Some(self.chain.read().locate(&last.block_hash())?.id));
        // Genesis is never logged.
        *logged = reached.or((self.base == self.network.genesis()).then_some(self.base));
        Ok(())
    }

    /// Appends the part of the best chain that the log lacks, also after a failed write.
    fn log_best(&self, logged: &mut Option<BlockId>) -> Result<(), StoreError> {
        loop {
            let chain = self.chain.read();
            let fork = logged.and_then(|tip| chain.fork_height(&tip.hash));
            let first = fork.map_or(self.base.height, |height| height + 1);
            let batch: Vec<Header> =
                (first..).map_while(|height| chain.header_at(height)).take(LOG_BATCH).collect();
            if batch.is_empty() {
                return Ok(());
            }
            let last = chain.id_at(first + batch.len() as u32 - 1);
            drop(chain);
            self.store.append_headers(&batch)?;
            *logged = last;
        }
    }

    fn advance(&self, tip: BlockId, fork: u32) {
        let parent = self.tip().filter(|old| fork == u32::MAX && old.height + 1 == tip.height);
        let mut steps = self.steps.lock();
        steps.retain(|(from, _)| parent.is_some() && from + LAG >= tip.height);
        steps.extend(parent.map(|parent| (parent.height, Instant::now())));
        drop(steps);
        if fork != u32::MAX {
            tracing::info!(fork_height = fork, %tip, "reorganised");
        } else if parent.is_some() {
            tracing::debug!(%tip, "new tip");
        }
        // The first touch outdates the stock before anyone can see the new tip, so that the node
        // is not called synced at it. The second outdates a stock that was begun in between, which
        // would still count the old branch's blocks.
        self.touch(fork);
        self.tip.send_replace(Some(tip));
        self.touch(fork);
    }

    /// The height up to which a peer must hold its sectors to count as synced.
    pub(crate) fn horizon(&self) -> u32 {
        let tip = self.tip().map_or(self.base.height, |tip| tip.height);
        let grace = if self.network == Network::Regtest { REGTEST_GRACE } else { NEW_BLOCK_GRACE };
        let recent = self.steps.lock().iter().find(|(_, at)| at.elapsed() < grace).copied();
        recent.map_or(tip, |(from, _)| from.min(tip))
    }
}

#[cfg(test)]
mod tests {
    use dsn_testchain::Generator;

    use super::*;
    use crate::Config;

    #[test]
    fn the_horizon_trails_a_single_new_block_even_before_the_tip_shows_it() {
        let dir = tempfile::tempdir().unwrap();
        let history = History::open(&Config::new(dir.path(), Network::Regtest)).unwrap();
        let mut generator = Generator::new(1);
        let mut grow = |count| {
            let headers: Vec<_> = (0..count).map(|_| generator.mine(0).header).collect();
            history.add_headers(&headers, Trust::Peer);
            history.horizon()
        };
        let genesis = history.tip();
        assert_eq!(grow(1), 0);

        // What a reader sees in the middle of `advance`.
        let tip = history.tip.send_replace(genesis);
        assert_eq!(history.horizon(), 0);
        history.tip.send_replace(tip);

        assert_eq!([grow(2), grow(1), grow(1)], [3, 3, 3]);
        let last = (0..LAG).map(|_| grow(1)).last();
        assert_eq!(last, Some(5), "it trails by no more than the lag");
    }
}
