//! The operating system's file system.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind};
#[cfg(unix)]
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::files::{Drive, File, Lock, Mode, Name, Stamp};

pub(crate) struct SystemDrive;

/// The operating system releases it if the process dies.
struct Locked(fs::File);

impl Drop for Locked {
    fn drop(&mut self) {
        // Closing is not enough while a child process, between fork and exec, shares the file.
        let _ = self.0.unlock();
    }
}

impl Drive for SystemDrive {
    fn open(&self, path: &Path, mode: Mode) -> io::Result<Box<dyn File>> {
        let mut options = OpenOptions::new();
        options.read(true).write(mode != Mode::Read).create(matches!(mode, Mode::Create { .. }));
        #[cfg(unix)]
        if mode == (Mode::Create { private: true }) {
            options.mode(0o600);
        }
        Ok(Box::new(options.open(path)?))
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        let file = OpenOptions::new().append(true).create(true).open(path)?;
        file.try_lock()?;
        Ok(Box::new(Locked(file)))
    }

    fn stamp(&self, path: &Path) -> io::Result<Stamp> {
        #[cfg(unix)]
        return fs::metadata(path).map(|metadata| (metadata.dev(), metadata.ino()));
        #[cfg(not(unix))]
        return fs::metadata(path).map(|_| (0, 0));
    }

    fn size(&self, path: &Path) -> Option<u64> {
        fs::metadata(path).ok().filter(fs::Metadata::is_file).map(|metadata| metadata.len())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        // Systems differ in what they answer for a directory.
        fs::remove_file(path)
            .map_err(|error| if path.is_dir() { ErrorKind::IsADirectory.into() } else { error })
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        fs::create_dir(path)
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        fs::remove_dir(path)
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<Name>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            let is_dir = entry.file_type().is_ok_and(|kind| kind.is_dir());
            names.extend(entry.file_name().into_string().map(|name| Name { name, is_dir }));
        }
        Ok(names)
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        // Only Unix can open a directory, or needs to.
        if !cfg!(unix) {
            return Ok(());
        }
        let synced = fs::File::open(or_current(dir))?.sync_all();
        #[cfg(unix)]
        if let Err(error) = &synced
            && rustix::io::Errno::from_io_error(error) == Some(rustix::io::Errno::NOTSUP)
        {
            return Err(ErrorKind::Unsupported.into());
        }
        synced
    }

    fn tree_bytes(&self, dir: &Path) -> u64 {
        let entries = fs::read_dir(dir).into_iter().flatten().flatten();
        entries
            .filter_map(|entry| {
                let found = entry.metadata().ok()?;
                Some(if found.is_dir() { self.tree_bytes(&entry.path()) } else { found.len() })
            })
            .sum()
    }

    #[cfg(unix)]
    fn free_bytes(&self, dir: &Path) -> Option<u64> {
        // Some network file systems answer with zeros.
        let found = rustix::fs::statvfs(or_current(dir)).ok().filter(|it| it.f_blocks > 0)?;
        Some(found.f_bavail.saturating_mul(found.f_frsize))
    }

    #[cfg(not(unix))]
    fn free_bytes(&self, _: &Path) -> Option<u64> {
        None
    }

    fn serial(&self) -> u64 {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        SERIAL.fetch_add(1, Ordering::Relaxed)
    }

    fn random(&self) -> [u8; 32] {
        rand::random()
    }
}

fn or_current(dir: &Path) -> &Path {
    if dir.as_os_str().is_empty() { Path::new(".") } else { dir }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        let metadata = self.metadata()?;
        if metadata.is_dir() { Err(ErrorKind::IsADirectory.into()) } else { Ok(metadata.len()) }
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        self.set_len(len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    #[cfg(unix)]
    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    #[cfg(target_os = "linux")]
    fn punch(&self, range: std::ops::Range<u64>) -> io::Result<()> {
        use rustix::fs::{FallocateFlags, fallocate};
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(fallocate(self, flags, range.start, range.end - range.start)?)
    }

    #[cfg(unix)]
    fn make_private(&self) -> io::Result<()> {
        if self.metadata()?.permissions().mode() & 0o077 == 0 {
            return Ok(());
        }
        self.set_permissions(fs::Permissions::from_mode(0o600))
    }
}
