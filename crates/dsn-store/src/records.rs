//! What the three homes of records have in common: shares, small blocks and large blocks.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::path::PathBuf;

use dsn_policy::SectorSet;

use crate::disk::Disk;
use crate::files::File;
use crate::findings::Unreadable;
use crate::index::Index;
use crate::record::{Key, Place};
use crate::{Result, StoreError};

/// What the store's write lock guards. Having it proves that the caller has that lock, which orders
/// all changes to records.
#[derive(Default)]
pub(crate) struct Writer {
    /// The heights at which a failed sync or read has just taken records away.
    pub(crate) lost: RefCell<BTreeSet<u32>>,
    /// How often the drive had come back when the files were last read afresh.
    pub(crate) returns: u64,
}

impl Writer {
    /// Fails if the drive has been away during this change. A sync on a fresh mount says nothing of
    /// what was written to the old one.
    pub(crate) fn confirm(&self, disk: &Disk) -> Result<()> {
        disk.check()?;
        if disk.returns()? != self.returns {
            return Err(StoreError::Away { dir: disk.dir.clone() });
        }
        Ok(())
    }
}

/// A record's place and its file. The file is opened under the lock on the index, so that the two
/// belong together. If compaction cuts the record off afterwards, it is by then somewhere else.
pub(crate) struct Located {
    pub(crate) place: Place,
    pub(crate) path: PathBuf,
    /// `None` if it has vanished.
    pub(crate) file: Result<Option<Box<dyn File>>>,
}

pub(crate) trait Records {
    /// Learns from the disk what is there: `first` at the start, and again when the drive is back.
    fn load(&self, writer: &Writer, first: bool) -> Result<()>;

    /// Looks in the index for a record that is not known to be unreadable.
    fn get(&self, key: Key) -> Option<(Place, SectorSet)>;

    /// Whether there is a record that cannot be read and has not been replaced.
    fn is_unreadable(&self, key: Key) -> bool;

    fn locate(&self, key: Key) -> Option<Located>;

    /// Removes a record, unless it is unreadable.
    fn remove(&self, writer: &Writer, key: Key) -> Result<()>;

    /// Its bytes are gone from the disk by the next flush.
    fn forget_damaged(&self, writer: &Writer, place: Place) -> Result<()>;

    /// Takes an unreadable record out of use, or all those of its file, and keeps the bytes.
    fn hide(&self, writer: &Writer, place: Place, whole_file: bool, cause: String);

    /// Tries the unreadable records again, and puts those that read back into use.
    fn recheck(&self, writer: &Writer) -> Result<()>;

    /// Adds the files that have unreadable records.
    fn unreadable(&self, found: &mut Vec<Unreadable>);

    /// The other blocks at the height of `key`.
    fn rivals(&self, key: Key) -> Vec<Key>;

    /// A copy of the index of the lowest group from `first` up.
    fn group_from(&self, first: u32) -> Option<Index>;

    /// Has a group's index file written again at the next flush if it is bad. Gives its length.
    fn check_index(&self, _: &Writer, _group: u32) -> Result<u64> {
        Ok(0)
    }

    fn disk_bytes(&self) -> u64;
}
