//! How far the node has got: joined, caught up with the headers, and synced.

use std::{sync::Arc, time::Instant};

use tokio::sync::watch;

use crate::{Config, chain::Chain, disk::Disk, read::Sources, runtime::Signals};

/// Clones share the same state.
#[derive(Clone)]
pub(crate) struct Readiness {
    /// A peer has told this node about the swarm, or there is nobody to wait for.
    pub joined: watch::Sender<bool>,
    /// Headers are arriving from the swarm, or are about to.
    pub catching_up: watch::Sender<bool>,
    pub started: Instant,
    /// The imports that have been promised and have not ended.
    imports: watch::Sender<usize>,
    chain: Arc<Chain>,
    disk: Arc<Disk>,
    sources: Arc<Sources>,
}

/// An import that has been promised. The node is not synced until it is dropped.
pub(crate) struct Importing(watch::Sender<usize>);

impl Drop for Importing {
    fn drop(&mut self) {
        self.0.send_modify(|imports| *imports -= 1);
    }
}

impl Readiness {
    pub(crate) fn new(
        config: &Config,
        chain: Arc<Chain>,
        disk: Arc<Disk>,
        sources: Arc<Sources>,
    ) -> Self {
        let is_joining = !config.bootstrap.is_empty() || config.swarm.is_some();
        Self {
            joined: watch::Sender::new(!is_joining),
            catching_up: watch::Sender::new(is_joining),
            started: Instant::now(),
            imports: watch::Sender::new(0),
            chain,
            disk,
            sources,
        }
    }

    pub(crate) fn importing(&self) -> Importing {
        self.imports.send_modify(|imports| *imports += 1);
        Importing(self.imports.clone())
    }

    pub(crate) fn is_catching_up(&self) -> bool {
        *self.catching_up.borrow()
    }

    /// Whether an import or a source is still adding headers.
    pub(crate) fn is_loading(&self) -> bool {
        *self.imports.borrow() > 0 || self.sources.is_catching_up()
    }

    /// Whether no better tip is expected from anywhere, so that the window is final for now.
    pub(crate) fn has_final_tip(&self) -> bool {
        !self.is_catching_up() && !self.is_loading()
    }

    /// Whether the node holds all that it should, and is not expecting a better tip.
    pub(crate) fn is_synced(&self) -> bool {
        self.has_final_tip()
            && self.disk.snapshot().is_complete_at(self.chain.tip())
            && !self.chain.is_stuck()
    }

    /// Fires whenever the tip, the disk's snapshot, a source, or any of these answers may change.
    pub(crate) fn signals(&self) -> Signals {
        (Signals::default().and(self.catching_up.subscribe()).and(self.imports.subscribe()))
            .and(self.sources.changes())
            .and(self.chain.tips())
            .and(self.disk.snapshots())
    }
}
