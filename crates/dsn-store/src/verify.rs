//! Checking everything in a store.

use crate::meta::{self, Meta};
use crate::{Damage, Result, Store};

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

impl Store {
    /// How much damage has been found since the store was opened. A [`flush`](Self::flush) that
    /// rewrites a file can come across some too, and [`held`](Self::held) then says less.
    pub fn damage_count(&self) -> u64 {
        self.findings.count()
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
        self.tx_index().verify()?;
        self.state.touch();
        for shelf in self.shelves() {
            shelf.verify_indexes(&self.writer.lock())?;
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
        verified.damaged = self.findings.take();
        Ok(verified)
    }
}
