//! A directory of segments: one part of every share, all parity pieces, or all small blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use dsn_policy::SectorSet;
use parking_lot::{Mutex, RwLock};

use crate::files::{self, Draft};
use crate::findings::Findings;
use crate::index::{Index, MAX_FILE_BYTES, group_of, parse_group};
use crate::record::{Key, Place, Record, Salt, framed};
use crate::records::{Located, Records, Writer};
use crate::segment::{Kind, Segment, SegmentFiles};
use crate::{Result, StoreError};

/// After a flush, dead records take at most one part in this many of the live ones. Segments go in
/// order of waste, so a large store copies little to stay within it.
const DEAD_SHARE: u64 = 32;

/// Methods that change files take the [`Writer`]. The lock on the segments is never held while
/// writing or syncing, so readers do not wait for the disk.
pub(crate) struct Shelf {
    dir: PathBuf,
    kind: Kind,
    salt: Salt,
    findings: Findings,
    segments: RwLock<BTreeMap<u32, Segment>>,
    /// Files that failed to sync, and the length to cut each back to before it is used again.
    failed: Mutex<BTreeMap<u32, u64>>,
}

impl Shelf {
    pub(crate) fn open(dir: PathBuf, kind: Kind, salt: Salt, findings: &Findings) -> Result<Self> {
        let groups: BTreeSet<u32> = files::list(&dir)?
            .iter()
            .filter_map(|name| {
                parse_group(name.strip_suffix(".dat").or(name.strip_suffix(".idx"))?)
            })
            .collect();
        let load = |group| Ok((group, SegmentFiles::new(&dir, group, salt).load(kind, findings)?));
        let segments = RwLock::new(groups.into_iter().map(load).collect::<Result<_>>()?);
        Ok(Self { dir, kind, salt, findings: findings.clone(), segments, failed: Mutex::default() })
    }

    pub(crate) fn put(&self, _: &Writer, record: &Record, sectors: SectorSet) -> Result<()> {
        self.roll_back()?;
        let key = self.salt.key(record.id);
        let group = group_of(key.height);
        let (offset, has_room) =
            self.inspect(group, |s| (s.end, s.index.has_room_for(key))).unwrap_or((0, true));
        let end = offset + framed(record.len);
        if !has_room || end > MAX_FILE_BYTES {
            return Err(StoreError::Invalid("so many records for neighbouring heights"));
        }
        files::append(&self.files(group).data, offset, &record.bytes)?;

        let mut segments = self.segments.write();
        let segment = segments.entry(group).or_insert_with(|| Segment::new(Index::new(group), 0));
        segment.index.insert(Place { key, offset, len: record.len }, sectors);
        segment.appended_from.get_or_insert(offset);
        (segment.end, segment.unsynced, segment.changed) = (end, true, true);
        Ok(())
    }

    /// Makes the records at `height` and its neighbours durable.
    pub(crate) fn sync_height(&self, _: &Writer, height: u32) -> Result<()> {
        let group = group_of(height);
        let unsynced = self.inspect(group, |segment| segment.unsynced) == Some(true);
        self.sync_groups(unsynced.then_some(group).as_slice())
    }

    /// Makes every record durable.
    pub(crate) fn sync(&self, _: &Writer) -> Result<()> {
        self.sync_groups(&self.groups_where(|segment| segment.unsynced))
    }

    fn sync_groups(&self, groups: &[u32]) -> Result<()> {
        self.roll_back()?;
        for &group in groups {
            if let Err(error) = files::sync_file(&self.files(group).data) {
                let appended = self.inspect(group, |segment| segment.appended_from).flatten();
                self.failed.lock().extend(appended.map(|from| (group, from)));
                // If this fails too, it is tried again before the next write.
                drop(self.roll_back());
                return Err(error);
            }
            self.update(group, |segment| segment.appended_from = None);
        }
        // A segment without an index file may be new, and its name not yet durable.
        if groups.iter().any(|&group| self.inspect(group, |s| s.index_bytes) == Some(0)) {
            files::sync_dir(&self.dir)?;
        }
        groups.iter().for_each(|&group| self.update(group, |segment| segment.unsynced = false));
        Ok(())
    }

    /// Forgets what was appended to files that failed to sync. The kernel reports such a failure
    /// once and then treats the pages as written, so a second sync would succeed without them.
    fn roll_back(&self) -> Result<()> {
        let mut failed = self.failed.lock();
        while let Some(entry) = failed.first_entry() {
            let (group, names) = (*entry.key(), self.files(*entry.key()));
            files::truncate(&names.data, *entry.get())?;
            let segment = names.load(self.kind, &self.findings)?;
            self.segments.write().insert(group, segment);
            self.findings.add_rollback(&names.data);
            entry.remove();
        }
        Ok(())
    }

    /// Deletes the segments with nothing live. This needs no free space.
    pub(crate) fn drop_empty(&self, _: &Writer) -> Result<()> {
        for group in self.groups_where(|segment| segment.index.is_empty()) {
            let names = self.files(group);
            files::remove(&names.index)?;
            files::remove(&names.data)?;
            self.segments.write().remove(&group);
            files::sync_dir(&self.dir)?;
        }
        Ok(())
    }

    /// Rewrites damaged and wasteful segments, then brings the index files up to date. Call
    /// [`sync`](Self::sync) first: an index must not cover bytes that a crash can take away.
    pub(crate) fn commit(&self, _: &Writer) -> Result<()> {
        for group in self.wasteful() {
            match self.compact(group) {
                // The old file is still good, and its removals still have to be recorded.
                Err(error) if error.is_disk_full() => tracing::debug!(%error, "not compacting"),
                other => other?,
            }
        }
        let changed = self.groups_where(|segment| segment.changed);
        for &group in &changed {
            let Some(bytes) = self.inspect(group, |s| s.index.encode(self.salt, s.end)) else {
                continue;
            };
            let path = self.files(group).index;
            Draft::write(&path, |file| file.write_all(&bytes))?.publish(&path)?;
            self.update(group, |segment| {
                (segment.index_bytes, segment.changed) = (bytes.len() as u64, false);
                segment.index.shrink();
            });
        }
        if changed.is_empty() { Ok(()) } else { files::sync_dir(&self.dir) }
    }

    pub(crate) fn live_bytes(&self) -> u64 {
        self.segments.read().values().map(|segment| segment.index.live_bytes()).sum()
    }

    fn wasteful(&self) -> Vec<u32> {
        let allowed = self.live_bytes() / DEAD_SHARE;
        let segments = self.segments.read();
        let mut dead: u64 = segments.values().map(Segment::dead_bytes).sum();
        let mut candidates: Vec<_> = segments.iter().filter(|(_, s)| s.dead_bytes() > 0).collect();
        candidates.sort_by_key(|(_, s)| (!s.tainted, s.index.live_bytes() * 1024 / s.end));
        let chosen = candidates.into_iter().take_while(|(_, segment)| {
            let due = segment.tainted
                || segment.dead_bytes() >= segment.index.live_bytes()
                || dead > allowed;
            dead -= segment.dead_bytes();
            due
        });
        chosen.map(|(group, _)| *group).collect()
    }

    fn compact(&self, group: u32) -> Result<()> {
        let Some(index) = self.inspect(group, |segment| segment.index.clone()) else {
            return Ok(());
        };
        let names = self.files(group);
        let (draft, compacted) = names.rewrite(&index, &self.findings)?;
        // The old index must never be found beside the new data.
        self.update(group, |segment| segment.changed = true);
        files::remove(&names.index)?;
        files::sync_dir(&self.dir)?;
        // Holding the old file open moves the cost of freeing it out from under the lock.
        let _old = File::open(&names.data);
        {
            let mut segments = self.segments.write();
            draft.publish(&names.data)?;
            segments.insert(group, compacted);
        }
        files::sync_dir(&self.dir)
    }

    /// Has every damaged index file written again at the next flush.
    pub(crate) fn verify_indexes(&self, _: &Writer) -> Result<()> {
        for group in self.groups_where(|segment| segment.index_bytes > 0) {
            let names = self.files(group);
            if names.read_index()?.and_then(|b| Index::decode(self.salt, group, &b)).is_none() {
                self.findings.add(None, &names.index);
                self.update(group, |segment| segment.changed = true);
            }
        }
        Ok(())
    }

    fn files(&self, group: u32) -> SegmentFiles {
        SegmentFiles::new(&self.dir, group, self.salt)
    }

    fn groups_where(&self, test: impl Fn(&Segment) -> bool) -> Vec<u32> {
        self.segments.read().iter().filter(|(_, s)| test(s)).map(|(group, _)| *group).collect()
    }

    fn inspect<T>(&self, group: u32, look: impl FnOnce(&Segment) -> T) -> Option<T> {
        self.segments.read().get(&group).map(look)
    }

    fn update(&self, group: u32, change: impl FnOnce(&mut Segment)) {
        if let Some(segment) = self.segments.write().get_mut(&group) {
            change(segment);
        }
    }
}

impl Records for Shelf {
    fn get(&self, key: Key) -> Option<(Place, SectorSet)> {
        self.inspect(group_of(key.height), |segment| segment.index.get(key))?
    }

    fn locate(&self, key: Key) -> Result<Option<Located>> {
        let group = group_of(key.height);
        self.inspect(group, |segment| {
            segment.index.get(key).map(|(place, _)| Located::open(place, self.files(group).data))
        })
        .flatten()
        .transpose()
    }

    fn remove(&self, _: &Writer, key: Key, damaged: bool) -> Result<()> {
        self.update(group_of(key.height), |segment| {
            if segment.index.remove(key).is_some() {
                segment.changed = true;
                segment.tainted |= damaged;
            }
        });
        Ok(())
    }

    fn rivals(&self, key: Key) -> Vec<Key> {
        self.inspect(group_of(key.height), |segment| segment.index.rivals(key)).unwrap_or_default()
    }

    fn group_from(&self, first: u32) -> Option<Index> {
        self.segments.read().range(first..).next().map(|(_, segment)| segment.index.clone())
    }

    fn disk_bytes(&self) -> u64 {
        self.segments.read().values().map(|segment| segment.end + segment.index_bytes).sum()
    }
}
