//! When to take on a sector that has too few claims, and when to release it again.

use std::time::Duration;

use super::{Change, Turn, since::Since};
use crate::{
    Coverage, Member, SectorSet,
    repair::{assignment, room, surplus},
};

#[derive(Default)]
pub(super) struct Repairs {
    /// Sectors with fewer claims than wanted.
    short: Since,
    /// Those of them with one claim or none.
    endangered: Since,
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

impl Repairs {
    /// Runs the timers.
    pub(super) fn watch(&mut self, turn: &Turn<'_>) {
        let (now, repairs, min_copies) = (turn.now, turn.plan.repairs, turn.settings.min_copies);
        let claims = claims(turn);
        self.short.watch(now, claims.below(min_copies));
        self.endangered.watch(now, claims.below(min_copies.min(2)));

        let (mut needless, mut futile) = (SectorSet::EMPTY, SectorSet::EMPTY);
        // Over its budget a node may have no room to complete its run until a repair has gone.
        if !repairs.is_empty() && (turn.has_own_run() || turn.is_over_budget()) {
            let others = turn.others.overlapping(repairs);
            // A finished repair that lacks only new blocks is still a copy, and ranks as one.
            let me = Member { held: turn.me.held | turn.plan.vouched, ..turn.me };
            needless = surplus(&me, others.into_iter(), min_copies) & repairs;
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
        let take = self.take(turn);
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
        let place = (turn.me.key % 4096) as f64 / 4096.0;
        turn.settings.patience.round().mul_f64(3.0 + 16.0 * place)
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
        let is_busy = || !((plan.own - me.held) & turn.obtainable()).is_empty();
        if room(me) == 0 || (due(0) - me.claimed).is_empty() || is_busy() {
            return SectorSet::EMPTY;
        }
        let (me, others) = &turn.others.takers(me);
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
