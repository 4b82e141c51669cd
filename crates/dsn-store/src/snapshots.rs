//! Named files that are replaced whole, such as the UTXO pool. Each ends with a checksum.

use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::disk::Disk;
use crate::error::split;
use crate::files::Mode;
use crate::findings::Findings;
use crate::findings::Step;
use crate::record::Salt;
use crate::{Result, StoreError, directory};

const BUFFER_BYTES: usize = 64 << 10;
const PEEK_BYTES: u64 = 16 << 20;
const EXTENSION: &str = ".dat";

pub(crate) struct Snapshots {
    disk: Arc<Disk>,
    dir: PathBuf,
    salt: Salt,
    findings: Findings,
    /// As measured after the last change.
    bytes: AtomicU64,
}

impl Snapshots {
    pub(crate) fn open(disk: Arc<Disk>, salt: Salt, findings: Findings) -> Result<Self> {
        let dir = disk.dir.join(directory::SNAPSHOTS);
        disk.sweep(&dir)?;
        Ok(Self { bytes: disk.drive.tree_bytes(&dir).into(), disk, dir, salt, findings })
    }

    pub(crate) fn write(
        &self,
        name: &str,
        fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let path = self.path(name)?;
        let draft = self.disk.draft(&path, |file| {
            let summed = Summed { inner: file, hasher: self.salt.hasher() };
            let mut out = BufWriter::with_capacity(BUFFER_BYTES, summed);
            fill(&mut out)?;
            let Summed { inner, hasher } =
                out.into_inner().map_err(io::IntoInnerError::into_error)?;
            inner.write_all(&hasher.finalize().to_le_bytes())
        })?;
        self.disk.publish(draft, &path)?;
        self.findings.readable(&path);
        self.measure();
        self.disk.sync_dir(&self.dir)
    }

    /// Checks the whole file before `parse` sees any of it. A damaged one is deleted. An
    /// unreadable one stays, and is an error each time, so that nobody takes it for absent.
    pub(crate) fn read<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&mut dyn Read) -> io::Result<T>,
    ) -> Result<Option<T>> {
        let path = self.path(name)?;
        let (disk, findings) = (&self.disk, &self.findings);
        let Some((file, len)) = findings.watch(disk.measure(&path))? else { return Ok(None) };
        let mut file = BufReader::with_capacity(BUFFER_BYTES, file);
        let checked = findings.watch(disk.at(&path, check(self.salt, &mut file, len)))?;
        findings.readable(&path);
        let Some(len) = checked else {
            disk.check()?;
            findings.add(None, &path);
            disk.remove(&path)?;
            self.measure();
            return Err(StoreError::Corrupt { file: path });
        };
        disk.at(&path, file.rewind().and_then(|()| parse(&mut file.take(len))).map(Some))
    }

    /// Checks the next snapshot, in the order of the checksums of their names.
    pub(crate) fn scrub(&self, from: u64, on_damage: impl Fn()) -> Result<Step> {
        let files = split(self.disk.list(&self.dir))?.unwrap_or_default();
        let names = files.iter().filter_map(|it| it.name.strip_suffix(EXTENSION));
        // macOS shadows each file with one that starts `._`.
        let names = names.filter(|name| !name.starts_with("._"));
        let places: Vec<_> =
            names.map(|it| (u64::from(crc32fast::hash(it.as_bytes())), it)).collect();
        let Some(place) = places.iter().map(|it| it.0).filter(|it| *it >= from).min() else {
            return Ok((0, None));
        };
        let mut bytes = 0;
        for (_, name) in places.iter().filter(|it| it.0 == place) {
            let Ok(path) = self.path(name) else { continue };
            bytes += split(self.disk.measure(&path))?.ok().flatten().map_or(0, |(_, len)| len);
            match self.read(name, |_| Ok(())) {
                Err(StoreError::Corrupt { .. }) => on_damage(),
                other => drop(split(other)?),
            }
        }
        Ok((bytes, Some(place + 1)))
    }

    fn measure(&self) {
        self.bytes.store(self.disk.drive.tree_bytes(&self.dir), Ordering::Relaxed);
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.bytes.load(Ordering::Relaxed)
    }

    fn path(&self, name: &str) -> Result<PathBuf> {
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if name.is_empty() || !name.bytes().all(plain) {
            return Err(StoreError::Invalid("a snapshot whose name is not a plain file name"));
        }
        Ok(self.dir.join(format!("{name}{EXTENSION}")))
    }
}

/// The contents of a small snapshot, for a process that does not hold the directory's lock. So a
/// damaged one is only reported.
pub(crate) fn peek(disk: &Disk, salt: Salt, name: &str) -> Result<Option<Vec<u8>>> {
    let path = disk.dir.join(directory::SNAPSHOTS).join(format!("{name}{EXTENSION}"));
    let Some(file) = disk.open(&path, Mode::Read)? else { return Ok(None) };
    let mut bytes = Vec::new();
    disk.at(&path, file.take(PEEK_BYTES).read_to_end(&mut bytes))?;
    let checked = disk.at(&path, check(salt, &mut bytes.as_slice(), bytes.len() as u64))?;
    bytes.truncate(checked.ok_or(StoreError::Corrupt { file: path })? as usize);
    Ok(Some(bytes))
}

/// The length of the contents, if they are intact.
fn check(salt: Salt, file: &mut impl Read, len: u64) -> io::Result<Option<u64>> {
    let Some(len) = len.checked_sub(4) else { return Ok(None) };
    let mut summed = Summed { inner: io::sink(), hasher: salt.hasher() };
    io::copy(&mut file.take(len), &mut summed)?;
    let mut checksum = [0; 4];
    file.read_exact(&mut checksum)?;
    Ok((summed.hasher.finalize().to_le_bytes() == checksum).then_some(len))
}

/// Keeps the checksum of what is written through it.
struct Summed<W> {
    inner: W,
    hasher: crc32fast::Hasher,
}

impl<W: Write> Write for Summed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.inner.write(bytes)?;
        self.hasher.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}
