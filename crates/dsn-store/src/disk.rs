//! A store's view of its drive: file operations that tell a missing file from a missing drive.
//!
//! The drive is present while `store.lock` is the very file that was locked. That is looked up
//! after every error and before anything is created at the top of the directory. Other writes need
//! no check: they go to folders that a bare mount point lacks, and fail there.
//!
//! While the drive is away, every use of it fails with an error that says so, and nothing is
//! dropped. When a `store.meta` with the same salt is back, the store takes the lock again and
//! reads its indexes afresh, as after a crash.

use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use crate::draft::Draft;
use crate::files::{self, Drive, File, Lock, Mode, Name, Stamp};
use crate::meta::Meta;
use crate::record::Salt;
use crate::{Result, StoreError};

const LOCK: &str = "store.lock";

pub(crate) struct Disk {
    pub(crate) drive: Arc<dyn Drive>,
    pub(crate) dir: PathBuf,
    claim: Mutex<Claim>,
    away: AtomicBool,
    returns: AtomicU64,
}

#[derive(Default)]
struct Claim {
    /// Tells this store from any other. Until it is known, the drive counts as present.
    salt: Option<Salt>,
    lock: Option<(Stamp, Lock)>,
}

impl Disk {
    pub(crate) fn new(drive: Arc<dyn Drive>, dir: &Path) -> Arc<Self> {
        let (away, returns) = (false.into(), 0.into());
        Arc::new(Self { drive, dir: dir.to_owned(), claim: Mutex::default(), away, returns })
    }

    /// Takes exclusive use of the directory, until this is dropped.
    pub(crate) fn lock(&self) -> Result<()> {
        self.claim.lock().lock = Some(self.take_lock()?);
        Ok(())
    }

    fn take_lock(&self) -> Result<(Stamp, Lock)> {
        let path = self.dir.join(LOCK);
        let locked = self.drive.lock(&path).and_then(|lock| Ok((self.drive.stamp(&path)?, lock)));
        locked.map_err(|cause| match cause.kind() {
            ErrorKind::WouldBlock => StoreError::Locked { dir: self.dir.clone() },
            _ => StoreError::io(&path, cause),
        })
    }

    /// Starts to watch for the absence of the store that has this salt.
    pub(crate) fn watch(&self, salt: Salt) {
        self.claim.lock().salt = Some(salt);
    }

    /// Looks whether the drive is there, which costs one `stat` if it is.
    pub(crate) fn check(&self) -> Result<()> {
        let mut claim = self.claim.lock();
        let Some(salt) = claim.salt else { return Ok(()) };
        let stamp = self.drive.stamp(&self.dir.join(LOCK)).ok();
        let same = stamp.is_some() && stamp == claim.lock.as_ref().map(|(stamp, _)| *stamp);
        let is_ours = || matches!(Meta::read(&*self.drive, &self.dir), Ok(Some((it, _))) if it.salt.0 == salt.0);
        let mut present = same;
        if !same && is_ours() {
            // It has been mounted afresh, and the old lock went with the old mount.
            claim.lock = None;
            claim.lock = self.take_lock().ok();
            present = claim.lock.is_some();
        }
        let was_away = self.is_away();
        if present && (was_away || !same) {
            tracing::info!(dir = %self.dir.display(), "the drive is back");
            self.returns.fetch_add(1, Ordering::SeqCst);
        } else if !present && !was_away {
            tracing::debug!(dir = %self.dir.display(), "the drive is away");
        }
        self.away.store(!present, Ordering::SeqCst);
        if present { Ok(()) } else { Err(StoreError::Away { dir: self.dir.clone() }) }
    }

    /// Whether the drive was away at the last look.
    pub(crate) fn is_away(&self) -> bool {
        self.away.load(Ordering::SeqCst)
    }

    /// How often the drive has come back. Each time, unsynced writes may have been lost. It looks
    /// at the drive only if that was away.
    pub(crate) fn returns(&self) -> Result<u64> {
        if self.is_away() {
            self.check()?;
        }
        Ok(self.returns.load(Ordering::SeqCst))
    }

    /// Names the file in an error, unless the whole drive is at fault.
    pub(crate) fn at<T>(&self, path: &Path, result: io::Result<T>) -> Result<T> {
        result.map_err(|cause| self.check().err().unwrap_or_else(|| StoreError::io(path, cause)))
    }

    /// Gives `None` if the file is missing from a drive that is there.
    fn existing<T>(&self, path: &Path, work: impl Fn() -> io::Result<T>) -> Result<Option<T>> {
        // The drive may have come back between the first attempt and the look at it.
        for _ in 0..2 {
            match self.at(path, files::existing(work()))? {
                Some(found) => return Ok(Some(found)),
                None => self.check()?,
            }
        }
        Ok(None)
    }

    pub(crate) fn open(&self, path: &Path, mode: Mode) -> Result<Option<Box<dyn File>>> {
        self.existing(path, || self.drive.open(path, mode))
    }

    /// Opens a file for reading, and gives its length.
    pub(crate) fn measure(&self, path: &Path) -> Result<Option<(Box<dyn File>, u64)>> {
        let Some(file) = self.open(path, Mode::Read)? else { return Ok(None) };
        self.at(path, file.size()).map(|len| Some((file, len)))
    }

    /// Opens a file for writing, or creates it.
    pub(crate) fn create(&self, path: &Path) -> Result<Box<dyn File>> {
        self.guard(path)?;
        self.at(path, self.drive.open(path, Mode::Create { private: true }))
    }

    fn guard(&self, path: &Path) -> Result<()> {
        let at_top = files::parent(path).as_os_str().len() <= self.dir.as_os_str().len();
        if at_top { self.check() } else { Ok(()) }
    }

    /// The first `most` bytes of a file.
    pub(crate) fn read(&self, path: &Path, most: u64) -> Result<Option<Vec<u8>>> {
        let Some((file, len)) = self.measure(path)? else { return Ok(None) };
        let mut bytes = Vec::with_capacity(len.min(most).min(1 << 20) as usize);
        self.at(path, file.take(most).read_to_end(&mut bytes))?;
        Ok(Some(bytes))
    }

    /// Reads a file to its end, if it exists, to see whether that can be done.
    pub(crate) fn read_through(&self, path: &Path) -> Result<()> {
        let Some((mut file, _)) = self.measure(path)? else { return Ok(()) };
        self.at(path, io::copy(&mut file, &mut io::sink())).map(drop)
    }

    /// Writes `bytes` at `end`, the end of the good data. A write that fails is taken back.
    pub(crate) fn append(
        &self,
        path: &Path,
        file: &mut dyn File,
        end: u64,
        bytes: &[u8],
    ) -> Result<()> {
        let written = file.write_at(end, bytes);
        if written.is_err() {
            // If this fails too, the next append overwrites the stump or the next start drops it.
            let _ = file.truncate(end);
        }
        self.at(path, written)
    }

    pub(crate) fn truncate(&self, path: &Path, len: u64) -> Result<()> {
        self.at(path, self.create(path)?.truncate(len))
    }

    pub(crate) fn draft(
        &self,
        target: &Path,
        fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<Draft> {
        self.guard(target)?;
        self.at(target, Draft::write(&self.drive, target, true, fill))
    }

    /// Gives a draft its name. A directory of that name is moved out of the way.
    pub(crate) fn publish(&self, mut draft: Draft, target: &Path) -> Result<()> {
        match draft.publish(target) {
            Err(error) if error.kind() == ErrorKind::IsADirectory => self.move_away(target)?,
            other => return self.at(target, other),
        }
        self.at(target, draft.publish(target))
    }

    /// Replaces `path` atomically and durably.
    pub(crate) fn replace(&self, path: &Path, bytes: &[u8]) -> Result<()> {
        self.publish(self.draft(path, |out| out.write_all(bytes))?, path)?;
        self.sync_dir(files::parent(path))
    }

    /// Renames a file, if it exists.
    pub(crate) fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.existing(from, || self.drive.rename(from, to)).map(drop)
    }

    /// Frees a name that is taken by something that the store did not put there.
    pub(crate) fn move_away(&self, path: &Path) -> Result<()> {
        let mut names = (0..u16::MAX).map(|n| path.with_added_extension(format!("{n}.moved")));
        let free = names.find(|name| !self.exists(name));
        self.rename(path, &self.at(path, free.ok_or(ErrorKind::AlreadyExists.into()))?)
    }

    pub(crate) fn exists(&self, path: &Path) -> bool {
        self.drive.stamp(path).is_ok()
    }

    /// Removes a file, if it exists. A directory in its place is moved out of the way.
    pub(crate) fn remove(&self, path: &Path) -> Result<()> {
        match self.existing(path, || self.drive.remove(path)) {
            Err(error) if error.is(ErrorKind::IsADirectory) => self.move_away(path),
            other => other.map(drop),
        }
    }

    /// Makes the names in a directory durable, if it exists.
    pub(crate) fn sync_dir(&self, dir: &Path) -> Result<()> {
        self.existing(dir, || files::sync_dir(&*self.drive, dir)).map(drop)
    }

    /// Creates a directory, unless it exists.
    pub(crate) fn create_dir(&self, dir: &Path) -> Result<()> {
        self.guard(dir)?;
        match self.drive.create_dir(dir) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            other => self.at(dir, other),
        }
    }

    /// The names in `dir`, which is created if need be.
    pub(crate) fn list(&self, dir: &Path) -> Result<Vec<Name>> {
        match self.existing(dir, || self.drive.list(dir))? {
            Some(names) => Ok(names),
            None => self.create_dir(dir).map(|()| Vec::new()),
        }
    }

    /// Like [`list`](Self::list), and deletes the drafts that a crash left. Call it only while
    /// nothing is being drafted there.
    pub(crate) fn sweep(&self, dir: &Path) -> Result<Vec<Name>> {
        let names = self.list(dir)?;
        for draft in names.iter().filter(|it| Draft::is_name(&it.name)) {
            // One that stays only takes space.
            let _ = self.drive.remove(&dir.join(&draft.name));
        }
        Ok(names)
    }
}
