//! Making a shelf's removals final: deleting and compacting data files, and writing index files.
//!
//! All of it runs under the store's write lock, once every shelf is durable. So what stands in for
//! a removed record is safe before that goes, and no index covers bytes that a crash can take away.
//!
//! A file of any length is compacted in *steps*: its last records are put again, which takes them to
//! the group's last file, and once that is durable they are cut off. So the extra room is that of one
//! step, and a crash leaves a record in one file or in both.
//!
//! Replaced and removed records stay in their file until a flush compacts it. A flush compacts each
//! file that is half dead or has damage, and then the most wasteful ones until dead bytes are at
//! most 1/32 of live bytes.
//!
//! A step is 1/32 of the store's live bytes, 128 KiB or one record, whichever is most. A nearly
//! full disk makes the steps shorter. If not even one record fits, on Linux the store punches holes
//! where the dead records are; a crash just then reports them as damaged. Failing that, it waits
//! for a later flush. `cargo test --workspace peaks:: -- --nocapture` prints the peak size and the
//! bytes written.

use std::collections::BTreeSet;

use crate::error::split;
use crate::files::Mode;
use crate::record::{Key, framed};
use crate::records::Writer;
use crate::segment::Segment;
use crate::segment_files::{Rewritten, SegmentId, note_cause};
use crate::segments::Segments;
use crate::shelf::Shelf;
use crate::{Result, StoreError, salvage};

/// After a flush, dead records take at most one part in this many of the live ones. Segments go in
/// order of waste, so a large store copies little to stay within it.
const DEAD_SHARE: u64 = 32;
/// A step copies at most one part in this many of all live records, or else a single record.
const STEP_SHARE: u64 = 32;
/// Each step costs a few syncs, so a small store takes this much at a time.
const SMALLEST_STEP: u64 = 128 << 10;

/// Makes replacements final, and deletes the files with nothing that is needed. This takes no free
/// space.
pub(crate) fn drop_empty(segments: &Segments) -> Result<()> {
    let folder = &segments.folder;
    let unsettled =
        segments.ids_where(|it| it.changed || it.fallback.is_some() || it.cause.is_some());
    for group in unsettled.iter().map(|id| id.group).collect::<BTreeSet<_>>() {
        for (id, place, _) in segments.group(group, |it| it.rivalled()).iter().filter(|it| it.2) {
            if stands_intact(segments, *id, place.key)? {
                segments.update(*id, |segment| segment.edit().remove(place.key));
            }
        }
        salvage::note_rivalled(segments, group);
        segments.ids_in(group).into_iter().for_each(|id| segments.update(id, Segment::settle));
    }
    for id in segments.ids_where(|it| it.index.is_empty() && !it.unscanned) {
        segments.remove_index(id)?;
        segments.will_rename();
        folder.disk.remove(&folder.data(id))?;
        segments.forget(id);
    }
    segments.sync_names()
}

/// Whether a record in another segment than `rival` stands for the block, and reads back. It may be
/// older than the rival, and have rotted since. It is then forgotten, so that the rival stands.
fn stands_intact(segments: &Segments, rival: SegmentId, key: Key) -> Result<bool> {
    let folder = &segments.folder;
    let standing = segments.group(rival.group, |it| it.get(key)).filter(|it| it.0 != rival);
    let Some((id, place, _)) = standing else { return Ok(false) };
    let path = folder.data(id);
    let file = folder.disk.open(&path, Mode::Read);
    let read = file.and_then(|mut it| folder.disk.at(&path, place.read(folder.salt, it.as_mut())));
    let Ok(record) = split(read)? else { return Ok(false) };
    if record.is_none() {
        folder.disk.check()?;
        folder.findings.add(Some(key.height), &path);
        segments.revise(id, |segment| segment.forget_damaged(place));
    }
    Ok(record.is_some())
}

/// One flush's work on the damaged and wasteful segments of a shelf.
pub(crate) struct Compaction<'a> {
    pub(crate) shelf: &'a Shelf,
    pub(crate) writer: &'a Writer,
    /// The length of the live records of the whole store.
    pub(crate) store_bytes: u64,
}

impl Compaction<'_> {
    pub(crate) fn run(&self) -> Result<()> {
        let segments = &self.shelf.segments;
        for id in wasteful(segments) {
            let mut result = self.compact(id);
            if result.as_ref().is_err_and(StoreError::is_disk_full)
                && let Some((index, end)) = segments.inspect(id, |it| (it.index.clone(), it.end))
                && segments.folder.files(id).punch(&index, end).is_ok()
            {
                result = self.compact(id);
            }
            match result {
                // The old file is still good, and its removals still have to be recorded.
                Err(error) if error.is_disk_full() => tracing::debug!(%error, "not compacting"),
                other => other?,
            }
        }
        Ok(())
    }

    fn compact(&self, id: SegmentId) -> Result<()> {
        let segments = &self.shelf.segments;
        let step = (self.store_bytes / STEP_SHARE).max(SMALLEST_STEP);
        let look =
            |it: &Segment| (it.dead_bytes() > 0 && !it.is_pinned()).then(|| it.index.live_bytes());
        loop {
            self.cut_dead_tail(id)?;
            let Some(live) = segments.inspect(id, look).flatten() else {
                // If there was damage, it has been cut off.
                if segments.inspect(id, |it| it.tainted && it.dead_bytes() == 0) == Some(true) {
                    segments.update(id, |segment| segment.tainted = false);
                }
                return Ok(());
            };
            // A file between two others is emptied, so that small ones do not pile up.
            let ids = segments.ids_in(id.group);
            if live <= step && [ids.first(), ids.last()].contains(&Some(&id)) {
                match rewrite(segments, id) {
                    // A shorter step may fit.
                    Err(error) if error.is_disk_full() => {}
                    done => return done,
                }
            }
            let moved = self.move_last(id, step);
            // Even after a failure, since no index may cover what is not durable.
            self.shelf.sync(self.writer)?;
            self.writer.confirm(&segments.folder.disk)?;
            drop_empty(segments)?;
            let has_shrunk = segments.inspect(id, |it| it.index.live_bytes()) < Some(live);
            match moved {
                Err(error) if error.is_disk_full() && has_shrunk => {}
                other => other?,
            }
        }
    }

    /// Puts the last records of a file again, at least one and otherwise at most `step` bytes.
    fn move_last(&self, id: SegmentId, step: u64) -> Result<()> {
        let segments = &self.shelf.segments;
        let (folder, path) = (&segments.folder, segments.folder.data(id));
        let mut records: Vec<_> =
            segments.inspect(id, |it| it.held().collect()).unwrap_or_default();
        records.sort_unstable_by_key(|(place, _)| std::cmp::Reverse(place.offset));
        let (mut file, mut moved) = (split(folder.disk.open(&path, Mode::Read))?, 0);
        for (place, sectors) in records {
            if moved > 0 && moved + framed(place.len) > step {
                break;
            }
            let read = match &mut file {
                Ok(file) => split(folder.disk.at(&path, place.read(folder.salt, file.as_mut())))?,
                Err(cause) => Err(cause.clone()),
            };
            match read {
                Ok(Some(record)) => self.shelf.append(&record, sectors, Some(id))?,
                Ok(None) => {
                    folder.disk.check()?;
                    folder.findings.add(Some(place.key.height), &path);
                    segments.update(id, |segment| segment.forget_damaged(place));
                }
                Err(cause) => {
                    segments.revise(id, |segment| {
                        segment.hidden.insert(place.offset);
                        note_cause(segment, &path, cause);
                    });
                    break;
                }
            }
            moved += framed(place.len);
        }
        Ok(())
    }

    /// Cuts a file off after its last live record.
    fn cut_dead_tail(&self, id: SegmentId) -> Result<()> {
        let segments = &self.shelf.segments;
        let look = |it: &Segment| {
            let end = it.index.iter().map(|(place, _)| place.offset + framed(place.len)).max()?;
            (end < it.end && !it.is_pinned())
                .then(|| (end, it.index.encode(segments.folder.salt, end)))
        };
        let Some((end, index)) = segments.inspect(id, look).flatten() else { return Ok(()) };
        // An index that covers more than there is would be taken for damage.
        segments.will_rename();
        segments.update(id, |segment| segment.changed = true);
        match segments.folder.files(id).write_index(&index) {
            Ok(len) => segments.update(id, |segment| segment.index_bytes = len),
            Err(error) if error.is_disk_full() => segments.remove_index(id)?,
            Err(error) => return Err(error),
        }
        segments.sync_names()?;
        segments.update(id, |segment| {
            (segment.end, segment.overlong, segment.misindexed) = (end, true, false);
            segment.inherited_from.take_if(|from| *from >= end);
        });
        self.shelf.tidy(id)?;
        self.shelf.sync(self.writer)
    }
}

/// Brings the index files up to date.
pub(crate) fn write_indexes(segments: &Segments) -> Result<()> {
    let folder = &segments.folder;
    for id in segments.ids_where(|it| it.changed && it.inherited_from.is_none()) {
        let encode = |it: &Segment| it.index.encode(folder.salt, it.end);
        let Some(bytes) = segments.inspect(id, encode) else { continue };
        segments.will_rename();
        let len = folder.files(id).write_index(&bytes)?;
        segments.update(id, |segment| {
            (segment.index_bytes, segment.changed, segment.misindexed) = (len, false, false);
            segment.index.shrink();
        });
    }
    segments.sync_names()
}

fn wasteful(segments: &Segments) -> Vec<SegmentId> {
    let allowed = segments.live_bytes() / DEAD_SHARE;
    let all = segments.read();
    let mut candidates: Vec<_> =
        all.iter().filter(|(_, it)| it.dead_bytes() > 0 && !it.is_pinned()).collect();
    let mut dead: u64 = candidates.iter().map(|(_, it)| it.dead_bytes()).sum();
    candidates.sort_by_key(|(_, it)| (!it.tainted, it.index.live_bytes() * 1024 / it.end));
    let chosen = candidates.into_iter().take_while(|(_, segment)| {
        let due =
            segment.tainted || segment.dead_bytes() >= segment.index.live_bytes() || dead > allowed;
        dead -= segment.dead_bytes();
        due
    });
    chosen.map(|(id, _)| *id).collect()
}

/// Replaces a file with a copy of its live records.
fn rewrite(segments: &Segments, id: SegmentId) -> Result<()> {
    let (disk, names) = (&segments.folder.disk, segments.folder.files(id));
    let records: Vec<_> = segments.inspect(id, |it| it.held().collect()).unwrap_or_default();
    let Rewritten { draft, segment, left } = names.rewrite(&records)?;
    if !left.is_empty() {
        // The copy lacks these, so the old file stays.
        segments.revise(id, |old| {
            for (place, cause) in left {
                old.hidden.insert(place.offset);
                note_cause(old, &names.data, cause);
            }
        });
        return Ok(());
    }
    segments.remove_index(id)?;
    // Holding the old file open moves the cost of freeing it out from under the lock.
    let _old = disk.drive.open(&names.data, Mode::Read);
    segments.will_rename();
    segments.revise(id, |old| disk.publish(draft, &names.data).map(|()| *old = segment))?;
    segments.sync_names()
}
