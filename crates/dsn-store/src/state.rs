//! [`Table::State`], which lives in memory and is saved twice: in a snapshot and in sled.
//!
//! After damage sled can drop records without a word. Peers and indexes can be learnt again, but a
//! node that forgot its factor and its sectors would go on to delete its shares.
//!
//! The snapshot is `state-table`. It holds keys and values in turn, as bytes.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::Result;
use crate::disk::Disk;
use crate::error::split;
use crate::fields::{get_bytes, put_bytes};
use crate::record::Salt;
use crate::snapshots::{self, Snapshots};
use crate::tables::{Table, Tables};

const SNAPSHOT: &str = "state-table";

type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

pub(crate) struct State {
    entries: Mutex<Entries>,
    changed: AtomicBool,
    /// The copy in sled may be behind the snapshot.
    uncopied: AtomicBool,
}

impl State {
    pub(crate) fn open(snapshots: &Snapshots, tables: &dyn Tables) -> Result<Self> {
        let saved = intact(snapshots.read(SNAPSHOT, |input| {
            let mut bytes = Vec::new();
            input.read_to_end(&mut bytes).map(|_| decode(bytes.into()))
        }))?;
        // Without the snapshot, a copy that cannot be read must not pass for an empty one.
        let (entries, changed) = match (saved.flatten(), in_sled(tables)) {
            (Some(saved), copy) => {
                let differs = split(copy)?.is_ok_and(|copy| copy != saved);
                (saved, differs)
            }
            (None, copy) => copy.map(|copy| (copy.clone(), !copy.is_empty()))?,
        };
        Ok(Self { entries: Mutex::new(entries), changed: changed.into(), uncopied: true.into() })
    }

    /// Reads one value from the snapshot, without the directory's lock.
    pub(crate) fn peek(disk: &Disk, salt: Salt, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let saved = snapshots::peek(disk, salt, SNAPSHOT)?;
        Ok(saved.and_then(|bytes| decode(bytes.into())?.remove(key)))
    }

    pub(crate) fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.entries.lock().get(key).cloned()
    }

    pub(crate) fn scan(&self, prefix: &[u8]) -> Vec<(Vec<u8>, Vec<u8>)> {
        let entries = self.entries.lock();
        let found = entries.iter().filter(|(key, _)| key.starts_with(prefix));
        found.map(|(key, value)| (key.clone(), value.clone())).collect()
    }

    /// Sets a value, or deletes it.
    pub(crate) fn set(&self, key: &[u8], value: Option<&[u8]>) {
        let old = match value {
            Some(value) => self.entries.lock().insert(key.to_vec(), value.to_vec()),
            None => self.entries.lock().remove(key),
        };
        if old.as_deref() != value {
            self.touch();
        }
    }

    /// Has both copies written again by the next [`save`](Self::save).
    pub(crate) fn touch(&self) {
        self.changed.store(true, Ordering::Release);
    }

    /// Makes the snapshot durable, and hands the other copy to sled if that will take it.
    pub(crate) fn save(&self, snapshots: &Snapshots, tables: &dyn Tables) -> Result<()> {
        let changed = self.changed.swap(false, Ordering::AcqRel);
        if !changed && !self.uncopied.load(Ordering::Acquire) {
            return Ok(());
        }
        let entries = self.entries.lock().clone();
        if changed {
            write(&entries, snapshots).inspect_err(|_| self.touch())?;
        }
        // A change that came in just now is not in the snapshot, so it must wait for that.
        let copied =
            (changed || !self.changed.load(Ordering::Acquire)) && copy(&entries, tables).is_ok();
        self.uncopied.store(!copied, Ordering::Release);
        Ok(())
    }
}

fn write(entries: &Entries, snapshots: &Snapshots) -> Result<()> {
    let mut bytes = Vec::new();
    entries.iter().flat_map(|(key, value)| [key, value]).for_each(|it| put_bytes(&mut bytes, it));
    snapshots.write(SNAPSHOT, |out| out.write_all(&bytes))
}

fn copy(entries: &Entries, tables: &dyn Tables) -> Result<()> {
    let old = in_sled(tables)?;
    for key in old.keys().chain(entries.keys()).filter(|key| old.get(*key) != entries.get(*key)) {
        tables.set(Table::State, key, entries.get(key).map(Vec::as_slice))?;
    }
    tables.sync()
}

fn decode(mut bytes: Bytes) -> Option<Entries> {
    let mut entries = Entries::new();
    while !bytes.is_empty() {
        entries.insert(get_bytes(&mut bytes)?.into(), get_bytes(&mut bytes)?.into());
    }
    Some(entries)
}

fn in_sled(tables: &dyn Tables) -> Result<Entries> {
    Ok(intact(tables.scan(Table::State, &[]))?.into_iter().collect())
}

/// Takes a damaged copy for an empty one.
fn intact<T: Default>(copy: Result<T>) -> Result<T> {
    copy.or_else(|error| if error.is_corrupt() { Ok(T::default()) } else { Err(error) })
}
