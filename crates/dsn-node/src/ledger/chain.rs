//! The node's history as the ledger reads it.

use std::ops::RangeInclusive;

use bitcoin::BlockHash;
use dsn_chain::{Block, BlockId, ChainView, HeaderChain};
use dsn_policy::HeightSet;

use crate::{disk::Snapshot, read::Local};

/// The chain that ends at one tip. It takes the header lock only for each single answer, and
/// answers nothing once that tip has left the best chain.
pub(super) struct Pinned<'a> {
    local: &'a Local,
    tip: Option<BlockId>,
}

impl<'a> Pinned<'a> {
    pub(super) fn new(local: &'a Local) -> Self {
        Self { local, tip: local.chain.headers().tip() }
    }

    /// For verdicts: it has no tip while a better one is expected, or the window has a gap.
    pub(super) fn if_whole(local: &'a Local, disk: &Snapshot, is_catching_up: bool) -> Self {
        let chain = Self::new(local);
        Self { tip: chain.tip.filter(|_| !is_catching_up && !chain.has_gap(disk)), ..chain }
    }

    pub(super) fn window(&self, disk: &Snapshot) -> Option<RangeInclusive<u32>> {
        self.tip.map(|tip| disk.plan.window(self.local.chain.base.height, tip.height))
    }

    /// The pool cannot pass a block that never came. This catches one that was lost afterwards.
    fn has_gap(&self, disk: &Snapshot) -> bool {
        let Some(window) = self.window(disk).filter(|_| disk.tip == self.tip) else { return false };
        let sources: HeightSet = self.local.sources.heights(false).collect();
        disk.shortfall.heights.within(window).any(|run| !sources.outside(run).is_empty())
    }

    fn look<T>(&self, look: impl FnOnce(&HeaderChain) -> Option<T>) -> Option<T> {
        let (tip, chain) = (self.tip?, self.local.chain.headers());
        if chain.id_at(tip.height) == Some(tip) { look(&chain) } else { None }
    }
}

impl ChainView for Pinned<'_> {
    fn tip(&self) -> Option<BlockId> {
        self.tip
    }

    fn fork_height(&self, hash: &BlockHash) -> Option<u32> {
        self.look(|chain| chain.fork_height(hash))
    }

    fn median_time_bounds(&self, height: u32) -> RangeInclusive<u32> {
        self.look(|chain| Some(chain.median_time_bounds(height))).unwrap_or(0..=u32::MAX)
    }

    fn block(&self, height: u32) -> Option<Block> {
        self.local.block_once(self.look(|chain| chain.id_at(height))?)
    }
}
