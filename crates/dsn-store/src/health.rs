//! The half of the store's interface that tells what is wrong with it, and looks for more.

use std::ops::RangeInclusive;
use std::path::PathBuf;

use crate::error::split;
use crate::findings::Unreadable;
use crate::scrub::{self, Scrubbed};
use crate::{Damage, Result, Store, StoreError};

/// The most files that a [`Condition`] names.
const MAX_NAMED: usize = 64;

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
    /// What cannot be read. It stays on the disk.
    #[doc(hidden)]
    pub unreadable: Vec<Damage>,
}

/// What is wrong with a store's drive.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Condition {
    /// Whether the drive was missing when the store last looked.
    pub away: bool,
    /// Up to 64 files that cannot be read and have not been replaced, each with the cause.
    pub unreadable: Vec<(PathBuf, String)>,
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
        self.recheck()?;
        let mut verified = Verified::default();
        scrub::scrub(self, 0, u64::MAX, 0, &mut |len| {
            verified.records += 1;
            verified.bytes += len;
            progress(verified.bytes);
        })?;
        let (flushed, unreadable) = (self.flush(), self.unreadable());
        match flushed {
            // The report matters more, and the damage is already out of use.
            Err(error) if error.is_disk_full() => tracing::warn!(%error),
            Err(error @ StoreError::Io { .. }) if !unreadable.is_empty() => tracing::warn!(%error),
            other => other?,
        }
        verified.damaged = self.findings.take();
        for Unreadable { file, heights, .. } in unreadable {
            let unknown = heights.is_empty().then_some(None);
            let heights = heights.into_iter().map(Some).chain(unknown);
            verified.unreadable.extend(heights.map(|height| Damage { height, file: file.clone() }));
        }
        Ok(verified)
    }

    /// Reads and checks about `most_bytes` of the store, and treats what it finds as a read does. A
    /// pass starts `from` 0. Positions stay valid across changes and restarts.
    ///
    /// It also compresses raw records, and stops once it has written `most_rewritten` bytes for that.
    /// With 0 it writes none.
    #[doc(hidden)]
    pub fn scrub(&self, from: u64, most_bytes: u64, most_rewritten: u64) -> Result<Scrubbed> {
        scrub::scrub(self, from, most_bytes, most_rewritten, &mut drop)
    }

    /// Looks whether the drive is there, tries again what could not be read, and restores what can.
    ///
    /// # Errors
    /// [`StoreError::Away`] while the drive is away.
    #[doc(hidden)]
    pub fn recheck(&self) -> Result<()> {
        self.disk.check()?;
        split(self.headers.catch_up()).map(drop)?;
        let all = self.holdings.all();
        self.holdings.write(|writer| all.iter().try_for_each(|records| records.recheck(writer)))?;
        self.tx_index().recheck()?;
        self.full_index().recheck()?;
        for Unreadable { file, .. } in self.findings.unreadable() {
            let tried = if file == self.tables.dir() {
                self.tables.recheck()
            } else {
                self.disk.read_through(&file)
            };
            if split(tried)?.is_ok() {
                self.findings.readable(&file);
            }
        }
        Ok(())
    }

    /// What is known to be wrong with the drive. It does not touch the disk.
    #[doc(hidden)]
    pub fn condition(&self) -> Condition {
        let files = self.unreadable().into_iter().take(MAX_NAMED);
        let unreadable = files.map(|it| (it.file, it.cause)).collect();
        Condition { away: self.disk.is_away(), unreadable }
    }

    /// The heights that an unreadable file may have records of, although no index says so. It does
    /// not touch the disk.
    #[doc(hidden)]
    pub fn unscanned_heights(&self) -> Vec<RangeInclusive<u32>> {
        let shelves = self.holdings.parts().into_iter().chain([&self.holdings.small]);
        let files = shelves.flat_map(|shelf| shelf.segments.ids_where(|it| it.unscanned));
        files.map(|id| crate::index::heights_of(id.group)).collect()
    }

    /// The heights at which the store has changed [`held`](Self::held) by itself since the last
    /// call, and perhaps some between them. It does not touch the disk.
    #[doc(hidden)]
    pub fn take_changed_heights(&self) -> Vec<RangeInclusive<u32>> {
        self.findings.take_changed()
    }

    /// Whether the header log has lost headers since the last call.
    #[doc(hidden)]
    pub fn take_header_log_cut(&self) -> bool {
        self.headers.take_cut()
    }

    /// The room that is left on the drive, if that is there and says.
    #[doc(hidden)]
    pub fn free_bytes(&self) -> Option<u64> {
        self.disk.check().ok()?;
        self.disk.drive.free_bytes(&self.disk.dir)
    }

    /// Looks whether the drive is there.
    ///
    /// # Errors
    /// [`StoreError::Away`] if it is not.
    #[doc(hidden)]
    pub fn check_drive(&self) -> Result<()> {
        self.disk.check()
    }

    fn unreadable(&self) -> Vec<Unreadable> {
        let mut found = self.findings.unreadable();
        self.holdings.all().iter().for_each(|records| records.unreadable(&mut found));
        found
    }
}
