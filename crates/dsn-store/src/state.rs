//! [`Table::State`], which lives in memory and is saved twice: in a snapshot and in sled.
//!
//! After damage sled can drop records without a word. Peers and indexes can be learnt again, but a
//! node that forgot its factor and its sectors would go on to delete its shares.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::Result;
use crate::fields::{get_bytes, put_bytes};
use crate::findings::Findings;
use crate::snapshots::Snapshots;
use crate::tables::{Table, Tables};

const SNAPSHOT: &str = "state-table";

type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

pub(crate) struct State {
    entries: Mutex<Entries>,
    changed: AtomicBool,
}

impl State {
    pub(crate) fn open(
        snapshots: &Snapshots,
        tables: &Tables,
        findings: &Findings,
    ) -> Result<Self> {
        let saved = intact(snapshots.read(SNAPSHOT, findings, |input| {
            let mut bytes = Vec::new();
            input.read_to_end(&mut bytes).map(|_| decode(bytes.into()))
        }))?;
        let (saved, in_sled) = (saved.flatten(), in_sled(tables)?);
        let changed = saved.as_ref().map_or(!in_sled.is_empty(), |saved| *saved != in_sled);
        Ok(Self { entries: Mutex::new(saved.unwrap_or(in_sled)), changed: changed.into() })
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

    /// Makes the snapshot durable, and hands the other copy to sled.
    pub(crate) fn save(&self, snapshots: &Snapshots, tables: &Tables) -> Result<()> {
        if !self.changed.swap(false, Ordering::AcqRel) {
            return Ok(());
        }
        let entries = self.entries.lock().clone();
        write(&entries, snapshots, tables).inspect_err(|_| self.touch())
    }
}

fn write(entries: &Entries, snapshots: &Snapshots, tables: &Tables) -> Result<()> {
    let mut bytes = Vec::new();
    entries.iter().flat_map(|(key, value)| [key, value]).for_each(|it| put_bytes(&mut bytes, it));
    snapshots.write(SNAPSHOT, |out| out.write_all(&bytes))?;

    let old = in_sled(tables)?;
    for key in old.keys().chain(entries.keys()).filter(|key| old.get(*key) != entries.get(*key)) {
        tables.set(Table::State, key, entries.get(key).map(Vec::as_slice))?;
    }
    Ok(())
}

fn decode(mut bytes: Bytes) -> Option<Entries> {
    let mut entries = Entries::new();
    while !bytes.is_empty() {
        entries.insert(get_bytes(&mut bytes)?.into(), get_bytes(&mut bytes)?.into());
    }
    Some(entries)
}

fn in_sled(tables: &Tables) -> Result<Entries> {
    Ok(intact(tables.scan(Table::State, &[]))?.into_iter().collect())
}

/// Takes a damaged copy for an empty one.
fn intact<T: Default>(copy: Result<T>) -> Result<T> {
    copy.or_else(|error| if error.is_corrupt() { Ok(T::default()) } else { Err(error) })
}
