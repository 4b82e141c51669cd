//! A table's folder: opening it, saving it while there is room, and removing it. Every method blocks.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use dsn_chain::{Block, BlockId, Network};
use dsn_node::Node;
use tracing::info;

use super::table::{Table, TableError};

/// A table is removed when no block has been replayed into it for this long.
const KEPT_UNUSED: Duration = Duration::from_secs(14 * 24 * 3600);
/// No more work than this is lost in a crash.
const SAVE_EVERY: Duration = Duration::from_secs(300);
/// The file whose date is that of the last save.
const USED: &str = "used";
/// About 11 GB of unspent outputs, with the kept results and what has yet to be compacted.
const MAINNET_TABLE_BYTES: u64 = 20_000_000_000;
/// Room for one save, and for what the node's own store wants free.
const KEEP_FREE: u64 = 512 << 20;

pub(super) struct Folder {
    node: Node,
    dir: PathBuf,
    /// `None` while it is closed.
    table: Option<Table>,
    /// Since when it has had changes that are not saved.
    unsaved: Option<Instant>,
    /// Whether the drive has been seen to have room for the finished table.
    has_room: bool,
    /// As last seen.
    pub(super) tip: BlockId,
    pub(super) disk_bytes: u64,
}

fn unusable(error: impl ToString) -> TableError {
    TableError::Unusable(error.to_string())
}

impl Folder {
    /// It does not block.
    pub(super) fn new(node: Node, dir: PathBuf) -> Self {
        let tip = node.network().genesis();
        Self { node, dir, table: None, unsaved: None, has_room: false, tip, disk_bytes: 0 }
    }

    /// Removes a table that has long been unused, and finds out how far any other has got.
    pub(super) fn review(&mut self) -> Result<(), TableError> {
        let dated = fs::metadata(self.dir.join(USED)).or_else(|_| fs::metadata(&self.dir));
        let Ok(used) = dated.and_then(|it| it.modified()) else { return Ok(()) };
        if used.elapsed().is_ok_and(|unused| unused > KEPT_UNUSED) {
            info!("removing {}, which no indexer has used for two weeks", self.dir.display());
            return self.remove();
        }
        self.with_table(|_| Ok(()))?;
        self.close()
    }

    /// What the block spent, if the table has kept that.
    pub(super) fn spent(&mut self, id: BlockId) -> Result<Option<Bytes>, TableError> {
        if self.tip.height == 0 { Ok(None) } else { self.with_table(|table| table.spent(id)) }
    }

    /// Applies `block` if it is the child of the tip, and returns what it spent.
    pub(super) fn apply(
        &mut self,
        block: &Block,
        may_undo: bool,
    ) -> Result<Option<Bytes>, TableError> {
        if !self.has_room {
            self.check_room(self.expected_bytes().saturating_sub(self.disk_bytes))?;
            self.has_room = true;
        }
        let (spent, is_full) = self.with_table(|table| {
            let is_next = table.tip().hash == block.header().prev_blockhash;
            let spent = is_next.then(|| table.apply(block, may_undo)).transpose()?;
            Ok((spent, table.store.is_full()))
        })?;
        if is_full | (self.unsaved.get_or_insert_with(Instant::now).elapsed() > SAVE_EVERY) {
            self.save()?;
        }
        Ok(spent)
    }

    /// Takes the tip back, or starts again if it is too deep for that.
    pub(super) fn undo(&mut self) -> Result<(), TableError> {
        self.unsaved.get_or_insert_with(Instant::now);
        if self.with_table(Table::undo)? { Ok(()) } else { self.remove() }
    }

    /// Saves the table, and gives its memory back.
    pub(super) fn close(&mut self) -> Result<(), TableError> {
        let saved = self.save().and_then(|()| match self.table {
            Some(_) => self.with_table(|table| Ok(table.store.finish_save()?)),
            None => Ok(()),
        });
        self.forget();
        saved
    }

    pub(super) fn remove(&mut self) -> Result<(), TableError> {
        self.forget();
        self.node.free_bytes().map_err(unusable)?;
        match fs::remove_dir_all(&self.dir) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(unusable(error)),
            _ => (self.tip, self.disk_bytes) = (self.node.network().genesis(), 0),
        }
        Ok(())
    }

    fn forget(&mut self) {
        (self.table, self.unsaved, self.has_room) = (None, None, false);
    }

    /// The save goes on in the background.
    fn save(&mut self) -> Result<(), TableError> {
        if self.unsaved.is_none() {
            return Ok(());
        }
        // Without room the changes are dropped, since they must not go on growing in memory.
        self.check_room(0).inspect_err(|_| self.forget())?;
        self.with_table(|table| Ok(table.store.begin_save()?))?;
        self.unsaved = None;
        let dated =
            File::create(self.dir.join(USED)).and_then(|it| it.set_modified(SystemTime::now()));
        dated.map_err(unusable)
    }

    /// Opens the table if need be. After a failure it is closed unsaved, and removed if it is damaged.
    fn with_table<T>(
        &mut self,
        work: impl FnOnce(&mut Table) -> Result<T, TableError>,
    ) -> Result<T, TableError> {
        let opened = self.table.take().map(Ok).unwrap_or_else(|| {
            self.node.free_bytes().map_err(unusable)?;
            Table::open(&self.dir, self.node.network().genesis())
        });
        let done = opened.and_then(|mut table| Ok((work(&mut table)?, table)));
        match done {
            Ok((result, table)) => {
                (self.tip, self.disk_bytes) = (table.tip(), table.store.disk_bytes());
                self.table = Some(table);
                Ok(result)
            }
            Err(error @ TableError::Damaged) => self.remove().and(Err(error)),
            Err(error) => {
                self.forget();
                Err(error)
            }
        }
    }

    /// On other networks nothing is known but the size of the chain.
    fn expected_bytes(&self) -> u64 {
        match self.node.network() {
            Network::Mainnet => MAINNET_TABLE_BYTES,
            _ => self.node.status().chain_bytes.unwrap_or(0).min(MAINNET_TABLE_BYTES),
        }
    }

    fn check_room(&self, bytes: u64) -> Result<(), TableError> {
        let needed = bytes + KEEP_FREE;
        match self.node.free_bytes().map_err(unusable)? {
            Some(free) if free < needed => Err(unusable(format!(
                "it needs {} MB free on the data directory's drive, which has {} MB; make room",
                needed / 1_000_000,
                free / 1_000_000
            ))),
            _ => Ok(()),
        }
    }
}
