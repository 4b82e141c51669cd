//! What is on disk at each height of the best chain.

use std::{collections::BTreeMap, ops::RangeInclusive};

use super::Plan;
use crate::{Holdings, SectorSet, keeper::Layer, parity::PieceSet};

/// What is on disk at one height.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slot {
    /// The whole block.
    pub whole: bool,
    /// The sectors of its share, or under parity the numbers of its pieces.
    pub share: Option<SectorSet>,
    /// Something more of it, which cannot be read at present.
    pub unreadable: bool,
    /// Something of a block on another branch.
    pub stale: bool,
}

/// The [`Slot`] of every height, kept as runs. It does not depend on the plan.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stock {
    /// Each slot holds from its height up to the next one's. The first is from 0, and neighbours
    /// differ.
    steps: BTreeMap<u32, Slot>,
}

impl Default for Stock {
    fn default() -> Self {
        Self { steps: [(0, Slot::default())].into() }
    }
}

impl Stock {
    /// What is at `height`.
    pub fn at(&self, height: u32) -> &Slot {
        self.step_at(height).1
    }

    fn step_at(&self, height: u32) -> (&u32, &Slot) {
        self.steps.range(..=height).next_back().expect("the first step is at height 0")
    }

    /// Notes that each of `heights` has `slot`.
    pub fn set(&mut self, heights: RangeInclusive<u32>, slot: Slot) {
        if heights.is_empty() {
            return;
        }
        let (first, last) = heights.into_inner();
        let after = last.checked_add(1).map(|next| (next, *self.at(next)));
        let is_new = first == 0 || *self.at(first - 1) != slot;
        self.steps.extract_if(first..=last.saturating_add(1), |_, _| true).for_each(drop);
        self.steps.extend(is_new.then_some((first, slot)));
        self.steps.extend(after.filter(|(_, after)| *after != slot));
    }

    /// Divides `heights` into runs that each have one slot, ascending.
    pub fn runs(
        &self,
        heights: RangeInclusive<u32>,
    ) -> impl Iterator<Item = (RangeInclusive<u32>, &Slot)> {
        let (low, high) = heights.into_inner();
        let mut steps = self.steps.range(*self.step_at(low).0..).peekable();
        std::iter::from_fn(move || {
            let (first, slot) = steps.next()?;
            let last = steps.peek().map_or(u32::MAX, |(next, _)| **next - 1);
            Some((low.max(*first)..=high.min(last), slot)).filter(|(run, _)| !run.is_empty())
        })
    }

    /// What can be served of what `plan` keeps, in at most `room` spans of each kind.
    ///
    /// The first result is exact, and has the longest spans. The second stretches over all that had
    /// no room there, so only some of it is held.
    pub fn holdings(&self, plan: &Plan, room: usize) -> (Holdings, Holdings) {
        let spans = |room: usize, pick: &dyn Fn(&Slot) -> Option<SectorSet>| {
            let held = self.runs(0..=u32::MAX).filter_map(|(run, slot)| Some((pick(slot)?, run)));
            let mut longest = spans(held);
            let rest = longest.drain(room.min(longest.len())..).reduce(|(a, x), (b, y)| {
                (a | b, *x.start().min(y.start())..=*x.end().max(y.end()))
            });
            [longest, Vec::from_iter(rest)]
        };
        let heights = |spans: Vec<Span>| spans.into_iter().map(|(_, span)| span);
        let kept = |slot: &Slot| {
            if slot.whole { Some(plan.kept()) } else { Some(slot.share? & plan.kept()) }
        };
        let whole = spans(room, &|slot| slot.whole.then_some(SectorSet::ALL));
        let shares = match plan.layer() {
            Some(_) => spans(room, &kept),
            None if plan.archive => Default::default(),
            None => spans(1, &|slot| kept(slot).map(|_| SectorSet::ALL)),
        };
        let mut both = [Holdings::default(), Holdings::default()];
        for ((holdings, whole), shares) in both.iter_mut().zip(whole).zip(shares) {
            holdings.whole = heights(whole).collect();
            match plan.layer() {
                Some(Layer::Sectors) => holdings.sectors = shares,
                Some(Layer::Parity) => {
                    let pieces = |(numbers, span)| (PieceSet::numbered(numbers), span);
                    holdings.pieces = shares.into_iter().map(pieces).collect();
                }
                None => holdings.drawn = heights(shares).next(),
            }
        }
        both.into()
    }
}

type Span = (SectorSet, RangeInclusive<u32>);

/// The stretches over which some sectors are held without a break, longest first. `held` must
/// ascend.
///
/// Each sector's stretches depend on that sector alone. So a run that is complete stays one span,
/// and comes first, however ragged a repair beside it is.
fn spans(held: impl Iterator<Item = Span>) -> Vec<Span> {
    let (mut open, mut closed): (Vec<Span>, Vec<Span>) = (Vec::new(), Vec::new());
    for (sectors, heights) in held {
        let mut new = sectors;
        open.retain_mut(|(old, span)| {
            let adjoins = span.end() + 1 == *heights.start();
            let going_on = if adjoins { *old & sectors } else { SectorSet::EMPTY };
            closed.extend((going_on != *old).then(|| (*old - going_on, span.clone())));
            (*old, *span) = (going_on, *span.start()..=*heights.end());
            new -= going_on;
            !going_on.is_empty()
        });
        open.extend((!new.is_empty()).then_some((new, heights)));
    }
    closed.append(&mut open);
    closed.sort_by_key(|(set, span)| std::cmp::Reverse((span.end() - span.start(), set.len())));
    closed
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn a_ragged_repair_does_not_hide_a_complete_run() {
        let (own, repair): (SectorSet, SectorSet) = ((0..4).collect(), (4..1024).collect());
        let held = (0..1000).map(|at| (if at % 4 == 0 { own } else { own | repair }, at..=at));
        assert_eq!(spans(held)[0], (own, 0..=999));
    }

    #[test]
    fn the_runs_and_the_spans_say_exactly_what_was_set() {
        for seed in 0..50 {
            let mut rng = SmallRng::seed_from_u64(seed);
            let (mut stock, mut plain) = (Stock::default(), [SectorSet::EMPTY; 40]);
            for _ in 0..30 {
                let sectors = (0..3).filter(|_| rng.random_ratio(2, 3)).collect();
                let first = rng.random_range(0..36);
                let last = first + rng.random_range(0..4);
                stock.set(first..=last, Slot { share: Some(sectors), ..Slot::default() });
                plain[first as usize..=last as usize].fill(sectors);
            }
            assert!(stock.steps.values().is_sorted_by(|a, b| a != b), "seed {seed}");
            let held = stock.runs(0..=39).filter_map(|(run, slot)| Some((slot.share?, run)));
            let holdings = Holdings { sectors: spans(held), ..Holdings::default() };
            assert!((0..40).map(|at| holdings.sectors_at(at)).eq(plain), "seed {seed}");
        }
    }
}
