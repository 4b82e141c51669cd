//! What belongs at each height, and how a slot differs from that.

use std::ops::RangeInclusive;

use super::{Plan, Room, Slot, Stock, Usage};
use crate::{
    Factor, HeightSet, SECTORS, SectorSet,
    budget::{BYTES_PER_HEIGHT, SHARE_OVERHEAD, mainnet_bytes, stored_bytes},
    keeper::{Change, Layer},
};

/// The plan, applied to one tip.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The plan.
    pub plan: Plan,
    /// The height at which history starts.
    pub base: u32,
    /// The height of the tip.
    pub tip: u32,
    /// The lowest height that is kept whole.
    pub whole_from: u32,
    /// Whether the chain is mainnet, whose blocks' sizes are roughly known in advance.
    pub is_mainnet: bool,
}

/// What the plan wants and the disk lacks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Shortfall {
    /// The blocks of which something is missing.
    pub heights: HeightSet,
    /// The lowest of them that lacks more than a repair.
    pub first_own: Option<u32>,
    /// How much is missing, in a unit that only its rate of change gives a meaning.
    pub work: u64,
}

impl Layout {
    /// This many blocks are new even under a smaller window.
    pub const NEWEST: u32 = 8;

    /// Applies `plan` to the chain that has these `heights`.
    pub fn new(plan: Plan, heights: RangeInclusive<u32>, is_mainnet: bool) -> Self {
        let (base, tip) = heights.into_inner();
        Self { plan, base, tip, whole_from: plan.whole_from(base, tip), is_mainnet }
    }

    /// The runs of `stock` from the base to the tip. None of them crosses the edge of the window.
    pub fn runs<'a>(
        &self,
        stock: &'a Stock,
    ) -> impl Iterator<Item = (RangeInclusive<u32>, &'a Slot)> + use<'a> {
        let old = self.whole_from.checked_sub(1).map(|last| stock.runs(self.base..=last));
        old.into_iter().flatten().chain(stock.runs(self.whole_from..=self.tip))
    }

    /// The least room in which something is still stored of the block at `height`.
    pub fn room_needed(&self, height: u32) -> Room {
        let is_new = height >= self.whole_from || height.saturating_add(Self::NEWEST) > self.tip;
        if is_new { Room::ForNewBlocks } else { Room::Plenty }
    }

    /// Whether the block at `height` may be stored past the budget, since a stale one goes for it.
    ///
    /// A stale block stays until it is replaced. Otherwise a node whose budget is spent on a branch
    /// that has lost could neither fetch nor delete.
    pub fn may_replace(&self, height: u32, slot: &Slot, usage: &Usage) -> bool {
        slot.stale && height < self.whole_from && usage.may_overdraw(self.plan.budget)
    }

    /// Whether something that the plan wants is missing at `height`.
    pub fn lacks(&self, height: u32, slot: &Slot) -> bool {
        self.lacks_of(self.plan.claimed(), height, slot)
    }

    /// The same, if of an old block only `sectors` are wanted.
    pub fn lacks_of(&self, sectors: SectorSet, height: u32, slot: &Slot) -> bool {
        let has_share = || slot.share.is_some_and(|has| has.is_superset(&sectors));
        !self.plan.is_seated() || !(slot.whole || (height < self.whole_from && has_share()))
    }

    /// The next thing to delete at `height`, if more is held there than the plan keeps.
    pub fn surplus(&self, height: u32, slot: &Slot) -> Option<Deletion> {
        let plan = &self.plan;
        if !plan.is_seated() {
            None
        } else if height >= self.whole_from {
            // A reorganisation can still bring a stale block of the window back.
            (slot.whole && slot.share.is_some()).then_some(Deletion::Share)
        } else if slot.whole && plan.cuts_blocks() {
            Some(Deletion::Block)
        } else if slot.share.is_some_and(|has| !plan.kept().is_superset(&has)) {
            Some(Deletion::Surplus)
        } else {
            (slot.stale && !self.lacks(height, slot)).then_some(Deletion::Stale)
        }
    }

    /// Compares `stock` with the plan.
    pub fn shortfall(&self, stock: &Stock) -> Shortfall {
        let mut shortfall = Shortfall::default();
        for (heights, slot) in self.runs(stock).filter(|(it, slot)| self.lacks(*it.start(), slot)) {
            let first = *heights.start();
            let is_own = self.lacks_of(self.plan.sectors.own, first, slot);
            shortfall.first_own = shortfall.first_own.or(is_own.then_some(first));
            let is_share = first < self.whole_from && self.plan.layer() == Some(Layer::Sectors);
            let sectors = (self.plan.claimed() - slot.share.unwrap_or_default()).len();
            shortfall.work +=
                self.weight(heights.clone()) * u64::from(if is_share { sectors } else { SECTORS });
            shortfall.heights.insert(heights);
        }
        shortfall
    }

    /// The changes that halve the run until its share of `old_bytes` of blocks fits the budget
    /// beside `fixed_bytes`. The bits of `choice` pick the halves.
    ///
    /// They drop the other halves unchecked, so they are only for a node that holds no history.
    pub fn halving_to_fit(&self, fixed_bytes: u64, old_bytes: u64, choice: u32) -> Vec<Change> {
        let (plan, mut sectors) = (&self.plan, self.plan.sectors);
        let Some(budget) = plan.budget.filter(|_| plan.layer().is_some()) else { return vec![] };
        let part = self.part_bytes(old_bytes);
        let fixed_bytes = fixed_bytes + u64::from(self.tip - self.base) * BYTES_PER_HEIGHT;
        let (affordable, mut changes) = (budget.sectors(fixed_bytes, part as u64), Vec::new());
        while (1..sectors.own.len()).contains(&affordable)
            && let Ok(factor) = Factor::new(sectors.factor.get() * 2)
        {
            let runs = (0..factor.get()).map(|seat| factor.run(seat));
            let halves: Vec<_> = runs.filter(|run| sectors.own.is_superset(run)).collect();
            let Some(at) = (choice as usize >> changes.len()).checked_rem(halves.len()) else {
                break;
            };
            changes.push(Change::Seat(factor, halves[at]));
            sectors.apply(Change::Seat(factor, halves[at]));
        }
        changes.extend((!changes.is_empty()).then_some(Change::Drop(sectors.leaving)));
        changes
    }

    /// What one sector or piece of blocks of `raw_bytes` will take. Only mainnet is known to compress.
    pub(super) fn part_bytes(&self, raw_bytes: u64) -> f64 {
        let all = match self.plan.layer().filter(|_| self.is_mainnet) {
            Some(layer) => stored_bytes(raw_bytes, layer),
            None => raw_bytes as f64 * (1.0 + SHARE_OVERHEAD),
        };
        all / f64::from(self.plan.parts_of_a_block())
    }

    /// The size of the blocks at `heights`, in a unit that only comparing gives a meaning.
    pub(super) fn weight(&self, heights: RangeInclusive<u32>) -> u64 {
        match self.is_mainnet {
            true => mainnet_bytes(heights),
            false => u64::from(heights.end() - heights.start()) + 1,
        }
    }
}

/// What can be deleted at one height.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deletion {
    /// The whole block, which is cut down to its share.
    Block,
    /// The share, since the block is whole and in the window.
    Share,
    /// The sectors or pieces that the keeper has let go.
    Surplus,
    /// What is held of blocks on other branches.
    Stale,
}

/// How many sectors or pieces fit into the budget, once all that is on its way out has gone.
///
/// During a first sync this is too high, so that nothing is given up on a guess. Only on mainnet is
/// the size of what is still to come known.
pub(super) fn affordable(layout: &Layout, stock: &Stock, usage: &Usage) -> Option<u16> {
    let (plan, budget) = (&layout.plan, layout.plan.budget?);
    let (mut widest, mut lacking) = (1, 0);
    for (heights, slot) in layout.runs(stock).take_while(|(it, _)| *it.start() < layout.whole_from)
    {
        widest = widest.max(slot.share.map_or(0, |share| share.len()));
        if layout.lacks_of(plan.sectors.own, *heights.start(), slot) {
            lacking += layout.weight(heights);
        }
    }
    let part_of =
        |bytes| bytes as f64 * (1.0 + SHARE_OVERHEAD) / f64::from(plan.parts_of_a_block());
    // Shares differ in width while they are narrowed or a repair is fetched, and blocks differ in
    // size. Only dividing by the widest never makes a sector look larger than it is.
    let stored = usage.shares as f64 / f64::from(widest) + part_of(usage.old_blocks);
    let old_bytes = mainnet_bytes(layout.base..=layout.whole_from.saturating_sub(1));
    let is_syncing = layout.is_mainnet && lacking > old_bytes / 100;
    let part_bytes = if is_syncing { stored.max(layout.part_bytes(old_bytes)) } else { stored };

    // These files shrink only some time after the history that they were worked out from.
    let derived = usage.derived.min(usage.window + usage.shares / 16);
    let changing = usage.old_blocks + usage.stale + usage.shares + usage.derived;
    Some(budget.sectors(usage.total.saturating_sub(changing) + derived, part_bytes as u64))
}
