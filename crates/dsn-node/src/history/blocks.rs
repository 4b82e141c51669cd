//! Reading and taking in whole blocks, from the store or from a source.

use bitcoin::{block::Header, consensus};
use bytes::Bytes;
use dsn_chain::{Block, BlockId, Inserted};
use dsn_recovery::{Kept, Library};
use dsn_store::StoreError;

use super::{History, Trust};
use crate::Error;

impl History {
    /// The whole block, if it can be had without the swarm.
    pub(crate) fn block(&self, id: BlockId) -> Option<Block> {
        let stored = self.store.held(id).whole;
        if !stored && !self.has_outside(id) {
            return None;
        }
        if let Some(block) = self.cache.lock().get(&id) {
            return Some(block.clone());
        }
        let block = self.stored_block(id).or_else(|| self.outside_block(id))?;
        self.cache.lock().put(id, block.clone());
        Some(block)
    }

    pub(crate) fn stored_block(&self, id: BlockId) -> Option<Block> {
        let raw = self.read(id, self.store.block(id))?;
        Block::parse(raw, id.height, self.network).ok()
    }

    /// Genesis, or a block from a local source.
    pub(crate) fn outside_block(&self, id: BlockId) -> Option<Block> {
        if self.is_built_in(id) {
            return Block::check(self.network.genesis_block(), id.height, self.network).ok();
        }
        Some(self.source_block(id, false)?.0)
    }

    pub(crate) fn has_outside(&self, id: BlockId) -> bool {
        self.is_built_in(id) || self.source_has(id, false)
    }

    /// Downloads a block from a remote source, and gives that source's name with it.
    pub(crate) fn remote_block(&self, id: BlockId) -> Option<(Block, &'static str)> {
        self.source_block(id, true)
    }

    pub(crate) fn has_remote(&self, id: BlockId) -> bool {
        self.source_has(id, true)
    }

    fn is_built_in(&self, id: BlockId) -> bool {
        id == self.network.genesis()
    }

    fn source_block(&self, id: BlockId, remote: bool) -> Option<(Block, &'static str)> {
        self.source_has(id, remote).then(|| self.sources.block(id, self.network, remote))?
    }

    fn source_has(&self, id: BlockId, remote: bool) -> bool {
        self.sources.heights(remote).any(|heights| heights.contains(&id.height))
            && self.chain.read().id_at(id.height) == Some(id)
    }

    /// Treats what cannot be read as not held.
    pub(super) fn read<T>(&self, id: BlockId, result: Result<Option<T>, StoreError>) -> Option<T> {
        result.unwrap_or_else(|error| {
            tracing::warn!(block = %id, "{error}");
            if error.is_corrupt() {
                self.touch(id.height);
            }
            None
        })
    }

    /// Takes a block from the operator: its header, and as much of its body as the plan keeps.
    pub(crate) fn add_block(&self, raw: Bytes) -> Result<BlockId, Error> {
        let header = raw.get(..Header::SIZE).and_then(|bytes| consensus::deserialize(bytes).ok());
        let header: Header = header.ok_or(Error::ShortBlock(raw.len()))?;
        let id = self.add_own_headers(&[header])?.map_or(self.base, |inserted| inserted.id());
        let block = Block::check(raw, id.height, self.network)?;
        self.keep(&block)?;
        self.touch(id.height);
        Ok(id)
    }

    /// Adds the operator's headers, and returns what became of the last.
    pub(crate) fn add_own_headers(&self, headers: &[Header]) -> Result<Option<Inserted>, Error> {
        let added = self.add_headers(headers, Trust::Operator);
        added.logged?;
        Ok(added.last.transpose()?)
    }

    /// Stores the block whole or as a share, as the plan has it.
    pub(crate) fn keep(&self, block: &Block) -> Result<(), StoreError> {
        let id = block.id();
        if let Some(layout) = self.layout()
            && id.height < layout.whole_from
            && layout.plan.is_seated()
        {
            self.keep_share_of(block)
        } else if self.store.held(id).whole {
            Ok(())
        } else {
            self.written(self.store.put_block(id, block.bytes()))
        }
    }
}

impl Library for History {
    fn get(&self, id: BlockId) -> Option<Kept> {
        let share = || self.share(id).map(|(sectors, share)| Kept::Share { sectors, share });
        self.block(id).map(Kept::Block).or_else(share).or_else(|| self.pieces(id))
    }
}
