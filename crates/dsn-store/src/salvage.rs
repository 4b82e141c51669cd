//! A shelf's unreadable records: trying them again, and joining them with what has been put since.
//!
//! An unreadable record stays where it is. It is always named by its segment's index on the disk, or
//! lies beyond what that covers. It leaves the index only once a readable record with all its sectors
//! has been flushed. All of this runs under the store's write lock.
//!
//! A new record is appended as usual if the last file takes it and it has every sector of an
//! unreadable one there. Otherwise it starts a new file. An unreadable record is dropped once a
//! flushed one has all its sectors. If it reads again before that, it is back in use, joined with
//! any share that has come since. A large block's file is replaced by the new copy. A directory
//! that is in the way is renamed to `NAME.K.moved`, and never deleted.

use std::io::ErrorKind;

use dsn_policy::SectorSet;

use crate::error::split;
use crate::files::Mode;
use crate::record::{Place, Record};
use crate::segment::Segment;
use crate::segment_files::{Kind, SegmentId, note_cause};
use crate::segments::Segments;
use crate::{Result, share};

/// Stops waiting for unknown records in a directory that has taken a data file's place. Call it once
/// a later segment has taken over.
pub(crate) fn write_off_directory(segments: &Segments, id: SegmentId) {
    let folder = &segments.folder;
    if segments.inspect(id, |it| it.unscanned) == Some(true)
        && folder.disk.measure(&folder.data(id)).is_err_and(|it| it.is(ErrorKind::IsADirectory))
    {
        segments.update(id, |segment| segment.unscanned = false);
    }
}

/// Looks at the records of a group for whose block another stands. The next flush drops those that
/// add nothing to it. The others are hidden, so that [`retry`] joins the two.
pub(crate) fn note_rivalled(segments: &Segments, group: u32) {
    for (id, place, covered) in segments.group(group, |it| it.rivalled()) {
        segments.update(id, |segment| {
            segment.changed |= covered;
            if !covered && segment.hidden.insert(place.offset) {
                segment.cause.get_or_insert_with(|| "a record has yet to be copied".to_owned());
                segments.folder.findings.changed(place.key.height..=place.key.height);
            }
        });
    }
}

/// Tries again what could not be read in a segment's data file. `put` adds a record to its shelf.
pub(crate) fn retry(
    segments: &Segments,
    id: SegmentId,
    put: &impl Fn(&Record, SectorSet) -> Result<()>,
) -> Result<()> {
    let (folder, names) = (&segments.folder, segments.folder.files(id));
    if let Some(mut segment) = segments.inspect(id, Segment::clone).filter(|it| it.unscanned) {
        names.scan(&mut segment)?;
        segments.revise(id, |old| *old = segment);
        note_rivalled(segments, id.group);
    }
    let Some(mut segment) = segments.inspect(id, Segment::clone) else { return Ok(()) };
    let Ok(found) = split(folder.disk.measure(&names.data))? else { return Ok(()) };
    let (mut file, mut to_join) = (found.map(|(file, _)| file), Vec::new());
    for (place, sectors) in segment.unreadable().collect::<Vec<_>>() {
        let held = segments.group(id.group, |it| it.get(place.key)).map(|it| it.2);
        let is_apart = held.is_some_and(|it| it | sectors != it && it | sectors != sectors);
        match split(folder.disk.at(&names.data, place.read(folder.salt, file.as_mut())))? {
            Ok(Some(_)) if !is_apart => drop(segment.hidden.remove(&place.offset)),
            Ok(Some(_)) if folder.kind == Kind::Shares => to_join.push((place, sectors)),
            // Pieces cannot be joined, and these have been replaced by others.
            Ok(Some(_)) => drop(segment.edit().remove(place.key)),
            Ok(None) => {
                folder.disk.check()?;
                folder.findings.add(Some(place.key.height), &names.data);
                segment.forget_damaged(place);
                segment.hidden.remove(&place.offset);
            }
            Err(cause) => note_cause(&mut segment, &names.data, cause),
        }
    }
    segments.revise(id, |old| *old = segment);
    for (place, sectors) in to_join {
        match join(segments, put, id, place, sectors) {
            Err(error @ crate::StoreError::Away { .. }) => return Err(error),
            Err(error) => tracing::debug!(%error, "a record stays out of use for now"),
            Ok(()) => folder.findings.changed(place.key.height..=place.key.height),
        }
    }
    Ok(())
}

/// Puts a share with all that a hidden one has and all that the one that stands has.
fn join(
    segments: &Segments,
    put: &impl Fn(&Record, SectorSet) -> Result<()>,
    id: SegmentId,
    place: Place,
    sectors: SectorSet,
) -> Result<()> {
    let folder = &segments.folder;
    let read = |id, place: Place| -> Result<Option<Record>> {
        let path = folder.data(id);
        let mut file = folder.disk.open(&path, Mode::Read)?;
        folder.disk.at(&path, place.read(folder.salt, file.as_mut()))
    };
    let standing = segments.group(id.group, |it| it.get(place.key));
    let (Some(record), Some((other, at, held))) = (read(id, place)?, standing) else {
        return Ok(());
    };
    let newer = read(other, at)?.and_then(|it| share::decode(&it));
    let Some((newer, older)) = newer.zip(share::decode(&record)) else {
        return put(&record, sectors);
    };
    let all = held | sectors;
    let merged =
        share::encode(folder.salt, record.id, all, &share::merge(newer.share, older.share))?;
    put(&merged, all)
}
