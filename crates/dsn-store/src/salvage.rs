//! A shelf's unreadable files: setting them aside, and taking their records back.
//!
//! An unreadable record is always named by an index on the disk, its segment's or that of a file
//! set aside, or lies beyond what that index covers. It leaves the index only once a readable
//! record with all its sectors has been flushed. All of this runs under the store's write lock.

use std::io::ErrorKind;

use dsn_policy::SectorSet;

use crate::error::split;
use crate::files::Mode;
use crate::index::group_of;
use crate::record::{Place, Record};
use crate::segment::{Aside, Segment};
use crate::segment_files::{Kind, Rewritten, SegmentFiles, note_cause};
use crate::segments::Segments;
use crate::{Result, share};

/// Gives a segment a new data file with its readable records, and keeps the old one.
pub(crate) fn set_aside(segments: &Segments, group: u32) -> Result<()> {
    let (folder, disk) = (&segments.folder, &segments.folder.disk);
    let old = segments.update(group, |segment| segment.clone());
    let number = old.asides.iter().map(|it| it.number.saturating_add(1)).max().unwrap_or(0);
    let (names, aside_names) = (folder.files(group), folder.aside(group, number));
    // Records whose removal is not final go along, since a failed sync may yet undo it.
    let mut index = old.index.clone();
    for (place, sectors) in old.fallback.iter().flat_map(|fallback| fallback.iter()) {
        if old.index.get(place.key).is_none() {
            index.insert(place, sectors);
        }
    }
    let readable: Vec<_> = index.iter().filter(|it| !old.hidden.contains(&it.0.offset)).collect();
    let Rewritten { draft, segment: mut new, left } = names.rewrite(&readable)?;
    let is_dir = disk.measure(&names.data).is_err_and(|error| error.is(ErrorKind::IsADirectory));
    let cause = old.cause.clone().or(left.first().map(|(_, cause)| cause.clone()));
    let cause = cause.unwrap_or_else(|| "it cannot be written".to_owned());

    // Until the copy has its name, the old file's index has to name every record.
    segments.will_rename();
    aside_names.write_index(&index.encode(folder.salt, old.end))?;
    segments.remove_index(group)?;
    let unscanned = old.unscanned && !is_dir;
    let aside = Aside { number, index, end: old.end, unscanned, changed: true, cause };
    new.fallback = Some(new.index.clone());
    for (place, _) in readable.iter().filter(|(place, _)| old.index.get(place.key).is_none()) {
        new.index.remove(place.key);
    }
    segments.will_rename();
    segments.revise(group, |segment| {
        disk.rename(&names.data, &aside_names.data)?;
        let mut asides = std::mem::take(&mut segment.asides);
        asides.push(aside);
        let published = disk.publish(draft, &names.data);
        if let (Ok(()), Some(aside), Some(copied)) = (&published, asides.last_mut(), &new.fallback)
        {
            for (place, _) in copied.iter() {
                aside.index.remove(place.key);
            }
        }
        *segment = Segment { asides, ..if published.is_ok() { new } else { Segment::new(group) } };
        published
    })
}

/// Reads what is known of a file that was set aside.
pub(crate) fn load_aside(segments: &Segments, group: u32, number: u32) -> Result<Aside> {
    let (disk, names) = (&segments.folder.disk, segments.folder.aside(group, number));
    let is_dir = match disk.measure(&names.data) {
        // A crash can leave the index alone, and the records are then where they were.
        Ok(None) => {
            let (index, cause) = (Segment::new(group).index, String::new());
            return Ok(Aside { number, index, end: 0, unscanned: false, changed: false, cause });
        }
        found => found.is_err_and(|error| error.is(ErrorKind::IsADirectory)),
    };
    let Segment { index, end, unscanned, changed, cause, .. } = names.load()?;
    let cause = cause.unwrap_or_else(|| "some of its records could not be read".to_owned());
    Ok(Aside { number, index, end, unscanned: unscanned && !is_dir, changed, cause })
}

/// Tries again what could not be read in a segment's data file.
pub(crate) fn retry(segments: &Segments, group: u32) -> Result<()> {
    let (folder, names) = (&segments.folder, segments.folder.files(group));
    let Some(mut segment) = segments.inspect(group, Segment::clone) else { return Ok(()) };
    if segment.unscanned {
        names.scan(&mut segment)?;
    }
    if let Ok(found) = split(folder.disk.measure(&names.data))? {
        let mut file = found.map(|(file, _)| file);
        for place in segment.unreadable().collect::<Vec<_>>() {
            match split(folder.disk.at(&names.data, place.read(folder.salt, file.as_mut())))? {
                Ok(Some(_)) => {}
                Ok(None) => {
                    folder.disk.check()?;
                    folder.findings.add(Some(place.key.height), &names.data);
                    segment.forget_damaged(place);
                }
                Err(cause) => {
                    note_cause(&mut segment, &names.data, cause);
                    continue;
                }
            }
            segment.hidden.remove(&place.offset);
        }
    }
    segments.revise(group, |old| *old = segment);
    Ok(())
}

/// Hands `put` the records of a segment's set-aside files that are missed and can now be read.
pub(crate) fn take_back(
    segments: &Segments,
    group: u32,
    put: impl Fn(&Record, SectorSet) -> Result<()>,
) -> Result<()> {
    let folder = &segments.folder;
    for mut aside in segments.inspect(group, |it| it.asides.clone()).unwrap_or_default() {
        let names = folder.aside(group, aside.number);
        let store = |aside: &Aside| {
            segments.revise(group, |segment| {
                let same = segment.asides.iter_mut().filter(|it| it.number == aside.number);
                same.for_each(|it| it.clone_from(aside));
            });
        };
        if aside.unscanned {
            let mut rest = Segment { index: aside.index, end: aside.end, ..Segment::new(group) };
            names.scan(&mut rest)?;
            aside = Aside { index: rest.index, end: rest.end, unscanned: rest.unscanned, ..aside };
            store(&aside);
        }
        let Ok(mut file) = split(folder.disk.open(&names.data, Mode::Read))? else { continue };
        let mut dropped = false;
        for place in segments.inspect(group, |it| it.missed(&aside)).unwrap_or_default() {
            let read = folder.disk.at(&names.data, place.read(folder.salt, file.as_mut()));
            let Ok(record) = split(read)? else { continue };
            let restored = match (record, aside.index.get(place.key)) {
                (Some(record), Some((_, sectors))) => joined(segments, place, record, sectors),
                _ => damaged(segments, &names, place),
            };
            match split(restored)? {
                Ok(Some((record, sectors))) => {
                    put(&record, sectors)?;
                    folder.findings.changed(place.key.height..=place.key.height);
                }
                Ok(None) => dropped |= aside.index.remove(place.key).is_some(),
                Err(_) => {}
            }
        }
        if dropped {
            store(&Aside { changed: true, ..aside });
        }
    }
    Ok(())
}

fn damaged<T>(segments: &Segments, names: &SegmentFiles, place: Place) -> Result<Option<T>> {
    segments.folder.disk.check()?;
    segments.folder.findings.add(Some(place.key.height), &names.data);
    Ok(None)
}

/// A record from a set-aside file, with whatever has been put for its block since. Pieces cannot be
/// joined, so it is `None` if they have been replaced by others.
fn joined(
    segments: &Segments,
    place: Place,
    record: Record,
    sectors: SectorSet,
) -> Result<Option<(Record, SectorSet)>> {
    let (folder, group) = (&segments.folder, group_of(place.key.height));
    let newer = segments.inspect(group, |it| it.index.get(place.key)).flatten();
    let Some((newer, held)) = newer.filter(|(_, held)| *held | sectors != sectors) else {
        return Ok(Some((record, sectors)));
    };
    if folder.kind != Kind::Shares {
        return Ok(None);
    }
    let path = folder.files(group).data;
    let mut file = folder.disk.open(&path, Mode::Read)?;
    let newer = folder.disk.at(&path, newer.read(folder.salt, file.as_mut()))?;
    let shares = newer.and_then(|it| share::decode(it.body())).zip(share::decode(record.body()));
    let Some(((_, newer), (_, older))) = shares else { return Ok(Some((record, sectors))) };
    let merged = share::encode(folder.salt, record.id, held | sectors, &share::merge(newer, older));
    Ok(Some((merged?, held | sectors)))
}
