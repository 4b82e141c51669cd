//! What this node means to keep, and how that changes from one start to the next.

use std::{cmp::Reverse, ops::RangeInclusive};

use dsn_policy::{Coverage, Factor, Holdings, Placement, SectorSet};

use crate::{Error, Retention, Window};

const DEFAULT_FACTOR: u32 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    pub archive: bool,
    pub factor: Factor,
    pub window: Option<u32>,
    pub placement: Placement,
    /// The node's run. Empty until it has chosen one.
    pub own: SectorSet,
    pub repairs: SectorSet,
    /// No longer claimed, and kept until someone else is shown to hold it.
    pub leaving: SectorSet,
    /// `leaving` may go without a spot check.
    pub forced: bool,
}

impl Plan {
    pub(crate) fn uses_sectors(&self) -> bool {
        !self.archive && self.placement == Placement::Sectors
    }

    /// Whether it is known what a share consists of.
    pub(crate) fn is_seated(&self) -> bool {
        !self.uses_sectors() || !self.own.is_empty()
    }

    /// The sectors to fetch.
    pub(crate) fn claimed(&self) -> SectorSet {
        self.own | self.repairs
    }

    /// The sectors not to drop.
    pub(crate) fn kept(&self) -> SectorSet {
        self.claimed() | self.leaving
    }

    pub(crate) fn window(&self, base: u32, tip: u32) -> RangeInclusive<u32> {
        dsn_policy::window(base, tip, self.factor, self.window)
    }

    /// The lowest height that is kept whole.
    pub(crate) fn whole_from(&self, base: u32, tip: u32) -> u32 {
        if self.archive { base } else { *self.window(base, tip).start() }
    }

    /// Takes `run` as the node's own, and lets go of its earlier claims.
    pub(crate) fn move_to(&mut self, run: SectorSet) {
        self.leaving = self.kept() - run;
        self.repairs = SectorSet::EMPTY;
        self.own = run;
    }

    /// The plan for this start. `others` are the holdings of the peers last seen live, and
    /// `heights` is this node's chain.
    pub(super) fn revise(
        old: Option<Self>,
        wish: &Retention,
        others: &[Holdings],
        heights: Option<RangeInclusive<u32>>,
    ) -> Result<Self, Error> {
        let mut plan = Self::with_settings(old, wish)?;
        if !plan.uses_sectors() {
            (plan.own, plan.repairs, plan.leaving) = Default::default();
        } else if let Some(seat) = wish.seat {
            let run = plan.factor.run(seat);
            if run != plan.own {
                plan.move_to(run);
            }
        }
        let Some(old) = old else { return Ok(plan) };
        let held = if old.archive { SectorSet::ALL } else { old.kept() };
        if plan.uses_sectors() && !held.is_empty() {
            if wish.seat.is_none() && (old.archive || old.factor != plan.factor) {
                plan.move_to(nearest_run(plan.factor, held, others, heights.clone()));
            }
            plan.leaving = held - plan.claimed();
        }
        plan.forced = (plan.forced || wish.force) && !plan.leaving.is_empty();

        let at_risk = heights.map_or(SectorSet::EMPTY, |h| plan.last_copies(&old, others, h));
        if at_risk.is_empty() || wish.force {
            Ok(plan)
        } else {
            Err(Error::LastCopy { sectors: at_risk.into() })
        }
    }

    /// For a directory that has blocks but has lost its plan. Defaults could cut an archive down,
    /// so the operator must say what it is, and nothing goes without a spot check.
    pub(super) fn inherit_unknown(&mut self, wish: &Retention) -> Result<(), Error> {
        if !wish.archive && wish.factor.is_none() {
            return Err(Error::Settings("they are missing".into()));
        }
        if self.uses_sectors() {
            self.leaving = SectorSet::ALL - self.own;
        }
        Ok(())
    }

    fn with_settings(old: Option<Self>, wish: &Retention) -> Result<Self, Error> {
        let factor = |m| Factor::new(m).map_err(|error| Error::Settings(error.to_string()));
        let mut plan = old.unwrap_or(Self {
            archive: false,
            factor: factor(if wish.archive { 1 } else { DEFAULT_FACTOR })?,
            window: None,
            placement: wish.placement.unwrap_or_default(),
            own: SectorSet::EMPTY,
            repairs: SectorSet::EMPTY,
            leaving: SectorSet::EMPTY,
            forced: false,
        });
        if wish.placement.is_some_and(|placement| placement != plan.placement) {
            return Err(Error::Placement { stored: plan.placement });
        }
        plan.archive = wish.archive || (plan.archive && wish.factor.is_none());
        plan.factor = wish.factor.unwrap_or(plan.factor);
        plan.window = match wish.window {
            Some(Window::Blocks(blocks)) => Some(blocks.get()),
            Some(Window::Auto) => None,
            None => plan.window,
        };
        Ok(plan)
    }

    /// The sectors that going from `old` to this plan drops and none of `others` holds.
    fn last_copies(
        &self,
        old: &Self,
        others: &[Holdings],
        chain: RangeInclusive<u32>,
    ) -> SectorSet {
        let (base, tip) = chain.into_inner();
        let (was, is) = (old.whole_from(base, tip), self.whole_from(base, tip));
        let alone = |dropped: SectorSet, first: u32, end: u32| {
            // Genesis is built into every node.
            if first.max(1) >= end {
                return SectorSet::EMPTY;
            }
            others
                .iter()
                .fold(dropped, |rest, other| rest - other.obtainable_through(first..=end - 1))
        };
        alone(old.claimed() - self.claimed(), base, is.min(was))
            | alone(SectorSet::ALL - self.claimed(), was, is)
    }
}

/// The run that needs the least fetching and, of those, is the least held.
fn nearest_run(
    factor: Factor,
    held: SectorSet,
    others: &[Holdings],
    heights: Option<RangeInclusive<u32>>,
) -> SectorSet {
    let heights = heights.unwrap_or(0..=0);
    let coverage = Coverage::new(others.iter().map(|other| other.sectors_through(heights.clone())));
    let copies = |run: &SectorSet| -> u32 {
        run.iter().map(|sector| u32::from(coverage.copies()[usize::from(sector)])).sum()
    };
    (0..factor.get())
        .map(|seat| factor.run(seat))
        .min_by_key(|run| (Reverse((*run & held).len()), copies(run)))
        .unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::to_runs;

    const CHAIN: Option<RangeInclusive<u32>> = Some(0..=100);

    fn wish(factor: u32, window: u32, seat: Option<u32>) -> Retention {
        let window = window.to_string().parse().ok();
        Retention { factor: Factor::new(factor).ok(), window, seat, ..Retention::default() }
    }

    fn first(wish: &Retention) -> Option<Plan> {
        Some(Plan::revise(None, wish, &[], None).unwrap())
    }

    fn holding(sectors: RangeInclusive<u16>) -> Holdings {
        Holdings::default().with_sectors(sectors.collect(), 0..=100)
    }

    #[test]
    fn settings_left_out_stay_as_they_were() {
        let archive = Retention { archive: true, ..Retention::default() };
        for old in [first(&archive), first(&wish(4, 7, Some(2)))] {
            assert_eq!(Plan::revise(old, &Retention::default(), &[], CHAIN).ok(), old);
        }
    }

    #[test]
    fn a_larger_factor_keeps_the_part_that_nobody_else_holds() {
        let old = first(&wish(4, 1, Some(1)));
        let plan = Plan::revise(old, &wish(8, 1, None), &[holding(256..=383)], CHAIN).unwrap();
        assert_eq!(
            (to_runs(plan.own), to_runs(plan.leaving)),
            (vec![[384, 511]], vec![[256, 383]])
        );
    }

    #[test]
    fn the_last_copy_goes_only_by_force() {
        let old = first(&wish(4, 10, Some(0)));
        let cases = [(wish(8, 10, Some(0)), "128-255"), (wish(4, 2, None), "256-511")];
        for (mut wish, expected) in cases {
            match Plan::revise(old, &wish, &[holding(512..=1023)], CHAIN) {
                Err(Error::LastCopy { sectors }) => assert_eq!(sectors.to_string(), expected),
                other => panic!("{other:?}"),
            }
            wish.force = true;
            assert!(Plan::revise(old, &wish, &[], CHAIN).is_ok());
        }
    }

    #[test]
    fn an_archive_turned_dsn_keeps_everything_until_it_is_checked() {
        let old = first(&Retention { archive: true, ..Retention::default() });
        let plan = Plan::revise(old, &wish(4, 1, Some(0)), &[holding(0..=1023)], CHAIN).unwrap();
        assert_eq!((plan.archive, plan.own.len(), plan.kept()), (false, 256, SectorSet::ALL));
    }
}
