//! `headers.log`: headers in the order of their arrival, each followed by a checksum.

use std::fs::{self, File};
use std::io::{BufReader, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use bitcoin::block::Header;
use bitcoin::consensus::{deserialize, serialize};
use parking_lot::Mutex;

use crate::error::At;
use crate::findings::Findings;
use crate::record::Salt;
use crate::{Result, files};

const ENTRY_BYTES: usize = Header::SIZE + 4;

pub(crate) struct HeaderLog {
    path: PathBuf,
    salt: Salt,
    /// The length of the whole entries. It changes only under `unsynced`.
    end: AtomicU64,
    unsynced: Mutex<Unsynced>,
}

#[derive(Default)]
struct Unsynced {
    /// The file has changes that are not durable.
    any: bool,
    /// Where the entries start that this process appended and has not synced.
    appended_from: Option<u64>,
    /// A sync failed, and the file has yet to be cut back to `end`.
    failed: bool,
}

impl HeaderLog {
    pub(crate) fn open(path: PathBuf, salt: Salt) -> Result<Self> {
        let len = files::existing(fs::metadata(&path)).at(&path)?.map(|metadata| metadata.len());
        let end = len.map_or(0, |len| len - len % ENTRY_BYTES as u64);
        if len != Some(end) {
            files::truncate(&path, end)?;
        }
        // A process that was killed may have left entries that are not on the disk yet.
        Ok(Self {
            path,
            salt,
            end: end.into(),
            unsynced: Mutex::new(Unsynced { any: end > 0, ..Unsynced::default() }),
        })
    }

    pub(crate) fn append(&self, headers: &[Header]) -> Result<()> {
        let mut unsynced = self.unsynced.lock();
        for batch in headers.chunks(4096) {
            let mut bytes = Vec::with_capacity(batch.len() * ENTRY_BYTES);
            for header in batch.iter().map(serialize) {
                bytes.extend_from_slice(&header);
                bytes.extend_from_slice(&self.salt.checksum(&header).to_le_bytes());
            }
            files::append(&self.path, self.disk_bytes(), &bytes)?;
            unsynced.appended_from.get_or_insert(self.disk_bytes());
            self.end.fetch_add(bytes.len() as u64, Ordering::Relaxed);
            unsynced.any = true;
        }
        Ok(())
    }

    /// Visits every header. A single flipped bit is put right. At worse damage the log is cut off,
    /// since the headers after it have lost their ancestor.
    pub(crate) fn read(&self, findings: &Findings, mut visit: impl FnMut(Header)) -> Result<()> {
        let (path, mut unsynced) = (&self.path, self.unsynced.lock());
        let file = File::open(path).at(path)?;
        let len = file.metadata().at(path)?.len();
        let mut reader = BufReader::with_capacity(64 << 10, file);
        let (mut entry, mut offset) = ([0; ENTRY_BYTES], 0);
        while offset + ENTRY_BYTES as u64 <= self.disk_bytes().min(len) {
            reader.read_exact(&mut entry).at(path)?;
            if self.salt.checked(&entry).is_none() {
                let Some(corrected) = self.correct(entry) else { break };
                entry = corrected;
                findings.add(None, path);
                self.overwrite(offset, &entry)?;
                unsynced.any = true;
            }
            let Ok(header) = deserialize(&entry[..Header::SIZE]) else { break };
            visit(header);
            offset += ENTRY_BYTES as u64;
        }
        if offset < self.disk_bytes() {
            findings.add(None, path);
            files::truncate(path, offset)?;
            self.end.store(offset, Ordering::Relaxed);
            unsynced.appended_from = unsynced.appended_from.map(|from| from.min(offset));
            unsynced.any = true;
        }
        Ok(())
    }

    /// At this length CRC-32 has Hamming distance 5, so up to three flipped bits are never
    /// mistaken for another single one.
    fn correct(&self, entry: [u8; ENTRY_BYTES]) -> Option<[u8; ENTRY_BYTES]> {
        (0..ENTRY_BYTES * 8).find_map(|bit| {
            let mut candidate = entry;
            candidate[bit / 8] ^= 1 << (bit % 8);
            self.salt.checked(&candidate).is_some().then_some(candidate)
        })
    }

    fn overwrite(&self, offset: u64, entry: &[u8]) -> Result<()> {
        let mut file = File::options().write(true).open(&self.path).at(&self.path)?;
        file.seek(SeekFrom::Start(offset)).and_then(|_| file.write_all(entry)).at(&self.path)
    }

    /// A second sync would succeed without the pages that the first one lost, so after a failure
    /// the new entries are forgotten.
    pub(crate) fn sync(&self, findings: &Findings) -> Result<()> {
        let mut unsynced = self.unsynced.lock();
        if unsynced.failed {
            files::truncate(&self.path, self.disk_bytes())?;
        }
        if unsynced.any
            && let Err(error) = files::sync_file(&self.path)
        {
            if let Some(from) = unsynced.appended_from.take() {
                self.end.store(from, Ordering::Relaxed);
                unsynced.failed = files::truncate(&self.path, from).is_err();
                findings.add_rollback(&self.path);
            }
            return Err(error);
        }
        *unsynced = Unsynced::default();
        Ok(())
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.end.load(Ordering::Relaxed)
    }
}
