//! The one state machine that decides what a node holds. See docs/design/placement.md.
//!
//! The caller builds a [`Snapshot`], calls [`Keeper::step`] with the time, and carries out the
//! [`Action`]s in order before it steps again. A node and the simulator both do just that.
//!
//! Nothing is deleted in one go. A sector is first *released*, which withdraws the claim and keeps
//! the data, and only `deletion.rs` can then let it go.

mod audits;
mod census;
mod deletion;
mod hand_over;
mod patience;
mod plan;
mod repairs;
mod since;
mod strength;
mod survey;
#[cfg(test)]
mod tests;
mod turn;

use std::time::Duration;

use rand::{SeedableRng, rngs::SmallRng};

use self::turn::Turn;
pub use self::turn::{Action, Settings, Snapshot, Stock, Terms, Wishes};
use self::{
    audits::Audits,
    census::Others,
    deletion::Deletions,
    hand_over::{Giver, HandOver},
    repairs::Repairs,
};
pub use self::{
    audits::{Audit, Outcome, Purpose},
    census::{Census, Claimant},
    hand_over::{Progress, Stage},
    patience::Patience,
    plan::{Change, Sectors},
    survey::{Claim, Sighting, Survey, Surveyor, awaited},
};
pub use crate::placement::Layer;
use crate::{Factor, Member, SECTORS, SectorSet, choose_run, parity::NEEDED};

/// Nodes that join together choose blindly, so for this long they may still move.
const MOVABLE_FOR: Duration = Duration::from_secs(120);

/// See the module. Its timers and doubts start afresh with each process.
pub struct Keeper {
    /// They hold from the next step on.
    pub wishes: Wishes,
    settings: Settings,
    rng: SmallRng,
    movable_until: Duration,
    terms: Terms,
    first: SectorSet,
    audits: Audits,
    repairs: Repairs,
    deletions: Deletions,
    hand_over: HandOver,
}

impl Keeper {
    /// The `seed` picks whom to audit, so peers must not be able to guess it.
    pub fn new(settings: Settings, seed: u64) -> Self {
        Self {
            wishes: Wishes::default(),
            settings,
            rng: SmallRng::seed_from_u64(seed),
            movable_until: Duration::ZERO,
            terms: Terms::default(),
            first: SectorSet::EMPTY,
            audits: Audits::default(),
            repairs: Repairs::default(),
            deletions: Deletions::default(),
            hand_over: HandOver::default(),
        }
    }

    /// What to advertise, as of the last step.
    pub fn terms(&self) -> Terms {
        self.terms
    }

    /// How the node's own hand-over is going, if it has one and can see the swarm.
    pub fn hand_over(&self) -> Option<Progress> {
        self.hand_over.progress
    }

    /// Whether the holder has failed an audit, and not made up for it.
    pub fn doubts(&self, key: u64) -> bool {
        self.audits.doubts(key)
    }

    /// Takes the outcome of an [`Action::Audit`].
    pub fn audited(&mut self, now: Duration, audit: Audit, outcome: Outcome) {
        self.audits.record(now, audit, outcome, &self.settings.patience);
        if let (Purpose::Deletion, Outcome::Passed(shown)) = (audit.purpose, outcome) {
            self.deletions.record(now, audit.holder, shown & audit.sectors);
            self.hand_over.record(audit.holder, shown & audit.sectors);
        }
    }

    /// Decides what to do at `now`, the time since any fixed moment.
    pub fn step(&mut self, now: Duration, snapshot: &Snapshot<'_>) -> Vec<Action> {
        let Some(census) = snapshot.census else {
            // A shortage or a surplus counts only for as long as it has been watched.
            self.repairs = Repairs::default();
            self.hand_over.lose_sight();
            return Vec::new();
        };
        let others = census.without(self.settings.key, self.audits.doubted());
        let giver = self.giver(snapshot, &others);
        self.terms.handing_over = giver.given;
        let checks = self.hand_over.watch(now, &giver, &others);
        let mut actions = Vec::from_iter(checks.into_iter().map(Action::Audit));
        if let Some(plan) = snapshot.plan {
            self.keep(now, &plan, snapshot.stock.as_ref(), &others, &mut actions);
        }
        let claimed = snapshot.plan.map_or(SectorSet::EMPTY, |plan| plan.claimed());
        let due = self.audits.due(now, claimed, &others, &self.settings.patience, &mut self.rng);
        actions.extend(due.map(Action::Audit));
        actions
    }

    fn giver(&self, snapshot: &Snapshot<'_>, others: &Others<'_>) -> Giver {
        let (Settings { key, min_copies, .. }, is_leaving) = (self.settings, self.wishes.leaves);
        let in_stock = snapshot.stock.map_or(SectorSet::EMPTY, |it| it.held);
        let held = snapshot.plan.map_or(SectorSet::EMPTY, |it| (it.vouched | in_stock) & it.kept());
        let given = match (snapshot.plan, snapshot.stock) {
            (plan, _) if is_leaving => plan.map_or(SectorSet::ALL, |it| it.kept()),
            (None, _) => SectorSet::EMPTY,
            // While it catches up with the tip, its takers must not think the hand-over called off.
            (Some(plan), None) => {
                self.terms.handing_over & (plan.kept() - (plan.leaving & plan.vouched))
            }
            (Some(plan), Some(stock)) => {
                let given_up = (plan.leaving - plan.vouched) & (held | self.terms.handing_over);
                given_up | (excess(key, &plan, stock.affordable, others) & held)
            }
        };
        let network = snapshot.stock.and_then(|it| it.network);
        Giver { layer: others.layer(), network, held, given, is_leaving, min_copies }
    }

    fn keep(
        &mut self,
        now: Duration,
        plan: &Sectors,
        stock: Option<&Stock>,
        others: &Others<'_>,
        actions: &mut Vec<Action>,
    ) {
        self.deletions.forget_all_but(plan.leaving);
        if plan.own.is_empty() {
            (self.movable_until, self.terms.movable) = (now + MOVABLE_FOR, true);
            let run = choose_run(plan.factor, self.settings.key, &others.seated());
            return actions.push(Action::Change(Change::Seat(plan.factor, run)));
        }
        let Some(stock) = stock else { return };
        let me = self.member(now, others.layer(), plan, stock);
        let given = self.terms.handing_over;
        let offers_room = given.is_empty() && !self.wishes.takes_nothing;
        self.terms.max_sectors = if offers_room { me.max_sectors } else { plan.own.len() };
        self.terms.movable = me.movable;
        // A node that leaves keeps everything, so that it can change its mind.
        let awaits_takers = self.hand_over.is_under_way() || self.wishes.leaves;
        let settings = &self.settings;
        let turn = Turn { now, settings, plan, stock, me, others, offers_room, awaits_takers };
        self.repairs.watch(&turn);

        let change = turn
            .vouch()
            .or_else(|| turn.reseat())
            .or_else(|| self.deletions.permit(&turn))
            .or_else(|| self.repairs.decide(&turn))
            .or_else(|| shrink(&turn, given));
        match change {
            Some(change) => actions.push(Action::Change(change)),
            None => {
                let audits = self.deletions.audits(&turn, &mut self.rng);
                actions.extend(audits.into_iter().map(Action::Audit));
            }
        }
        let first = turn.fetch_first();
        if std::mem::replace(&mut self.first, first) != first {
            actions.push(Action::FetchFirst(first));
        }
    }

    fn member(&self, now: Duration, layer: Layer, plan: &Sectors, stock: &Stock) -> Member {
        let own = plan.own.len();
        let whole = if layer == Layer::Parity { NEEDED } else { SECTORS };
        let most = self.settings.max_sectors.unwrap_or(own * 2).min(whole);
        // A node in its first sync takes on no repair, so the others must not wait for it to.
        let most = if plan.vouched.is_superset(&plan.own) { most } else { own };
        Member {
            key: self.settings.key,
            own: plan.own,
            claimed: plan.claimed(),
            held: stock.held & plan.claimed(),
            max_sectors: most.min(stock.affordable.unwrap_or(SECTORS)).max(own),
            movable: now < self.movable_until && !self.wishes.leaves,
            network: stock.network,
        }
    }
}

/// The halves that the node could keep of its run, each with its factor. The best comes first,
/// which is the one that others hold least.
fn halves(key: u64, plan: &Sectors, others: &Others<'_>) -> Vec<(Factor, SectorSet)> {
    let Ok(factor) = Factor::new(plan.factor.get() * 2) else { return Vec::new() };
    let seats = (0..factor.get()).map(|seat| (factor.run(seat), seat));
    let mut halves =
        Vec::from_iter(seats.filter(|(run, _)| plan.own.is_superset(run) && *run != plan.own));
    let copies = others.copies(plan.own);
    // Holders of one run that all have to shrink should keep different halves.
    halves.sort_by_key(|(run, seat)| (copies.of(*run).min(), (u64::from(*seat) ^ key) & 1));
    halves.into_iter().map(|(run, _)| (factor, run)).collect()
}

/// What the node claims beyond its budget: repairs first, and then half of its run.
fn excess(key: u64, plan: &Sectors, affordable: Option<u16>, others: &Others<'_>) -> SectorSet {
    match affordable.map(|most| most.checked_sub(plan.own.len())) {
        None => SectorSet::EMPTY,
        Some(Some(room)) => plan.repairs.iter().skip(room.into()).collect(),
        Some(None) => {
            let kept = halves(key, plan, others).first().map_or(plan.own, |(_, half)| *half);
            plan.claimed() - kept
        }
    }
}

/// Stops claiming what does not fit the budget, once enough others hold it.
fn shrink(turn: &Turn<'_>, given: SectorSet) -> Option<Change> {
    let (plan, affordable) = (turn.plan, turn.stock.affordable.filter(|_| !turn.awaits_takers)?);
    if plan.claimed().len() <= affordable {
        return None;
    }
    let droppable = |sectors| deletion::droppable(turn, sectors, &turn.others.holders(sectors));
    // Nobody relies on a repair that was never finished, so that needs no taker.
    let unfinished = excess(turn.me.key, plan, Some(affordable), turn.others) - plan.vouched;
    let repairs = droppable(given & plan.repairs) | (unfinished & plan.repairs);
    if !repairs.is_empty() {
        return Some(Change::Release(repairs));
    }
    let spare = (plan.own.len() > affordable).then(|| droppable(plan.own))?;
    let mut halves = halves(turn.me.key, plan, turn.others).into_iter();
    let (factor, run) = halves.find(|(_, run)| spare.is_superset(&(plan.own - *run)))?;
    Some(Change::Halve(factor, run))
}
