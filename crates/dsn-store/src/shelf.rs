//! A directory of segments: one part of every share, all parity pieces, or all small blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;

use dsn_policy::SectorSet;

use crate::error::split;
use crate::files::Mode;
use crate::findings::{Unreadable, warn_unreadable};
use crate::index::{Index, MAX_FILE_BYTES, group_of, heights_of};
use crate::record::{Key, Place, Record, framed};
use crate::records::{Located, Records, Writer};
use crate::segment::Segment;
use crate::segment_files::{Folder, note_cause, parse_name};
use crate::segments::Segments;
use crate::{Result, StoreError, salvage};

/// Methods that change files take the [`Writer`].
pub(crate) struct Shelf {
    pub(crate) segments: Segments,
}

impl Shelf {
    /// It is empty until it is [loaded](Records::load).
    pub(crate) fn new(folder: Folder) -> Self {
        Self { segments: Segments::new(folder) }
    }

    pub(crate) fn put(&self, writer: &Writer, record: &Record, sectors: SectorSet) -> Result<()> {
        let Folder { disk, salt, .. } = &self.segments.folder;
        let key = salt.key(record.id);
        let group = group_of(key.height);
        let path = self.segments.folder.data(group);
        let look = |it: &Segment| (it.would_bury(key, sectors), it.end == 0);
        let (would_bury, is_new) = self.segments.inspect(group, look).unwrap_or((false, true));
        if is_new {
            self.segments.will_rename();
        }
        let mut file = match if would_bury { None } else { Some(disk.create(&path)) } {
            Some(Ok(file)) => file,
            Some(Err(error)) if !matches!(error, StoreError::Io { .. }) => return Err(error),
            Some(Err(error)) if !disk.exists(&path) => return Err(error),
            _ => {
                self.set_aside(writer, group)?;
                disk.create(&path)?
            }
        };
        let look =
            |it: &Segment| (it.end, it.index.has_room_for(key), it.overlong || it.misindexed);
        let (offset, has_room, untidy) =
            self.segments.inspect(group, look).unwrap_or((0, true, false));
        if untidy {
            self.tidy(group)?;
        }
        let end = offset + framed(record.len);
        if !has_room || end > MAX_FILE_BYTES {
            return Err(StoreError::Invalid("so many records for neighbouring heights"));
        }
        disk.append(&path, &mut *file, offset, &record.bytes)?;
        self.segments.update(group, |segment| {
            segment.edit().insert(Place { key, offset, len: record.len }, sectors);
            segment.appended_from.get_or_insert(offset);
            (segment.end, segment.unsynced) = (end, true);
        });
        Ok(())
    }

    fn set_aside(&self, writer: &Writer, group: u32) -> Result<()> {
        // The file's index is about to be written, and must cover only what is durable.
        if let Err(error @ StoreError::Away { .. }) = self.sync_file(writer, group) {
            return Err(error);
        }
        salvage::set_aside(&self.segments, group)
    }

    /// Removes what must not be there when the data file grows: a tail that would follow the new
    /// records and replace them, or an index file that would look right again.
    fn tidy(&self, group: u32) -> Result<()> {
        let look = |it: &Segment| (it.overlong.then_some(it.end), it.misindexed);
        let (cut, misindexed) = self.segments.inspect(group, look).unwrap_or_default();
        if misindexed {
            self.segments.remove_index(group)?;
            self.segments.update(group, |segment| segment.misindexed = false);
        }
        if let Some(end) = cut {
            let folder = &self.segments.folder;
            folder.disk.truncate(&folder.data(group), end)?;
            self.segments.update(group, |it| (it.overlong, it.unsynced) = (false, true));
        }
        Ok(())
    }

    /// Makes the records at `height` and its neighbours durable.
    pub(crate) fn sync_height(&self, writer: &Writer, height: u32) -> Result<()> {
        self.sync_file(writer, group_of(height))?;
        self.segments.sync_names()
    }

    /// Makes every record durable.
    pub(crate) fn sync(&self, writer: &Writer) -> Result<()> {
        let groups = self.segments.groups_where(|it| it.unsynced || it.overlong);
        groups.into_iter().try_for_each(|group| self.sync_file(writer, group))?;
        self.segments.sync_names()
    }

    /// After a failure, what was appended is forgotten. The kernel reports a failed sync once and
    /// then treats the pages as written, so a second one would succeed without them.
    fn sync_file(&self, writer: &Writer, group: u32) -> Result<()> {
        let look = |it: &Segment| {
            let inherited = it.inherited_from.map(|from| from..it.appended_from.unwrap_or(it.end));
            (it.unsynced || it.overlong).then_some(inherited.unwrap_or_default())
        };
        let Some(inherited) = self.segments.inspect(group, look).flatten() else { return Ok(()) };
        let (folder, names) = (&self.segments.folder, self.segments.folder.files(group));
        let error = match self.tidy(group).and_then(|()| names.sync(inherited.clone())) {
            Ok(()) => {
                self.segments.update(group, Segment::synced);
                return Ok(());
            }
            // The files are read afresh when it is back.
            Err(error @ StoreError::Away { .. }) => return Err(error),
            Err(error) => error,
        };
        let lost = self.segments.revise(group, Segment::roll_back);
        if !lost.is_empty() {
            folder.findings.add(None, &names.data);
            writer.lost.borrow_mut().extend(&lost);
            // If this fails too, it is tried again before the next write.
            drop(self.tidy(group));
        }
        let in_doubt = |it: &Segment| it.held().any(|(place, _)| inherited.contains(&place.offset));
        let in_doubt = self.segments.inspect(group, in_doubt) == Some(true);
        if in_doubt {
            // A file that has vanished or cannot be read must not fail every later flush.
            let unreadable = split(folder.disk.read_through(&names.data))?.is_err();
            if unreadable || error.is(ErrorKind::NotFound) || error.is(ErrorKind::UnexpectedEof) {
                self.segments.revise(group, |segment| {
                    segment.hide_from(inherited.start);
                    note_cause(segment, &names.data, error.cause());
                });
            }
        }
        if in_doubt || !lost.is_empty() { Err(error) } else { Ok(()) }
    }

    /// Undoes the unflushed removals at these heights, which ascend.
    pub(crate) fn reinstate(&self, _: &Writer, heights: &[u32]) {
        for group in heights.iter().map(|height| group_of(*height)).collect::<BTreeSet<_>>() {
            if self.segments.inspect(group, |it| it.fallback.is_some()) == Some(true) {
                self.segments.revise(group, |segment| segment.reinstate(heights));
            }
        }
    }

    fn load_group(&self, group: u32, asides: &BTreeSet<u32>, first: bool) -> Result<()> {
        let (segments, names) = (&self.segments, self.segments.folder.files(group));
        let mut segment = names.load()?;
        for &number in asides {
            segment.asides.push(salvage::load_aside(segments, group, number)?);
        }
        if let Some(cause) = &segment.cause {
            if segments.inspect(group, |old| old.cause.is_some()) != Some(true) {
                warn_unreadable(&names.data, cause);
            }
            segments.folder.findings.changed(heights_of(group));
        }
        if first {
            segments.update(group, |old| *old = segment);
        } else {
            segments.revise(group, |old| *old = segment);
        }
        // If this fails, it is tried again before the next write.
        split(self.tidy(group)).map(drop)
    }
}

impl Records for Shelf {
    fn load(&self, _: &Writer, first: bool) -> Result<()> {
        let mut groups = BTreeMap::<u32, BTreeSet<u32>>::new();
        let names = self.segments.folder.disk.sweep(&self.segments.folder.dir)?;
        for (group, aside) in names.iter().filter_map(|it| parse_name(&it.name)) {
            groups.entry(group).or_default().extend(aside);
        }
        for (group, asides) in &groups {
            self.load_group(*group, asides, first)?;
        }
        let known = self.segments.groups_where(|_| true).into_iter();
        known.filter(|it| !groups.contains_key(it)).for_each(|it| self.segments.forget(it));
        // Whoever wrote these names may not have synced them.
        if !groups.is_empty() {
            self.segments.will_rename();
        }
        Ok(())
    }

    fn get(&self, key: Key) -> Option<(Place, SectorSet)> {
        self.segments.inspect(group_of(key.height), |segment| segment.get(key))?
    }

    fn is_unreadable(&self, key: Key) -> bool {
        self.segments.is_troubled()
            && self.segments.inspect(group_of(key.height), |it| it.is_unreadable(key)) == Some(true)
    }

    fn locate(&self, key: Key) -> Option<Located> {
        let (folder, group) = (&self.segments.folder, group_of(key.height));
        self.segments.inspect(group, |segment| {
            let (place, _) = segment.get(key)?;
            let path = folder.data(group);
            Some(Located { place, file: folder.disk.open(&path, Mode::Read), path })
        })?
    }

    fn remove(&self, _: &Writer, key: Key) -> Result<()> {
        if self.get(key).is_some() {
            self.segments.update(group_of(key.height), |segment| segment.edit().remove(key));
        }
        Ok(())
    }

    fn forget_damaged(&self, _: &Writer, place: Place) -> Result<()> {
        self.segments.update(group_of(place.key.height), |segment| segment.forget_damaged(place));
        Ok(())
    }

    fn hide(&self, _: &Writer, place: Place, whole_file: bool, cause: String) {
        let group = group_of(place.key.height);
        self.segments.revise(group, |segment| {
            segment.hidden.insert(place.offset);
            if whole_file {
                segment.hide_from(0);
            }
            note_cause(segment, &self.segments.folder.data(group), cause);
        });
    }

    fn recheck(&self, writer: &Writer) -> Result<()> {
        for group in self.segments.groups_where(Segment::is_pinned) {
            salvage::retry(&self.segments, group)?;
        }
        for group in self.segments.groups_where(|segment| !segment.asides.is_empty()) {
            match salvage::take_back(&self.segments, group, |it, set| self.put(writer, it, set)) {
                Err(error @ StoreError::Away { .. }) => return Err(error),
                Err(error) => tracing::debug!(%error, "records stay set aside for now"),
                Ok(()) => {}
            }
        }
        Ok(())
    }

    fn unreadable(&self, found: &mut Vec<Unreadable>) {
        let folder = &self.segments.folder;
        let mut add = |file, cause: &str, places: Vec<Place>| {
            let heights = places.iter().map(|place| place.key.height).collect();
            found.push(Unreadable { file, cause: cause.to_owned(), heights });
        };
        for (&group, segment) in self.segments.read().iter() {
            if segment.is_pinned() {
                let cause = segment.cause.as_deref().unwrap_or_default();
                add(folder.data(group), cause, segment.unreadable().collect());
            }
            for aside in &segment.asides {
                let missed = segment.missed(aside);
                if aside.unscanned || !missed.is_empty() {
                    add(folder.aside(group, aside.number).data, &aside.cause, missed);
                }
            }
        }
    }

    fn rivals(&self, key: Key) -> Vec<Key> {
        self.segments.inspect(group_of(key.height), |it| it.index.rivals(key)).unwrap_or_default()
    }

    fn group_from(&self, first: u32) -> Option<Index> {
        self.segments.read().range(first..).next().map(|(_, segment)| segment.index.clone())
    }

    fn check_index(&self, _: &Writer, group: u32) -> Result<u64> {
        let (folder, names) = (&self.segments.folder, self.segments.folder.files(group));
        let len = self.segments.inspect(group, |segment| segment.index_bytes).unwrap_or(0);
        if len == 0 {
            return Ok(0);
        }
        let decode = |bytes: Option<Vec<u8>>| Index::decode(folder.salt, group, &bytes?);
        match split(names.read_index())?.map(decode) {
            Ok(Some(_)) => return Ok(len),
            Ok(None) => folder.findings.add(None, &names.index),
            Err(cause) => warn_unreadable(&names.index, &cause),
        }
        self.segments.update(group, |segment| segment.changed = true);
        Ok(len)
    }

    fn disk_bytes(&self) -> u64 {
        self.segments.disk_bytes()
    }
}
