//! A directory of segments: one part of every share, all parity pieces, or all small blocks.
//!
//! Each 1,024 heights have one or more data files, and a new record goes to the last. A new file is
//! started when the last would grow beyond 1/8 of its folder's live bytes, or 512 KiB if that is
//! more. So a large store has one file for most groups of heights.
//!
//! Bulk bytes stay out of sled, which grows to many times its live data under a sliding window.
//! Small records share files, so that a million blocks need few files and syncs. A large block has
//! its own, so that its space comes back the moment it leaves the window.

use std::collections::BTreeSet;
use std::io::ErrorKind;
use std::path::PathBuf;

use dsn_policy::SectorSet;

use crate::error::split;
use crate::files::{File, Mode};
use crate::findings::{Unreadable, warn_unreadable};
use crate::group::Group;
use crate::index::{Index, MAX_FILE_BYTES, group_of, heights_of};
use crate::record::{Key, Place, Record, framed};
use crate::records::{Located, Records, Writer};
use crate::segment::Segment;
use crate::segment_files::{Folder, SegmentId, note_cause};
use crate::segments::Segments;
use crate::{Result, StoreError, salvage};

/// A data file takes no record that makes it longer than one part in this many of its shelf. That
/// bounds what is copied to free a stretch of dead records. A large shelf has one file a group.
const FILE_SHARE: u64 = 8;
/// Or longer than this, if that is more. A group of nearly empty blocks fits.
const SMALLEST_FILE_LIMIT: u64 = 512 << 10;

/// Methods that change files take the [`Writer`].
pub(crate) struct Shelf {
    pub(crate) segments: Segments,
}

impl Shelf {
    /// It is empty until it is [loaded](Records::load).
    pub(crate) fn new(folder: Folder) -> Self {
        Self { segments: Segments::new(folder) }
    }

    pub(crate) fn put(&self, _: &Writer, record: &Record, sectors: SectorSet) -> Result<()> {
        self.append(record, sectors, None)
    }

    /// Adds a record to its group's last segment, in place of the block's readable ones. It starts a
    /// new segment if the last is full, cannot take the record or is the one that it is `leaving`.
    pub(crate) fn append(
        &self,
        record: &Record,
        sectors: SectorSet,
        leaving: Option<SegmentId>,
    ) -> Result<()> {
        let Folder { disk, salt, .. } = &self.segments.folder;
        let (key, len) = (salt.key(record.id), framed(record.len));
        let group = group_of(key.height);
        let limit =
            (self.segments.live_bytes() / FILE_SHARE).clamp(SMALLEST_FILE_LIMIT, MAX_FILE_BYTES);
        let (last, has_room, holders) = self.segments.group(group, |all| {
            let last = all.segments().next_back().map(|(id, it)| {
                let fits = it.end == 0 || it.end + len <= limit;
                (id, fits && !it.would_bury(key, sectors) && !id.is_aside() && leaving != Some(id))
            });
            (last, all.has_room_for(key), all.holders(key))
        });
        if !has_room {
            return Err(StoreError::Invalid("so many records for neighbouring heights"));
        }
        let (id, path, mut file) = self.open_from(match last {
            Some((id, true)) => id,
            Some((id, false)) => id.next(),
            None => SegmentId::first(group),
        })?;
        let look = |it: &Segment| (it.end, it.overlong || it.misindexed);
        let (offset, untidy) = self.segments.inspect(id, look).unwrap_or_default();
        if offset == 0 {
            self.segments.will_rename();
        }
        if untidy {
            self.tidy(id)?;
        }
        disk.append(&path, &mut *file, offset, &record.bytes)?;
        self.segments.update(id, |segment| {
            segment.edit().insert(Place { key, offset, len: record.len }, sectors);
            segment.appended_from.get_or_insert(offset);
            (segment.end, segment.unsynced) = (offset + len, true);
        });
        for other in holders.into_iter().filter(|other| *other != id) {
            self.segments.update(other, |segment| segment.edit().remove(key));
        }
        if let Some((last, _)) = last.filter(|(last, _)| *last != id) {
            salvage::write_off_directory(&self.segments, last);
        }
        Ok(())
    }

    /// Opens or creates the data file of `id`, or of a later segment if that one cannot be written.
    fn open_from(&self, mut id: SegmentId) -> Result<(SegmentId, PathBuf, Box<dyn File>)> {
        let folder = &self.segments.folder;
        loop {
            let path = folder.data(id);
            match folder.disk.create(&path) {
                Err(StoreError::Io { .. }) if folder.disk.exists(&path) => id = id.next(),
                opened => return Ok((id, path, opened?)),
            }
        }
    }

    /// Removes what must not be there when the data file grows: a tail that would follow the new
    /// records and replace them, or an index file that would look right again.
    pub(crate) fn tidy(&self, id: SegmentId) -> Result<()> {
        let look = |it: &Segment| (it.overlong.then_some(it.end), it.misindexed);
        let (cut, misindexed) = self.segments.inspect(id, look).unwrap_or_default();
        if misindexed {
            self.segments.remove_index(id)?;
            self.segments.update(id, |segment| segment.misindexed = false);
        }
        if let Some(end) = cut {
            let folder = &self.segments.folder;
            folder.disk.truncate(&folder.data(id), end)?;
            self.segments.update(id, |it| (it.overlong, it.unsynced) = (false, true));
        }
        Ok(())
    }

    /// Makes the records at `height` and its neighbours durable.
    pub(crate) fn sync_height(&self, writer: &Writer, height: u32) -> Result<()> {
        let ids = self.segments.ids_in(group_of(height));
        ids.into_iter().try_for_each(|id| self.sync_file(writer, id))?;
        self.segments.sync_names()
    }

    /// Makes every record durable.
    pub(crate) fn sync(&self, writer: &Writer) -> Result<()> {
        let ids = self.segments.ids_where(|it| it.unsynced || it.overlong);
        ids.into_iter().try_for_each(|id| self.sync_file(writer, id))?;
        self.segments.sync_names()
    }

    /// After a failure, what was appended is forgotten. The kernel reports a failed sync once and
    /// then treats the pages as written, so a second one would succeed without them.
    fn sync_file(&self, writer: &Writer, id: SegmentId) -> Result<()> {
        let look = |it: &Segment| {
            let inherited = it.inherited_from.map(|from| from..it.appended_from.unwrap_or(it.end));
            (it.unsynced || it.overlong).then_some(inherited.unwrap_or_default())
        };
        let Some(inherited) = self.segments.inspect(id, look).flatten() else { return Ok(()) };
        let (folder, names) = (&self.segments.folder, self.segments.folder.files(id));
        let error = match self.tidy(id).and_then(|()| names.sync(inherited.clone())) {
            Ok(()) => {
                self.segments.update(id, Segment::synced);
                return Ok(());
            }
            // The files are read afresh when it is back.
            Err(error @ StoreError::Away { .. }) => return Err(error),
            Err(error) => error,
        };
        let lost = self.segments.revise(id, Segment::roll_back);
        if !lost.is_empty() {
            folder.findings.add(None, &names.data);
            writer.lost.borrow_mut().extend(&lost);
            // If this fails too, it is tried again before the next write.
            drop(self.tidy(id));
        }
        let in_doubt = |it: &Segment| it.held().any(|(place, _)| inherited.contains(&place.offset));
        let in_doubt = self.segments.inspect(id, in_doubt) == Some(true);
        if in_doubt {
            // A file that has vanished or cannot be read must not fail every later flush.
            let unreadable = split(folder.disk.read_through(&names.data))?.is_err();
            if unreadable || error.is(ErrorKind::NotFound) || error.is(ErrorKind::UnexpectedEof) {
                self.segments.revise(id, |segment| {
                    segment.hide_from(inherited.start);
                    note_cause(segment, &names.data, error.cause());
                });
            }
        }
        if in_doubt || !lost.is_empty() { Err(error) } else { Ok(()) }
    }

    /// Undoes the unflushed removals at these heights, which ascend.
    pub(crate) fn reinstate(&self, _: &Writer, heights: &[u32]) {
        let groups: BTreeSet<_> = heights.iter().map(|height| group_of(*height)).collect();
        for id in groups.into_iter().flat_map(|group| self.segments.ids_in(group)) {
            if self.segments.inspect(id, |it| it.fallback.is_some()) == Some(true) {
                self.segments.revise(id, |segment| segment.reinstate(heights));
            }
        }
    }

    fn load_segment(&self, id: SegmentId, first: bool) -> Result<()> {
        let (segments, names) = (&self.segments, self.segments.folder.files(id));
        // A crash while a file was set aside can leave its index alone. The records have not moved.
        let is_stray =
            id.is_aside() && matches!(segments.folder.disk.measure(&names.data), Ok(None));
        let segment = if is_stray { Segment::new(id.group) } else { names.load()? };
        if let Some(cause) = &segment.cause {
            if segments.inspect(id, |old| old.cause.is_some()) != Some(true) {
                warn_unreadable(&names.data, cause);
            }
            segments.folder.findings.changed(heights_of(id.group));
        }
        if first {
            segments.update(id, |old| *old = segment);
        } else {
            segments.revise(id, |old| *old = segment);
        }
        // If this fails, it is tried again before the next write.
        split(self.tidy(id)).map(drop)
    }

    /// Every height is looked up on every shelf, and a node leaves most shelves empty.
    fn is_empty(&self) -> bool {
        self.segments.disk_bytes() == 0
    }

    /// The segment of the record that stands for a block.
    fn home(&self, key: Key) -> Option<SegmentId> {
        self.segments.group(group_of(key.height), |it| it.get(key)).map(|(id, ..)| id)
    }
}

impl Records for Shelf {
    fn load(&self, _: &Writer, first: bool) -> Result<()> {
        let segments = &self.segments;
        let names = segments.folder.disk.sweep(&segments.folder.dir)?;
        let ids: BTreeSet<_> = names.iter().filter_map(|it| SegmentId::parse(&it.name)).collect();
        ids.iter().try_for_each(|id| self.load_segment(*id, first))?;
        let known = segments.ids_where(|_| true).into_iter();
        known.filter(|id| !ids.contains(id)).for_each(|id| segments.forget(id));
        for group in ids.iter().map(|id| id.group).collect::<BTreeSet<_>>() {
            let earlier = segments.ids_in(group).into_iter().rev().skip(1);
            earlier.for_each(|id| salvage::write_off_directory(segments, id));
            salvage::note_rivalled(segments, group);
        }
        // Whoever wrote these names may not have synced them.
        if !ids.is_empty() {
            segments.will_rename();
        }
        Ok(())
    }

    fn get(&self, key: Key) -> Option<(Place, SectorSet)> {
        if self.is_empty() {
            return None;
        }
        let (_, place, sectors) = self.segments.group(group_of(key.height), |it| it.get(key))?;
        Some((place, sectors))
    }

    fn is_unreadable(&self, key: Key) -> bool {
        self.segments.is_troubled()
            && self.segments.group(group_of(key.height), |it| it.is_unreadable(key))
    }

    fn locate(&self, key: Key) -> Option<Located> {
        let folder = &self.segments.folder;
        self.segments.group(group_of(key.height), |group| {
            let (id, place, _) = group.get(key)?;
            let path = folder.data(id);
            Some(Located { place, file: folder.disk.open(&path, Mode::Read), path })
        })
    }

    fn remove(&self, _: &Writer, key: Key) -> Result<()> {
        for id in self.segments.group(group_of(key.height), |it| it.holders(key)) {
            self.segments.update(id, |segment| segment.edit().remove(key));
        }
        Ok(())
    }

    fn forget_damaged(&self, _: &Writer, place: Place) -> Result<()> {
        if let Some(id) = self.home(place.key) {
            self.segments.update(id, |segment| segment.forget_damaged(place));
        }
        Ok(())
    }

    fn hide(&self, _: &Writer, place: Place, whole_file: bool, cause: String) {
        let Some(id) = self.home(place.key) else { return };
        self.segments.revise(id, |segment| {
            segment.hidden.insert(place.offset);
            if whole_file {
                segment.hide_from(0);
            }
            note_cause(segment, &self.segments.folder.data(id), cause);
        });
    }

    fn recheck(&self, writer: &Writer) -> Result<()> {
        // The newest first, so that of two sets of pieces it is the later that stays.
        let mut pinned = self.segments.ids_where(Segment::is_pinned).into_iter().rev();
        let put = |record: &Record, sectors| self.put(writer, record, sectors);
        pinned.try_for_each(|id| salvage::retry(&self.segments, id, &put))
    }

    fn unreadable(&self, found: &mut Vec<Unreadable>) {
        let all = self.segments.read();
        for (&id, segment) in all.iter().filter(|(_, it)| it.is_pinned()) {
            let missed = Group::of(&all, id.group).missed(segment);
            if segment.unscanned || !missed.is_empty() {
                found.push(Unreadable {
                    file: self.segments.folder.data(id),
                    cause: segment.cause.clone().unwrap_or_default(),
                    heights: missed.iter().map(|place| place.key.height).collect(),
                });
            }
        }
    }

    fn rivals(&self, key: Key) -> Vec<Key> {
        if self.is_empty() {
            return Vec::new();
        }
        self.segments.group(group_of(key.height), |group| {
            group.segments().flat_map(|(_, segment)| segment.index.rivals(key)).collect()
        })
    }

    fn group_from(&self, first: u32) -> Option<Index> {
        let all = self.segments.read();
        let (id, _) = all.range(SegmentId::all_of(first).start()..).next()?;
        Group::of(&all, id.group).index()
    }

    fn check_index(&self, _: &Writer, group: u32) -> Result<u64> {
        let (folder, mut total) = (&self.segments.folder, 0);
        for id in self.segments.ids_in(group) {
            let len = self.segments.inspect(id, |segment| segment.index_bytes).unwrap_or(0);
            if len == 0 {
                continue;
            }
            total += len;
            let names = folder.files(id);
            let decode = |bytes: Option<Vec<u8>>| Index::decode(folder.salt, group, &bytes?);
            match split(names.read_index())?.map(decode) {
                Ok(Some(_)) => continue,
                Ok(None) => folder.findings.add(None, &names.index),
                Err(cause) => warn_unreadable(&names.index, &cause),
            }
            self.segments.update(id, |segment| segment.changed = true);
        }
        Ok(total)
    }

    fn disk_bytes(&self) -> u64 {
        self.segments.disk_bytes()
    }
}
