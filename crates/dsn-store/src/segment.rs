//! The two files of one group of heights: records appended to `N.dat`, and its index in `N.idx`.
//!
//! The data file is the truth. The index file saves reading it at a start and remembers which
//! records were removed, so losing it brings removed records back and loses none.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use dsn_policy::SectorSet;

use crate::error::At;
use crate::files::{self, Draft};
use crate::findings::Findings;
use crate::index::{Index, MAX_ENCODED_BYTES, MAX_FILE_BYTES, group_name, group_of};
use crate::record::{ALIGNMENT, HEAD_BYTES, Head, Place, Salt, framed};
use crate::{Result, fields};

/// What the records of a segment hold.
#[derive(Clone, Copy)]
pub(crate) enum Kind {
    /// Shares or parity pieces, whose bodies start with their set.
    Shares,
    Blocks,
}

/// What is known in memory about a segment.
pub(crate) struct Segment {
    pub(crate) index: Index,
    /// The length of the data file.
    pub(crate) end: u64,
    /// The length of the index file.
    pub(crate) index_bytes: u64,
    /// The data file has bytes that are not durable.
    pub(crate) unsynced: bool,
    /// Where the bytes start that this process appended and has not synced.
    pub(crate) appended_from: Option<u64>,
    /// The index file is behind.
    pub(crate) changed: bool,
    /// The data file has damaged bytes, among those that are no longer live.
    pub(crate) tainted: bool,
}

impl Segment {
    pub(crate) fn new(index: Index, end: u64) -> Self {
        Self {
            index,
            end,
            index_bytes: 0,
            unsynced: false,
            appended_from: None,
            changed: true,
            tainted: false,
        }
    }

    pub(crate) fn dead_bytes(&self) -> u64 {
        self.end.saturating_sub(self.index.live_bytes())
    }
}

/// The names of a segment's files, and the work on them that needs no lock.
pub(crate) struct SegmentFiles {
    pub(crate) data: PathBuf,
    pub(crate) index: PathBuf,
    group: u32,
    salt: Salt,
}

impl SegmentFiles {
    pub(crate) fn new(dir: &Path, group: u32, salt: Salt) -> Self {
        let name = group_name(group);
        let (data, index) = (dir.join(format!("{name}.dat")), dir.join(format!("{name}.idx")));
        Self { data, index, group, salt }
    }

    /// Reads the index file, then whatever was appended after it was written.
    pub(crate) fn load(&self, kind: Kind, findings: &Findings) -> Result<Segment> {
        let metadata = files::existing(fs::metadata(&self.data)).at(&self.data)?;
        let len = metadata.map_or(0, |metadata| metadata.len()).min(MAX_FILE_BYTES);
        let mut segment = Segment::new(Index::new(self.group), 0);
        if let Some(bytes) = self.read_index()? {
            match Index::decode(self.salt, self.group, &bytes) {
                Some((index, covered)) if covered <= len => {
                    let index_bytes = bytes.len() as u64;
                    segment =
                        Segment { index_bytes, changed: false, ..Segment::new(index, covered) };
                }
                decoded => {
                    findings.add(None, if decoded.is_some() { &self.data } else { &self.index });
                    // Left in place, it would look right again once the data file has grown.
                    files::remove(&self.index)?;
                }
            }
        }
        if segment.end < len {
            self.scan(kind, &mut segment, len, findings).at(&self.data)?;
            if segment.end < len {
                files::truncate(&self.data, segment.end)?;
            }
            (segment.unsynced, segment.changed) = (true, true);
        }
        Ok(segment)
    }

    pub(crate) fn read_index(&self) -> Result<Option<Vec<u8>>> {
        let Some(file) = files::existing(File::open(&self.index)).at(&self.index)? else {
            return Ok(None);
        };
        let mut bytes = Vec::with_capacity(32 << 10);
        file.take(MAX_ENCODED_BYTES).read_to_end(&mut bytes).at(&self.index)?;
        Ok(Some(bytes))
    }

    /// Indexes every good record from `segment.end` to `len`. What follows the last is a torn tail.
    fn scan(
        &self,
        kind: Kind,
        segment: &mut Segment,
        len: u64,
        findings: &Findings,
    ) -> io::Result<()> {
        let mut file = BufReader::with_capacity(64 << 10, File::open(&self.data)?);
        let mut offset = file.seek(SeekFrom::Start(segment.end))?;
        let (mut head, mut body) = ([0; HEAD_BYTES], Vec::new());
        while offset + HEAD_BYTES as u64 <= len {
            file.read_exact(&mut head)?;
            let head = Head::decode(self.salt, &head);
            let Some(head) = head.filter(|head| group_of(head.id.height) == self.group) else {
                file.seek_relative(ALIGNMENT as i64 - HEAD_BYTES as i64)?;
                offset += ALIGNMENT;
                continue;
            };
            let next = offset + framed(head.len);
            if next > len {
                break;
            }
            if offset > segment.end {
                segment.tainted = true;
                findings.add(None, &self.data);
            }
            body.resize(framed(head.len) as usize - HEAD_BYTES, 0);
            file.read_exact(&mut body)?;
            let sectors = match kind {
                Kind::Shares => fields::get_sectors(&mut &body[..]),
                Kind::Blocks => Some(SectorSet::EMPTY),
            };
            match sectors.filter(|_| self.salt.checksum(&body) == head.checksum) {
                Some(sectors) => {
                    let place = Place { key: self.salt.key(head.id), offset, len: head.len };
                    segment.index.insert(place, sectors);
                }
                None => {
                    segment.tainted = true;
                    findings.add(Some(head.id.height), &self.data);
                }
            }
            (offset, segment.end) = (next, next);
        }
        Ok(())
    }

    /// Copies the intact records of `index` to a new data file, and indexes that.
    pub(crate) fn rewrite(&self, index: &Index, findings: &Findings) -> Result<(Draft, Segment)> {
        let mut source = files::existing(File::open(&self.data)).at(&self.data)?;
        let mut segment = Segment::new(Index::new(self.group), 0);
        let draft = Draft::write(&self.data, |file| {
            let mut out = BufWriter::with_capacity(64 << 10, file);
            for (place, sectors) in index.iter() {
                let Some(record) = place.read(self.salt, source.as_mut())? else {
                    findings.add(Some(place.key.height), &self.data);
                    continue;
                };
                out.write_all(&record.bytes)?;
                segment.index.insert(Place { offset: segment.end, ..place }, sectors);
                segment.end += framed(place.len);
            }
            out.flush()
        })?;
        Ok((draft, segment))
    }
}
