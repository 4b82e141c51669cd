//! `headers.log`: headers in the order of their arrival, each followed by a checksum.
//!
//! Each entry is the 80 bytes of a header and a `u32` checksum. Parents come before their children.

use std::io::{BufReader, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use bitcoin::block::Header;
use bitcoin::consensus::{deserialize, serialize};
use parking_lot::{Mutex, MutexGuard};

use crate::disk::Disk;
use crate::error::split;
use crate::files::{File, Mode};
use crate::findings::Findings;
use crate::findings::Step;
use crate::record::Salt;
use crate::{Result, StoreError, directory};

const ENTRY_BYTES: usize = Header::SIZE + 4;
/// How much of the log's end is written again after a start. A node flushes far more often.
const INHERITED_BYTES: u64 = 4096 * ENTRY_BYTES as u64;

pub(crate) struct HeaderLog {
    disk: Arc<Disk>,
    path: PathBuf,
    salt: Salt,
    findings: Findings,
    /// The length of the whole entries. It changes only under `unsynced`.
    end: AtomicU64,
    /// Entries have been lost since anybody asked.
    cut: AtomicBool,
    unsynced: Mutex<Unsynced>,
}

#[derive(Default)]
struct Unsynced {
    /// The file has changes that are not durable.
    any: bool,
    /// Where the entries start that this process appended and has not synced.
    appended_from: Option<u64>,
    /// Where the entries start that must be written again before a sync can vouch for them. After a
    /// failed sync, even an earlier process's, the kernel shows pages that it will never write.
    doubted_from: Option<u64>,
    /// The file has yet to be cut back to `end`, or to be made again.
    overlong: bool,
    /// Its name may not be durable.
    name: bool,
    /// How often the drive had come back when the file was last compared with `end`.
    returns: u64,
}

impl HeaderLog {
    pub(crate) fn open(disk: Arc<Disk>, salt: Salt, findings: Findings) -> Result<Self> {
        let path = disk.dir.join(directory::HEADERS);
        let len = disk.measure(&path)?.map(|(_, len)| len);
        let end = len.map_or(0, |len| len - len % ENTRY_BYTES as u64);
        if len != Some(end) {
            disk.truncate(&path, end)?;
        }
        // A process that was killed may have left entries that are not on the disk yet.
        let doubted_from = (end > 0).then(|| end.saturating_sub(INHERITED_BYTES));
        let unsynced = Mutex::new(Unsynced { any: end > 0, doubted_from, ..Unsynced::default() });
        Ok(Self { disk, path, salt, findings, end: end.into(), cut: false.into(), unsynced })
    }

    /// Takes the log's lock. If the drive has been away, it first sees which entries are left.
    fn lock(&self) -> Result<MutexGuard<'_, Unsynced>> {
        let mut unsynced = self.unsynced.lock();
        let returns = self.disk.returns()?;
        if unsynced.returns != returns {
            let end = self.disk_bytes();
            let from = unsynced.appended_from.unwrap_or(end.saturating_sub(ENTRY_BYTES as u64));
            self.scan(&mut unsynced, from..end, drop)?;
            (unsynced.returns, unsynced.overlong) = (returns, true);
        }
        Ok(unsynced)
    }

    /// Finds out now what an absence of the drive has cost.
    pub(crate) fn catch_up(&self) -> Result<()> {
        self.lock().map(drop)
    }

    /// Opens the file for writing, with nothing after its last good entry.
    fn writable(&self, unsynced: &mut Unsynced) -> Result<Box<dyn File>> {
        let file = match self.findings.watch(self.disk.open(&self.path, Mode::Write))? {
            Some(file) => file,
            None => {
                self.cut_to(unsynced, 0);
                unsynced.name = true;
                self.disk.create(&self.path)?
            }
        };
        if unsynced.overlong {
            self.disk.at(&self.path, file.truncate(self.disk_bytes()))?;
            (unsynced.overlong, unsynced.any) = (false, true);
        }
        Ok(file)
    }

    /// Forgets the entries from `offset` on.
    fn cut_to(&self, unsynced: &mut Unsynced, offset: u64) {
        if offset < self.disk_bytes() {
            self.end.store(offset, Ordering::Relaxed);
            unsynced.appended_from = unsynced.appended_from.filter(|from| *from < offset);
            unsynced.overlong = true;
            self.cut.store(true, Ordering::Release);
            self.findings.add(None, &self.path);
        }
    }

    pub(crate) fn take_cut(&self) -> bool {
        self.cut.swap(false, Ordering::AcqRel)
    }

    pub(crate) fn append(&self, headers: &[Header]) -> Result<()> {
        let mut unsynced = self.lock()?;
        for batch in headers.chunks(4096) {
            let mut bytes = Vec::with_capacity(batch.len() * ENTRY_BYTES);
            for header in batch.iter().map(serialize) {
                bytes.extend_from_slice(&header);
                bytes.extend_from_slice(&self.salt.checksum(&header).to_le_bytes());
            }
            let mut file = self.writable(&mut unsynced)?;
            self.disk.append(&self.path, &mut *file, self.disk_bytes(), &bytes)?;
            unsynced.appended_from.get_or_insert(self.disk_bytes());
            self.end.fetch_add(bytes.len() as u64, Ordering::Relaxed);
            unsynced.any = true;
        }
        Ok(())
    }

    /// Visits every header.
    pub(crate) fn read(&self, visit: impl FnMut(Header)) -> Result<()> {
        let mut unsynced = self.lock()?;
        self.scan(&mut unsynced, 0..self.disk_bytes(), visit)
    }

    /// Checks about `most` bytes from the offset `from`.
    pub(crate) fn scrub(&self, from: u64, most: u64) -> Result<Step> {
        let Ok(mut unsynced) = split(self.lock())? else { return Ok((0, None)) };
        let entry = ENTRY_BYTES as u64;
        let start = (from - from % entry).min(self.disk_bytes());
        let end = (start + most.max(1).next_multiple_of(entry)).min(self.disk_bytes());
        split(self.scan(&mut unsynced, start..end, drop)).map(drop)?;
        Ok((end - start, (end < self.disk_bytes()).then_some(end)))
    }

    /// Visits the headers in a range of offsets. A single flipped bit is put right. At worse damage
    /// the log is cut off, since the headers after it have lost their ancestor.
    fn scan(
        &self,
        unsynced: &mut Unsynced,
        range: Range<u64>,
        mut visit: impl FnMut(Header),
    ) -> Result<()> {
        let (disk, path, mut offset) = (&self.disk, &self.path, range.start);
        let found = self.findings.watch(disk.measure(path))?;
        let len = found.as_ref().map_or(0, |(_, len)| len - len % ENTRY_BYTES as u64);
        if let Some((file, _)) = found {
            let (mut reader, mut entry) =
                (BufReader::with_capacity(64 << 10, file), [0; ENTRY_BYTES]);
            disk.at(path, reader.seek(SeekFrom::Start(offset)))?;
            while offset < range.end.min(len) {
                self.findings.watch(disk.at(path, reader.read_exact(&mut entry)))?;
                if self.salt.checked(&entry).is_none() {
                    let Some(corrected) = self.correct(entry) else { break };
                    entry = corrected;
                    self.findings.add(None, path);
                    // If it cannot be written, it is corrected again at the next read.
                    unsynced.any |= self.overwrite(offset, &entry).is_ok();
                }
                let Ok(header) = deserialize(&entry[..Header::SIZE]) else { break };
                visit(header);
                offset += ENTRY_BYTES as u64;
            }
        }
        if offset < range.end {
            disk.check()?;
            self.cut_to(unsynced, offset.min(len));
            // If this fails, it is tried again before the next write.
            drop(self.writable(unsynced));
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
        let written = self.disk.drive.open(&self.path, Mode::Write).and_then(|mut file| {
            file.seek(SeekFrom::Start(offset)).and_then(|_| file.write_all(entry))
        });
        self.disk.at(&self.path, written)
    }

    /// Writes the bytes at `range` over themselves, which a crash cannot make worse.
    fn write_again(&self, range: Range<u64>) -> Result<()> {
        let mut file = self.disk.at(&self.path, self.disk.drive.open(&self.path, Mode::Read))?;
        self.disk.at(&self.path, file.seek(SeekFrom::Start(range.start)))?;
        for offset in range.clone().step_by(INHERITED_BYTES as usize) {
            let mut bytes = vec![0; (range.end - offset).min(INHERITED_BYTES) as usize];
            self.disk.at(&self.path, file.read_exact(&mut bytes))?;
            self.overwrite(offset, &bytes)?;
        }
        Ok(())
    }

    /// A second sync would succeed without the pages that the first one lost, so after a failure
    /// the new entries are forgotten.
    pub(crate) fn sync(&self) -> Result<()> {
        let mut unsynced = self.lock()?;
        if unsynced.any || unsynced.overlong {
            let file = self.writable(&mut unsynced)?;
            if let Some(from) = unsynced.doubted_from {
                match self.write_again(from..unsynced.appended_from.unwrap_or(self.disk_bytes())) {
                    // A copy-on-write file system needs room even for this.
                    Err(error) if error.is_disk_full() => {}
                    other => other?,
                }
            }
            if let Err(error) = self.disk.at(&self.path, file.sync()) {
                // Nothing says how much of what an earlier process left has been lost with this.
                unsynced.doubted_from = unsynced.doubted_from.map(|_| 0);
                if let Some(from) = unsynced.appended_from
                    && !matches!(error, StoreError::Away { .. })
                {
                    self.cut_to(&mut unsynced, from);
                    drop(self.writable(&mut unsynced));
                }
                return Err(error);
            }
            (unsynced.any, unsynced.appended_from, unsynced.doubted_from) = (false, None, None);
        }
        if unsynced.name {
            self.disk.sync_dir(&self.disk.dir)?;
            unsynced.name = false;
        }
        Ok(())
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.end.load(Ordering::Relaxed)
    }
}
