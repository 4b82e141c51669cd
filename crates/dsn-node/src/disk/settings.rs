//! How the operator's settings change the plan from one start to the next.

use std::{cmp::Reverse, num::NonZeroU64, ops::RangeInclusive, path::Path};

use dsn_chain::Network;
use dsn_policy::{
    Coverage, Factor, Holdings, SectorSet,
    budget::Budget,
    keeper::{Change, Layer, Sectors, Sighting},
    parity::{self, PieceSet},
    planner::Plan,
};
use dsn_store::Store;

use super::saved_plan;
use crate::{Error, Retention, Window, chain::Chain};

const DEFAULT_FACTOR: u32 = 16;

/// Works out the plan for this start, and saves it. `peers` were live when the node last ran.
pub(super) fn apply(
    store: &Store,
    chain: &Chain,
    wish: &Retention,
    peers: &[Sighting<'_>],
) -> Result<Plan, Error> {
    // What a peer no longer claimed, or was handing over, it was about to drop.
    let staying = |it: &Sighting<'_>| {
        it.holdings
            .within(it.claim.map_or(SectorSet::EMPTY, |claim| claim.claimed) - it.handing_over)
    };
    let others: Vec<_> = peers.iter().map(staying).collect();
    let (base, old) = (chain.base.height, saved_plan::load(store)?);
    let heights = chain.tip().map(|tip| base..=tip.height);
    let mainnet_from = (chain.network == Network::Mainnet).then_some(base);
    let usage = store.usage();
    let stored = Stored { shares: usage.share_bytes, in_all: store.disk_bytes() };
    let start = Start { wish, mainnet_from, others: &others, heights, stored };
    let mut plan = start.revise(old)?;
    let has_history =
        usage.block_bytes + usage.share_bytes > 0 || !store.condition().unreadable.is_empty();
    if old.is_none() && has_history {
        start.inherit_unknown(&mut plan)?;
    }
    // Writing only on a change lets a node start, and serve, on a full disk.
    if old != Some(plan) {
        // How the flags were given is no reason to refuse a start either.
        let (seat, given_factor) = (plan.seat, plan.given_factor);
        let keeps_the_same = old.is_some_and(|old| plan == Plan { seat, given_factor, ..old });
        match saved_plan::replace(store, old.as_ref(), &plan) {
            Err(error) if !keeps_the_same => return Err(error.into()),
            _ => {}
        }
    }
    explain(old, &plan, wish);
    Ok(plan)
}

/// Logs what a start does to the budget, or the budget to a start, that the operator did not name.
fn explain(old: Option<Plan>, plan: &Plan, wish: &Retention) {
    let Some(Budget(bytes)) = old.and_then(|old| old.budget) else { return };
    if plan.archive {
        tracing::warn!("an archive keeps every block, so the --disk of {bytes} bytes has ended");
    } else if plan.budget.is_some() && wish.factor.is_some() && wish.disk.is_none() {
        tracing::info!("the --disk of {bytes} bytes still holds; `--forget disk` ends it");
    }
    if wish.factor.is_some() && plan.budget.is_some_and(|Budget(now)| now > bytes) {
        tracing::info!("leave out --factor and --seat for the run to grow with --disk");
    }
    if let Some(given) = wish.factor.filter(|given| given.get() < plan.factor().get()) {
        tracing::info!("the factor is {}, not {given}, to stay within --disk", plan.factor());
    }
}

/// The settings that give an empty directory the plan that `dir` has now, if it has one.
pub(crate) fn stored_retention(dir: &Path) -> Result<Option<Retention>, Error> {
    Ok(saved_plan::peek(dir)?.as_ref().map(retention_of))
}

fn retention_of(plan: &Plan) -> Retention {
    let (runs, own) = (plan.sectors.factor, plan.sectors.own);
    let nearest = (0..runs.get()).min_by_key(|seat| Reverse((runs.run(*seat) & own).len()));
    let blocks = plan.window.and_then(|blocks| blocks.try_into().ok());
    Retention {
        archive: plan.archive,
        factor: Some(plan.factor()),
        disk: plan.budget.and_then(|budget| NonZeroU64::new(budget.0)),
        window: Some(blocks.map_or(Window::Auto, Window::Blocks)),
        seat: nearest.filter(|_| !own.is_empty()),
        placement: Some(plan.placement),
        ..Retention::default()
    }
}

/// The bytes in the directory.
#[derive(Clone, Copy, Default)]
struct Stored {
    shares: u64,
    in_all: u64,
}

/// What is known at a start.
struct Start<'a> {
    wish: &'a Retention,
    /// The base, on mainnet. The size of any other chain is not known in advance.
    mainnet_from: Option<u32>,
    /// The holdings of the peers that were last seen live.
    others: &'a [Holdings],
    /// This node's chain.
    heights: Option<RangeInclusive<u32>>,
    stored: Stored,
}

impl Start<'_> {
    /// The plan for this start.
    fn revise(&self, old: Option<Plan>) -> Result<Plan, Error> {
        let (wish, mut plan) = (self.wish, self.with_settings(old)?);
        let runs = plan.sectors.factor;
        match plan.layer() {
            None => plan.sectors = Sectors::new(runs),
            Some(layer) => {
                if old.is_some_and(|old| old.archive) {
                    plan.sectors.leaving = SectorSet::ALL;
                }
                let (held, claimed) = (plan.kept(), plan.claimed());
                let resized = old.is_some_and(|old| old.archive || old.sectors.factor != runs);
                let is_halved = plan.budget.is_some() && !resized && !claimed.is_empty();
                let run = match wish.seat {
                    Some(seat) if is_halved && plan.seat == Some(seat) => None,
                    Some(seat) => Some(runs.run(seat)),
                    None => (resized && !held.is_empty()).then(|| self.nearest(layer, runs, held)),
                };
                if let Some(run) = run.filter(|run| *run != plan.sectors.own) {
                    plan.sectors.apply(Change::Seat(runs, run));
                    // What the operator gives up must only not be the last of its kind.
                    plan.sectors.vouched -= claimed - run;
                    plan.seat = None;
                }
                plan.seat = wish.seat.or(plan.seat);
            }
        }
        let Some(old) = old else { return Ok(plan) };
        if wish.force && !plan.sectors.leaving.is_empty() {
            plan.sectors.forced = true;
            plan.sectors.vouched -= plan.sectors.leaving;
        }
        let at_risk = self.last_copies(&old, &plan);
        if at_risk.is_empty() || wish.force {
            Ok(plan)
        } else {
            Err(Error::LastCopy { sectors: at_risk.into() })
        }
    }

    /// For a directory that has blocks but has lost its plan. Defaults could cut an archive down,
    /// so the operator must say what it is, and nothing goes without an audit.
    fn inherit_unknown(&self, plan: &mut Plan) -> Result<(), Error> {
        if !self.wish.archive && self.wish.factor.is_none() && self.wish.disk.is_none() {
            return Err(Error::Settings("they are missing".into()));
        }
        if plan.layer().is_some() {
            plan.sectors.leaving = SectorSet::ALL - plan.sectors.own;
        }
        Ok(())
    }

    fn with_settings(&self, old: Option<Plan>) -> Result<Plan, Error> {
        let wish = self.wish;
        let mut plan = old.unwrap_or(Plan {
            archive: false,
            window: None,
            placement: wish.placement.unwrap_or_default(),
            sectors: Sectors::new(Factor::ONE),
            budget: None,
            seat: None,
            given_factor: None,
        });
        if wish.placement.is_some_and(|placement| placement != plan.placement) {
            return Err(Error::Placement { stored: plan.placement });
        }
        let asked = wish.disk.map(|bytes| Budget(bytes.get())).filter(|_| !wish.archive);
        let new_budget = asked.filter(|it| Some(*it) != plan.budget);
        plan.archive = wish.archive || (plan.archive && wish.factor.is_none() && asked.is_none());
        plan.budget = asked.or(plan.budget.filter(|_| !wish.end_budget && !plan.archive));
        plan.window = match wish.window {
            Some(Window::Blocks(blocks)) => Some(blocks.get()),
            Some(Window::Auto) => None,
            None => new_budget.map(Budget::window).or(plan.window),
        };

        let had = old.filter(|old| old.archive == plan.archive).map(|old| old.factor());
        // Earlier releases did not save the factor that was given, but took it with its budget.
        let is_repeated = plan.given_factor.map_or(asked.is_some(), |it| Some(it) == wish.factor);
        plan.given_factor = wish.factor.or(plan.given_factor);
        let grows =
            new_budget.zip(old.and_then(|it| it.budget)).is_some_and(|(new, old)| new.0 > old.0);
        let factor = match (wish.factor, new_budget) {
            // The node may have halved its run since it was first given this factor.
            (Some(given), _) if is_repeated && plan.budget.is_some() && !grows => {
                had.map_or(given, |had| had.max(given))
            }
            (Some(given), _) => given,
            // Shrinking is left to the keeper, which waits until others hold the rest.
            (None, Some(budget)) => match (self.fitting(budget, &plan)?, had) {
                (Some(fitting), had) => had.map_or(fitting, |had| had.min(fitting)),
                (None, Some(_)) if grows => self.grown(budget, &plan),
                (None, had) => had.map_or_else(|| default_factor(&plan), Ok)?,
            },
            (None, None) => old.map_or_else(|| default_factor(&plan), |old| Ok(old.factor()))?,
        };
        plan.sectors.factor = match plan.is_parity() {
            true => parity::run_factor(factor).ok_or(Error::ParityFactor(factor.get()))?,
            false => factor,
        };
        Ok(plan)
    }

    /// The factor that fits `budget`, if the size of the chain is known.
    fn fitting(&self, budget: Budget, plan: &Plan) -> Result<Option<Factor>, Error> {
        let Some(base) = self.mainnet_from else { return Ok(None) };
        let tip = self.heights.as_ref().map_or(base, |it| *it.end());
        let fit = |budget: Budget| {
            let factor = budget.mainnet_factor(base..=tip, plan.window);
            factor.filter(|factor| !plan.is_parity() || parity::has_seats(*factor))
        };
        fit(budget).map(Some).ok_or_else(|| {
            let mut sizes = (1..100_000).map(|gigabytes| gigabytes * 1_000_000_000);
            Error::Budget { least: sizes.find(|it| fit(Budget(*it)).is_some()).unwrap_or(u64::MAX) }
        })
    }

    /// The factor after doubling the run as often as `budget` allows, judging by what it takes now.
    fn grown(&self, budget: Budget, plan: &Plan) -> Factor {
        let (Stored { shares, in_all }, mut factor) = (self.stored, plan.factor());
        let mut run =
            shares * u64::from(plan.sectors.own.len()) / u64::from(plan.kept().len().max(1));
        while run > 0
            && budget.has_room_for(in_all.saturating_sub(shares) + 2 * run)
            && factor.get().is_multiple_of(2)
            && let Ok(lower) = Factor::new(factor.get() / 2)
        {
            (factor, run) = (lower, 2 * run);
        }
        factor
    }

    /// The sectors that going from `old` to `new` drops and none of the others holds.
    fn last_copies(&self, old: &Plan, new: &Plan) -> SectorSet {
        let Some((base, tip)) = self.heights.clone().map(RangeInclusive::into_inner) else {
            return SectorSet::EMPTY;
        };
        let (was, is) = (old.whole_from(base, tip), new.whole_from(base, tip));
        let alone = |dropped: SectorSet, first: u32, end: u32| {
            // Genesis is built into every node.
            if first.max(1) >= end {
                return SectorSet::EMPTY;
            }
            let pieces = self.others.iter().map(|it| it.pieces_through(first..=end - 1));
            if pieces.fold(PieceSet::EMPTY, |all, it| all | it).len() >= parity::NEEDED {
                return SectorSet::EMPTY;
            }
            let others = self.others.iter().map(|it| it.obtainable_through(first..=end - 1));
            others.fold(dropped, |rest, held| rest - held)
        };
        let sectors = |it: &Plan| if it.is_parity() { SectorSet::EMPTY } else { it.claimed() };
        alone(sectors(old) - sectors(new), base, is.min(was))
            | alone(SectorSet::ALL - sectors(new), was, is)
    }

    /// The run that needs the least fetching and, of those, is the least held.
    fn nearest(&self, layer: Layer, factor: Factor, held: SectorSet) -> SectorSet {
        let heights = self.heights.clone().unwrap_or(0..=0);
        let coverage =
            Coverage::new(self.others.iter().map(|it| it.through(layer, heights.clone())));
        let copies = |run: &SectorSet| -> u32 {
            run.iter().map(|sector| u32::from(coverage.copies()[usize::from(sector)])).sum()
        };
        (0..factor.get())
            .map(|seat| factor.run(seat))
            .min_by_key(|run| (Reverse((*run & held).len()), copies(run)))
            .unwrap_or_default()
    }
}

fn default_factor(plan: &Plan) -> Result<Factor, Error> {
    Factor::new(if plan.archive { 1 } else { DEFAULT_FACTOR })
        .map_err(|error| Error::Settings(error.to_string()))
}

#[cfg(test)]
mod tests {
    use dsn_policy::Placement;

    use super::*;
    use crate::disk::to_runs;

    const CHAIN: Option<RangeInclusive<u32>> = Some(0..=100);

    fn revise(
        old: Option<Plan>,
        wish: &Retention,
        others: &[Holdings],
        heights: Option<RangeInclusive<u32>>,
    ) -> Result<Plan, Error> {
        Start { wish, mainnet_from: Some(0), others, heights, stored: Stored::default() }
            .revise(old)
    }

    fn disk(gigabytes: u64) -> Retention {
        Retention { disk: (gigabytes * 1_000_000_000).try_into().ok(), ..Retention::default() }
    }

    fn wish(factor: u32, window: u32, seat: Option<u32>) -> Retention {
        let window = window.to_string().parse().ok();
        Retention { factor: Factor::new(factor).ok(), window, seat, ..Retention::default() }
    }

    fn first(wish: &Retention) -> Option<Plan> {
        Some(revise(None, wish, &[], None).unwrap())
    }

    fn holding(sectors: RangeInclusive<u16>) -> Holdings {
        Holdings::default().with_sectors(sectors.collect(), 0..=100)
    }

    #[test]
    fn settings_left_out_stay_as_they_were() {
        let archive = Retention { archive: true, ..Retention::default() };
        for old in [first(&archive), first(&wish(4, 7, Some(2)))] {
            assert_eq!(revise(old, &Retention::default(), &[], CHAIN).ok(), old);
        }
    }

    #[test]
    fn a_larger_factor_keeps_the_part_that_nobody_else_holds() {
        let old = first(&wish(4, 1, Some(1)));
        let plan = revise(old, &wish(8, 1, None), &[holding(256..=383)], CHAIN).unwrap();
        assert_eq!(
            (to_runs(plan.sectors.own), to_runs(plan.sectors.leaving)),
            (vec![[384, 511]], vec![[256, 383]])
        );
    }

    #[test]
    fn the_last_copy_goes_only_by_force() {
        let old = first(&wish(4, 10, Some(0)));
        let cases = [(wish(8, 10, Some(0)), "128-255"), (wish(4, 2, None), "256-511")];
        for (mut wish, expected) in cases {
            match revise(old, &wish, &[holding(512..=1023)], CHAIN) {
                Err(Error::LastCopy { sectors }) => assert_eq!(sectors.to_string(), expected),
                other => panic!("{other:?}"),
            }
            wish.force = true;
            assert!(revise(old, &wish, &[], CHAIN).is_ok());
        }
    }

    #[test]
    fn an_archive_turned_dsn_keeps_everything_until_it_is_checked() {
        let old = first(&Retention { archive: true, ..Retention::default() });
        let plan = revise(old, &wish(4, 1, Some(0)), &[holding(0..=1023)], CHAIN).unwrap();
        assert_eq!(
            (plan.archive, plan.sectors.own.len(), plan.kept()),
            (false, 256, SectorSet::ALL)
        );
    }

    #[test]
    fn a_budget_picks_the_factor_and_a_modest_window() {
        let plan = first(&disk(50)).unwrap();
        assert_eq!((plan.factor().get(), plan.window), (32, Some(1838)));
        assert_eq!(first(&disk(2000)).unwrap().window, Some(2016));
        let parity = Retention { placement: Some(Placement::Parity), ..disk(50) };
        assert_eq!(first(&parity).unwrap().factor().get(), 32);

        let small = Retention { disk: 500_000_000.try_into().ok(), ..Retention::default() };
        let Err(Error::Budget { least }) = revise(None, &small, &[], None) else { panic!() };
        assert!(revise(None, &disk(least / 1_000_000_000), &[], None).is_ok());
    }

    #[test]
    fn the_same_flags_do_not_undo_a_halving_and_a_smaller_budget_is_left_to_the_keeper() {
        let wish = Retention { disk: disk(500).disk, ..wish(4, 1, Some(1)) };
        let mut old = first(&wish).unwrap();
        let eighth = Factor::new(8).unwrap();
        old.sectors.apply(Change::Halve(eighth, eighth.run(3)));
        assert_eq!(revise(Some(old), &wish, &[], CHAIN).ok(), Some(old));
        let smaller = Retention { window: wish.window, ..disk(10) };
        assert_eq!(revise(Some(old), &smaller, &[], CHAIN).unwrap().sectors, old.sectors);
    }

    #[test]
    fn a_factor_leaves_the_budget_alone_and_only_a_new_one_undoes_a_halving() {
        let mut old = first(&Retention { disk: disk(500).disk, ..wish(4, 1, Some(1)) }).unwrap();
        let eighth = Factor::new(8).unwrap();
        old.sectors.apply(Change::Halve(eighth, eighth.run(3)));
        let after = |wish: Retention| {
            let plan = revise(Some(old), &wish, &[], CHAIN).unwrap();
            (plan.factor().get(), plan.budget)
        };
        assert_eq!(after(wish(4, 1, None)), (8, old.budget));
        assert_eq!(after(wish(2, 1, None)), (2, old.budget));
        assert_eq!(after(Retention { end_budget: true, ..wish(4, 1, None) }), (4, None));
        assert_eq!(after(Retention { end_budget: true, ..Retention::default() }), (8, None));
    }

    #[test]
    fn the_retention_of_a_plan_makes_it_anew_and_does_not_disturb_it() {
        let eighth = Factor::new(8).unwrap();
        let mut halved = first(&Retention { disk: disk(500).disk, ..wish(4, 1, Some(1)) }).unwrap();
        halved.sectors.apply(Change::Halve(eighth, eighth.run(3)));
        let others = [
            Retention { archive: true, ..Retention::default() },
            Retention { placement: Some(Placement::Parity), ..wish(4, 9, Some(13)) },
            Retention { placement: Some(Placement::Soliton), ..wish(4, 9, None) },
            wish(3, 5, Some(5)),
            wish(1000, 5, Some(777)),
        ];
        let kept = |it: Plan| {
            (it.archive, it.factor(), it.window, it.placement, it.sectors.own, it.budget)
        };
        for plan in others.iter().filter_map(first).chain([halved]) {
            let wish = retention_of(&plan);
            assert_eq!(first(&wish).map(kept), Some(kept(plan)));
            assert_eq!(revise(Some(plan), &wish, &[], CHAIN).unwrap().sectors, plan.sectors);
        }
    }

    #[test]
    fn a_seat_that_names_the_present_run_does_not_move_the_node_after_a_halving() {
        let mut plan = first(&Retention { disk: disk(500).disk, ..wish(4, 1, None) }).unwrap();
        let [quarter, eighth] = [4, 8].map(|it| Factor::new(it).unwrap());
        plan.sectors.apply(Change::Seat(quarter, quarter.run(1)));
        let saved = retention_of(&plan);
        plan = revise(Some(plan), &saved, &[], CHAIN).unwrap();
        plan.sectors.apply(Change::Halve(eighth, eighth.run(3)));
        assert_eq!(revise(Some(plan), &saved, &[], CHAIN).ok(), Some(plan));
    }

    #[test]
    fn a_larger_budget_grows_the_run_around_what_it_holds_on_any_network() {
        let old = first(&Retention { disk: disk(2).disk, ..wish(8, 1, Some(5)) });
        let stored = Stored { shares: 1_000_000_000, in_all: 1_200_000_000 };
        let after = |gigabytes| {
            let wish = &disk(gigabytes);
            let start = Start { wish, mainnet_from: None, others: &[], heights: CHAIN, stored };
            to_runs(start.revise(old).unwrap().sectors.own)[0]
        };
        assert_eq!(
            [1, 2, 3, 6, 99].map(after),
            [[640, 767], [640, 767], [512, 767], [512, 1023], [0, 1023]]
        );
    }

    #[test]
    fn parity_takes_only_factors_that_have_seats() {
        let parity = |m| Retention { placement: Some(Placement::Parity), ..wish(m, 1, Some(5)) };
        assert_eq!(to_runs(first(&parity(4)).unwrap().sectors.own), [[320, 383]]);
        for factor in [3, 512] {
            assert!(matches!(
                revise(None, &parity(factor), &[], None),
                Err(Error::ParityFactor(_))
            ));
        }
    }
}
