//! The seam between the store and the file system.
//!
//! Every file operation goes through [`Drive`], so that a test can make any of them fail. Only sled
//! opens files by itself.

use std::any::Any;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::Path;

/// How a file is opened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Read,
    /// For reading and writing.
    Write,
    /// Likewise, and it is created if need be. Only its owner may read a `private` one.
    Create {
        private: bool,
    },
}

/// A name in a directory.
pub(crate) struct Name {
    pub(crate) name: String,
    pub(crate) is_dir: bool,
}

/// A device and an inode, which tell one file from another of the same name.
pub(crate) type Stamp = (u64, u64);

/// Holds a file's lock until it is dropped.
pub(crate) type Lock = Box<dyn Any + Send + Sync>;

/// A file system.
pub(crate) trait Drive: Send + Sync {
    fn open(&self, path: &Path, mode: Mode) -> io::Result<Box<dyn File>>;
    /// Creates the file if need be. Fails with [`ErrorKind::WouldBlock`] if it is locked.
    fn lock(&self, path: &Path) -> io::Result<Lock>;
    fn stamp(&self, path: &Path) -> io::Result<Stamp>;
    /// The length of a file, which may be known even if it cannot be opened.
    fn size(&self, path: &Path) -> Option<u64>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Creates no parents, so that it cannot rebuild the store on a bare mount point.
    fn create_dir(&self, path: &Path) -> io::Result<()>;
    fn remove_dir(&self, path: &Path) -> io::Result<()>;
    /// Leaves out names that are not Unicode.
    fn list(&self, dir: &Path) -> io::Result<Vec<Name>>;
    fn sync_dir(&self, dir: &Path) -> io::Result<()>;
    /// The length of all files under `dir`. What cannot be measured counts as empty.
    fn tree_bytes(&self, dir: &Path) -> u64;
    fn free_bytes(&self, dir: &Path) -> Option<u64>;
    /// A number that this has not given before.
    fn serial(&self) -> u64;
    /// For a new store's salt and identity.
    fn random(&self) -> [u8; 32];
}

/// An open file.
pub(crate) trait File: Read + Write + Seek + Send {
    /// Fails with [`ErrorKind::IsADirectory`] for a directory, which some systems let one open.
    fn size(&self) -> io::Result<u64>;
    fn truncate(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.seek(SeekFrom::Start(offset)).and_then(|_| self.write_all(bytes))
    }
    /// Gives back the space of a range, which then reads as zeros.
    fn punch(&self, _range: Range<u64>) -> io::Result<()> {
        Err(ErrorKind::Unsupported.into())
    }
    /// Takes away any access by other users.
    fn make_private(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Makes the names in a directory durable, as far as the file system has a way to.
pub(crate) fn sync_dir(drive: &dyn Drive, dir: &Path) -> io::Result<()> {
    match drive.sync_dir(dir) {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => {
            Ok(())
        }
        other => other,
    }
}

pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// Turns "no such file" into `None`.
pub(crate) fn existing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}
