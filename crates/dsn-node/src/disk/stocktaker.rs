//! Keeping the stock current, by looking only at the heights that have changed.

use dsn_chain::BlockId;
use dsn_policy::{
    HeightSet,
    planner::{Plan, Slot, Stock},
};
use dsn_store::Usage;

use super::contents::Contents;
use crate::chain::Chain;

#[derive(Default)]
pub(super) struct Stocktaker {
    /// What is flushed.
    pub stock: Stock,
    /// The chain that the stock's heights refer to.
    pub tip: Option<BlockId>,
    /// The heights to look at.
    changed: HeightSet,
    /// The heights at which something was stored since the last flush that succeeded.
    pub unflushed: HeightSet,
}

impl Stocktaker {
    /// Notes that something is about to be stored at `height`.
    pub(super) fn storing(&mut self, height: u32) {
        self.unflushed.insert(height..=height);
    }

    /// Notes that nothing from `height` on is known to be durable.
    pub(super) fn doubt_from(&mut self, height: u32) {
        self.unflushed.insert(height..=u32::MAX);
    }

    /// Notes that something may have gone, or come back, at `heights`.
    pub(super) fn changed(&mut self, heights: std::ops::RangeInclusive<u32>) {
        self.changed.insert(heights);
    }

    /// Notes that there has been a receipt for all that was stored.
    pub(super) fn flushed(&mut self) {
        self.changed.extend(std::mem::take(&mut self.unflushed).runs());
    }

    /// Brings the stock up to the chain's tip, and returns the heights that it looked at.
    pub(super) fn take(&mut self, chain: &Chain, contents: &Contents, plan: &Plan) -> HeightSet {
        let mut looked = HeightSet::default();
        // A reorganisation in the middle of a look leaves the rest for another.
        while let Some(tip) = chain.tip() {
            let first_new = chain.first_height_since(self.tip).min(tip.height + 1);
            self.stock.set(first_new..=u32::MAX, Slot::default());
            self.changed.insert(first_new..=tip.height);
            self.tip = Some(tip);
            let heights: Vec<_> = self.changed.within(chain.base.height..=tip.height).collect();
            looked.extend(heights.iter().cloned());
            let mut ids = heights.into_iter().flat_map(|run| chain.ids_towards(tip, run));
            if self.look(&mut ids, contents, plan).is_some() {
                self.changed = HeightSet::default();
                break;
            }
            // The chain publishes its new tip just after it has moved.
            std::thread::yield_now();
        }
        looked
    }

    fn look(
        &mut self,
        ids: &mut dyn Iterator<Item = Option<BlockId>>,
        contents: &Contents,
        plan: &Plan,
    ) -> Option<()> {
        let mut run: Option<(u32, u32, Slot)> = None;
        for id in ids {
            let (id, height) = (id?, id?.height);
            let mut slot = Slot {
                stale: contents.store().usage_of_others(id) != Usage::default(),
                ..contents.slot(id, plan)
            };
            if self.unflushed.contains(height) {
                // Without a receipt the stock can only shrink.
                let before = self.stock.at(height);
                slot.whole &= before.whole;
                slot.share = slot.share.zip(before.share).map(|(now, before)| now & before);
            }
            match &mut run {
                Some((_, last, same)) if *last + 1 == height && *same == slot => *last = height,
                _ => {
                    let ended = run.replace((height, height, slot));
                    ended.into_iter().for_each(|(a, b, slot)| self.stock.set(a..=b, slot));
                }
            }
        }
        run.into_iter().for_each(|(first, last, slot)| self.stock.set(first..=last, slot));
        Some(())
    }
}
