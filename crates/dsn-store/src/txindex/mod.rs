//! The transaction index: the height and place of each transaction that is held.
//!
//! Entries lie in *runs*: sorted files that are written once, front to back. The *catalog* lists
//! the runs, and says for each height which one has its entries. Entries of that height in other
//! runs are dead, and go when runs are merged. Opening the index reads only the catalog.
//!
//! All of it is derived from blocks and shares. A damaged run is dropped, and its heights are then
//! indexed again. Lookups pass over an unreadable run, and the next update replaces it unless it
//! reads again by then.

mod catalog;
mod legacy;
mod run;
mod update;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bitcoin::Txid;
use bitcoin::hashes::Hash;
use dsn_chain::BlockId;
use parking_lot::{Mutex, RwLock, RwLockUpgradableReadGuard};

use self::catalog::Catalog;
pub(crate) use self::legacy::open_tables;
use self::run::{KEY_BITS, PAGE_BYTES, Run, RunReader};
pub use self::update::IndexUpdate;
use crate::disk::Disk;
use crate::error::split;
use crate::findings::Findings;
use crate::findings::Step;
use crate::record::Salt;
use crate::{Result, StoreError};

const CATALOG: &str = "catalog.dat";
/// A place in a scrub is the number of a run, and then this many bits for a page.
const PAGE_BITS: u32 = 26;

/// A store's transaction index. Its answers are hints, to be checked against the transaction.
pub struct TxIndex {
    disk: Arc<Disk>,
    dir: PathBuf,
    salt: Salt,
    findings: Findings,
    /// A run's file stays for as long as a reader of this can see the run.
    catalog: RwLock<Catalog>,
    /// Held for a whole update, since each numbers its runs from the catalog that the last one left.
    updating: Mutex<()>,
    /// As measured after the last change.
    bytes: AtomicU64,
}

impl TxIndex {
    pub(crate) fn open(
        disk: Arc<Disk>,
        folder: &str,
        salt: Salt,
        findings: Findings,
    ) -> Result<Self> {
        let dir = disk.dir.join(folder);
        let (catalog, bytes) = (RwLock::default(), disk.drive.tree_bytes(&dir).into());
        let index = Self { disk, dir, salt, findings, catalog, updating: ().into(), bytes };
        index.load()?;
        Ok(index)
    }

    /// The index stays empty if its catalog cannot be read.
    fn load(&self) -> Result<()> {
        match split(self.read_catalog())? {
            Ok(Some(catalog)) => *self.catalog.write() = catalog,
            Ok(None) => drop(split(self.disk.remove(&self.dir.join(CATALOG)))?),
            Err(_) => {}
        }
        Ok(())
    }

    /// Tries again to read a catalog that could not be read at the start.
    pub(crate) fn recheck(&self) -> Result<()> {
        let Some(_turn) = self.updating.try_lock() else { return Ok(()) };
        let unread = self.findings.is_unreadable(&self.dir.join(CATALOG)) && self.tip().is_none();
        if unread { self.load() } else { Ok(()) }
    }

    /// The tip of the chain to which the index's heights refer.
    pub fn tip(&self) -> Option<BlockId> {
        self.catalog.read().tip
    }

    /// Whether this height has been indexed.
    pub fn has(&self, height: u32) -> bool {
        self.catalog.read().mark_at(height).is_some()
    }

    /// The lowest height that a lookup would not search.
    pub fn first_missing(&self) -> u32 {
        let is_readable = |run: &Run| !self.findings.is_unreadable(&run.path(&self.dir));
        self.catalog.read().first_missing(is_readable)
    }

    /// The heights and places at which this transaction may be, the highest first.
    ///
    /// # Errors
    /// [`StoreError::Corrupt`] if a run is damaged. It is then dropped.
    pub fn find(&self, txid: Txid) -> Result<Vec<(u32, u32)>> {
        let (catalog, mut hints) = (self.catalog.read(), Vec::new());
        for run in catalog.runs.clone() {
            if self.findings.is_unreadable(&run.path(&self.dir)) {
                continue;
            }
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

    /// Checks the catalog at place 0, and after that about `most` bytes of the next run.
    pub(crate) fn scrub(&self, from: u64, most: u64) -> Result<Step> {
        let Some(from) = from.checked_sub(1) else {
            let catalog = self.catalog.upgradable_read();
            if let Ok(None) = split(self.read_catalog())? {
                split(self.save(&catalog)).map(drop)?;
            }
            return Ok((0, Some(1)));
        };
        let (id, page) = (from >> PAGE_BITS, from & ((1 << PAGE_BITS) - 1));
        let catalog = self.catalog.read();
        let later = catalog.runs.iter().filter(|run| run.id >= id).min_by_key(|run| run.id);
        let Some(&run) = later else { return Ok((0, None)) };
        // It is opened first, so that updates can go on meanwhile.
        let reader = self.reader(run);
        drop(catalog);
        let first = if run.id == id { page.min(run.pages()) } else { 0 };
        let pages = most.div_ceil(PAGE_BYTES).max(1).min(run.pages() - first);
        let read = reader
            .and_then(|mut it| if pages > 0 { it.read(first, pages).map(drop) } else { Ok(()) });
        let next = match read.map_err(|error| self.discard_if_damaged(error)) {
            Ok(()) if first + pages < run.pages() => (run.id << PAGE_BITS) + first + pages,
            Err(error @ StoreError::Away { .. }) => return Err(error),
            _ => (run.id + 1) << PAGE_BITS,
        };
        Ok((pages * PAGE_BYTES, Some(next + 1)))
    }

    /// The length of its files.
    pub fn disk_bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    fn measure(&self) {
        self.bytes.store(self.disk.drive.tree_bytes(&self.dir), Ordering::Relaxed);
    }

    /// Whether a run is damaged, or was unreadable and still is.
    fn is_useless(&self, run: Run) -> bool {
        let path = run.path(&self.dir);
        if self.findings.is_unreadable(&path) {
            match self.disk.read_through(&path) {
                Ok(()) => self.findings.readable(&path),
                Err(error) => return matches!(error, StoreError::Io { .. }),
            }
        }
        self.reader(run).is_err_and(|error| error.is_corrupt())
    }

    /// Salted, so that nobody can make txids that collide or that crowd one part of a run.
    fn key(&self, txid: Txid) -> u64 {
        self.salt.mix(txid.as_byte_array()) >> (64 - KEY_BITS)
    }

    fn reader(&self, run: Run) -> Result<RunReader> {
        RunReader::open(self.disk.clone(), run.path(&self.dir), run, self.salt)
    }

    /// The catalog on disk, which is empty if there is none, or `None` if it is damaged.
    fn read_catalog(&self) -> Result<Option<Catalog>> {
        let path = self.dir.join(CATALOG);
        let Some(bytes) = self.findings.watch(self.disk.read(&path, u64::MAX))? else {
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
        let path = self.dir.join(CATALOG);
        self.disk.replace(&path, &bytes).inspect(|()| self.findings.readable(&path))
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
        paths.iter().for_each(|path| self.findings.readable(path));
        paths.iter().try_for_each(|path| self.disk.remove(path)).inspect(|()| self.measure())
    }

    /// Drops the run that `error` says is damaged, or notes an unreadable one. Returns the error to
    /// report.
    fn discard_if_damaged(&self, error: StoreError) -> StoreError {
        if let Err(away) = self.disk.check() {
            return away;
        }
        if let StoreError::Io { file, cause } = &error
            && self.catalog.read().runs.iter().any(|run| run.path(&self.dir) == *file)
        {
            self.findings.add_unreadable(file, cause.to_string());
        }
        let StoreError::Corrupt { file } = &error else { return error };
        let dropped = self.publish(|catalog| catalog.keep_runs(|run| run.path(&self.dir) != *file));
        self.findings.add(None, file);
        dropped.err().unwrap_or(error)
    }
}
