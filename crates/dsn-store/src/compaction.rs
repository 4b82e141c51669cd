//! Making a shelf's removals final: deleting and rewriting data files, and writing index files.
//!
//! All of it runs under the store's write lock, once every shelf is durable. So what stands in for
//! a removed record is safe before that goes, and no index covers bytes that a crash can take away.

use crate::files::Mode;
use crate::segment::Segment;
use crate::segment_files::{Rewritten, note_cause};
use crate::segments::Segments;
use crate::{Result, StoreError};

/// After a flush, dead records take at most one part in this many of the live ones. Segments go in
/// order of waste, so a large store copies little to stay within it.
const DEAD_SHARE: u64 = 32;

/// Deletes the files with nothing that is needed. This takes no free space.
pub(crate) fn drop_empty(segments: &Segments) -> Result<()> {
    let folder = &segments.folder;
    let unsettled = |it: &Segment| it.fallback.is_some() || it.cause.is_some();
    for group in segments.groups_where(|it| unsettled(it) || !it.asides.is_empty()) {
        for aside in segments.update(group, |it| (it.settle(), it.asides.clone()).1) {
            if aside.index.is_empty() && !aside.unscanned {
                let names = folder.aside(group, aside.number);
                segments.will_rename();
                folder.disk.remove(&names.data)?;
                folder.disk.remove(&names.index)?;
                segments.update(group, |it| it.asides.retain(|it| it.number != aside.number));
            }
        }
    }
    for group in segments.groups_where(|it| it.index.is_empty() && !it.unscanned) {
        let asides = segments.inspect(group, |it| it.asides.clone()).unwrap_or_default();
        if !asides.is_empty() && segments.inspect(group, |it| it.end) == Some(0) {
            continue;
        }
        segments.remove_index(group)?;
        segments.will_rename();
        folder.disk.remove(&folder.files(group).data)?;
        if asides.is_empty() {
            segments.forget(group);
        } else {
            segments.update(group, |it| *it = Segment { asides, ..Segment::new(group) });
        }
    }
    segments.sync_names()
}

/// Rewrites damaged and wasteful segments, one at a time.
pub(crate) fn compact(segments: &Segments) -> Result<()> {
    for group in wasteful(segments) {
        let mut result = rewrite(segments, group);
        if result.as_ref().is_err_and(StoreError::is_disk_full)
            && let Some((index, end)) = segments.inspect(group, |it| (it.index.clone(), it.end))
            && segments.folder.files(group).punch(&index, end).is_ok()
        {
            result = rewrite(segments, group);
        }
        match result {
            // The old file is still good, and its removals still have to be recorded.
            Err(error) if error.is_disk_full() => tracing::debug!(%error, "not compacting"),
            other => other?,
        }
    }
    Ok(())
}

/// Brings the index files up to date.
pub(crate) fn write_indexes(segments: &Segments) -> Result<()> {
    let folder = &segments.folder;
    for group in segments.groups_where(|it| it.changed && it.inherited_from.is_none()) {
        let encode = |it: &Segment| it.index.encode(folder.salt, it.end);
        let Some(bytes) = segments.inspect(group, encode) else { continue };
        segments.will_rename();
        let len = folder.files(group).write_index(&bytes)?;
        segments.update(group, |segment| {
            (segment.index_bytes, segment.changed, segment.misindexed) = (len, false, false);
            segment.index.shrink();
        });
    }
    for group in segments.groups_where(|it| it.asides.iter().any(|aside| aside.changed)) {
        for aside in segments.inspect(group, |it| it.asides.clone()).unwrap_or_default() {
            let bytes = aside.index.encode(folder.salt, aside.end);
            segments.will_rename();
            folder.aside(group, aside.number).write_index(&bytes)?;
        }
        segments.update(group, |it| it.asides.iter_mut().for_each(|aside| aside.changed = false));
    }
    segments.sync_names()
}

fn wasteful(segments: &Segments) -> Vec<u32> {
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
    chosen.map(|(group, _)| *group).collect()
}

fn rewrite(segments: &Segments, group: u32) -> Result<()> {
    let (disk, names) = (&segments.folder.disk, segments.folder.files(group));
    let records: Vec<_> = segments.inspect(group, |it| it.held().collect()).unwrap_or_default();
    let Rewritten { draft, segment, left } = names.rewrite(&records)?;
    if !left.is_empty() {
        // The copy lacks these, so the old file stays.
        segments.revise(group, |old| {
            for (place, cause) in left {
                old.hidden.insert(place.offset);
                note_cause(old, &names.data, cause);
            }
        });
        return Ok(());
    }
    segments.remove_index(group)?;
    // Holding the old file open moves the cost of freeing it out from under the lock.
    let _old = disk.drive.open(&names.data, Mode::Read);
    segments.will_rename();
    let swap = |old: &mut Segment| {
        disk.publish(draft, &names.data)?;
        *old = Segment { asides: std::mem::take(&mut old.asides), ..segment };
        Ok::<_, StoreError>(())
    };
    segments.revise(group, swap)?;
    segments.sync_names()
}
