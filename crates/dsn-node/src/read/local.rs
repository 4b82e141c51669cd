//! What can be read without the network: from the disk, or from a local source.

use std::{num::NonZeroUsize, sync::Arc};

use dsn_chain::{Block, BlockId};
use dsn_codec::{
    compression::{Expanded, Packed},
    parity,
};
use dsn_recovery::{Goal, Kept, Library, Target};
use dsn_store::StoredShare;
use lru::LruCache;
use parking_lot::Mutex;

use super::sources::Sources;
use crate::{chain::Chain, disk::Contents};

/// A recovery asks about one block up to three times, and a manifest takes milliseconds to make.
/// A wallet asks for one block in several forms. This is at most 64 MB, and about 25 MB of today's.
const CACHED_BLOCKS: NonZeroUsize = NonZeroUsize::new(16).unwrap();

/// Methods that give a block or a part of one block the thread.
pub(crate) struct Local {
    pub chain: Arc<Chain>,
    pub contents: Contents,
    pub sources: Arc<Sources>,
    cache: Mutex<LruCache<BlockId, Block>>,
}

impl Local {
    pub(crate) fn new(chain: Arc<Chain>, contents: Contents, sources: Arc<Sources>) -> Self {
        Self { chain, contents, sources, cache: Mutex::new(LruCache::new(CACHED_BLOCKS)) }
    }

    /// The whole block.
    pub(crate) fn block(&self, id: BlockId) -> Option<Block> {
        if !self.has_block(id) {
            return None;
        }
        self.recent(id).or_else(|| self.block_once(id).inspect(|block| self.remember(block)))
    }

    /// The block if it was read or recovered lately, whether or not this node holds it.
    pub(crate) fn recent(&self, id: BlockId) -> Option<Block> {
        self.cache.lock().get(&id).cloned()
    }

    pub(super) fn remember(&self, block: &Block) {
        self.cache.lock().put(block.id(), block.clone());
    }

    /// The whole block, for a caller that goes through many and would only empty the cache.
    pub(crate) fn block_once(&self, id: BlockId) -> Option<Block> {
        let network = self.chain.network;
        self.contents.block(id).or_else(|| match id == network.genesis() {
            true => Block::check(network.genesis_block(), id.height, network).ok(),
            false => Some(self.source_block(id, false)?.0),
        })
    }

    /// Whether [`Self::block`] is likely to give it. It does not block.
    pub(crate) fn has_block(&self, id: BlockId) -> bool {
        self.contents.held(id).whole
            || id == self.chain.network.genesis()
            || self.source_has(id, false)
    }

    /// The whole block from this node's pieces, if those are enough.
    pub(super) fn rebuilt(&self, id: BlockId) -> Option<Block> {
        match self.contents.pieces(id)? {
            Kept::Pieces(all) => {
                Block::check(parity::decode(&all)?.into(), id.height, self.chain.network).ok()
            }
            Kept::Block(small) => Some(small),
            _ => None,
        }
    }

    /// A block from a remote source or else a local one, and that source's name.
    pub(super) fn source_block(&self, id: BlockId, remote: bool) -> Option<(Block, &'static str)> {
        self.source_has(id, remote).then(|| self.sources.block(id, self.chain.network, remote))?
    }

    /// Sources name heights, so they have only the best chain.
    pub(crate) fn source_has(&self, id: BlockId, remote: bool) -> bool {
        self.sources.heights(remote).any(|heights| heights.contains(&id.height))
            && self.chain.is_best(id)
    }

    /// What to ask the swarm for, leaving out what this node's share or pieces already have.
    pub(super) fn target(&self, id: BlockId, goal: Goal) -> Option<Target> {
        let target = self.bare_target(id, goal)?;
        Some(match (self.contents.share(id), self.contents.pieces(id)) {
            (Some((_, share)), _) => target.with_known(share),
            (_, Some(Kept::Pieces(pieces))) => target.with_pieces(pieces),
            _ => target,
        })
    }

    pub(crate) fn bare_target(&self, id: BlockId, goal: Goal) -> Option<Target> {
        let located = self.chain.headers().locate(&id.hash).filter(|it| it.id == id)?;
        Some(Target::new(id, located.header, goal))
    }
}

impl Library for Local {
    fn get(&self, id: BlockId) -> Option<Kept> {
        self.get_with_frame(id).map(|(kept, _)| kept)
    }

    fn get_with_frame(&self, id: BlockId) -> Option<(Kept, Option<Expanded>)> {
        let share = || {
            let StoredShare { sectors, share, frame } = self.contents.stored_share(id)?;
            Some((Kept::Share { sectors, share }, frame))
        };
        let block = self.block(id).map(|block| (Kept::Block(block), None));
        block.or_else(share).or_else(|| Some((self.contents.pieces(id)?, None)))
    }

    fn packed_block(&self, id: BlockId) -> Option<Packed> {
        self.contents.packed_block(id)
    }
}
