//! Keeping note of damage and unreadable files, wherever they are met.
//!
//! An I/O error, or a directory in a file's place, makes something *unreadable*. That is logged
//! once for each file, and a recheck restores what reads again.
//!
//! | Unreadable | What happens |
//! |---|---|
//! | A block or share | It is no longer held, so the node fetches it again. It is not removed, and its file is not compacted. A failed read hides one record, and a failed open all in the file |
//! | An `.idx` file | It is rebuilt from the `.dat` file. If that is unreadable too, the node assumes that it holds all of those heights, and gives up no sector until others do |
//! | `store.meta`, `identity.key`, `headers.log`, `snapshots/state-table.dat` | The store does not open, and changes none of them |
//! | Another snapshot | Each read is an error, until it is replaced |
//! | `tables/` | Peers and bans give errors. The node's state comes from its snapshot |
//! | A file in `txindex/` | Lookups pass over it. If it is still unreadable at the next update, it is deleted and what it covered is indexed again |

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::{Result, StoreError};

/// The most damage that is remembered for one report. All of it is dealt with regardless.
const MAX_FINDINGS: usize = 100_000;
/// The most runs of changed heights that are kept apart.
const MAX_CHANGED: usize = 4096;

/// Something that failed its checksum, and has since been forgotten or put right.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The height of the block or share that was lost, if it was one and that is known.
    pub height: Option<u32>,
    /// Where it was.
    pub file: PathBuf,
}

/// A file that cannot be read, in whole or in part.
pub(crate) struct Unreadable {
    pub(crate) file: PathBuf,
    pub(crate) cause: String,
    /// Of the records that are known to be out of reach.
    pub(crate) heights: Vec<u32>,
}

pub(crate) fn warn_unreadable(file: &Path, cause: &str) {
    tracing::warn!(file = %file.display(), cause, "cannot read a file; check the drive");
}

#[derive(Clone, Default)]
pub(crate) struct Findings(Arc<Mutex<Notes>>);

#[derive(Default)]
struct Notes {
    /// The damage that has not been reported yet.
    damage: Vec<Damage>,
    /// A count of all damage.
    count: u64,
    /// The unreadable files that hold no records. The others are known to their shelves.
    unreadable: BTreeMap<PathBuf, String>,
    changed: Vec<RangeInclusive<u32>>,
}

impl Findings {
    pub(crate) fn add(&self, height: Option<u32>, file: &Path) {
        height.into_iter().for_each(|height| self.changed(height..=height));
        let damage = Damage { height, file: file.to_owned() };
        let mut notes = self.0.lock();
        notes.count += 1;
        if notes.damage.last() != Some(&damage) && notes.damage.len() < MAX_FINDINGS {
            tracing::warn!(height, file = %file.display(), "found damaged data");
            notes.damage.push(damage);
        }
    }

    pub(crate) fn count(&self) -> u64 {
        self.0.lock().count
    }

    pub(crate) fn take(&self) -> Vec<Damage> {
        std::mem::take(&mut self.0.lock().damage)
    }

    pub(crate) fn add_unreadable(&self, file: &Path, cause: String) {
        if self.0.lock().unreadable.insert(file.to_owned(), cause.clone()).is_none() {
            warn_unreadable(file, &cause);
        }
    }

    /// Notes the file that an attempt to read failed on, if it did.
    pub(crate) fn watch<T>(&self, read: Result<T>) -> Result<T> {
        if let Err(StoreError::Io { file, cause }) = &read {
            self.add_unreadable(file, cause.to_string());
        }
        read
    }

    /// Notes that a file reads again, or has been replaced.
    pub(crate) fn readable(&self, file: &Path) {
        self.0.lock().unreadable.remove(file);
    }

    pub(crate) fn is_unreadable(&self, file: &Path) -> bool {
        self.0.lock().unreadable.contains_key(file)
    }

    pub(crate) fn unreadable(&self) -> Vec<Unreadable> {
        let all = self.0.lock().unreadable.clone().into_iter();
        all.map(|(file, cause)| Unreadable { file, cause, heights: Vec::new() }).collect()
    }

    /// Notes that what is held at these heights has changed without anybody asking.
    pub(crate) fn changed(&self, heights: RangeInclusive<u32>) {
        let changed = &mut self.0.lock().changed;
        changed.push(heights);
        if changed.len() >= 2 * MAX_CHANGED {
            let mut gap = 1;
            while merge(changed, gap) > MAX_CHANGED {
                gap = gap.saturating_mul(2);
            }
        }
    }

    pub(crate) fn take_changed(&self) -> Vec<RangeInclusive<u32>> {
        let mut changed = std::mem::take(&mut self.0.lock().changed);
        merge(&mut changed, 1);
        changed
    }
}

/// Sorts runs and joins those that start within `gap` of another's end. Gives how many remain.
fn merge(runs: &mut Vec<RangeInclusive<u32>>, gap: u32) -> usize {
    runs.sort_unstable_by_key(|run| *run.start());
    runs.dedup_by(|next, run| {
        let near = *next.start() <= run.end().saturating_add(gap);
        if near {
            *run = *run.start()..=*run.end().max(next.end());
        }
        near
    });
    runs.len()
}

/// What a step read, and the next place in its stage, if there is one.
pub(crate) type Step = (u64, Option<u64>);
