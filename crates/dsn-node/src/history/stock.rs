//! Comparing what is on disk with the plan, and dropping what the plan no longer keeps.

use std::{cmp::Reverse, ops::RangeInclusive, sync::atomic::Ordering};

use dsn_chain::BlockId;
use dsn_policy::{Holdings, Placement, SectorSet};
use dsn_store::{Held, StoreError};

use super::{History, plan::Plan};
use crate::limits::RANGES_PER_ADVERT;

/// The most blocks cut down between two looks at the tip.
const TIDY_BATCH: usize = 4096;
/// Cutting down needs room for the shares before the blocks go, so large blocks go in small lots.
const TIDY_BYTES: usize = 64 << 20;

/// What was on disk at one moment. Only this is ever advertised.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Stock {
    /// The [`History::revision`] that it reflects.
    pub revision: u64,
    pub tip: Option<BlockId>,
    pub holdings: Holdings,
    /// Blocks of which something that the plan wants is missing.
    pub missing: u32,
    /// Some block holds more than the plan keeps.
    pub untidy: bool,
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
        let has_share = || held.share.is_some_and(|has| has.is_superset(&self.plan.claimed()));
        !self.plan.is_seated() || !(held.whole || (height < self.whole_from && has_share()))
    }

    fn has_surplus(&self, height: u32, held: &Held) -> bool {
        if !self.plan.is_seated() {
            false
        } else if height >= self.whole_from {
            held.whole && held.share.is_some()
        } else {
            held.whole || held.share.is_some_and(|has| !self.plan.kept().is_superset(&has))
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
    pub settled: u32,
    surplus: Vec<BlockId>,
    /// The store's count of damage that `runs` allows for.
    damage: u64,
}

impl Stocktaker {
    /// Looks at the disk, makes what it saw durable, and publishes it.
    pub(crate) fn take(&mut self, history: &History) -> Option<Layout> {
        let revision = *history.revision.borrow();
        let layout = history.layout()?;
        let (plan, base, tip) = (layout.plan, history.base.height, layout.tip);

        let changed = history.changed_from.swap(u32::MAX, Ordering::SeqCst);
        // An archive's blocks are never cut down, so all of them can settle.
        let settles_below = if plan.archive { tip.height + 1 } else { layout.whole_from };
        self.rewind(self.settled.min(changed).min(settles_below).max(base));

        let mut missing = 0;
        for height in self.settled..=tip.height {
            let Some(id) = history.chain.read().id_at(height) else { break };
            let held = history.store.held(id);
            let (lacks, surplus) = (layout.lacks(height, &held), layout.has_surplus(height, &held));
            missing += u32::from(lacks);
            if surplus && self.surplus.len() < TIDY_BATCH {
                self.surplus.push(id);
            }
            if height == self.settled && height < settles_below && !lacks && !surplus {
                // Only now is a stale branch's data of no more use. An archive keeps it anyway.
                if plan.archive || history.store.remove_others(id).is_ok() {
                    self.settled += 1;
                }
            }
            self.note(height, &held, &plan);
        }

        let mut holdings = self.holdings(&plan);
        holdings.whole.extend(history.source_heights());
        if let Err(error) = history.flush() {
            // What is not durable must not be advertised, but what was found at the start is.
            drop(history.written(Err(error)));
            if history.stock.borrow().tip.is_some() {
                return Some(layout);
            }
        } else if missing == 0 && self.surplus.is_empty() {
            history.write_error.lock().take();
        }
        // The flush may have rewritten a file, and dropped damaged records at any height.
        let damage = history.store.damage_count();
        if std::mem::replace(&mut self.damage, damage) != damage {
            history.touch(0);
            return Some(layout);
        }
        let untidy = !self.surplus.is_empty();
        let stock = Stock { revision, tip: Some(tip), holdings, missing, untidy };
        history.stock.send_if_modified(|old| std::mem::replace(old, stock.clone()) != stock);
        Some(layout)
    }

    fn rewind(&mut self, height: u32) {
        self.settled = height;
        self.surplus.clear();
        self.runs.retain(|run| run.first < height);
        if let Some(run) = self.runs.last_mut() {
            run.last = run.last.min(height - 1);
        }
    }

    fn note(&mut self, height: u32, held: &Held, plan: &Plan) {
        let kept = plan.kept();
        let share = if held.whole { Some(kept) } else { held.share.map(|has| has & kept) };
        let whole = held.whole;
        match self.runs.last_mut() {
            Some(run) if (run.last + 1, run.whole, run.share) == (height, whole, share) => {
                run.last = height;
            }
            _ if share.is_some() => {
                self.runs.push(Run { first: height, last: height, whole, share })
            }
            _ => {}
        }
    }

    fn holdings(&self, plan: &Plan) -> Holdings {
        let whole = self.spans(|run| run.whole.then_some(SectorSet::ALL));
        let mut holdings = Holdings::default();
        holdings.whole =
            whole.into_iter().take(RANGES_PER_ADVERT - 1).map(|(_, span)| span).collect();
        if plan.uses_sectors() {
            holdings.sectors = self.spans(|run| run.share.filter(|has| !has.is_empty()));
        } else if !plan.archive && plan.placement == Placement::Soliton {
            let drawn = self.spans(|run| run.share.map(|_| SectorSet::ALL));
            holdings.drawn = drawn.into_iter().next().map(|(_, span)| span);
        }
        holdings
    }

    /// Joins neighbouring runs that `pick` maps to the same sectors, and keeps the largest.
    fn spans(
        &self,
        pick: impl Fn(&Run) -> Option<SectorSet>,
    ) -> Vec<(SectorSet, RangeInclusive<u32>)> {
        let mut spans: Vec<(SectorSet, RangeInclusive<u32>)> = Vec::new();
        for (sectors, run) in self.runs.iter().filter_map(|run| Some((pick(run)?, run))) {
            match spans.last_mut() {
                Some((last, span)) if *last == sectors && span.end() + 1 == run.first => {
                    *span = *span.start()..=run.last;
                }
                _ => spans.push((sectors, run.first..=run.last)),
            }
        }
        spans.sort_by_key(|(sectors, span)| {
            Reverse(span.clone().count() * usize::from(sectors.len()))
        });
        spans.truncate(RANGES_PER_ADVERT);
        spans
    }

    /// Drops some of the surplus that the last look found. Returns whether there was any.
    pub(crate) fn tidy(&mut self, history: &History, layout: &Layout) -> Result<bool, StoreError> {
        let (store, plan) = (&history.store, &layout.plan);
        if self.surplus.is_empty() || history.plan() != *plan {
            return Ok(false);
        }
        let (mut cut, mut bytes) = (Vec::new(), 0);
        for id in self.surplus.drain(..) {
            if id.height >= layout.whole_from {
                store.remove_share(id)?;
            } else if let Some(block) = history.stored_block(id) {
                history.keep_share_of(&block, plan)?;
                cut.push(id);
                bytes += block.bytes().len();
            } else if let Some((sectors, share)) = history.share(id) {
                history.keep_share(id, sectors & plan.kept(), share)?;
            }
            if bytes >= TIDY_BYTES {
                break;
            }
        }
        // A crash between these steps leaves both the block and its share, never neither.
        store.flush()?;
        cut.into_iter().try_for_each(|id| store.remove_block(id))?;
        Ok(true)
    }
}
