//! A data directory while no node runs on it.

use std::{path::PathBuf, sync::Arc};

use dsn_policy::{choose_run, keeper::Change};
use tokio_util::sync::CancellationToken;

use crate::{
    Config, Error, Imported, Verified,
    history::{History, Importing, stock::Stocktaker},
};

/// A data directory, opened without a network. Every method blocks.
pub struct Offline(Arc<History>);

impl Offline {
    /// Opens or creates the directory, with the storage settings of `config`.
    ///
    /// # Errors
    ///
    /// If the directory is in use or belongs to another network, or the settings cannot apply.
    pub fn open(config: &Config) -> Result<Self, Error> {
        History::open(config).map(|history| Self(Arc::new(history)))
    }

    /// Imports blocks, as [`Node::import`](crate::Node::import) does. A DSN that has no sectors
    /// yet picks a run at random, because it cannot see which is the least held.
    ///
    /// # Errors
    ///
    /// If the files hold no usable block, or a write fails.
    pub fn import(
        &self,
        paths: &[PathBuf],
        progress: impl FnMut(u64, u64),
    ) -> Result<Imported, Error> {
        let history = &self.0;
        let plan = history.plan();
        if !plan.is_seated() {
            let factor = plan.sectors.factor;
            history.replan(Change::Seat(factor, choose_run(factor, rand::random(), &[])))?;
        }
        let imported =
            Importing::new(history.clone()).run(paths, &CancellationToken::new(), progress)?;

        let mut stocktaker = Stocktaker::default();
        while let Some(layout) = stocktaker.take(history)
            && stocktaker.tidy(history, &layout)?
        {}
        Ok(imported)
    }

    /// Whether the directory has no header but genesis.
    pub fn is_empty(&self) -> bool {
        self.0.tip().is_none_or(|tip| tip == self.0.network.genesis())
    }

    /// The size of the directory.
    pub fn disk_bytes(&self) -> u64 {
        self.0.store.disk_bytes()
    }

    /// Checks every stored byte, as [`Node::verify`](crate::Node::verify) does.
    ///
    /// # Errors
    ///
    /// If the directory cannot be read.
    pub fn verify(&self, progress: impl FnMut(u64)) -> Result<Verified, Error> {
        self.0.verify(progress)
    }
}
