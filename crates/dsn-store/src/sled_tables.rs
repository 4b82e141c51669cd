//! Small records, in sled.
//!
//! If sled cannot start on a full disk, peers and bans read as empty until there is room.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{panic, thread};

use parking_lot::RwLock;

use crate::disk::Disk;
use crate::error::split;
use crate::findings::Findings;
use crate::tables::{Pairs, Table, Tables};
use crate::{Result, StoreError};

/// sled's files grow by segments and it buffers whole ones. The default is 512 KiB.
const SEGMENT_BYTES: usize = 32 << 10;
const CACHE_BYTES: u64 = 4 << 20;
/// sled's background work can hold its lock for a moment after a close.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct SledTables {
    disk: Arc<Disk>,
    dir: PathBuf,
    findings: Findings,
    /// After a failed write sled refuses everything, so it is closed, and opened again when needed.
    db: RwLock<Option<sled::Db>>,
    unsynced: AtomicBool,
    /// How often the drive had come back when sled opened its file.
    returns: AtomicU64,
    bytes: AtomicU64,
}

impl Tables for SledTables {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.with(|db| db.get(table.key(key)))?.map(|value| value.to_vec()))
    }

    fn set(&self, table: Table, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.with(|db| match value {
            Some(value) => db.insert(table.key(key), value),
            None => db.remove(table.key(key)),
        })?;
        self.unsynced.store(true, Ordering::Release);
        Ok(())
    }

    fn scan(&self, table: Table, prefix: &[u8]) -> Result<Pairs> {
        self.with(|db| {
            db.scan_prefix(table.key(prefix))
                .map(|pair| pair.map(|(key, value)| (key[1..].to_vec(), value.to_vec())))
                .collect()
        })
    }

    /// A failure closes sled and loses what it had not written, so there is nothing to try again.
    fn sync(&self) -> Result<()> {
        if self.unsynced.swap(false, Ordering::AcqRel) {
            self.with(|db| db.flush())?;
            self.measure();
        }
        Ok(())
    }

    fn dir(&self) -> &Path {
        &self.dir
    }

    fn verify(&self) -> Result<u64> {
        match split(self.with(|db| db.checksum())) {
            Err(error) if !error.is_corrupt() => Err(error),
            _ => Ok(self.disk_bytes()),
        }
    }

    fn recheck(&self) -> Result<()> {
        self.with(|_| Ok(()))
    }

    fn disk_bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }
}

impl SledTables {
    /// If sled cannot start, as on a full disk, it is tried again at each use.
    pub(crate) fn open(disk: Arc<Disk>, dir: PathBuf, findings: Findings) -> Result<Self> {
        let (unsynced, returns, bytes) = (false.into(), 0.into(), 0.into());
        let tables = Self { disk, dir, findings, db: RwLock::new(None), unsynced, returns, bytes };
        split(tables.recheck()).map(drop)?;
        tables.measure();
        Ok(tables)
    }

    fn measure(&self) {
        self.bytes.store(self.disk.drive.tree_bytes(&self.dir), Ordering::Relaxed);
    }

    fn with<T>(&self, work: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T> {
        // sled would make its folder again on a bare mount point, or write to a mount that is gone.
        self.disk.check()?;
        let returns = self.disk.returns()?;
        if self.returns.swap(returns, Ordering::AcqRel) != returns {
            let stale = self.db.write().take();
            contained(|| drop(stale));
        }
        let open = self.db.read().clone();
        let db = open.map_or_else(|| self.reopen(), Ok)?;
        let cause = match contained(|| work(&db)) {
            Some(Ok(value)) => return Ok(value),
            Some(Err(sled::Error::Io(cause))) if !is_damage(&cause) => Some(cause),
            _ => None,
        };
        let mut slot = self.db.write();
        let handles = (db, slot.take());
        contained(|| drop(handles));
        Err(match cause {
            Some(cause) => self.disk.check().err().unwrap_or(StoreError::io(&self.dir, cause)),
            None => self.discard().err().unwrap_or(StoreError::Corrupt { file: self.dir.clone() }),
        })
    }

    fn reopen(&self) -> Result<sled::Db> {
        let mut slot = self.db.write();
        if let Some(db) = &*slot {
            return Ok(db.clone());
        }
        let db = match self.start() {
            Err(cause) if is_damage(&cause) => {
                self.discard()?;
                self.start()
            }
            other => other,
        };
        let db = self.findings.watch(self.disk.at(&self.dir, db))?;
        self.findings.readable(&self.dir);
        Ok(slot.insert(db).clone())
    }

    fn start(&self) -> io::Result<sled::Db> {
        let deadline = Instant::now() + LOCK_PATIENCE;
        let dir = self.dir.as_path();
        loop {
            let opened = contained(|| {
                let config = sled::Config::new().path(dir).cache_capacity(CACHE_BYTES);
                config.segment_size(SEGMENT_BYTES).flush_every_ms(Some(2000)).open()
            });
            match opened {
                Some(Ok(db)) => return Ok(db),
                Some(Err(sled::Error::Io(cause))) => {
                    if !cause.to_string().contains("acquire lock") || Instant::now() > deadline {
                        return Err(cause);
                    }
                    thread::sleep(Duration::from_millis(10));
                }
                _ => return Err(ErrorKind::InvalidData.into()),
            }
        }
    }

    /// Starts over. The state has another copy, and the rest can be learnt again.
    fn discard(&self) -> Result<()> {
        let mut files = Vec::new();
        for dir in [self.dir.clone(), self.dir.join("blobs")] {
            let names = self.disk.list(&dir)?.into_iter().map(|it| it.name);
            files.extend(names.filter(|name| is_sleds(name)).map(|name| dir.join(name)));
        }
        // sled reports some failed reads as damage.
        for file in &files {
            self.findings.watch(self.disk.read_through(file))?;
        }
        self.findings.add(None, &self.dir);
        files.iter().try_for_each(|file| self.disk.remove(file))
    }
}

/// Whether sled would give a file this name.
fn is_sleds(name: &str) -> bool {
    matches!(name, "conf" | "db") || name.starts_with("snap.") || name.parse::<i64>().is_ok()
}

/// sled asserts on some kinds of damage, in any call. The database is discarded after that, so
/// whatever state the panic left is never seen.
fn contained<T>(call: impl FnOnce() -> T) -> Option<T> {
    panic::catch_unwind(panic::AssertUnwindSafe(call)).ok()
}

fn is_damage(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof)
}
