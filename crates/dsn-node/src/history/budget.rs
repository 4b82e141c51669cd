//! The size of the chain, and how much of it the disk budget has room for.

use dsn_chain::Network;
use dsn_policy::{
    SECTORS,
    budget::{SHARE_OVERHEAD, mainnet_bytes},
    parity::NEEDED,
};

use super::{
    History, LAG,
    stock::{Layout, Stock},
};

impl History {
    /// How many sectors, or pieces, make up a whole block.
    fn parts_of_a_block(&self) -> u16 {
        if self.plan().is_parity() { NEEDED } else { SECTORS }
    }

    /// The size of all blocks since the base, estimated from what is held.
    pub(crate) fn chain_bytes(&self) -> Option<u64> {
        let (usage, parts) = (self.store.usage(), u64::from(self.parts_of_a_block()));
        let older = match usage.share_bytes {
            0 => 0,
            bytes => (bytes * parts).checked_div(self.plan().kept().len().into())?,
        };
        // A block or two on the way hardly changes the estimate. Half a sync does.
        (self.stock.borrow().missing <= 2).then_some(usage.block_bytes + older)
    }

    /// How many sectors fit into the budget, if an old block has `stored` of them on average.
    pub(super) fn affordable(&self, layout: &Layout, stock: &Stock, stored: f64) -> Option<u16> {
        let (budget, share_bytes) = (layout.plan.budget?, self.store.usage().share_bytes);
        // During a first sync this is too low, so nothing is given up on a guess.
        let measured =
            share_bytes as f64 / stored.max(layout.plan.sectors.own.len().into()).max(1.0);
        let expected = match self.network {
            Network::Mainnet if stock.missing_own > LAG => {
                let old = mainnet_bytes(self.base.height..=layout.whole_from.saturating_sub(1));
                old as f64 * (1.0 + SHARE_OVERHEAD) / f64::from(self.parts_of_a_block())
            }
            _ => 0.0,
        };
        let fixed_bytes = self.store.disk_bytes().saturating_sub(share_bytes);
        Some(budget.sectors(fixed_bytes, measured.max(expected) as u64))
    }

    /// Whether the budget has room only for new blocks.
    pub(crate) fn is_full(&self) -> bool {
        self.plan().budget.is_some_and(|budget| budget.is_full(self.store.disk_bytes()))
    }

    /// The size of the block at `height` beside others, for telling how much work is left.
    pub(super) fn weight(&self, height: u32) -> u64 {
        if self.network == Network::Mainnet { mainnet_bytes(height..=height) } else { 1 }
    }
}
