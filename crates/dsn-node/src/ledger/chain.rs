//! The node's history as the ledger reads it.

use std::ops::RangeInclusive;

use bitcoin::BlockHash;
use dsn_chain::{Block, BlockId, ChainView, HeaderChain};

use crate::{history::History, swarm::Joining};

/// The chain that ends at one tip. It takes the header lock only for each single answer, and
/// answers nothing once that tip has left the best chain.
pub(super) struct Pinned<'a> {
    history: &'a History,
    tip: Option<BlockId>,
}

impl<'a> Pinned<'a> {
    pub(super) fn new(history: &'a History) -> Self {
        Self { history, tip: history.chain.read().tip() }
    }

    /// For verdicts: it has no tip while a better one is expected, or the window has a gap.
    pub(super) fn if_whole(history: &'a History, joining: &Joining) -> Self {
        let Self { history, tip } = Self::new(history);
        Self { history, tip: tip.filter(|_| !joining.is_catching_up() && !has_gap(history)) }
    }

    pub(super) fn window(&self) -> Option<RangeInclusive<u32>> {
        self.tip.map(|tip| self.history.plan().window(self.history.base.height, tip.height))
    }

    fn look<T>(&self, look: impl FnOnce(&HeaderChain) -> Option<T>) -> Option<T> {
        let (tip, chain) = (self.tip?, self.history.chain.read());
        if chain.id_at(tip.height) == Some(tip) { look(&chain) } else { None }
    }
}

/// The pool cannot pass a block that never came. This catches one that was lost afterwards.
fn has_gap(history: &History) -> bool {
    let (tip, window) = (history.tip(), history.window());
    let stock = history.stock.borrow();

    stock.missing > 0
        && stock.tip == tip
        && window.is_some_and(|window| !stock.holdings.whole_through(window))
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
        // Past the cache, which holds what peers are recovering.
        let id = self.look(|chain| chain.id_at(height))?;
        self.history.stored_block(id).or_else(|| self.history.outside_block(id))
    }
}
