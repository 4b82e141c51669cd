//! What the three homes of records have in common: shares, small blocks and large blocks.

use std::fs::File;
use std::path::PathBuf;

use dsn_policy::SectorSet;

use crate::Result;
use crate::error::At;
use crate::files;
use crate::index::Index;
use crate::record::{Key, Place};

/// Proof that the caller has the store's write lock, which orders all changes to records.
pub(crate) struct Writer;

/// A record's place, with its file already open, or `None` if that has vanished.
pub(crate) struct Located {
    pub(crate) place: Place,
    pub(crate) path: PathBuf,
    pub(crate) file: Option<File>,
}

impl Located {
    /// Call this under the lock on the index, so that the place and the file belong together
    /// whatever is removed or compacted afterwards.
    pub(crate) fn open(place: Place, path: PathBuf) -> Result<Self> {
        let file = files::existing(File::open(&path)).at(&path)?;
        Ok(Self { place, path, file })
    }
}

pub(crate) trait Records {
    /// Looks in the index.
    fn get(&self, key: Key) -> Option<(Place, SectorSet)>;

    fn locate(&self, key: Key) -> Result<Option<Located>>;

    /// The bytes of a `damaged` record are gone from the disk by the next flush.
    fn remove(&self, writer: &Writer, key: Key, damaged: bool) -> Result<()>;

    /// The other blocks at the height of `key`.
    fn rivals(&self, key: Key) -> Vec<Key>;

    /// A copy of the index of the lowest group from `first` up.
    fn group_from(&self, first: u32) -> Option<Index>;

    fn disk_bytes(&self) -> u64;
}
