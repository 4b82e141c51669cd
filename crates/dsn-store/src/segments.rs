//! The segments of a shelf in memory, with their totals.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{RwLock, RwLockReadGuard};

use crate::Result;
use crate::segment::Segment;
use crate::segment_files::Folder;

/// Only the holder of the store's write lock changes these. Their own lock is never held while
/// writing or syncing, so readers do not wait for the disk.
pub(crate) struct Segments {
    pub(crate) folder: Folder,
    all: RwLock<BTreeMap<u32, Segment>>,
    disk_bytes: AtomicU64,
    live_bytes: AtomicU64,
    /// The directory has changes that are not durable.
    renamed: AtomicBool,
    /// A record has been unreadable at some time. Until then, nobody need look for one.
    troubled: AtomicBool,
}

impl Segments {
    pub(crate) fn new(folder: Folder) -> Self {
        let (disk_bytes, live_bytes, renamed, troubled) = Default::default();
        Self { folder, all: RwLock::default(), disk_bytes, live_bytes, renamed, troubled }
    }

    pub(crate) fn read(&self) -> RwLockReadGuard<'_, BTreeMap<u32, Segment>> {
        self.all.read()
    }

    pub(crate) fn inspect<T>(&self, group: u32, look: impl FnOnce(&Segment) -> T) -> Option<T> {
        self.read().get(&group).map(look)
    }

    pub(crate) fn groups_where(&self, test: impl Fn(&Segment) -> bool) -> Vec<u32> {
        self.read().iter().filter(|(_, it)| test(it)).map(|(group, _)| *group).collect()
    }

    /// Changes a segment, which starts empty if there is none.
    pub(crate) fn update<T>(&self, group: u32, change: impl FnOnce(&mut Segment) -> T) -> T {
        let mut all = self.all.write();
        let segment = all.entry(group).or_insert_with(|| Segment::new(group));
        let (disk, live) = (segment.disk_bytes(), segment.index.live_bytes());
        let result = change(segment);
        if !segment.hidden.is_empty() || !segment.asides.is_empty() {
            self.troubled.store(true, Ordering::Release);
        }
        self.disk_bytes.fetch_add(segment.disk_bytes().wrapping_sub(disk), Ordering::Relaxed);
        self.live_bytes.fetch_add(segment.index.live_bytes().wrapping_sub(live), Ordering::Relaxed);
        result
    }

    /// Like [`update`](Self::update), for a change that nobody asked for: the heights at which it
    /// alters what is held are reported.
    pub(crate) fn revise<T>(&self, group: u32, change: impl FnOnce(&mut Segment) -> T) -> T {
        let view = |segment: &Segment| -> BTreeMap<_, _> {
            let set_aside = segment.asides.iter().flat_map(|aside| aside.index.iter());
            let keys = segment.index.iter().chain(set_aside).map(|(place, _)| place.key);
            keys.map(|key| (key, (segment.get(key).map(|it| it.1), segment.is_unreadable(key))))
                .collect()
        };
        let (before, result, after) = self.update(group, |it| (view(it), change(it), view(it)));
        let keys = before.keys().chain(after.keys());
        for key in keys.filter(|key| before.get(key) != after.get(key)) {
            self.folder.findings.changed(key.height..=key.height);
        }
        result
    }

    /// Forgets a segment that has no files.
    pub(crate) fn forget(&self, group: u32) {
        self.revise(group, |segment| *segment = Segment::new(group));
        self.all.write().remove(&group);
    }

    /// Call this before any change to the names in the directory.
    pub(crate) fn will_rename(&self) {
        self.renamed.store(true, Ordering::Relaxed);
    }

    /// Makes the names in the directory durable. After a failure, the next call tries again.
    pub(crate) fn sync_names(&self) -> Result<()> {
        if self.renamed.load(Ordering::Relaxed) {
            self.folder.disk.sync_dir(&self.folder.dir)?;
            self.renamed.store(false, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Removes a segment's index file for good, so that it is never found beside other data.
    pub(crate) fn remove_index(&self, group: u32) -> Result<()> {
        self.will_rename();
        self.update(group, |segment| segment.changed = true);
        self.folder.disk.remove(&self.folder.files(group).index)?;
        self.update(group, |segment| segment.index_bytes = 0);
        self.sync_names()
    }

    pub(crate) fn is_troubled(&self) -> bool {
        self.troubled.load(Ordering::Acquire)
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.disk_bytes.load(Ordering::Relaxed)
    }

    pub(crate) fn live_bytes(&self) -> u64 {
        self.live_bytes.load(Ordering::Relaxed)
    }
}
