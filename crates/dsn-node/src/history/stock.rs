//! Comparing what is on disk with the plan.

use std::sync::atomic::Ordering;

use dsn_chain::BlockId;
use dsn_policy::{Holdings, SECTORS, SectorSet, keeper::Layer};
use dsn_store::{Held, StoreError};

use super::{History, plan::Plan, spans};
use crate::limits::RANGES_PER_ADVERT;

/// The most blocks cut down between two looks at the tip.
const TIDY_BATCH: usize = 4096;

/// What was on disk at one moment. Only this is ever advertised.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stock {
    /// The [`History::revision`] that it reflects.
    pub revision: u64,
    pub tip: Option<BlockId>,
    /// What the plan kept then. The holdings leave out everything else.
    pub kept: SectorSet,
    pub holdings: Holdings,
    /// Below this height everything is as planned.
    pub settled: u32,
    /// Blocks of which something that the plan wants is missing.
    pub missing: u32,
    /// Those of them that lack more than a repair.
    pub missing_own: u32,
    /// How much is missing, in a unit that only its rate of change gives a meaning.
    pub work: u64,
    /// Some block holds more than the plan keeps.
    pub untidy: bool,
    /// How many sectors fit into the disk budget, if there is one.
    pub affordable: Option<u16>,
}

impl Stock {
    pub(crate) fn is_complete(&self) -> bool {
        self.tip.is_some() && self.missing == 0 && !self.untidy
    }
}

/// The plan, applied to one tip.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    pub plan: Plan,
    pub tip: BlockId,
    pub whole_from: u32,
}

impl History {
    pub(crate) fn layout(&self) -> Option<Layout> {
        let (plan, tip) = (self.plan(), self.tip()?);
        Some(Layout { plan, tip, whole_from: plan.whole_from(self.base.height, tip.height) })
    }
}

impl Layout {
    pub(crate) fn lacks(&self, height: u32, held: &Held) -> bool {
        self.lacks_of(self.plan.claimed(), height, held)
    }

    /// Whether the block is lacking, if of an old one only `sectors` are wanted.
    pub(crate) fn lacks_of(&self, sectors: SectorSet, height: u32, held: &Held) -> bool {
        let has_share = || self.plan.share_in(held).is_some_and(|has| has.is_superset(&sectors));
        !self.plan.is_seated() || !(held.whole || (height < self.whole_from && has_share()))
    }

    /// How many sectors' worth has to be downloaded of a block that is lacking.
    fn download_size(&self, height: u32, held: &Held) -> u16 {
        if height < self.whole_from && self.plan.layer() == Some(Layer::Sectors) {
            (self.plan.claimed() - held.share.unwrap_or_default()).len()
        } else {
            SECTORS
        }
    }

    fn has_surplus(&self, height: u32, held: &Held) -> bool {
        let share = self.plan.share_in(held);
        if !self.plan.is_seated() {
            false
        } else if height >= self.whole_from {
            held.whole && share.is_some()
        } else {
            held.whole || share.is_some_and(|has| !self.plan.kept().is_superset(&has))
        }
    }
}

/// Consecutive heights at which the same is held.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Run {
    first: u32,
    last: u32,
    whole: bool,
    share: Option<SectorSet>,
}

/// Takes stock again and again, without going over the heights that are already as planned.
#[derive(Default)]
pub(crate) struct Stocktaker {
    runs: Vec<Run>,
    /// Below this height everything is as planned, and `runs` is still right.
    settled: u32,
    surplus: Vec<BlockId>,
    /// The store's count of damage that `runs` allows for.
    damage: u64,
}

impl Stocktaker {
    /// Looks at the disk, makes what it saw durable, and publishes it.
    pub(crate) fn take(&mut self, history: &History) -> Option<Layout> {
        let revision = *history.revision.borrow();
        let layout = history.layout()?;
        let mut stock = Stock { revision, ..self.look(history, &layout) };
        stock.holdings.whole.extend(history.source_heights());
        let flushed = history.flush();
        // The flush may have rewritten a file, or failed to sync one, and so dropped records.
        let damage = history.store.damage_count();
        let is_outdated = std::mem::replace(&mut self.damage, damage) != damage;
        if is_outdated {
            drop(history.written(history.recheck_log()));
            history.touch(0);
        }
        let (has_stock, affordable) = {
            let last = history.stock.borrow();
            (last.tip.is_some(), last.affordable)
        };
        if flushed.is_err() {
            drop(history.written(flushed));
            // What is not durable must not be advertised, but what was found at the start is.
            if has_stock {
                return Some(layout);
            }
        } else if stock.is_complete() {
            history.write_error.lock().take();
        }
        if !is_outdated {
            // A surplus is about to go, and would make the rest look larger than it is.
            stock.affordable = match affordable.filter(|_| stock.untidy) {
                None => history.affordable(&layout, &stock, self.mean_share(history, &layout)),
                last => last,
            };
            history.stock.send_if_modified(|old| std::mem::replace(old, stock.clone()) != stock);
        }
        Some(layout)
    }

    fn look(&mut self, history: &History, layout: &Layout) -> Stock {
        let (plan, tip) = (&layout.plan, layout.tip);
        let changed = history.changed_from.swap(u32::MAX, Ordering::SeqCst);
        // An archive's blocks are never cut down, so all of them can settle.
        let settles_below = if plan.archive { tip.height + 1 } else { layout.whole_from };
        self.rewind(self.settled.min(changed).min(settles_below).max(history.base.height));

        let mut stock = Stock { tip: Some(tip), kept: plan.kept(), ..Stock::default() };
        for height in self.settled..=tip.height {
            let Some(id) = history.chain.read().id_at(height) else { break };
            let held = history.store.held(id);
            let (lacks, surplus) = (layout.lacks(height, &held), layout.has_surplus(height, &held));
            if lacks {
                stock.missing += 1;
                stock.missing_own += u32::from(layout.lacks_of(plan.sectors.own, height, &held));
                stock.work +=
                    history.weight(height) * u64::from(layout.download_size(height, &held));
            }
            if surplus && self.surplus.len() < TIDY_BATCH {
                self.surplus.push(id);
            }
            if height == self.settled && height < settles_below && !lacks && !surplus {
                // Only now is a stale branch's data of no more use. An archive keeps it anyway.
                if plan.archive || history.store.remove_others(id).is_ok() {
                    self.settled += 1;
                }
            }
            self.note(height, held.whole, plan.share_in(&held));
        }
        let untidy = !self.surplus.is_empty();
        Stock { holdings: self.holdings(plan), settled: self.settled, untidy, ..stock }
    }

    fn rewind(&mut self, height: u32) {
        self.settled = height;
        self.surplus.clear();
        self.runs.retain(|run| run.first < height);
        if let Some(run) = self.runs.last_mut() {
            run.last = run.last.min(height - 1);
        }
    }

    fn note(&mut self, height: u32, whole: bool, share: Option<SectorSet>) {
        match self.runs.last_mut() {
            Some(run) if (run.last + 1, run.whole, run.share) == (height, whole, share) => {
                run.last = height;
            }
            _ if whole || share.is_some() => {
                self.runs.push(Run { first: height, last: height, whole, share })
            }
            _ => {}
        }
    }

    fn holdings(&self, plan: &Plan) -> Holdings {
        let longest = |most, pick: &dyn Fn(&Run) -> Option<SectorSet>| {
            let held = self.runs.iter().filter_map(|run| Some((pick(run)?, run.first..=run.last)));
            spans::longest(held, most)
        };
        let kept =
            |run: &Run| if run.whole { Some(plan.kept()) } else { Some(run.share? & plan.kept()) };
        let mut holdings = Holdings::default();
        // One entry is left for a source.
        let whole = longest(RANGES_PER_ADVERT - 1, &|run| run.whole.then_some(SectorSet::ALL));
        holdings.whole = whole.into_iter().map(|(_, span)| span).collect();
        match plan.layer() {
            Some(Layer::Sectors) => holdings.sectors = longest(RANGES_PER_ADVERT, &kept),
            Some(Layer::Parity) => holdings.pieces = longest(RANGES_PER_ADVERT, &kept),
            None if plan.archive => {}
            None => holdings.drawn = longest(1, &|_| Some(SectorSet::ALL)).pop().map(|it| it.1),
        }
        holdings
    }

    /// How many sectors are stored of an old block, on average.
    fn mean_share(&self, history: &History, layout: &Layout) -> f64 {
        let stored = |run: &Run| {
            f64::from(run.last - run.first + 1) * f64::from(run.share.unwrap_or_default().len())
        };
        let old_blocks = layout.whole_from.saturating_sub(history.base.height).max(1);
        self.runs.iter().map(stored).sum::<f64>() / f64::from(old_blocks)
    }

    /// Drops some of the surplus that the last look found. Returns whether there was any.
    pub(crate) fn tidy(&mut self, history: &History, layout: &Layout) -> Result<bool, StoreError> {
        if self.surplus.is_empty() {
            return Ok(false);
        }
        history.tidy(&self.surplus, layout).map(|()| true)
    }
}
