//! One run: entries in order, in pages that each end with a checksum.
//!
//! A *run* is a sorted file, written once from front to back. Its pages have up to 341 entries and
//! a checksum, so a full one is 4,096 bytes. An entry is a 48-bit key, a `u32` height and a `u16`
//! place in the block. The key is the high bits of the txid, mixed as for a tag. Keys are spread
//! evenly, so a lookup guesses the page, and reads two or three in each run.

use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::{Buf, BufMut};

use crate::disk::Disk;
use crate::files::File;
use crate::record::Salt;
use crate::{Result, StoreError};

/// Among a billion transactions, one lookup in 300,000 meets a false hint.
pub(super) const KEY_BITS: u32 = 48;
const ENTRY_BYTES: u64 = 12;
const CHECKSUM_BYTES: u64 = 4;
pub(super) const PAGE_BYTES: u64 = 4096;
const PAGE_ENTRIES: u64 = (PAGE_BYTES - CHECKSUM_BYTES) / ENTRY_BYTES;
/// A merge moves this much at a time, so that a spinning disk seldom seeks.
const STRETCH_PAGES: u64 = 256;
const EXTENSION: &str = ".run";

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Entry {
    pub(super) key: u64,
    pub(super) height: u32,
    pub(super) index: u16,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Run {
    pub(super) id: u64,
    pub(super) entries: u64,
}

impl Run {
    pub(super) fn path(self, dir: &Path) -> PathBuf {
        dir.join(format!("{}{EXTENSION}", self.id))
    }

    /// The number of the run that a file of this name would hold.
    pub(super) fn id_of(name: &str) -> Option<u64> {
        name.strip_suffix(EXTENSION)?.parse().ok()
    }

    pub(super) fn pages(self) -> u64 {
        self.entries.div_ceil(PAGE_ENTRIES)
    }

    fn bytes(self) -> u64 {
        self.entries * ENTRY_BYTES + self.pages() * CHECKSUM_BYTES
    }
}

/// Writes entries that are in order, and returns how many there were.
pub(super) fn write(
    file: &mut dyn Write,
    salt: Salt,
    entries: impl Iterator<Item = Entry>,
) -> io::Result<u64> {
    let mut out = BufWriter::with_capacity((STRETCH_PAGES * PAGE_BYTES) as usize, file);
    let (mut entries, mut page, mut count) = (entries.peekable(), Vec::new(), 0);
    while entries.peek().is_some() {
        page.clear();
        for entry in entries.by_ref().take(PAGE_ENTRIES as usize) {
            page.put_uint_le(entry.key, KEY_BITS as usize / 8);
            page.put_u32_le(entry.height);
            page.put_u16_le(entry.index);
            count += 1;
        }
        page.put_u32_le(salt.checksum(&page));
        out.write_all(&page)?;
    }
    out.flush().map(|()| count)
}

/// An open run. Any method fails with [`StoreError::Corrupt`] if it meets damage.
pub(super) struct RunReader {
    path: PathBuf,
    disk: Arc<Disk>,
    file: Box<dyn File>,
    run: Run,
    salt: Salt,
}

impl RunReader {
    pub(super) fn open(disk: Arc<Disk>, path: PathBuf, run: Run, salt: Salt) -> Result<Self> {
        match disk.measure(&path)? {
            Some((file, len)) if len == run.bytes() => Ok(Self { path, disk, file, run, salt }),
            _ => Err(StoreError::Corrupt { file: path }),
        }
    }

    /// The entries with this key. Keys are spread evenly, so the key says about where they lie,
    /// and each page that is read makes the guess far better.
    pub(super) fn find(&mut self, key: u64) -> Result<Vec<Entry>> {
        // The first entry that is not below the key lies on a page from `low` to `high`.
        let (mut low, mut high) = (0, self.run.pages());
        let (mut low_key, mut high_key) = (0, 1 << KEY_BITS);
        let mut page = Vec::new();
        while low < high {
            let ahead = u128::from(key - low_key) * u128::from(high - low);
            let guess = low + (ahead / u128::from(high_key - low_key + 1)) as u64;
            let entries = self.read(guess, 1)?;
            let (first, last) = (entries[0].key, entries[entries.len() - 1].key);
            if last < key {
                (low, low_key) = (guess + 1, last);
            } else if first < key {
                (low, high, page) = (guess, guess, entries);
            } else {
                (high, high_key, page) = (guess, first, entries);
            }
        }
        let mut found = Vec::new();
        loop {
            found.extend(page.iter().filter(|entry| entry.key == key));
            high += 1;
            if page.last().is_none_or(|last| last.key > key) || high >= self.run.pages() {
                return Ok(found);
            }
            page = self.read(high, 1)?;
        }
    }

    /// Every entry, in order.
    pub(super) fn entries(mut self) -> impl Iterator<Item = Result<Entry>> {
        (0..self.run.pages()).step_by(STRETCH_PAGES as usize).flat_map(move |first| {
            let (entries, error) = match self.read(first, STRETCH_PAGES) {
                Ok(entries) => (entries, None),
                Err(error) => (Vec::new(), Some(error)),
            };
            entries.into_iter().map(Ok).chain(error.map(Err))
        })
    }

    /// The entries of `pages` pages from `first`, or up to the end.
    pub(super) fn read(&mut self, first: u64, pages: u64) -> Result<Vec<Entry>> {
        let start = first * PAGE_BYTES;
        let mut bytes = vec![0; (pages * PAGE_BYTES).min(self.run.bytes() - start) as usize];
        let file = &mut self.file;
        let read = file.seek(SeekFrom::Start(start)).and_then(|_| file.read_exact(&mut bytes));
        self.disk.at(&self.path, read)?;
        let mut entries = Vec::with_capacity(bytes.len() / ENTRY_BYTES as usize);
        for page in bytes.chunks(PAGE_BYTES as usize) {
            let damaged = || StoreError::Corrupt { file: self.path.clone() };
            let mut fields = self.salt.checked(page).ok_or_else(damaged)?;
            while fields.has_remaining() {
                let key = fields.get_uint_le(KEY_BITS as usize / 8);
                entries.push(Entry {
                    key,
                    height: fields.get_u32_le(),
                    index: fields.get_u16_le(),
                });
            }
        }
        Ok(entries)
    }
}
