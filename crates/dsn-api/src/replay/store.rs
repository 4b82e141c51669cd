//! A map on disk, whose changes gather in memory and are then written all at once.
//!
//! Most outputs are spent soon after they are made, and so never reach the disk. The rest go there as
//! one sorted run, which takes effect whole or not at all. A thread writes it while the next changes
//! gather.
//!
//! `fjall` was chosen by measurement. In rounds of 1.5 million additions and 0.5 million removals,
//! with 128 MB of cache, it took in 20 million keys in 63 s. In 100 s `redb` reached 16 million,
//! and `sled` 7 million.

use std::path::Path;
use std::sync::Arc;

use fjall::config::PinningPolicy;
use fjall::{Database, Keyspace, KeyspaceCreateOptions};
use futures::executor::block_on;
use tokio::sync::oneshot;

use super::changes::{Changes, Key};
use super::worker::Worker;

const READ_CACHE_BYTES: u64 = 64 << 20;
const OPEN_FILES: usize = 256;

pub(super) struct Store {
    changes: Changes,
    /// The last lot that was handed to the writer. It is newer than the disk until the writer is done,
    /// and after that it spares reads of the youngest records.
    earlier: Arc<Changes>,
    /// Before `saving`, so that a save that was asked for is done when the store is dropped.
    writer: Worker<Keyspace>,
    saving: Option<oneshot::Receiver<fjall::Result<()>>>,
    records: Keyspace,
    /// Last, since dropping it stops the work on the records.
    _database: Database,
}

impl Store {
    pub(super) fn open(dir: &Path) -> fjall::Result<Self> {
        let database = Database::builder(dir)
            .cache_size(READ_CACHE_BYTES)
            .max_cached_files(Some(OPEN_FILES))
            .worker_threads(1)
            .open()?;
        // The filters and indexes of the first 3 GB stay in memory. The rest go through the cache.
        // `expect_point_read_hits` would leave saved runs without filters, so a read would open each.
        let pinned = || PinningPolicy::new([true, true, true, false]);
        let options = || {
            KeyspaceCreateOptions::default()
                .filter_block_pinning_policy(pinned())
                .index_block_pinning_policy(pinned())
        };
        let records = database.keyspace("records", options)?;
        let ((changes, earlier, saving), writer) =
            (Default::default(), Worker::start(records.clone()));
        Ok(Self { changes, earlier, writer, saving, records, _database: database })
    }

    pub(super) fn get(&self, key: &Key) -> fjall::Result<Option<Box<[u8]>>> {
        self.changes.get(key).map_or_else(|| self.unchanged(key), |it| Ok(it.map(Box::from)))
    }

    /// The record as it was before the changes that are gathering.
    fn unchanged(&self, key: &Key) -> fjall::Result<Option<Box<[u8]>>> {
        match self.earlier.get(key) {
            Some(value) => Ok(value.map(Box::from)),
            None => Ok(self.records.get(key)?.map(|value| Box::from(&*value))),
        }
    }

    /// Adds a record whose key has never been used.
    pub(super) fn add(&mut self, key: Key, value: &[u8]) {
        self.changes.set(key, Some(value), false);
    }

    /// Replaces a record, or with `None` removes it.
    pub(super) fn set(&mut self, key: Key, value: Option<&[u8]>) {
        self.changes.set(key, value, true);
    }

    /// Removes a record and returns it.
    pub(super) fn take(&mut self, key: Key) -> fjall::Result<Option<Box<[u8]>>> {
        match self.changes.set(key, None, true) {
            Some(value) => Ok(value.map(Box::from)),
            None => self.unchanged(&key),
        }
    }

    /// Whether the changes take so much memory that they are due to be saved.
    pub(super) fn is_full(&self) -> bool {
        self.changes.is_full()
    }

    pub(super) fn disk_bytes(&self) -> u64 {
        self.records.disk_space()
    }

    /// Starts to make every change durable, or none. An error may be that of the save before.
    pub(super) fn begin_save(&mut self) -> fjall::Result<()> {
        self.finish_save()?;
        let mut next = Arc::into_inner(std::mem::take(&mut self.earlier)).unwrap_or_default();
        next.clear();
        self.earlier = std::mem::replace(&mut self.changes, next).into();
        let changes = self.earlier.clone();
        self.saving = Some(block_on(self.writer.queue(move |records| write(&changes, records))));
        Ok(())
    }

    pub(super) fn finish_save(&mut self) -> fjall::Result<()> {
        let Some(saving) = self.saving.take() else { return Ok(()) };
        saving.blocking_recv().unwrap_or(Err(fjall::Error::Poisoned))
    }
}

fn write(changes: &Changes, records: &Keyspace) -> fjall::Result<()> {
    let mut run = records.start_ingestion()?;
    for (key, value) in changes.sorted() {
        match value {
            Some(value) => run.write(&key[..], value)?,
            None => run.write_tombstone(&key[..])?,
        }
    }
    run.finish()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn it_reads_like_a_map_while_it_saves_and_opens_at_its_last_save() {
        let (dir, mut rng) = (tempfile::tempdir().unwrap(), SmallRng::seed_from_u64(1));
        let mut store = Store::open(dir.path()).unwrap();
        let (mut map, mut saved) = (BTreeMap::new(), BTreeMap::new());
        for step in 1..=6000_u32 {
            let (key, value) = ([rng.random::<u8>(); 37], Box::<[u8]>::from(step.to_be_bytes()));
            match rng.random_range(0..3) {
                0 => assert_eq!(store.take(key).unwrap(), map.remove(&key)),
                1 => assert_eq!(store.get(&key).unwrap().as_ref(), map.get(&key)),
                _ if map.insert(key, value.clone()).is_some() => store.set(key, Some(&value)),
                _ => store.add(key, &value),
            }
            if step % 300 == 0 {
                store.begin_save().unwrap();
                saved = map.clone();
            } else if step % 1001 == 0 {
                drop(store);
                (store, map) = (Store::open(dir.path()).unwrap(), saved.clone());
            }
        }
    }
}
