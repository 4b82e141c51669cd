//! The one way to replace a file.

use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::files::{Drive, Mode, existing, parent, sync_dir};
use crate::system::SystemDrive;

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
