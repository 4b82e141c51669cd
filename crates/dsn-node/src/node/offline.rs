//! A data directory while no node runs on it.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use dsn_policy::{choose_run, keeper::Change};
use tokio_util::sync::CancellationToken;

use super::open::{Opened, open};
use crate::{
    Config, Error, Imported, Retention, Verified,
    chain::Chain,
    disk::{self, Disk},
};

/// A data directory, opened without a network. Every method blocks.
pub struct Offline {
    chain: Arc<Chain>,
    disk: Arc<Disk>,
}

impl Offline {
    /// Opens or creates the directory, with the storage settings of `config`.
    ///
    /// # Errors
    ///
    /// If the directory is in use or belongs to another network, or the settings cannot apply.
    pub fn open(config: &Config) -> Result<Self, Error> {
        open(config, None).map(|Opened { chain, disk, .. }| Self { chain, disk })
    }

    /// What `dir` keeps, as the settings that make an empty directory keep the same. It changes
    /// nothing, and works while a node runs there.
    ///
    /// # Errors
    ///
    /// If the directory cannot be read.
    #[doc(hidden)]
    pub fn retention(dir: &Path) -> Result<Option<Retention>, Error> {
        disk::stored_retention(dir)
    }

    /// Imports blocks, as [`Node::import`](crate::Node::import) does. A DSN that has no sectors
    /// yet picks a run at random, because it cannot see which is the least held.
    ///
    /// # Errors
    ///
    /// If the files hold no usable block, a write fails, or there is no more room.
    pub fn import(
        &self,
        paths: &[PathBuf],
        progress: impl FnMut(u64, u64),
    ) -> Result<Imported, Error> {
        let plan = self.disk.snapshot().plan;
        if !plan.is_seated() {
            let factor = plan.sectors.factor;
            let seat = Change::Seat(factor, choose_run(factor, rand::random(), &[]));
            self.disk.owner().change_plan(&[seat])?;
        }
        let stop = CancellationToken::new();
        let imported = disk::import(&self.disk, &self.chain, paths, &stop, progress)?;
        self.disk.settle();
        self.disk.owner().flush()?;
        Ok(imported)
    }

    /// Whether the directory has no header but genesis.
    pub fn is_empty(&self) -> bool {
        self.chain.tip().is_none_or(|tip| tip == self.chain.network.genesis())
    }

    /// The size of the directory.
    pub fn disk_bytes(&self) -> u64 {
        self.disk.contents.disk_bytes()
    }

    /// Checks every stored byte, as [`Node::verify`](crate::Node::verify) does.
    ///
    /// # Errors
    ///
    /// If the directory cannot be read.
    pub fn verify(&self, progress: impl FnMut(u64)) -> Result<Verified, Error> {
        disk::verify(&self.disk, progress)
    }
}
