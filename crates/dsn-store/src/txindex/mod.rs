//! The transaction index: the height and place of each transaction that is held.
//!
//! Entries lie in *runs*: sorted files that are written once, front to back. The *catalog* lists
//! the runs, and says for each height which one has its entries. Entries of that height in other
//! runs are dead, and go when runs are merged. Opening the index reads only the catalog.
//!
//! All of it is derived from blocks and shares. A damaged run is dropped, and its heights are then
//! indexed again.

mod catalog;
mod legacy;
mod run;
mod update;

use std::fs;
use std::path::PathBuf;

use bitcoin::Txid;
use bitcoin::hashes::Hash;
use dsn_chain::BlockId;
use parking_lot::{Mutex, RwLock, RwLockUpgradableReadGuard};

use self::catalog::Catalog;
pub(crate) use self::legacy::open_tables;
use self::run::{KEY_BITS, Run, RunReader};
pub use self::update::IndexUpdate;
use crate::error::At;
use crate::findings::Findings;
use crate::record::Salt;
use crate::{Result, StoreError, files};

const CATALOG: &str = "catalog.dat";

/// A store's transaction index. Its answers are hints, to be checked against the transaction.
pub struct TxIndex {
    dir: PathBuf,
    salt: Salt,
    findings: Findings,
    /// A run's file stays for as long as a reader of this can see the run.
    catalog: RwLock<Catalog>,
    updating: Mutex<()>,
}

impl TxIndex {
    pub(crate) fn open(dir: PathBuf, salt: Salt, findings: Findings) -> Result<Self> {
        let index = Self { dir, salt, findings, catalog: RwLock::default(), updating: ().into() };
        match index.read_catalog()? {
            Some(catalog) => *index.catalog.write() = catalog,
            None => files::remove(&index.dir.join(CATALOG))?,
        }
        Ok(index)
    }

    /// The tip of the chain to which the index's heights refer.
    pub fn tip(&self) -> Option<BlockId> {
        self.catalog.read().tip
    }

    /// The heights and places at which this transaction may be, the highest first.
    ///
    /// # Errors
    /// [`StoreError::Corrupt`] if a run is damaged. It is then dropped.
    pub fn find(&self, txid: Txid) -> Result<Vec<(u32, u32)>> {
        let (catalog, mut hints) = (self.catalog.read(), Vec::new());
        for run in catalog.runs.clone() {
            let found = match self.reader(run).and_then(|mut reader| reader.find(self.key(txid))) {
                Ok(found) => found,
                Err(error) => {
                    drop(catalog);
                    return Err(self.discard_if_damaged(error));
                }
            };
            let live = found.iter().filter(|entry| catalog.run_at(entry.height) == Some(run.id));
            hints.extend(live.map(|entry| (entry.height, entry.index.into())));
        }
        hints.sort_unstable_by(|a, b| b.cmp(a));
        Ok(hints)
    }

    /// Reads every run, and drops the damaged ones.
    pub(crate) fn verify(&self) -> Result<()> {
        let catalog = self.catalog.upgradable_read();
        if self.read_catalog()?.is_none() {
            self.save(&catalog)?;
        }
        let catalog = RwLockUpgradableReadGuard::downgrade(catalog);
        // They are opened first, so that updates can go on meanwhile.
        let readers: Vec<_> = catalog.runs.iter().map(|run| self.reader(*run)).collect();
        drop(catalog);
        for reader in readers {
            let read = reader.and_then(|reader| reader.entries().try_for_each(|it| it.map(drop)));
            match read.map_err(|error| self.discard_if_damaged(error)) {
                Err(error) if !error.is_corrupt() => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// The length of its files.
    pub fn disk_bytes(&self) -> u64 {
        files::tree_bytes(&self.dir)
    }

    /// Salted, so that nobody can make txids that collide or that crowd one part of a run.
    fn key(&self, txid: Txid) -> u64 {
        self.salt.mix(txid.as_byte_array()) >> (64 - KEY_BITS)
    }

    fn reader(&self, run: Run) -> Result<RunReader> {
        RunReader::open(run.path(&self.dir), run, self.salt)
    }

    /// The catalog on disk, which is empty if there is none, or `None` if it is damaged.
    fn read_catalog(&self) -> Result<Option<Catalog>> {
        let path = self.dir.join(CATALOG);
        let Some(bytes) = files::existing(fs::read(&path)).at(&path)? else {
            return Ok(Some(Catalog::default()));
        };
        let catalog = self.salt.checked(&bytes).and_then(Catalog::decode);
        if catalog.is_none() {
            self.findings.add(None, &path);
        }
        Ok(catalog)
    }

    fn save(&self, catalog: &Catalog) -> Result<()> {
        let mut bytes = catalog.encode();
        bytes.extend(self.salt.checksum(&bytes).to_le_bytes());
        files::replace(&self.dir.join(CATALOG), &bytes)
    }

    /// Puts a changed catalog on disk and into use, and deletes the runs that have left it.
    fn publish(&self, change: impl FnOnce(&mut Catalog)) -> Result<()> {
        let current = self.catalog.upgradable_read();
        let mut next = current.clone();
        change(&mut next);
        if next == *current {
            return Ok(());
        }
        self.save(&next)?;
        let gone: Vec<_> = current.runs.iter().filter(|it| !next.runs.contains(it)).collect();
        let paths: Vec<_> = gone.iter().map(|run| run.path(&self.dir)).collect();
        *RwLockUpgradableReadGuard::upgrade(current) = next;
        paths.iter().try_for_each(|path| files::remove(path))
    }

    /// Drops the run that `error` says is damaged, if it does. Returns the error to report.
    fn discard_if_damaged(&self, error: StoreError) -> StoreError {
        let StoreError::Corrupt { file } = &error else { return error };
        let dropped = self.publish(|catalog| catalog.keep_runs(|run| run.path(&self.dir) != *file));
        self.findings.add(None, file);
        dropped.err().unwrap_or(error)
    }
}
