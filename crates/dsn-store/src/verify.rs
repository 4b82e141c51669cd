//! Checking everything in a store, and keeping note of damage.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::meta::{self, Meta};
use crate::{Result, Store};

/// The most damage that is remembered for one report. All of it is dealt with regardless.
const MAX_FINDINGS: usize = 100_000;

/// What [`Store::verify`] found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verified {
    /// The intact blocks and shares.
    pub records: u64,
    /// Their length on disk.
    pub bytes: u64,
    /// The damage found now, or since the store was opened or last verified.
    pub damaged: Vec<Damage>,
}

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
}

impl Store {
    /// How much damage has been found since the store was opened. A [`flush`](Self::flush) that
    /// rewrites a file can come across some too, and [`held`](Self::held) then says less.
    pub fn damage_count(&self) -> u64 {
        self.findings.1.load(Ordering::Relaxed)
    }

    /// Reads everything and checks it, while the store stays in use. Damaged records are
    /// forgotten. `progress` is told the bytes of blocks and shares read so far.
    pub fn verify(&self, mut progress: impl FnMut(u64)) -> Result<Verified> {
        if !matches!(Meta::read(&self.dir), Ok(Some((_, true)))) {
            self.findings.add(None, &self.dir.join(meta::FILE));
            self.meta.write(&self.dir)?;
        }
        self.read_headers(drop)?;
        self.snapshots.verify(&self.findings)?;
        self.tables.verify()?;
        self.state.touch();
        for shelf in [&self.shares, &self.small] {
            shelf.verify_indexes(&self.writer.lock(), &self.findings)?;
        }

        let mut verified = Verified::default();
        for records in self.all_records() {
            let mut group = 0;
            while let Some(index) = records.group_from(group) {
                group = index.group() + 1;
                for (place, _) in index.iter() {
                    match self.read(records, place.key, |record| Some(record.bytes.len())) {
                        Ok(Some(len)) => {
                            verified.records += 1;
                            verified.bytes += len as u64;
                            progress(verified.bytes);
                        }
                        Err(error) if !error.is_corrupt() => return Err(error),
                        _ => {}
                    }
                }
            }
        }
        match self.flush() {
            // The report matters more, and the damage is already out of use.
            Err(error) if error.is_disk_full() => tracing::warn!(%error),
            other => other?,
        }
        verified.damaged = std::mem::take(&mut self.findings.0.lock());
        Ok(verified)
    }
}
