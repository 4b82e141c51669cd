//! Named files that are replaced whole, such as the UTXO pool. Each ends with a checksum.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::path::PathBuf;

use crate::error::At;
use crate::files::{self, Draft};
use crate::findings::Findings;
use crate::record::Salt;
use crate::{Result, StoreError};

const BUFFER_BYTES: usize = 64 << 10;
const EXTENSION: &str = ".dat";

pub(crate) struct Snapshots {
    dir: PathBuf,
    salt: Salt,
}

impl Snapshots {
    pub(crate) fn open(dir: PathBuf, salt: Salt) -> Result<Self> {
        files::list(&dir)?;
        Ok(Self { dir, salt })
    }

    pub(crate) fn write(
        &self,
        name: &str,
        fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let path = self.path(name)?;
        let draft = Draft::write(&path, |file| {
            let summed = Summed { inner: file, hasher: self.salt.hasher() };
            let mut out = BufWriter::with_capacity(BUFFER_BYTES, summed);
            fill(&mut out)?;
            let Summed { inner, hasher } = out.into_inner()?;
            inner.write_all(&hasher.finalize().to_le_bytes())
        })?;
        draft.publish(&path)?;
        files::sync_dir(&self.dir)
    }

    /// Checks the whole file before `parse` sees any of it. A damaged one is deleted.
    pub(crate) fn read<T>(
        &self,
        name: &str,
        findings: &Findings,
        parse: impl FnOnce(&mut dyn Read) -> io::Result<T>,
    ) -> Result<Option<T>> {
        let path = self.path(name)?;
        let Some(file) = files::existing(File::open(&path)).at(&path)? else { return Ok(None) };
        let len = file.metadata().at(&path)?.len();
        let mut file = BufReader::with_capacity(BUFFER_BYTES, file);
        let Some(len) = self.check(&mut file, len).at(&path)? else {
            findings.add(None, &path);
            files::remove(&path)?;
            return Err(StoreError::Corrupt { file: path });
        };
        file.rewind().and_then(|()| parse(&mut file.take(len))).map(Some).at(&path)
    }

    /// The length of the contents, if they are intact.
    fn check(&self, file: &mut impl Read, len: u64) -> io::Result<Option<u64>> {
        let Some(len) = len.checked_sub(4) else { return Ok(None) };
        let mut summed = Summed { inner: io::sink(), hasher: self.salt.hasher() };
        io::copy(&mut file.take(len), &mut summed)?;
        let mut checksum = [0; 4];
        file.read_exact(&mut checksum)?;
        Ok((summed.hasher.finalize().to_le_bytes() == checksum).then_some(len))
    }

    pub(crate) fn verify(&self, findings: &Findings) -> Result<()> {
        for entry in fs::read_dir(&self.dir).at(&self.dir)? {
            let name = entry.at(&self.dir)?.file_name();
            let Some(name) = name.to_str().and_then(|name| name.strip_suffix(EXTENSION)) else {
                continue;
            };
            match self.read(name, findings, |_| Ok(())) {
                Ok(_) | Err(StoreError::Corrupt { .. } | StoreError::Invalid(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        files::tree_bytes(&self.dir)
    }

    fn path(&self, name: &str) -> Result<PathBuf> {
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
        if name.is_empty() || !name.bytes().all(plain) {
            return Err(StoreError::Invalid("a snapshot whose name is not a plain file name"));
        }
        Ok(self.dir.join(format!("{name}{EXTENSION}")))
    }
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
