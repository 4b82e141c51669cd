//! The two files of a segment: records appended to a `.dat` file, and its index in an `.idx` file.
//!
//! The data file is the truth. The index file saves reading it at a start and remembers which
//! records were removed, so losing it brings removed records back and loses none.
//!
//! The files of the heights from 1024 N are `N.dat`, and then `N-K.dat` for K from 1.
//! `N.asideK.dat` is one that format 2 could not read. It counts as older than `N.dat`, and takes
//! no new records.

use std::io::{self, BufReader, ErrorKind, Read, Seek, SeekFrom, Write};
use std::ops::{Range, RangeInclusive};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use dsn_policy::SectorSet;

use crate::disk::Disk;
use crate::draft::Draft;
use crate::error::split;
use crate::files::{File, Mode};
use crate::findings::Findings;
use crate::index::{
    Index, MAX_ENCODED_BYTES, MAX_FILE_BYTES, group_name, group_of, heights_of, parse_group,
};
use crate::record::{ALIGNMENT, HEAD_BYTES, Head, Place, Salt, framed};
use crate::segment::Segment;
use crate::{Result, fields};

/// What the records of a segment hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Their bodies start with their set.
    Shares,
    /// So do these.
    Pieces,
    Blocks,
}

/// A shelf's directory, and all that is needed to use the files there.
pub(crate) struct Folder {
    pub(crate) disk: Arc<Disk>,
    pub(crate) dir: PathBuf,
    pub(crate) kind: Kind,
    pub(crate) salt: Salt,
    pub(crate) findings: Findings,
}

impl Folder {
    pub(crate) fn files(&self, id: SegmentId) -> SegmentFiles<'_> {
        let data = self.data(id);
        SegmentFiles { folder: self, index: data.with_extension("idx"), data, group: id.group }
    }

    /// The name of a data file alone, which every read and write needs.
    pub(crate) fn data(&self, id: SegmentId) -> PathBuf {
        let mut path = PathBuf::with_capacity(self.dir.as_os_str().len() + 24);
        path.push(&self.dir);
        path.push(id.stem());
        path.as_mut_os_string().push(".dat");
        path
    }
}

/// Names a segment. Those of a group are ordered by age: `N.asideK`, which only format 2 wrote, then
/// `N`, `N-1`, `N-2` and so on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SegmentId {
    pub(crate) group: u32,
    /// Below zero for a file that was set aside.
    number: i64,
}

impl SegmentId {
    /// The number of `N.aside0`.
    const ASIDE: i64 = -(1 << 32);

    pub(crate) fn first(group: u32) -> Self {
        Self { group, number: 0 }
    }

    pub(crate) fn next(self) -> Self {
        Self { number: self.number.saturating_add(1).max(0), ..self }
    }

    pub(crate) fn all_of(group: u32) -> RangeInclusive<Self> {
        Self { group, number: i64::MIN }..=Self { group, number: i64::MAX }
    }

    pub(crate) fn is_aside(self) -> bool {
        self.number < 0
    }

    /// The segment that a file belongs to.
    pub(crate) fn parse(name: &str) -> Option<Self> {
        let stem = name.strip_suffix(".dat").or(name.strip_suffix(".idx"))?;
        let (group, number) = match (stem.split_once(".aside"), stem.split_once('-')) {
            (Some((group, k)), _) => (group, Self::ASIDE + i64::from(k.parse::<u32>().ok()?)),
            // Half of the range is left for the segments that follow.
            (_, Some((group, k))) => (group, k.parse().ok().filter(|k| (1..1 << 62).contains(k))?),
            _ => (stem, 0),
        };
        Some(Self { group: parse_group(group)?, number }).filter(|id| id.stem() == stem)
    }

    fn stem(self) -> String {
        let group = group_name(self.group);
        match self.number {
            0 => group,
            number @ 1.. => format!("{group}-{number}"),
            number => format!("{group}.aside{}", number - Self::ASIDE),
        }
    }
}

/// The readable records of a segment, copied to a new data file.
pub(crate) struct Rewritten {
    pub(crate) draft: Draft,
    pub(crate) segment: Segment,
    /// The records that could not be read, and why.
    pub(crate) left: Vec<(Place, String)>,
}

/// The names of a segment's files, and the work on them that needs no lock.
pub(crate) struct SegmentFiles<'a> {
    folder: &'a Folder,
    pub(crate) data: PathBuf,
    pub(crate) index: PathBuf,
    group: u32,
}

impl SegmentFiles<'_> {
    /// Reads the index file, then whatever was appended after it was written. It changes no file.
    pub(crate) fn load(&self) -> Result<Segment> {
        let Folder { disk, salt, findings, .. } = self.folder;
        let data = split(disk.measure(&self.data))?;
        let len = data.as_ref().map_or(MAX_FILE_BYTES, |file| file.as_ref().map_or(0, |it| it.1));
        let mut segment = Segment::new(self.group);
        match split(self.read_index())? {
            Ok(None) => {}
            Ok(Some(bytes)) => match Index::decode(*salt, self.group, &bytes) {
                Some((index, end)) if end <= len => {
                    let index_bytes = bytes.len() as u64;
                    segment = Segment { index, end, index_bytes, changed: false, ..segment };
                }
                decoded => {
                    findings.add(None, if decoded.is_some() { &self.data } else { &self.index });
                    findings.changed(heights_of(self.group));
                    segment.misindexed = true;
                }
            },
            // The data file says it all, and gets a new index.
            Err(_) => segment.misindexed = true,
        }
        match data {
            Ok(_) if segment.end == len => {}
            Ok(_) => self.scan(&mut segment)?,
            Err(cause) => {
                segment.hide_from(0);
                segment.unscanned = disk.drive.size(&self.data) != Some(segment.end);
                segment.cause = Some(cause);
            }
        }
        Ok(segment)
    }

    pub(crate) fn read_index(&self) -> Result<Option<Vec<u8>>> {
        self.folder.disk.read(&self.index, MAX_ENCODED_BYTES)
    }

    /// Writes the index file, and gives its length. Its name is not yet durable.
    pub(crate) fn write_index(&self, bytes: &[u8]) -> Result<u64> {
        let disk = &self.folder.disk;
        disk.publish(disk.draft(&self.index, |out| out.write_all(bytes))?, &self.index)?;
        Ok(bytes.len() as u64)
    }

    /// Indexes every good record from `segment.end` on, as far as the file can be read.
    pub(crate) fn scan(&self, segment: &mut Segment) -> Result<()> {
        let (disk, start) = (&self.folder.disk, segment.end);
        let scanned = disk.measure(&self.data).and_then(|found| {
            let Some((file, len)) = found else { return Ok(0) };
            disk.at(&self.data, self.scan_to(file, len.min(MAX_FILE_BYTES), segment)).map(|()| len)
        });
        match split(scanned)? {
            // What follows the last record is a torn tail.
            Ok(len) => (segment.unscanned, segment.overlong) = (false, segment.end < len),
            Err(cause) => (segment.unscanned, segment.cause) = (true, Some(cause)),
        }
        if segment.end > start {
            segment.inherited_from.get_or_insert(start);
            (segment.unsynced, segment.changed) = (true, true);
        }
        Ok(())
    }

    fn scan_to(&self, file: Box<dyn File>, len: u64, segment: &mut Segment) -> io::Result<()> {
        let Folder { salt, findings, kind, .. } = self.folder;
        let mut file = BufReader::with_capacity(64 << 10, file);
        let mut offset = file.seek(SeekFrom::Start(segment.end))?;
        let (mut head, mut body) = ([0; HEAD_BYTES], Vec::new());
        while offset + HEAD_BYTES as u64 <= len {
            file.read_exact(&mut head)?;
            let head = Head::decode(*salt, &head);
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
                findings.changed(heights_of(self.group));
            }
            body.resize(framed(head.len) as usize - HEAD_BYTES, 0);
            file.read_exact(&mut body)?;
            let sectors = match kind {
                Kind::Shares | Kind::Pieces => fields::get_sectors(&mut &body[..]),
                Kind::Blocks => Some(SectorSet::EMPTY),
            };
            match sectors.filter(|_| salt.checksum(&body) == head.checksum) {
                Some(sectors) => {
                    let place = Place { key: salt.key(head.id), offset, len: head.len };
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

    /// Makes the data file durable. The `inherited` bytes are written again first: if an earlier
    /// process failed to sync them, the kernel shows them but will never write them.
    pub(crate) fn sync(&self, inherited: Range<u64>) -> Result<()> {
        let disk = &self.folder.disk;
        let file = disk.open(&self.data, Mode::Write)?.ok_or(ErrorKind::NotFound.into());
        let synced = file.and_then(|mut file| {
            let mut bytes = Vec::new();
            for start in inherited.clone().step_by(1 << 20) {
                bytes.resize((inherited.end - start).min(1 << 20) as usize, 0);
                file.seek(SeekFrom::Start(start))?;
                file.read_exact(&mut bytes)?;
                file.seek(SeekFrom::Start(start))?;
                match file.write_all(&bytes) {
                    // A copy-on-write file system needs room even for this.
                    Err(error) if error.kind() == ErrorKind::StorageFull => break,
                    other => other?,
                }
            }
            file.sync()
        });
        disk.at(&self.data, synced)
    }

    /// Copies the intact records among `records` to a new data file, and indexes that.
    pub(crate) fn rewrite(&self, records: &[(Place, SectorSet)]) -> Result<Rewritten> {
        let Folder { disk, salt, findings, .. } = self.folder;
        let mut source = split(disk.open(&self.data, Mode::Read))?;
        let (mut segment, mut left, mut damaged) = (Segment::new(self.group), vec![], vec![]);
        let draft = disk.draft(&self.data, |out| {
            for &(place, sectors) in records {
                let read = source.as_mut().map_err(|cause| cause.clone()).and_then(|file| {
                    place.read(*salt, file.as_mut()).map_err(|cause| cause.to_string())
                });
                match read {
                    Ok(Some(record)) => {
                        out.write_all(&record.bytes)?;
                        segment.index.insert(Place { offset: segment.end, ..place }, sectors);
                        segment.end += framed(place.len);
                    }
                    Ok(None) => damaged.push(place.key.height),
                    Err(cause) => left.push((place, cause)),
                }
            }
            Ok(())
        })?;
        disk.check()?;
        damaged.into_iter().for_each(|height| findings.add(Some(height), &self.data));
        Ok(Rewritten { draft, segment, left })
    }

    /// Gives back the space between the records of `index`, if the file system can. Unlike a copy,
    /// this needs no room.
    pub(crate) fn punch(&self, index: &Index, end: u64) -> io::Result<()> {
        let file = self.folder.disk.drive.open(&self.data, Mode::Write)?;
        let mut live: Vec<_> = index.iter().map(|(it, _)| (it.offset, framed(it.len))).collect();
        live.sort_unstable();
        let mut dead_from = 0;
        for (offset, len) in live.into_iter().chain([(end, 0)]) {
            if dead_from < offset {
                file.punch(dead_from..offset)?;
            }
            dead_from = offset + len;
        }
        Ok(())
    }
}

/// Says once why a segment's file cannot be read.
pub(crate) fn note_cause(segment: &mut Segment, file: &Path, cause: String) {
    if segment.cause.is_none() {
        crate::findings::warn_unreadable(file, &cause);
    }
    segment.cause = Some(cause);
}
