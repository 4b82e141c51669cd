//! When to take on a sector that has too few claims, and when to release it again.
//!
//! A *round* is the wait before a last copy is repaired, and at most 10 minutes. Timers
//! start afresh with each process, and when the node is cut off, since everyone would then look
//! gone.
//!
//! **Taking on.** Every node works out the same assignment and claims only its part. Sectors with
//! the fewest claims go first, each stretch to the node that can take most of it, with ties broken
//! by peer id hash. Sectors that nobody can supply for most of history are skipped. If the assigned
//! node does nothing, others step in one by one over 3 to 19 rounds.
//!
//! A claim counts once it is advertised, which keeps a second node from starting the same download.
//! It stops counting after 15 rounds without progress.
//!
//! **Giving back.** Holders are ranked: owners first, then repairers by peer id hash. A repair is
//! needless if holders in `--min-copies` networks rank ahead, so those always stay. It is released
//! early if it was barely begun or its room is needed. A needed repair is never swapped for a more
//! urgent one, so a swarm that is too small can be uneven.

use std::time::Duration;

use super::{
    Change, Layer, Turn,
    since::Since,
    strength::{self, Holding, holdings},
};
use crate::{
    Coverage, Member, SectorSet,
    coverage::room,
    repair::{assignment, surplus},
};

#[derive(Default)]
pub(super) struct Repairs {
    /// Sectors with fewer claims than wanted.
    short: Since,
    /// Those of them with one claim or none.
    endangered: Since,
    /// Sectors that another node is handing over, and that have too few claims without it.
    offered: Since,
    /// Every number, while [parity is thin](is_parity_thin).
    thin: Since,
    /// This node's repairs that enough others cover.
    needless: Since,
    /// Its repairs that it lacks and nobody can supply.
    futile: Since,
    /// What it has taken on since it started, and when.
    taken: Since,
    taken_now: SectorSet,
}

/// The claims on each sector, with the copies that parity is worth if the node relies on it.
fn claims(turn: &Turn<'_>) -> Coverage {
    let mut claims = turn.others.claims(&turn.me);
    if turn.settings.relies_on_parity {
        (0..turn.others.parity_copies(turn.settings.min_copies))
            .for_each(|_| claims.add(SectorSet::ALL));
    }
    claims
}

/// A number from 0 to 1 that differs between nodes.
fn place(turn: &Turn<'_>) -> f64 {
    (turn.me.key % 4096) as f64 / 4096.0
}

/// What everyone claims, this parity node included.
fn all_claims(turn: &Turn<'_>) -> Vec<Holding> {
    let mut claimed = holdings(turn.others.all(), |it| it.claimed);
    claimed.push((Layer::Parity, turn.me.network, turn.me.claimed));
    claimed
}

/// Whether history rests on parity alone, and that bears fewer failures than wanted.
fn is_parity_thin(turn: &Turn<'_>) -> bool {
    let wanted = turn.settings.min_copies;
    // The census has the first answer ready, which spares a large swarm the rest.
    turn.others.layer() == Layer::Parity && turn.others.parity_copies(wanted) < wanted && {
        let claimed = all_claims(turn);
        strength::copies(&claimed).min_copies() == 0
            && strength::of_parity(&claimed) < wanted.into()
    }
}

/// Taking on pieces costs a download of the whole chain. So a parity node does it only during a
/// hand-over, or when parity has long been thin (`is_overdue`) with no sectors to fall back on. Any
/// piece is as good as any other, so it need not take the ones that are offered.
fn pieces_to_take(turn: &Turn<'_>, is_overdue: bool) -> SectorSet {
    if (turn.others.handed_over(Layer::Parity).is_empty() && !is_overdue) || !turn.can_take() {
        return SectorSet::EMPTY;
    }
    let (claimed, wanted) = (all_claims(turn), turn.settings.min_copies);
    if strength::of_history(&claimed) >= wanted.into() || turn.obtainable() != SectorSet::ALL {
        return SectorSet::EMPTY;
    }
    let (me, mut members) = turn.others.takers(&turn.me);
    members.sort_by_key(|it| it.key);
    let at = members.partition_point(|it| it.key < me.key);
    members.insert(at, me);
    let failures = wanted.saturating_sub(strength::copies(&claimed).min_copies());
    strength::growth(&members, failures.into())[at]
}

/// As for [`surplus`], only the repairs of nodes that rank ahead are relied on.
fn is_safe_without_repairs(turn: &Turn<'_>) -> bool {
    let ahead = |it: &Member| it.held & if it.key < turn.me.key { it.claimed } else { it.own };
    let mut held = holdings(turn.others.all(), ahead);
    held.push((Layer::Parity, turn.me.network, turn.plan.own));
    strength::of_history(&held) >= turn.settings.min_copies.max(1).into()
}

impl Repairs {
    /// Runs the timers.
    pub(super) fn watch(&mut self, turn: &Turn<'_>) {
        let (now, repairs, min_copies) = (turn.now, turn.plan.repairs, turn.settings.min_copies);
        let claims = claims(turn);
        self.short.watch(now, claims.below(min_copies));
        self.endangered.watch(now, claims.below(min_copies.min(2)));

        let mut offered = turn.others.handed_over(Layer::Sectors);
        if !offered.is_empty() {
            // Parity lets no sector go, so it cannot stand in for one that has to.
            offered &= turn.others.claims(&turn.me).below(min_copies);
        }
        self.offered.watch(now, offered);
        self.thin.watch(now, if is_parity_thin(turn) { SectorSet::ALL } else { SectorSet::EMPTY });

        let (mut needless, mut futile) = (SectorSet::EMPTY, SectorSet::EMPTY);
        // Over its budget a node may have no room to complete its run until a repair has gone.
        if !repairs.is_empty() && (turn.has_own_run() || turn.is_over_budget()) {
            let others = turn.others.overlapping(repairs);
            // A finished repair that lacks only new blocks is still a copy, and ranks as one.
            let me = Member { held: turn.me.held | turn.plan.vouched, ..turn.me };
            needless = match turn.others.layer() {
                Layer::Sectors => surplus(&me, others.into_iter(), min_copies) & repairs,
                Layer::Parity if is_safe_without_repairs(turn) => repairs,
                Layer::Parity => SectorSet::EMPTY,
            };
            if turn.has_own_run() && !me.held.is_superset(&repairs) {
                futile = repairs - me.held - turn.obtainable();
            }
        }
        self.needless.watch(now, needless);
        self.futile.watch(now, futile);
        self.taken_now &= repairs - turn.plan.vouched;
        self.taken.watch(now, self.taken_now);
    }

    pub(super) fn decide(&mut self, turn: &Turn<'_>) -> Option<Change> {
        let take = match turn.others.layer() {
            Layer::Sectors => self.take(turn),
            Layer::Parity => {
                let overdue = self.thin.lasted(turn.now, turn.settings.patience.repair_delay);
                pieces_to_take(turn, !overdue.is_empty())
            }
        };
        if !take.is_empty() {
            self.taken_now |= take;
            return Some(Change::Take(take));
        }
        let release = self.release(turn);
        (!release.is_empty()).then_some(Change::Release(release))
    }

    /// The sectors that have gone without a further claim for `extra` longer than they may, by
    /// the number of claims that they have.
    fn overdue(&self, turn: &Turn<'_>, extra: Duration) -> impl Fn(u16) -> SectorSet + use<> {
        let patience = &turn.settings.patience;
        let any = self.short.lasted(turn.now, patience.repair_delay.saturating_add(extra));
        let last =
            any | self.endangered.lasted(turn.now, patience.last_copy_delay.saturating_add(extra));
        let new = last - turn.me.claimed;
        // No room is spent on what nobody could supply.
        let possible = if new.is_empty() { SectorSet::EMPTY } else { turn.obtainable() };
        move |claims| possible & if claims < 2 { last } else { any }
    }

    /// How much longer this node waits before it does what was another's to do. Each node has a
    /// time of its own, so that the first one's claim reaches the rest before theirs comes.
    fn stagger(turn: &Turn<'_>) -> Duration {
        turn.settings.patience.round().mul_f64(3.0 + 16.0 * place(turn))
    }

    fn take(&self, turn: &Turn<'_>) -> SectorSet {
        let (plan, me, min_copies) = (turn.plan, &turn.me, turn.settings.min_copies);
        // Released, and then the others turned out not to have it. It is on disk, so it needs no room.
        let mut regretted = plan.leaving & plan.vouched;
        if !regretted.is_empty() {
            // Parity lets nothing go, so it is no reason to leave these unclaimed.
            regretted &= turn.others.claims(me).below(min_copies);
        }
        let limit = turn.settings.max_sectors.unwrap_or(u16::MAX);
        if !regretted.is_empty() && (me.claimed | regretted).len() <= limit {
            return regretted;
        }
        let due = self.overdue(turn, Duration::ZERO);
        let offered = |time| self.offered.lasted(turn.now, time);
        let is_wanted = !me.claimed.is_superset(&(due(0) | offered(Duration::ZERO)));
        if !is_wanted || !turn.can_take() {
            return SectorSet::EMPTY;
        }
        let (me, others) = &turn.others.takers(me);
        let stepping_in = turn.others.news_time().mul_f64(1.0 + 4.0 * place(turn));
        for (others, time) in [(&others[..], Duration::ZERO), (&[], stepping_in)] {
            let (claims, wanted) =
                (turn.others.claims(&turn.me), offered(time) & turn.obtainable());
            let taken = assignment(me, others.iter(), claims, min_copies, |_| wanted);
            if !taken.is_empty() {
                return taken;
            }
        }
        let assigned = assignment(me, others.iter(), claims(turn), min_copies, due);
        if !assigned.is_empty() {
            return assigned;
        }
        // Those whose turn it is may want fewer copies, trust a liar, or be lying themselves.
        let neglected = self.overdue(turn, Self::stagger(turn));
        assignment(me, [].into_iter(), claims(turn), min_copies, neglected)
    }

    fn release(&self, turn: &Turn<'_>) -> SectorSet {
        let (now, me, patience) = (turn.now, &turn.me, &turn.settings.patience);
        let futile = self.futile.lasted(now, patience.repair_delay.max(patience.round()));
        let needless = self.needless.lasted(now, Duration::ZERO);
        if needless.is_empty() {
            return futile;
        }
        let is_wanted_elsewhere = || {
            let neglected = self.overdue(turn, Self::stagger(turn) + patience.round() * 16);
            room(me) == 0 && !(neglected(0) - me.claimed).is_empty()
        };
        if me.claimed.len() > me.max_sectors || is_wanted_elsewhere() {
            return futile | needless;
        }
        // Two nodes took the same repair at once, or the holder came back just after all.
        let barely_begun = self.taken_now - self.taken.lasted(now, patience.round() * 6);
        futile | (needless & barely_begun) | self.needless.lasted(now, patience.linger)
    }
}
