//! The segments of a shelf in memory, with their totals.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{RwLock, RwLockReadGuard};

use crate::Result;
use crate::group::Group;
use crate::segment::Segment;
use crate::segment_files::{Folder, SegmentId};

/// Only the holder of the store's write lock changes these. Their own lock is never held while
/// writing or syncing, so readers do not wait for the disk.
pub(crate) struct Segments {
    pub(crate) folder: Folder,
    all: RwLock<BTreeMap<SegmentId, Segment>>,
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

    pub(crate) fn read(&self) -> RwLockReadGuard<'_, BTreeMap<SegmentId, Segment>> {
        self.all.read()
    }

    pub(crate) fn inspect<T>(&self, id: SegmentId, look: impl FnOnce(&Segment) -> T) -> Option<T> {
        self.read().get(&id).map(look)
    }

    pub(crate) fn group<T>(&self, group: u32, look: impl FnOnce(Group<'_>) -> T) -> T {
        look(Group::of(&self.read(), group))
    }

    pub(crate) fn ids_where(&self, test: impl Fn(&Segment) -> bool) -> Vec<SegmentId> {
        self.read().iter().filter(|(_, it)| test(it)).map(|(id, _)| *id).collect()
    }

    pub(crate) fn ids_in(&self, group: u32) -> Vec<SegmentId> {
        self.group(group, |it| it.segments().map(|(id, _)| id).collect())
    }

    /// Changes a segment, which starts empty if there is none.
    pub(crate) fn update<T>(&self, id: SegmentId, change: impl FnOnce(&mut Segment) -> T) -> T {
        let mut all = self.all.write();
        let segment = all.entry(id).or_insert_with(|| Segment::new(id.group));
        let (disk, live) = (segment.disk_bytes(), segment.index.live_bytes());
        let result = change(segment);
        if !segment.hidden.is_empty() {
            self.troubled.store(true, Ordering::Release);
        }
        self.disk_bytes.fetch_add(segment.disk_bytes().wrapping_sub(disk), Ordering::Relaxed);
        self.live_bytes.fetch_add(segment.index.live_bytes().wrapping_sub(live), Ordering::Relaxed);
        result
    }

    /// Like [`update`](Self::update), for a change that nobody asked for: the heights at which it
    /// alters what is held are reported.
    pub(crate) fn revise<T>(&self, id: SegmentId, change: impl FnOnce(&mut Segment) -> T) -> T {
        let view = || self.group(id.group, |it| it.view());
        let (before, result, after) = (view(), self.update(id, change), view());
        let keys = before.keys().chain(after.keys());
        for key in keys.filter(|key| before.get(key) != after.get(key)) {
            self.folder.findings.changed(key.height..=key.height);
        }
        result
    }

    /// Forgets a segment that has no files.
    pub(crate) fn forget(&self, id: SegmentId) {
        self.revise(id, |segment| *segment = Segment::new(id.group));
        self.all.write().remove(&id);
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
    pub(crate) fn remove_index(&self, id: SegmentId) -> Result<()> {
        self.will_rename();
        self.update(id, |segment| segment.changed = true);
        self.folder.disk.remove(&self.folder.files(id).index)?;
        self.update(id, |segment| segment.index_bytes = 0);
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
