//! The store's interface, and the order in which its parts reach the disk.

use std::fmt;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use bitcoin::block::Header;
use bytes::Bytes;
use dsn_chain::{BlockId, Network, Share};
use dsn_policy::{SectorSet, parity::PieceSet};
use parking_lot::Mutex;

use crate::directory::{self, Lock};
use crate::error::At;
use crate::findings::Findings;
use crate::headers::HeaderLog;
use crate::large::{LARGE_BYTES, LargeBlocks};
use crate::meta::{Meta, Origin};
use crate::pieces::{self, Coded};
use crate::record::{Key, Record};
use crate::records::{Records, Writer};
use crate::segment::Kind;
use crate::shelf::Shelf;
use crate::snapshots::Snapshots;
use crate::state::State;
use crate::tables::{Table, Tables};
use crate::txindex::{self, TxIndex};
use crate::{Result, StoreError, files, share};

/// What a store holds of one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Held {
    /// Whether it has the whole block.
    pub whole: bool,
    /// If it has a share, the sectors for which that is complete.
    pub share: Option<SectorSet>,
    /// The parity pieces that it has.
    #[doc(hidden)]
    pub pieces: Option<PieceSet>,
}

/// One of the two records in which a block's share can lie. They are in different files, so
/// writing or removing one never touches the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// What the node keeps for good.
    Main,
    /// What it keeps for a while, such as a repair.
    Extra,
}

/// The length of the records that a store holds, without dead space or indexes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Of whole blocks.
    pub block_bytes: u64,
    /// Of shares and parity pieces.
    pub share_bytes: u64,
}

/// An open data directory. Dropping it flushes it.
///
/// Any method that touches the disk can fail with [`StoreError::Io`], and any that writes with
/// [`StoreError::DiskFull`]. The store stays usable after either.
pub struct Store {
    pub(crate) dir: PathBuf,
    pub(crate) meta: Meta,
    identity: [u8; 32],
    pub(crate) findings: Findings,
    pub(crate) writer: Mutex<Writer>,
    headers: HeaderLog,
    shares: Shelf,
    extras: Shelf,
    pieces: Shelf,
    small: Shelf,
    large: LargeBlocks,
    pub(crate) snapshots: Snapshots,
    pub(crate) tables: Tables,
    pub(crate) state: State,
    tx_index: TxIndex,
    /// Last, so that it is released after everything else has been closed.
    _lock: Lock,
}

impl Store {
    /// Opens `dir`, or creates it. Without a `checkpoint`, an existing directory keeps its own.
    ///
    /// # Errors
    /// If the directory is in use, holds another network or checkpoint, has a newer format, or
    /// belongs to another program.
    pub fn open(dir: &Path, network: Network, checkpoint: Option<BlockId>) -> Result<Self> {
        let findings = Findings::default();
        let (lock, meta) = directory::claim(dir, Origin { network, checkpoint }, &findings)?;
        let salt = meta.salt;
        let snapshots = Snapshots::open(dir.join(directory::SNAPSHOTS), salt)?;
        let tables = txindex::open_tables(&dir.join(directory::TABLES), &findings)?;
        let store = Self {
            dir: dir.to_owned(),
            meta,
            identity: directory::identity(dir)?,
            writer: Mutex::new(Writer),
            headers: HeaderLog::open(dir.join(directory::HEADERS), salt)?,
            shares: Shelf::open(dir.join(directory::SHARES), Kind::Shares, salt, &findings)?,
            extras: Shelf::open(dir.join(directory::EXTRAS), Kind::Shares, salt, &findings)?,
            pieces: Shelf::open(dir.join(directory::PIECES), Kind::Shares, salt, &findings)?,
            small: Shelf::open(dir.join(directory::SMALL), Kind::Blocks, salt, &findings)?,
            large: LargeBlocks::open(dir.join(directory::LARGE), salt)?,
            state: State::open(&snapshots, &tables, &findings)?,
            tx_index: TxIndex::open(dir.join(directory::TXINDEX), salt, findings.clone())?,
            snapshots,
            tables,
            findings,
            _lock: lock,
        };
        files::sync_dir(dir)?;
        Ok(store)
    }

    /// What `dir` was made for, or `None` if it is not a store. Works while it is in use.
    pub fn peek(dir: &Path) -> Result<Option<Origin>> {
        Ok(Meta::read(dir)?.map(|(meta, _)| meta.origin))
    }

    /// What this directory was made for.
    pub fn origin(&self) -> Origin {
        self.meta.origin
    }

    /// The secret seed of the node's ed25519 key.
    pub fn identity(&self) -> [u8; 32] {
        self.identity
    }

    /// Adds headers to the log. Each must come after its parent.
    pub fn append_headers(&self, headers: &[Header]) -> Result<()> {
        self.headers.append(headers)
    }

    /// Visits the logged headers in order. `visit` must not append headers or flush.
    pub fn read_headers(&self, visit: impl FnMut(Header)) -> Result<()> {
        self.headers.read(&self.findings, visit)
    }

    /// Keeps a whole block.
    pub fn put_block(&self, id: BlockId, block: &[u8]) -> Result<()> {
        let record = Record::new(self.meta.salt, id, block.len(), |b| b.extend_from_slice(block))?;
        if block.len() < LARGE_BYTES {
            let writer = self.writer.lock();
            self.small.put(&writer, &record, SectorSet::EMPTY)?;
            self.large.remove(&writer, self.key(id), false)
        } else {
            let draft = self.large.prepare(&record)?;
            let writer = self.writer.lock();
            self.large.put(&writer, &record, draft)?;
            self.small.remove(&writer, self.key(id), false)
        }
    }

    /// Reads a whole block.
    ///
    /// # Errors
    /// [`StoreError::Corrupt`] if it is damaged. It is then no longer held.
    pub fn block(&self, id: BlockId) -> Result<Option<Bytes>> {
        let body = |record: Record| Some((record.id == id).then(|| record.body()));
        match self.read(&self.large, self.key(id), body)? {
            Some(block) => Ok(block),
            None => Ok(self.read(&self.small, self.key(id), body)?.flatten()),
        }
    }

    /// Removes a whole block. If its share was put first, no crash can lose both.
    pub fn remove_block(&self, id: BlockId) -> Result<()> {
        let (writer, key) = (self.writer.lock(), self.key(id));
        if self.large.get(key).is_some() {
            // Its file goes now and not at the next flush, so the share cannot wait either.
            self.parts().iter().try_for_each(|shelf| shelf.sync_height(&writer, id.height))?;
            self.large.remove(&writer, key, false)?;
        }
        self.small.remove(&writer, key, false)
    }

    /// Keeps a share that is complete for `sectors`, in place of any earlier share of the block.
    /// After a crash, one of the two is there.
    pub fn put_share(&self, id: BlockId, sectors: SectorSet, share: &Share) -> Result<()> {
        self.put_part(id, Part::Main, sectors, share)?;
        self.remove_part(id, Part::Extra)
    }

    /// Reads a share, and the sectors for which it is complete.
    ///
    /// # Errors
    /// [`StoreError::Corrupt`] if it is damaged. It is then no longer held.
    pub fn share(&self, id: BlockId) -> Result<Option<(SectorSet, Share)>> {
        Ok(match (self.part(id, Part::Main)?, self.part(id, Part::Extra)?) {
            (Some(main), Some(extra)) => Some((main.0 | extra.0, share::merge(main.1, extra.1))),
            (main, extra) => main.or(extra),
        })
    }

    /// Removes a share, or the parity pieces that stand in its place.
    pub fn remove_share(&self, id: BlockId) -> Result<()> {
        let writer = self.writer.lock();
        self.parts().iter().try_for_each(|shelf| shelf.remove(&writer, self.key(id), false))
    }

    /// Adds to one part of a share what `share` has, which is complete for `sectors`. Two calls
    /// for one part of one block must not overlap.
    #[doc(hidden)]
    pub fn extend_part(
        &self,
        id: BlockId,
        part: Part,
        sectors: SectorSet,
        share: Share,
    ) -> Result<()> {
        match self.part(id, part)? {
            Some((had, old)) => self.put_part(id, part, had | sectors, &share::merge(old, share)),
            None => self.put_part(id, part, sectors, &share),
        }
    }

    /// Like [`put_share`](Self::put_share), for one part.
    #[doc(hidden)]
    pub fn put_part(
        &self,
        id: BlockId,
        part: Part,
        sectors: SectorSet,
        share: &Share,
    ) -> Result<()> {
        let record = share::encode(self.meta.salt, id, sectors, share)?;
        self.shelf(part).put(&self.writer.lock(), &record, sectors)
    }

    /// Like [`share`](Self::share), for one part.
    #[doc(hidden)]
    pub fn part(&self, id: BlockId, part: Part) -> Result<Option<(SectorSet, Share)>> {
        let decode = |record: Record| Some((record.id, share::decode(record.body())?));
        let found = self.read(self.shelf(part), self.key(id), decode)?;
        Ok(found.filter(|(stored, _)| *stored == id).map(|(_, share)| share))
    }

    /// Removes one part of a share.
    #[doc(hidden)]
    pub fn remove_part(&self, id: BlockId, part: Part) -> Result<()> {
        self.shelf(part).remove(&self.writer.lock(), self.key(id), false)
    }

    /// The sectors in one part of a share. It does not touch the disk.
    #[doc(hidden)]
    pub fn part_sectors(&self, id: BlockId, part: Part) -> Option<SectorSet> {
        self.shelf(part).get(self.key(id)).map(|(_, sectors)| sectors)
    }

    /// Keeps the parity pieces in `set`, in place of any earlier ones of the block.
    #[doc(hidden)]
    pub fn put_pieces(&self, id: BlockId, set: PieceSet, coded: &Coded) -> Result<()> {
        let record = pieces::encode(self.meta.salt, id, set, coded)?;
        self.pieces.put(&self.writer.lock(), &record, set)
    }

    /// Like [`share`](Self::share), for parity pieces.
    #[doc(hidden)]
    pub fn pieces(&self, id: BlockId) -> Result<Option<(PieceSet, Coded)>> {
        let decode = |record: Record| Some((record.id, pieces::decode(record.body())?));
        let found = self.read(&self.pieces, self.key(id), decode)?;
        Ok(found.filter(|(stored, _)| *stored == id).map(|(_, pieces)| pieces))
    }

    /// What is held of a block. It does not touch the disk.
    pub fn held(&self, id: BlockId) -> Held {
        let key = self.key(id);
        Held {
            whole: self.small.get(key).is_some() || self.large.get(key).is_some(),
            share: [&self.shares, &self.extras]
                .iter()
                .filter_map(|it| Some(it.get(key)?.1))
                .reduce(|a, b| a | b),
            pieces: self.pieces.get(key).map(|(_, set)| set),
        }
    }

    /// Removes what is held of the other blocks at the height of `id`.
    pub fn remove_others(&self, id: BlockId) -> Result<()> {
        for records in self.all_records() {
            for rival in records.rivals(self.key(id)) {
                records.remove(&self.writer.lock(), rival, false)?;
            }
        }
        Ok(())
    }

    /// Makes everything before it durable, and frees the space of removed records.
    ///
    /// Writers wait for it and readers do not. If the disk fails to take a file, what was added to
    /// that file since the last flush is forgotten, and counts as damage.
    pub fn flush(&self) -> Result<()> {
        // Headers go first, since a block is no use without its header. Removals go after all
        // additions, since one often stands in for the other. Tables go last, since they may
        // speak of the rest.
        self.headers.sync(&self.findings)?;
        let (writer, shelves) = (self.writer.lock(), self.shelves());
        self.large.sync(&writer)?;
        shelves.iter().try_for_each(|shelf| shelf.sync(&writer))?;
        shelves.iter().try_for_each(|shelf| shelf.drop_empty(&writer))?;
        shelves.iter().try_for_each(|shelf| shelf.commit(&writer))?;
        self.state.save(&self.snapshots, &self.tables)?;
        self.tables.sync()
    }

    /// The length of the store's files.
    pub fn disk_bytes(&self) -> u64 {
        self.all_records().iter().map(|records| records.disk_bytes()).sum::<u64>()
            + self.headers.disk_bytes()
            + self.snapshots.disk_bytes()
            + self.tables.disk_bytes()
            + self.tx_index.disk_bytes()
    }

    /// How much is held. It does not touch the disk.
    pub fn usage(&self) -> Usage {
        let block_bytes = self.small.live_bytes() + self.large.disk_bytes();
        Usage { block_bytes, share_bytes: self.parts().iter().map(|it| it.live_bytes()).sum() }
    }

    /// The index of the transactions that are held. It is empty until a node fills it.
    #[doc(hidden)]
    pub fn tx_index(&self) -> &TxIndex {
        &self.tx_index
    }

    /// Reads a small record.
    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if table == Table::State { Ok(self.state.get(key)) } else { self.tables.get(table, key) }
    }

    /// Sets a small record.
    pub fn put(&self, table: Table, key: &[u8], value: &[u8]) -> Result<()> {
        self.set(table, key, Some(value))
    }

    /// Deletes a small record.
    pub fn delete(&self, table: Table, key: &[u8]) -> Result<()> {
        self.set(table, key, None)
    }

    /// The keys that start with `prefix`, ascending and in full, with their values.
    pub fn scan(&self, table: Table, prefix: &[u8]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        match table {
            Table::State => Ok(self.state.scan(prefix)),
            _ => self.tables.scan(table, prefix),
        }
    }

    /// Replaces the snapshot `name` with what `fill` writes, atomically and durably. The name may
    /// have letters, digits, `-`, `_` and `.`. The store itself uses `state-table`.
    pub fn write_snapshot(
        &self,
        name: &str,
        fill: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        self.snapshots.write(name, fill)
    }

    /// Gives the snapshot `name` to `parse`, if there is one.
    ///
    /// # Errors
    /// [`StoreError::Corrupt`] if it is damaged. It is then deleted, and `parse` is not called.
    pub fn read_snapshot<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&mut dyn Read) -> io::Result<T>,
    ) -> Result<Option<T>> {
        self.snapshots.read(name, &self.findings, parse)
    }

    pub(crate) fn all_records(&self) -> [&dyn Records; 5] {
        [&self.shares, &self.extras, &self.pieces, &self.small, &self.large]
    }

    pub(crate) fn shelves(&self) -> [&Shelf; 4] {
        [&self.shares, &self.extras, &self.pieces, &self.small]
    }

    /// The shelves of what is kept in place of whole blocks.
    fn parts(&self) -> [&Shelf; 3] {
        [&self.shares, &self.extras, &self.pieces]
    }

    fn shelf(&self, part: Part) -> &Shelf {
        match part {
            Part::Main => &self.shares,
            Part::Extra => &self.extras,
        }
    }

    /// Reads a record. If it fails its checksums or `decode`, it is forgotten.
    pub(crate) fn read<T>(
        &self,
        records: &dyn Records,
        key: Key,
        decode: impl FnOnce(Record) -> Option<T>,
    ) -> Result<Option<T>> {
        let Some(mut found) = records.locate(key)? else { return Ok(None) };
        let record = found.place.read(self.meta.salt, found.file.as_mut()).at(&found.path)?;
        if let Some(value) = record.and_then(decode) {
            return Ok(Some(value));
        }
        self.findings.add(Some(key.height), &found.path);
        let writer = self.writer.lock();
        // A good copy may have been put since.
        if records.get(key).is_some_and(|(place, _)| place == found.place) {
            records.remove(&writer, key, true)?;
        }
        Err(StoreError::Corrupt { file: found.path })
    }

    fn set(&self, table: Table, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        match table {
            Table::State => self.state.set(key, value),
            _ => self.tables.set(table, key, value)?,
        }
        Ok(())
    }

    fn key(&self, id: BlockId) -> Key {
        self.meta.salt.key(id)
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        // With the directory deleted there is nothing to keep.
        if self.dir.exists()
            && let Err(error) = self.flush()
        {
            tracing::warn!(%error, "the last changes may not have been saved");
        }
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("dir", &self.dir).finish_non_exhaustive()
    }
}
