//! One pass over everything in a store, a stretch at a time.
//!
//! A position is the number of a stage in its top byte, and below that a place within the stage
//! that does not depend on what else is there: an offset, a height, or the like.

use crate::error::split;
use crate::findings::Step;
use crate::holdings::Home;
use crate::index::{group_of, heights_of};
use crate::meta::{self, Meta};
use crate::record::framed;
use crate::{Result, Store, StoreError, conversion, directory};

const PLACE_BITS: u32 = 56;
/// The stages before this are the files that hold no records.
const FIRST_RECORDS: u64 = 5;
/// The most that is read of the header log or the index under one hold of its lock.
const STRETCH_BYTES: u64 = 1 << 20;

/// What one call of [`Store::scrub`] did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scrubbed {
    /// Where to go on, or `None` if the pass is complete.
    pub next: Option<u64>,
    /// How much was read.
    pub bytes: u64,
    /// How much damage was found.
    pub damaged: u64,
    /// How much was written to replace raw records with compressed ones. A flush frees the old ones.
    pub rewritten: u64,
}

/// How much has been written for raw records, and how much may be.
struct Rewriting {
    done: u64,
    most: u64,
}

impl Rewriting {
    fn is_due_a_flush(&self) -> bool {
        self.done > 0 && self.done >= self.most
    }
}

/// Reads about `most` bytes from the position `from`, or until it has written `most_rewritten`.
/// `intact` is told the length of each good record.
pub(crate) fn scrub(
    store: &Store,
    from: u64,
    most: u64,
    most_rewritten: u64,
    intact: &mut dyn FnMut(u64),
) -> Result<Scrubbed> {
    store.disk.check()?;
    let (mut stage, mut place) = (from >> PLACE_BITS, from & ((1 << PLACE_BITS) - 1));
    let (before, mut bytes) = (store.findings.count(), 0);
    let mut rewriting = Rewriting { done: 0, most: most_rewritten };
    let next = loop {
        let left = most.saturating_sub(bytes);
        let (read, next) = match stage {
            0 => check_meta(store)?,
            1 => store.headers.scrub(place, left.min(STRETCH_BYTES))?,
            2 => store.snapshots.scrub(place, || store.state.touch())?,
            3 => (store.tables.verify().inspect(|_| store.state.touch())?, None),
            4 => store.tx_index().scrub(place, left.min(STRETCH_BYTES))?,
            _ => match Home::ALL.get((stage - FIRST_RECORDS) as usize) {
                Some(home) => check_group(store, *home, place, left, &mut rewriting, intact)?,
                None => break None,
            },
        };
        bytes += read;
        (stage, place) = next.map_or((stage + 1, 0), |place| (stage, place));
        if bytes >= most || rewriting.is_due_a_flush() {
            break Some(stage << PLACE_BITS | place);
        }
    };
    Ok(Scrubbed {
        next,
        bytes,
        damaged: store.findings.count() - before,
        rewritten: rewriting.done,
    })
}

fn check_meta(store: &Store) -> Result<Step> {
    let (disk, path) = (&store.disk, store.disk.dir.join(meta::FILE));
    match Meta::read(&*disk.drive, &disk.dir) {
        Ok(Some((_, true))) => {}
        Err(error @ StoreError::Io { .. }) => {
            disk.check()?;
            store.findings.add_unreadable(&path, error.cause());
        }
        _ => {
            disk.check()?;
            store.findings.add(None, &path);
            // The other copy serves until the next pass.
            split(directory::write_meta(&store.meta, disk)).map(drop)?;
        }
    }
    Ok((meta::FILE_BYTES, None))
}

/// Reads records from the height `from`, up to the end of one group.
fn check_group(
    store: &Store,
    home: Home,
    from: u64,
    most: u64,
    rewriting: &mut Rewriting,
    intact: &mut dyn FnMut(u64),
) -> Result<Step> {
    let records = store.holdings.records(home);
    let Ok(from) = u32::try_from(from) else { return Ok((0, None)) };
    let Some(index) = records.group_from(group_of(from)) else { return Ok((0, None)) };
    let (heights, mut bytes, mut last) = (heights_of(index.group()), 0, None);
    if from <= *heights.start() {
        bytes += store.holdings.write(|writer| records.check_index(writer, index.group()))?;
    }
    for (place, _) in index.iter().filter(|(place, _)| place.key.height >= from) {
        let is_done = bytes >= most || rewriting.is_due_a_flush();
        if is_done && last.is_some_and(|last| last < place.key.height) {
            return Ok((bytes, Some(place.key.height.into())));
        }
        last = Some(place.key.height);
        let standing = records.get(place.key).filter(|_| rewriting.most > 0);
        match store.holdings.read(records, place.key, Some) {
            Ok(Some(record)) => {
                intact(record.bytes.len() as u64);
                if let Some((place, _)) = standing {
                    // After a failed write the raw record stands, and the next pass tries again.
                    let written = split(conversion::compress(store, home, place, &record))?;
                    rewriting.done += written.unwrap_or(0);
                }
            }
            Ok(None) => continue,
            Err(StoreError::Corrupt { .. } | StoreError::Io { .. }) => {}
            Err(error) => return Err(error),
        }
        bytes += framed(place.len);
    }
    Ok((bytes, Some(u64::from(*heights.end()) + 1)))
}
