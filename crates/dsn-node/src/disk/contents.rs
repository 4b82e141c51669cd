//! Reading the data directory, from any thread and without waiting for its owner.

use std::{io::Read, sync::Arc};

use dsn_chain::{Block, BlockId, Share};
use dsn_codec::compression::Packed;
use dsn_policy::{
    SectorSet,
    planner::{Plan, Slot},
};
use dsn_recovery::Kept;
use dsn_store::{Coded, Held, Store, StoreError, StoredShare, Table, TxIndex};
use tokio::sync::Notify;

/// The store without its means of writing. Methods that read a record block.
///
/// A record is held, absent, damaged or unreadable. Only the first gives `Some`. The store forgets
/// a damaged record, and hides an unreadable one until it reads again. After either the owner takes
/// stock, so that it is no longer advertised and is fetched again.
#[derive(Clone)]
pub(crate) struct Contents {
    store: Arc<Store>,
    /// Asks the owner for a step.
    pub(super) wake: Arc<Notify>,
}

impl Contents {
    pub(crate) fn new(store: Arc<Store>) -> Self {
        Self { store, wake: Arc::default() }
    }

    /// What the store has of a block, flushed or not. It does not touch the disk.
    pub(crate) fn held(&self, id: BlockId) -> Held {
        self.store.held(id)
    }

    /// The same in the planner's terms, leaving out other branches.
    pub(crate) fn slot(&self, id: BlockId, plan: &Plan) -> Slot {
        let Held { whole, share, pieces, unreadable, .. } = self.held(id);
        let share = if plan.is_parity() { pieces.map(|it| it.numbers()) } else { share };
        Slot { whole, share, unreadable, stale: false }
    }

    pub(crate) fn block(&self, id: BlockId) -> Option<Block> {
        let raw = self.checked(self.store.block(id))?;
        Block::parse(raw, id.height, self.store.origin().network).ok()
    }

    /// The block as it is stored, to be sent on.
    pub(crate) fn packed_block(&self, id: BlockId) -> Option<Packed> {
        self.checked(self.store.packed_block(id))
    }

    pub(crate) fn share(&self, id: BlockId) -> Option<(SectorSet, Share)> {
        self.stored_share(id).map(|it| (it.sectors, it.share))
    }

    pub(crate) fn stored_share(&self, id: BlockId) -> Option<StoredShare> {
        // If one of its two records fails, the store no longer shows it, and the other still counts.
        let read = || self.store.stored_share(id).inspect_err(|_| self.wake.notify_one());
        read().or_else(|_| read()).ok()?
    }

    /// The block's parity pieces, or all of it if it is small.
    pub(crate) fn pieces(&self, id: BlockId) -> Option<Kept> {
        match self.checked(self.store.pieces(id))?.1 {
            Coded::Whole(raw) => {
                Block::parse(raw, id.height, self.store.origin().network).ok().map(Kept::Block)
            }
            Coded::Pieces(all) => Some(Kept::Pieces(all)),
        }
    }

    /// The store has logged the cause of a failure, once for each file.
    pub(crate) fn checked<T>(&self, read: Result<Option<T>, StoreError>) -> Option<T> {
        read.inspect_err(|_| self.wake.notify_one()).ok()?
    }

    /// One small record. The store has logged the cause if it cannot be read.
    pub(crate) fn record(&self, table: Table, key: &[u8]) -> Option<Vec<u8>> {
        self.store.get(table, key).ok().flatten()
    }

    /// Every small record of `table` that `parse` makes something of, given its key and value.
    pub(crate) fn records<T, All: FromIterator<T>>(
        &self,
        table: Table,
        parse: impl Fn(&[u8], &[u8]) -> Option<T>,
    ) -> Result<All, StoreError> {
        Ok(self
            .store
            .scan(table, &[])?
            .iter()
            .filter_map(|(key, value)| parse(key, value))
            .collect())
    }

    pub(crate) fn read_snapshot<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&mut dyn Read) -> std::io::Result<T>,
    ) -> Result<Option<T>, StoreError> {
        self.store.read_snapshot(name, parse)
    }

    /// It is worked out from the history and replaces none of it, so it keeps its own files.
    pub(crate) fn tx_index(&self) -> &TxIndex {
        self.store.tx_index()
    }

    /// Likewise.
    pub(crate) fn full_index(&self) -> &TxIndex {
        self.store.full_index()
    }

    /// What the drive has left, if it says. It blocks.
    ///
    /// Whoever writes beside the store asks this first, since it fails while the drive is away.
    pub(crate) fn free_bytes(&self) -> Result<Option<u64>, StoreError> {
        self.store.check_drive().map(|()| self.store.free_bytes())
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.store.disk_bytes()
    }

    pub(crate) fn damage_count(&self) -> u64 {
        self.store.damage_count()
    }

    /// The seed of this node's soliton draws.
    pub(crate) fn draw_seed(&self) -> [u8; 32] {
        use sha2::{Digest, Sha256};
        Sha256::new().chain_update("dsn draw").chain_update(self.store.identity()).finalize().into()
    }

    pub(super) fn store(&self) -> &Store {
        &self.store
    }
}
