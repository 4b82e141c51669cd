//! One peer's disk: the node's own plan and stock, kept as the planner says.

use std::{ops::RangeInclusive, time::Duration};

use dsn_policy::{
    Factor, HeightSet, Holdings, Placement, SECTORS, SectorSet,
    keeper::{Layer, Sectors},
    planner::{self, Action, Deletion, Layout, Plan, Situation, Slot, Stock, Usage},
};

/// History is this many heights of equal size. They grow as the chain does, and none is added.
pub(super) const HEIGHTS: u32 = SECTORS as u32;
/// The heights below the window, which the keeper goes by.
pub(super) const HISTORY: RangeInclusive<u32> = 0..=HEIGHTS - 1;
/// The one height of the window.
const TIP: u32 = HEIGHTS;
/// As many as a node's advert has for its own disk.
const RANGES_PER_ADVERT: usize = 31;

pub(super) struct Disk {
    /// After a change to it or to the stock, the fields below are stale until [`Self::replan`].
    pub plan: Plan,
    stock: Stock,
    /// The sectors or pieces that the planner wants fetched. Each range has one slot.
    pub fetches: Vec<(RangeInclusive<u32>, SectorSet)>,
    /// How many the planner says that the budget has room for.
    pub affordable: Option<u16>,
    /// All that can be served, however many ranges that takes.
    pub exact: Holdings,
    /// The sectors or pieces that are stored at every height of history.
    pub complete: SectorSet,
}

impl Disk {
    /// A disk that holds all of `run`. `factor` is that of the layer's runs.
    pub(super) fn new(layer: Layer, factor: Factor, run: SectorSet) -> Self {
        let placement = match layer {
            Layer::Sectors => Placement::Sectors,
            Layer::Parity => Placement::Parity,
        };
        let sectors = Sectors { own: run, vouched: run, ..Sectors::new(factor) };
        let plan = Plan {
            archive: false,
            window: Some(1),
            placement,
            sectors,
            budget: None,
            seat: None,
            given_factor: None,
        };
        let (stock, fetches, exact) = Default::default();
        let mut disk = Self { plan, stock, fetches, affordable: None, exact, complete: run };
        if !run.is_empty() {
            disk.store(HISTORY, run);
        }
        disk
    }

    /// Adds `parts` to the shares at `heights`, which must all have one slot.
    pub(super) fn store(&mut self, heights: RangeInclusive<u32>, parts: SectorSet) {
        let slot = *self.stock.at(*heights.start());
        let share = Some(slot.share.unwrap_or_default() | parts);
        self.stock.set(heights, Slot { share, ..slot });
    }

    /// What an advert says is held, and where that is patchy.
    pub(super) fn advertised(&self) -> (Holdings, Holdings) {
        self.stock.holdings(&self.plan, RANGES_PER_ADVERT)
    }

    /// Carries out all that the planner says and that takes no time: its deletions, and fetching
    /// the window. One sector of all history takes `sector_bytes`.
    pub(super) fn replan(&mut self, now: Duration, sector_bytes: f64) {
        while self.step(now, sector_bytes) {}
        self.exact = self.stock.holdings(&self.plan, usize::MAX).0;
        let shares = self.stock.runs(HISTORY).map(|(_, slot)| slot.share.unwrap_or_default());
        self.complete = shares.fold(SectorSet::ALL, |all, share| all & share);
    }

    /// Returns whether the stock has changed.
    fn step(&mut self, now: Duration, sector_bytes: f64) -> bool {
        let layout = &Layout::new(self.plan, 0..=TIP, false);
        // No block leaves the window, so none is awaited. Nothing rots, so there is no scrub.
        let (usage, awaited) = (&self.usage(sector_bytes), &HeightSet::default());
        let situation =
            Situation { now, layout, stock: &self.stock, usage, awaited, scrub_at: None };
        let mut has_changed = false;
        (self.fetches, self.affordable) = (Vec::new(), None);
        for action in planner::step(&situation) {
            match action {
                Action::Fetch(heights, _) if *heights.start() >= layout.whole_from => {
                    let slot = Slot { whole: true, ..*self.stock.at(*heights.start()) };
                    // A node without a seat lacks every block, even one that it has whole.
                    has_changed |= slot != *self.stock.at(*heights.start());
                    self.stock.set(heights, slot);
                }
                Action::Fetch(_, parts) if parts.is_empty() => {}
                Action::Fetch(heights, parts) => self.fetches.push((heights, parts)),
                Action::Delete(heights, deletion) => {
                    self.delete(heights, deletion);
                    has_changed = true;
                }
                Action::Resize(parts) => self.affordable = Some(parts),
                Action::Scrub => {}
            }
        }
        has_changed
    }

    fn delete(&mut self, heights: RangeInclusive<u32>, deletion: Deletion) {
        let (slot, kept) = (*self.stock.at(*heights.start()), self.plan.kept());
        let rest = match deletion {
            Deletion::Block => Slot { whole: false, share: Some(kept), ..slot },
            Deletion::Share => Slot { share: None, ..slot },
            Deletion::Surplus => Slot { share: slot.share.map(|it| it & kept), ..slot },
            Deletion::Stale => Slot { stale: false, ..slot },
        };
        self.stock.set(heights, rest);
    }

    fn usage(&self, sector_bytes: f64) -> Usage {
        let block = sector_bytes * f64::from(SECTORS) / f64::from(HEIGHTS);
        let part = block / f64::from(self.plan.parts_of_a_block());
        let parts = self.stock.runs(0..=TIP).map(|(heights, slot)| {
            (heights.end() - heights.start() + 1) * u32::from(slot.share.map_or(0, |it| it.len()))
        });
        let shares = (f64::from(parts.sum::<u32>()) * part) as u64;
        let window = if self.stock.at(TIP).whole { block as u64 } else { 0 };
        Usage { total: window + shares, window, shares, ..Usage::default() }
    }
}
