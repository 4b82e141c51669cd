//! The store's interface, and the order in which its parts reach the disk.

use std::fmt;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::Arc;

use bitcoin::block::Header;
use bytes::Bytes;
use dsn_chain::{BlockId, Network, Share};
use dsn_codec::compression::Packed;
use dsn_policy::{SectorSet, parity::PieceSet};

use crate::disk::Disk;
use crate::findings::Findings;
use crate::headers::HeaderLog;
use crate::holdings::Holdings;
use crate::large::LARGE_BYTES;
use crate::meta::{Meta, Origin};
use crate::pieces::{self, Coded};
use crate::record::{Key, Record, framed};
use crate::records::Records;
use crate::share::StoredShare;
use crate::shelf::Shelf;
use crate::snapshots::Snapshots;
use crate::state::State;
use crate::system::SystemDrive;
use crate::tables::{Table, Tables};
use crate::txindex::{self, TxIndex};
use crate::{Result, StoreError, block, directory, share};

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
    /// Whether it has a record that cannot be read, which the other fields leave out.
    #[doc(hidden)]
    pub unreadable: bool,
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
/// Any method that touches the disk can fail with [`StoreError::Io`] or [`StoreError::Away`], and
/// any that writes with [`StoreError::DiskFull`]. The store stays usable after each. A record whose
/// read fails with `Io` is no longer held, but nothing removes it until it has been replaced.
pub struct Store {
    pub(crate) meta: Meta,
    identity: [u8; 32],
    pub(crate) findings: Findings,
    pub(crate) headers: HeaderLog,
    pub(crate) holdings: Holdings,
    pub(crate) snapshots: Snapshots,
    pub(crate) tables: Box<dyn Tables>,
    pub(crate) state: State,
    tx_index: TxIndex,
    full_index: TxIndex,
    /// Last, so that its lock is released after everything else has been closed.
    pub(crate) disk: Arc<Disk>,
}

impl Store {
    /// Opens `dir`, or creates it. Without a `checkpoint`, an existing directory keeps its own.
    ///
    /// # Errors
    /// If the directory is in use, holds another network or checkpoint, has a newer format, or
    /// belongs to another program.
    pub fn open(dir: &Path, network: Network, checkpoint: Option<BlockId>) -> Result<Self> {
        let disk = Disk::new(Arc::new(SystemDrive), dir);
        Self::open_on(disk, Origin { network, checkpoint }, |disk, findings| {
            Ok(Box::new(txindex::open_tables(disk, &dir.join(directory::TABLES), findings)?))
        })
    }

    pub(crate) fn open_on(
        disk: Arc<Disk>,
        origin: Origin,
        tables: impl FnOnce(&Arc<Disk>, &Findings) -> Result<Box<dyn Tables>>,
    ) -> Result<Self> {
        let findings = Findings::default();
        let meta = directory::claim(&disk, origin, &findings)?;
        let salt = meta.salt;
        disk.watch(salt);
        let snapshots = Snapshots::open(disk.clone(), salt, findings.clone())?;
        let tables = tables(&disk, &findings)?;
        let identity = directory::identity(&disk)?;
        let headers = HeaderLog::open(disk.clone(), salt, findings.clone())?;
        let holdings = Holdings::open(&disk, salt, &findings)?;
        let state = State::open(&snapshots, &*tables)?;
        let index = |folder| TxIndex::open(disk.clone(), folder, salt, findings.clone());
        let (tx_index, full_index) = (index(directory::TXINDEX)?, index(directory::FULL_INDEX)?);
        disk.sync_dir(&disk.dir)?;
        Ok(Self {
            meta,
            identity,
            findings,
            headers,
            holdings,
            snapshots,
            tables,
            state,
            tx_index,
            full_index,
            disk,
        })
    }

    /// What `dir` was made for, or `None` if it is not a store. Works while it is in use.
    pub fn peek(dir: &Path) -> Result<Option<Origin>> {
        Ok(Meta::read(&SystemDrive, dir)?.map(|(meta, _)| meta.origin))
    }

    /// A value of [`Table::State`] as it was last flushed. It changes nothing, and works while `dir`
    /// is in use.
    #[doc(hidden)]
    pub fn peek_state(dir: &Path, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let Some((meta, _)) = Meta::read(&SystemDrive, dir)? else { return Ok(None) };
        State::peek(&Disk::new(Arc::new(SystemDrive), dir), meta.salt, key)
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
        self.headers.read(visit)
    }

    /// Keeps a whole block.
    pub fn put_block(&self, id: BlockId, block: &[u8]) -> Result<()> {
        let record = block::encode(self.meta.salt, id, block)?;
        let Holdings { small, large, .. } = &self.holdings;
        if block.len() < LARGE_BYTES {
            self.holdings.write(|writer| {
                small.put(writer, &record, SectorSet::EMPTY)?;
                large.remove(writer, self.key(id))
            })
        } else {
            let draft = large.prepare(&record)?;
            self.holdings.write(|writer| {
                large.put(writer, &record, draft)?;
                small.remove(writer, self.key(id))
            })
        }
    }

    /// Reads a whole block.
    ///
    /// # Errors
    /// [`StoreError::Corrupt`] if it is damaged. It is then no longer held.
    pub fn block(&self, id: BlockId) -> Result<Option<Bytes>> {
        self.read_block(id, block::decode)
    }

    /// Likewise, without expanding it.
    #[doc(hidden)]
    pub fn packed_block(&self, id: BlockId) -> Result<Option<Packed>> {
        self.read_block(id, block::packed)
    }

    fn read_block<T>(&self, id: BlockId, decode: fn(&Record) -> Option<T>) -> Result<Option<T>> {
        let body = |record: Record| Some(Some(decode(&record)?).filter(|_| record.id == id));
        match self.holdings.read(&self.holdings.large, self.key(id), body)? {
            Some(block) => Ok(block),
            None => Ok(self.holdings.read(&self.holdings.small, self.key(id), body)?.flatten()),
        }
    }

    /// Removes a whole block. If its share was put first, no crash can lose both.
    pub fn remove_block(&self, id: BlockId) -> Result<()> {
        let (Holdings { small, large, .. }, key) = (&self.holdings, self.key(id));
        self.holdings.write(|writer| {
            if large.get(key).is_some() {
                // Its file goes now and not at the next flush, so the share cannot wait either.
                let parts = self.holdings.parts();
                parts.iter().try_for_each(|shelf| shelf.sync_height(writer, id.height))?;
                writer.confirm(&self.disk)?;
                large.remove(writer, key)?;
            }
            small.remove(writer, key)
        })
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
        Ok(self.stored_share(id)?.map(|it| (it.sectors, it.share)))
    }

    /// Likewise, with the frame of its first part.
    #[doc(hidden)]
    pub fn stored_share(&self, id: BlockId) -> Result<Option<StoredShare>> {
        Ok(match (self.read_part(id, Part::Main)?, self.read_part(id, Part::Extra)?) {
            (Some(main), Some(extra)) => Some(StoredShare {
                sectors: main.sectors | extra.sectors,
                share: share::merge(main.share, extra.share),
                frame: main.frame,
            }),
            (main, extra) => main.or(extra),
        })
    }

    /// Removes a share, or the parity pieces that stand in its place.
    pub fn remove_share(&self, id: BlockId) -> Result<()> {
        let (parts, key) = (self.holdings.parts(), self.key(id));
        self.holdings.write(|writer| parts.iter().try_for_each(|shelf| shelf.remove(writer, key)))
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
        let before = self.part_sectors(id, part);
        let old = match self.part(id, part) {
            // It is hidden now, so the shelf keeps it unless this replaces all of it.
            Err(StoreError::Io { .. }) if self.part_sectors(id, part).is_none() => {
                return self.extend_part(id, part, sectors, share);
            }
            other => other?,
        };
        let (all, merged) = match old {
            Some((had, old)) => (had | sectors, share::merge(old, share.clone())),
            None => (sectors, share.clone()),
        };
        let record = share::encode(self.meta.salt, id, all, &merged)?;
        let put = self.holdings.write(|writer| {
            // An unreadable record may have been restored since the read.
            let now = self.part_sectors(id, part);
            let covers = now == before || now.is_none_or(|now| now | all == all);
            covers.then(|| self.shelf(part).put(writer, &record, all)).transpose()
        })?;
        put.map_or_else(|| self.extend_part(id, part, sectors, share), Ok)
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
        self.holdings.write(|writer| self.shelf(part).put(writer, &record, sectors))
    }

    /// Like [`share`](Self::share), for one part.
    #[doc(hidden)]
    pub fn part(&self, id: BlockId, part: Part) -> Result<Option<(SectorSet, Share)>> {
        Ok(self.read_part(id, part)?.map(|it| (it.sectors, it.share)))
    }

    fn read_part(&self, id: BlockId, part: Part) -> Result<Option<StoredShare>> {
        let decode = |record: Record| Some((record.id, share::decode(&record)?));
        let found = self.holdings.read(self.shelf(part), self.key(id), decode)?;
        Ok(found.filter(|(stored, _)| *stored == id).map(|(_, share)| share))
    }

    /// Removes one part of a share.
    #[doc(hidden)]
    pub fn remove_part(&self, id: BlockId, part: Part) -> Result<()> {
        self.holdings.write(|writer| self.shelf(part).remove(writer, self.key(id)))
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
        self.holdings.write(|writer| self.holdings.pieces.put(writer, &record, set.numbers()))
    }

    /// Like [`share`](Self::share), for parity pieces.
    #[doc(hidden)]
    pub fn pieces(&self, id: BlockId) -> Result<Option<(PieceSet, Coded)>> {
        let decode = |record: Record| Some((record.id, pieces::decode(record.body())?));
        let found = self.holdings.read(&self.holdings.pieces, self.key(id), decode)?;
        Ok(found.filter(|(stored, _)| *stored == id).map(|(_, pieces)| pieces))
    }

    /// What is held of a block. It does not touch the disk.
    pub fn held(&self, id: BlockId) -> Held {
        let key = self.key(id);
        Held {
            whole: self.holdings.small.get(key).is_some() || self.holdings.large.get(key).is_some(),
            share: [&self.holdings.shares, &self.holdings.extras]
                .iter()
                .filter_map(|it| Some(it.get(key)?.1))
                .reduce(|a, b| a | b),
            pieces: self.holdings.pieces.get(key).map(|(_, numbers)| PieceSet::numbered(numbers)),
            unreadable: self.holdings.all().iter().any(|records| records.is_unreadable(key)),
        }
    }

    /// The length of a whole block's record, or 0 if it is not held. It does not touch the disk.
    #[doc(hidden)]
    pub fn block_bytes(&self, id: BlockId) -> u64 {
        let (Holdings { small, large, .. }, key) = (&self.holdings, self.key(id));
        large.get(key).or_else(|| small.get(key)).map_or(0, |(place, _)| framed(place.len))
    }

    /// How much is held of the other blocks at the height of `id`. It does not touch the disk.
    #[doc(hidden)]
    pub fn usage_of_others(&self, id: BlockId) -> Usage {
        let bytes = |records: &dyn Records| -> u64 {
            let rivals = records.rivals(self.key(id)).into_iter();
            rivals.filter_map(|key| records.get(key)).map(|(place, _)| framed(place.len)).sum()
        };
        Usage {
            block_bytes: bytes(&self.holdings.small) + bytes(&self.holdings.large),
            share_bytes: self.holdings.parts().into_iter().map(|it| bytes(it)).sum(),
        }
    }

    /// Removes what is held of the other blocks at the height of `id`.
    pub fn remove_others(&self, id: BlockId) -> Result<()> {
        for records in self.holdings.all() {
            for rival in records.rivals(self.key(id)) {
                self.holdings.write(|writer| records.remove(writer, rival))?;
            }
        }
        Ok(())
    }

    /// Makes everything before it durable, and frees the space of removed records.
    ///
    /// Writers wait for it and readers do not. If the disk fails to take a file, what was added to
    /// that file since the last flush is forgotten, and counts as damage. Unflushed removals at
    /// those heights are undone. So after a success, all that is held is durable.
    pub fn flush(&self) -> Result<()> {
        // Headers go first, since a block is no use without its header. Tables go last, since they
        // may speak of the rest.
        self.disk.check()?;
        self.headers.sync()?;
        self.holdings.write(|writer| {
            self.holdings.flush(writer)?;
            self.state.save(&self.snapshots, &*self.tables)?;
            self.tables.sync()
        })
    }

    /// The length of the store's files. It does not touch the disk.
    pub fn disk_bytes(&self) -> u64 {
        self.holdings.all().iter().map(|records| records.disk_bytes()).sum::<u64>()
            + self.headers.disk_bytes()
            + self.snapshots.disk_bytes()
            + self.tables.disk_bytes()
            + self.tx_index.disk_bytes()
    }

    /// The part of that which is worked out from the history: snapshots and the transaction index.
    #[doc(hidden)]
    pub fn derived_bytes(&self) -> u64 {
        self.snapshots.disk_bytes() + self.tx_index.disk_bytes()
    }

    /// How much is held. It does not touch the disk.
    pub fn usage(&self) -> Usage {
        let block_bytes =
            self.holdings.small.segments.live_bytes() + self.holdings.large.disk_bytes();
        Usage {
            block_bytes,
            share_bytes: self.holdings.parts().iter().map(|it| it.segments.live_bytes()).sum(),
        }
    }

    /// The index of the transactions that are held. It is empty until a node fills it.
    #[doc(hidden)]
    pub fn tx_index(&self) -> &TxIndex {
        &self.tx_index
    }

    /// The index of the whole chain. It is far larger than most budgets, so
    /// [`disk_bytes`](Self::disk_bytes) leaves it out.
    #[doc(hidden)]
    pub fn full_index(&self) -> &TxIndex {
        &self.full_index
    }

    /// Reads a small record.
    pub fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if table == Table::State {
            Ok(self.state.get(key))
        } else {
            empty_if_full(self.tables.get(table, key))
        }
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
            _ => empty_if_full(self.tables.scan(table, prefix)),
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
        self.snapshots.read(name, parse)
    }

    fn shelf(&self, part: Part) -> &Shelf {
        match part {
            Part::Main => &self.holdings.shares,
            Part::Extra => &self.holdings.extras,
        }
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

/// sled cannot start without writing. A node on a full disk does better to serve without its list
/// of peers than not to start.
fn empty_if_full<T: Default>(read: Result<T>) -> Result<T> {
    read.or_else(|error| if error.is_disk_full() { Ok(T::default()) } else { Err(error) })
}

impl Drop for Store {
    fn drop(&mut self) {
        // With the directory deleted there is nothing to keep.
        if self.disk.exists(&self.disk.dir)
            && let Err(error) = self.flush()
        {
            tracing::warn!(%error, "the last changes may not have been saved");
        }
    }
}

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Store").field("dir", &self.disk.dir).finish_non_exhaustive()
    }
}
