//! The seam between the store and the file system, and the one way to replace a file.
//!
//! Every file operation goes through [`Drive`], so that a test can make any of them fail. Only sled
//! opens files by itself.

use std::any::Any;
use std::io::{self, BufWriter, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::system::SystemDrive;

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

/// A file that appears under its real name complete and durable, or not at all.
pub(crate) struct Draft {
    drive: Arc<dyn Drive>,
    path: Option<PathBuf>,
}

impl Draft {
    /// Writes and syncs a temporary file named after `target`.
    pub(crate) fn write(
        drive: &Arc<dyn Drive>,
        target: &Path,
        private: bool,
        fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<Self> {
        let path = target.with_extension(format!("{}.tmp", drive.serial()));
        // One that a crash left would keep its length and its permissions.
        existing(drive.remove(&path))?;
        let draft = Self { drive: drive.clone(), path: Some(path.clone()) };
        let file = drive.open(&path, Mode::Create { private })?;
        let mut out = BufWriter::with_capacity(64 << 10, file);
        fill(&mut out)?;
        out.into_inner().map_err(io::IntoInnerError::into_error)?.sync()?;
        Ok(draft)
    }

    /// Gives the file its name. The name is durable after [`sync_dir`].
    pub(crate) fn publish(&mut self, target: &Path) -> io::Result<()> {
        if let Some(path) = &self.path {
            self.drive.rename(path, target)?;
        }
        self.path = None;
        Ok(())
    }

    /// Whether a draft could have this name. macOS shadows each file with one that starts `._`.
    pub(crate) fn is_name(name: &str) -> bool {
        let serial = name.strip_suffix(".tmp").and_then(|rest| rest.rsplit_once('.'));
        serial.is_some_and(|(_, serial)| serial.parse::<u64>().is_ok()) && !name.starts_with("._")
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            // One that stays in a store's folder is swept up at the next start.
            let _ = self.drive.remove(path);
        }
    }
}

/// Replaces `path` with what `fill` writes, atomically and durably. Only its owner may read a
/// `private` file.
///
/// # Errors
/// Those of `fill` and of the file system. The file then has its old contents or all of the new.
pub fn replace_file(
    path: &Path,
    private: bool,
    fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
) -> io::Result<()> {
    let drive: Arc<dyn Drive> = Arc::new(SystemDrive);
    Draft::write(&drive, path, private, fill)?.publish(path)?;
    sync_dir(&*drive, parent(path))
}

/// Replaces `path` atomically without waiting for the disk, for output that can be made again. The
/// draft has a random name, since the directory may be shared with other files and processes.
///
/// # Errors
/// Those of the file system. The file then has its old contents.
pub fn replace_file_unsynced(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let name = path.with_file_name(format!(".dsn-{:016x}", rand::random::<u64>()));
    let mut draft = Draft { drive: Arc::new(SystemDrive), path: Some(name.clone()) };
    draft.drive.open(&name, Mode::Create { private: false })?.write_all(bytes)?;
    draft.publish(path)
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
