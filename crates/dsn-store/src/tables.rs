//! Small records, in sled.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{fs, panic, thread};

use parking_lot::RwLock;

use crate::error::At;
use crate::findings::Findings;
use crate::{Result, StoreError, files};

/// sled's files grow by segments and it buffers whole ones. The default is 512 KiB.
const SEGMENT_BYTES: usize = 32 << 10;
const CACHE_BYTES: u64 = 4 << 20;
/// sled's background work can hold its lock for a moment after a close.
const LOCK_PATIENCE: Duration = Duration::from_secs(10);

/// A key space for small records. Its number is the first byte of its keys in sled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Table {
    /// The node's settings. It is held in memory and rewritten whole, so keep it small.
    State = 0,
    /// Peers and their addresses.
    Peers = 1,
    /// Banned peers.
    Bans = 2,
    /// Where transactions were in format 1. The index that a node left there is dropped.
    TxIndex = 3,
}

impl Table {
    fn key(self, key: &[u8]) -> Vec<u8> {
        [&[self as u8], key].concat()
    }
}

pub(crate) struct Tables {
    dir: PathBuf,
    findings: Findings,
    /// After a failed write sled refuses everything, so it is closed, and opened again when needed.
    db: RwLock<Option<sled::Db>>,
    unsynced: AtomicBool,
}

impl Tables {
    pub(crate) fn open(dir: PathBuf, findings: Findings) -> Result<Self> {
        let tables = Self { dir, findings, db: RwLock::new(None), unsynced: false.into() };
        tables.with(|_| Ok(()))?;
        Ok(tables)
    }

    pub(crate) fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.with(|db| db.get(table.key(key)))?.map(|value| value.to_vec()))
    }

    /// Sets a value, or deletes it.
    pub(crate) fn set(&self, table: Table, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.with(|db| match value {
            Some(value) => db.insert(table.key(key), value),
            None => db.remove(table.key(key)),
        })?;
        self.unsynced.store(true, Ordering::Release);
        Ok(())
    }

    pub(crate) fn scan(&self, table: Table, prefix: &[u8]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.with(|db| {
            db.scan_prefix(table.key(prefix))
                .map(|pair| pair.map(|(key, value)| (key[1..].to_vec(), value.to_vec())))
                .collect()
        })
    }

    pub(crate) fn sync(&self) -> Result<()> {
        if self.unsynced.swap(false, Ordering::AcqRel) {
            self.with(|db| db.flush())
                .inspect_err(|_| self.unsynced.store(true, Ordering::Release))?;
        }
        Ok(())
    }

    pub(crate) fn verify(&self) -> Result<()> {
        match self.with(|db| db.checksum()) {
            Err(error) if !error.is_corrupt() => Err(error),
            _ => Ok(()),
        }
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        files::tree_bytes(&self.dir)
    }

    fn with<T>(&self, work: impl FnOnce(&sled::Db) -> sled::Result<T>) -> Result<T> {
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
            Some(cause) => StoreError::io(&self.dir, cause),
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
        Ok(slot.insert(db.at(&self.dir)?).clone())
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
        self.findings.add(None, &self.dir);
        files::existing(fs::remove_dir_all(&self.dir)).map(drop).at(&self.dir)
    }
}

/// sled asserts on some kinds of damage, in any call. The database is discarded after that, so
/// whatever state the panic left is never seen.
fn contained<T>(call: impl FnOnce() -> T) -> Option<T> {
    panic::catch_unwind(panic::AssertUnwindSafe(call)).ok()
}

fn is_damage(cause: &io::Error) -> bool {
    matches!(cause.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof)
}
