//! Keeping note of damage, wherever it is met.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

/// The most damage that is remembered for one report. All of it is dealt with regardless.
const MAX_FINDINGS: usize = 100_000;

/// Something that failed its checksum, and has since been forgotten or put right.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Damage {
    /// The height of the block or share that was lost, if it was one and that is known.
    pub height: Option<u32>,
    /// Where it was.
    pub file: PathBuf,
}

/// The damage that has not been reported yet, and a count of all of it.
#[derive(Clone, Default)]
pub(crate) struct Findings(Arc<Mutex<Vec<Damage>>>, Arc<AtomicU64>);

impl Findings {
    pub(crate) fn add(&self, height: Option<u32>, file: &Path) {
        let damage = Damage { height, file: file.to_owned() };
        let mut all = self.0.lock();
        if all.last() == Some(&damage) {
            return;
        }
        self.1.fetch_add(1, Ordering::Relaxed);
        if all.len() < MAX_FINDINGS {
            tracing::warn!(height, file = %file.display(), "found damaged data");
            all.push(damage);
        }
    }

    /// Notes that unsynced records in `file` were forgotten. Each time counts, since other records
    /// are gone each time.
    pub(crate) fn add_rollback(&self, file: &Path) {
        let before = self.count();
        self.add(None, file);
        self.1.fetch_max(before + 1, Ordering::Relaxed);
    }

    pub(crate) fn count(&self) -> u64 {
        self.1.load(Ordering::Relaxed)
    }

    pub(crate) fn take(&self) -> Vec<Damage> {
        std::mem::take(&mut self.0.lock())
    }
}
