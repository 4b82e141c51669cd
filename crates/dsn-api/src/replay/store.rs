//! A map on disk, whose changes gather in memory and are then written all at once.
//!
//! Most outputs are spent soon after they are made, and so never reach the disk. The rest go there as
//! one sorted run, which takes effect whole or not at all.

use std::path::Path;

use fjall::config::PartitioningPolicy;
use fjall::{Database, Keyspace, KeyspaceCreateOptions};
use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

/// The memory that changes may take before they are due to be written.
pub(super) const CHANGES_BYTES: usize = 160 << 20;
/// What a change takes beside its value: a slot in a table that is never full, and an allocation.
const BYTES_PER_CHANGE: usize = 104;
const READ_CACHE_BYTES: u64 = 96 << 20;
const OPEN_FILES: usize = 256;

/// A byte for the kind of record, and then which one it is.
pub(super) type Key = [u8; 37];

pub(super) struct Store {
    changes: HashMap<Key, Change>,
    value_bytes: usize,
    records: Keyspace,
    /// Last, since dropping it stops the work on the records.
    _database: Database,
}

struct Change {
    value: Option<Box<[u8]>>,
    /// The disk may have an earlier value, which a removal has to cover.
    may_be_stored: bool,
}

impl Store {
    pub(super) fn open(dir: &Path) -> fjall::Result<Self> {
        let database = Database::builder(dir)
            .cache_size(READ_CACHE_BYTES)
            .max_cached_files(Some(OPEN_FILES))
            .worker_threads(1)
            .open()?;
        // In parts, so that filters and indexes go through the cache, however large the table gets.
        let options = || {
            KeyspaceCreateOptions::default()
                .filter_block_partitioning_policy(PartitioningPolicy::all(true))
                .index_block_partitioning_policy(PartitioningPolicy::all(true))
                .expect_point_read_hits(true)
        };
        let records = database.keyspace("records", options)?;
        Ok(Self { changes: HashMap::new(), value_bytes: 0, records, _database: database })
    }

    pub(super) fn get(&self, key: &Key) -> fjall::Result<Option<Box<[u8]>>> {
        match self.changes.get(key) {
            Some(change) => Ok(change.value.clone()),
            None => Ok(self.records.get(key)?.map(|value| Box::from(&*value))),
        }
    }

    /// Adds a record whose key has never been used.
    pub(super) fn add(&mut self, key: Key, value: Box<[u8]>) {
        self.change(key, Some(value), false);
    }

    /// Replaces a record, or with `None` removes it.
    pub(super) fn set(&mut self, key: Key, value: Option<Box<[u8]>>) {
        self.change(key, value, true);
    }

    /// Removes a record and returns it.
    pub(super) fn take(&mut self, key: Key) -> fjall::Result<Option<Box<[u8]>>> {
        match self.change(key, None, true) {
            Some(value) => Ok(value),
            None => Ok(self.records.get(key)?.map(|value| Box::from(&*value))),
        }
    }

    /// Returns the value that an earlier change had set, if there was such a change.
    fn change(
        &mut self,
        key: Key,
        value: Option<Box<[u8]>>,
        may_be_stored: bool,
    ) -> Option<Option<Box<[u8]>>> {
        self.value_bytes += value.as_ref().map_or(0, |it| it.len());
        let earlier = match self.changes.entry(key) {
            Entry::Vacant(slot) => {
                slot.insert(Change { value, may_be_stored });
                return None;
            }
            Entry::Occupied(it) if value.is_none() && !it.get().may_be_stored => it.remove().value,
            Entry::Occupied(it) => std::mem::replace(&mut it.into_mut().value, value),
        };
        self.value_bytes -= earlier.as_ref().map_or(0, |it| it.len());
        Some(earlier)
    }

    /// About how much memory the changes take.
    pub(super) fn unsaved_bytes(&self) -> usize {
        self.value_bytes + self.changes.len() * BYTES_PER_CHANGE
    }

    pub(super) fn disk_bytes(&self) -> u64 {
        self.records.disk_space()
    }

    /// Makes every change durable, or none.
    pub(super) fn save(&mut self) -> fjall::Result<()> {
        // With its first bytes at hand, a comparison seldom has to fetch the key itself.
        let start = |key: &Key| key.first_chunk().copied().map(u64::from_be_bytes);
        let mut sorted = Vec::from_iter(
            self.changes.iter().map(|(key, it)| (start(key).unwrap_or(0), key, &it.value)),
        );
        sorted.sort_unstable_by_key(|(start, key, _)| (*start, *key));
        let mut run = self.records.start_ingestion()?;
        for (_, key, value) in sorted {
            match value {
                Some(value) => run.write(&key[..], &value[..])?,
                None => run.write_tombstone(&key[..])?,
            }
        }
        run.finish()?;
        self.changes.clear();
        self.value_bytes = 0;
        Ok(())
    }
}
