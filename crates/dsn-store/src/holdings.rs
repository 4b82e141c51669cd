//! All blocks, shares and pieces: the lock that orders their changes, reading, and flushing.
//!
//! A flush makes everything before it durable. After a kill or a power cut:
//!
//! - All that was flushed is there. Of later records, the complete ones are kept and a torn one is
//!   dropped.
//! - A share that was being replaced is there in its old form or its new one, or with the sectors
//!   of both.
//! - A block that was being cut down is there whole, or as its share, or both.
//! - A record whose removal was not flushed may be back.
//!
//! After a failed `fsync`, what that file gained since the last flush is cut off and counts as
//! damage, since a second sync would succeed without the lost pages. Unflushed removals and
//! replacements at those heights are undone. So once a flush succeeds, all that the store holds is
//! durable. A file system that cannot sync a directory, and answers `EINVAL` or `ENOTSUP`, works.
//!
//! Writers take turns and wait for a flush. Readers do not, and the header log has a lock of its
//! own. Only the lock and sled's file stay open.

use std::io::ErrorKind;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::compaction::Compaction;
use crate::disk::Disk;
use crate::findings::Findings;
use crate::large::LargeBlocks;
use crate::record::{Key, Record, Salt};
use crate::records::{Located, Records, Writer};
use crate::segment_files::{Folder, Kind};
use crate::shelf::Shelf;
use crate::{Result, StoreError, compaction, directory};

/// A place where records lie.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Home {
    Shares,
    Extras,
    Pieces,
    Small,
    Large,
}

impl Home {
    /// The scrub's saved position depends on this order.
    pub(crate) const ALL: [Self; 5] =
        [Self::Shares, Self::Extras, Self::Pieces, Self::Small, Self::Large];
}

pub(crate) struct Holdings {
    disk: Arc<Disk>,
    salt: Salt,
    findings: Findings,
    writer: Mutex<Writer>,
    pub(crate) shares: Shelf,
    pub(crate) extras: Shelf,
    pub(crate) pieces: Shelf,
    pub(crate) small: Shelf,
    pub(crate) large: LargeBlocks,
}

impl Holdings {
    pub(crate) fn open(disk: &Arc<Disk>, salt: Salt, findings: &Findings) -> Result<Self> {
        let shelf = |name, kind| {
            let (dir, findings) = (disk.dir.join(name), findings.clone());
            Shelf::new(Folder { disk: disk.clone(), dir, kind, salt, findings })
        };
        let large = disk.dir.join(directory::LARGE);
        let holdings = Self {
            disk: disk.clone(),
            salt,
            findings: findings.clone(),
            writer: Mutex::default(),
            shares: shelf(directory::SHARES, Kind::Shares),
            extras: shelf(directory::EXTRAS, Kind::Shares),
            pieces: shelf(directory::PIECES, Kind::Pieces),
            small: shelf(directory::SMALL, Kind::Blocks),
            large: LargeBlocks::new(disk.clone(), large, salt, findings.clone()),
        };
        holdings.write(|writer| holdings.load(writer, true))?;
        Ok(holdings)
    }

    fn load(&self, writer: &Writer, first: bool) -> Result<()> {
        self.all().iter().try_for_each(|records| records.load(writer, first))?;
        self.all().iter().try_for_each(|records| records.recheck(writer))
    }

    pub(crate) fn all(&self) -> [&dyn Records; 5] {
        Home::ALL.map(|home| self.records(home))
    }

    pub(crate) fn records(&self, home: Home) -> &dyn Records {
        self.shelf(home).map_or(&self.large, |shelf| shelf)
    }

    /// `None` for large blocks, which have a file each.
    pub(crate) fn shelf(&self, home: Home) -> Option<&Shelf> {
        self.shelves().get(home as usize).copied()
    }

    fn shelves(&self) -> [&Shelf; 4] {
        [&self.shares, &self.extras, &self.pieces, &self.small]
    }

    /// The shelves of what is kept in place of whole blocks.
    pub(crate) fn parts(&self) -> [&Shelf; 3] {
        [&self.shares, &self.extras, &self.pieces]
    }

    /// Makes a change under the write lock.
    pub(crate) fn write<T>(&self, change: impl FnOnce(&Writer) -> Result<T>) -> Result<T> {
        let mut writer = self.writer.lock();
        let returns = self.disk.returns()?;
        if writer.returns != returns {
            // Only the files can say what became of unflushed writes.
            self.load(&writer, false)?;
            writer.returns = returns;
        }
        let result = change(&writer);
        // A record that has just been lost may have been the reason for a removal.
        let lost: Vec<_> = writer.lost.take().into_iter().collect();
        if !lost.is_empty() {
            self.shelves().iter().for_each(|shelf| shelf.reinstate(&writer, &lost));
        }
        result
    }

    /// Reads a record. If it fails its checksums or `decode`, it is forgotten. If it cannot be read
    /// at all, it is hidden.
    pub(crate) fn read<T>(
        &self,
        records: &dyn Records,
        key: Key,
        decode: impl Fn(Record) -> Option<T>,
    ) -> Result<Option<T>> {
        let returns = self.disk.returns()?;
        let Some(Located { place, path, file }) = records.locate(key) else { return Ok(None) };
        let opened = file.is_ok();
        let read = file.and_then(|mut it| self.disk.at(&path, place.read(self.salt, it.as_mut())));
        let error = match read.map(|record| record.and_then(&decode)) {
            Ok(Some(value)) => return Ok(Some(value)),
            Ok(None) => StoreError::Corrupt { file: path.clone() },
            Err(error @ StoreError::Away { .. }) => return Err(error),
            Err(error) => error,
        };
        self.disk.check()?;
        let stands = self.write(|writer| {
            // It may have been replaced or moved since, or been read from another drive.
            let is_there = |now: Located| now.place == place && now.path == path;
            if writer.returns != returns || !records.locate(key).is_some_and(is_there) {
                return Ok(false);
            }
            writer.lost.borrow_mut().insert(key.height);
            if error.is_corrupt() {
                let forgotten = records.forget_damaged(writer, place);
                self.findings.add(Some(key.height), &path);
                return forgotten.map(|()| true);
            }
            records.hide(
                writer,
                place,
                !opened || error.is(ErrorKind::IsADirectory),
                error.cause(),
            );
            Ok(true)
        })?;
        if stands { Err(error) } else { self.read(records, key, decode) }
    }

    /// Makes every record durable, and then makes removals final, since an addition often stands in
    /// for one. What needs no free space goes before what does.
    pub(crate) fn flush(&self, writer: &Writer) -> Result<()> {
        self.large.sync(writer)?;
        self.shelves().iter().try_for_each(|shelf| shelf.sync(writer))?;
        writer.confirm(&self.disk)?;
        let shelves = self.shelves().map(|shelf| &shelf.segments);
        shelves.into_iter().try_for_each(compaction::drop_empty)?;
        let store_bytes =
            self.large.disk_bytes() + shelves.iter().map(|it| it.live_bytes()).sum::<u64>();
        let compact = |shelf| Compaction { shelf, writer, store_bytes }.run();
        self.shelves().into_iter().try_for_each(compact)?;
        shelves.into_iter().try_for_each(compaction::write_indexes)
    }
}
