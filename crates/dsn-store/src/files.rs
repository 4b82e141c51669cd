//! File operations that leave something sound behind when they are interrupted.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use crate::Result;
use crate::error::At;

const DRAFT_EXTENSION: &str = "tmp";

/// A file that appears under its real name complete and durable, or not at all.
pub(crate) struct Draft {
    path: PathBuf,
}

impl Draft {
    /// Writes and syncs a temporary file named after `target`. Only its owner may read it.
    pub(crate) fn write(
        target: &Path,
        fill: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> Result<Self> {
        static SERIAL: AtomicU64 = AtomicU64::new(0);
        let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
        let draft = Self { path: target.with_extension(format!("{serial}.{DRAFT_EXTENSION}")) };
        let mut file = private().truncate(true).open(&draft.path).at(target)?;
        fill(&mut file).and_then(|()| file.sync_data()).at(target)?;
        Ok(draft)
    }

    /// Gives the file its name. The name is durable after [`sync_dir`].
    pub(crate) fn publish(mut self, target: &Path) -> Result<()> {
        fs::rename(&self.path, target).at(target)?;
        self.path = PathBuf::new();
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.path.as_os_str().is_empty() {
            // One that stays is swept up by `list` at the next start.
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true);
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

/// Replaces `path` atomically and durably.
pub(crate) fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    Draft::write(path, |file| file.write_all(bytes))?.publish(path)?;
    path.parent().map_or(Ok(()), sync_dir)
}

/// Writes `bytes` at `end`, the end of the good data. A write that fails is taken back.
pub(crate) fn append(path: &Path, end: u64, bytes: &[u8]) -> Result<()> {
    let mut file = private().open(path).at(path)?;
    let written = file.seek(SeekFrom::Start(end)).and_then(|_| file.write_all(bytes));
    if written.is_err() {
        // If this fails too, the next append overwrites the stump or the next start drops it.
        let _ = file.set_len(end);
    }
    written.at(path)
}

pub(crate) fn truncate(path: &Path, len: u64) -> Result<()> {
    private().open(path).and_then(|file| file.set_len(len)).at(path)
}

/// Makes the contents of a file durable, if it exists.
pub(crate) fn sync_file(path: &Path) -> Result<()> {
    let file = existing(OpenOptions::new().write(true).open(path)).at(path)?;
    file.map_or(Ok(()), |file| file.sync_data().at(path))
}

/// Makes the names in a directory durable, if it exists.
pub(crate) fn sync_dir(path: &Path) -> Result<()> {
    // Only Unix can open a directory, or needs to.
    let dir = if cfg!(unix) { existing(File::open(path)).at(path)? } else { None };
    dir.map_or(Ok(()), |dir| dir.sync_all().at(path))
}

/// Removes a file, if it exists.
pub(crate) fn remove(path: &Path) -> Result<()> {
    existing(fs::remove_file(path)).map(drop).at(path)
}

/// Turns "no such file" into `None`.
pub(crate) fn existing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Creates `dir` if need be, deletes the drafts that a crash left there, and names the rest.
pub(crate) fn list(dir: &Path) -> Result<Vec<String>> {
    fs::create_dir_all(dir).at(dir)?;
    let mut names = Vec::new();
    for entry in fs::read_dir(dir).at(dir)? {
        let Ok(name) = entry.at(dir)?.file_name().into_string() else { continue };
        if Path::new(&name).extension().is_some_and(|extension| extension == DRAFT_EXTENSION) {
            remove(&dir.join(name))?;
        } else {
            names.push(name);
        }
    }
    Ok(names)
}

/// The length of all files under `dir`. Files that vanish meanwhile count as empty.
pub(crate) fn tree_bytes(dir: &Path) -> u64 {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| {
            let metadata = entry.metadata().ok()?;
            Some(if metadata.is_dir() { tree_bytes(&entry.path()) } else { metadata.len() })
        })
        .sum()
}
