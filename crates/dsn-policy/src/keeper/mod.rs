//! The one state machine that decides what a node holds. See docs/placement.md.
//!
//! The caller builds a [`Snapshot`], calls [`Keeper::step`] with the time, and carries out the
//! [`Action`]s in order before it steps again. A node and the simulator both do just that.
//!
//! Nothing is deleted in one go. A sector is first *released*, which withdraws the claim and keeps
//! the data, and only `deletion.rs` can then let it go.

mod audits;
mod census;
mod deletion;
mod patience;
mod plan;
mod repairs;
mod since;
mod survey;
#[cfg(test)]
mod tests;

use std::time::Duration;

use rand::{SeedableRng, rngs::SmallRng};

use self::{audits::Audits, census::Others, deletion::Deletions, repairs::Repairs};
pub use self::{
    audits::{Audit, Outcome, Purpose},
    census::{Census, Claimant, Layer},
    patience::Patience,
    plan::{Change, Sectors},
    survey::{Claim, Sighting, Survey, Surveyor, awaited},
};
use crate::{Factor, Member, SECTORS, SectorSet, choose_run, rebalance};

/// Nodes that join together choose blindly, so for this long they may still move.
const MOVABLE_FOR: Duration = Duration::from_secs(120);

/// What an operator chooses.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// This node's [`Member::key`].
    pub key: u64,
    /// The holders that each sector should have.
    pub min_copies: u16,
    /// Whether failures that the swarm's parity bears excuse a repair. They never permit a deletion.
    pub relies_on_parity: bool,
    /// The most sectors to claim. By default, twice the run.
    pub max_sectors: Option<u16>,
    /// How long to wait before acting.
    pub patience: Patience,
}

impl Settings {
    /// Those of a node whose operator has chosen nothing else.
    pub fn new(key: u64, min_copies: u16, patience: Patience) -> Self {
        Self { key, min_copies, relies_on_parity: false, max_sectors: None, patience }
    }

    /// The same for a node of `layer`. A parity node repairs nothing, since any piece is as good as
    /// any other, and it lets a piece go once history is safe without it.
    #[must_use]
    pub fn in_layer(self, layer: Layer) -> Self {
        match layer {
            Layer::Sectors => self,
            Layer::Parity => Self { min_copies: 1, max_sectors: Some(0), ..self },
        }
    }
}

/// All that the keeper knows at one moment. `None` means "not known yet", never "nothing".
#[derive(Clone, Copy)]
pub struct Snapshot<'a> {
    /// What the node means to keep. An archive has no such plan, and only audits.
    pub plan: Option<Sectors>,
    /// What it has.
    pub stock: Option<Stock>,
    /// Everyone else.
    pub census: Option<&'a Census>,
}

/// What the node has, and what it could get.
#[derive(Clone, Copy, Debug)]
pub struct Stock {
    /// The sectors of which it is a copy.
    pub held: SectorSet,
    /// The sectors that it could get for most of history.
    pub supply: SectorSet,
    /// How many sectors fit into its disk budget, if it has one.
    pub affordable: Option<u16>,
    /// As [`Member::network`]: where the others see its copy.
    pub network: Option<u64>,
}

/// Something that the caller must do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Apply this to the plan, durably, and advertise the result.
    Change(Change),
    /// From now on, fetch these sectors of old blocks before any others.
    FetchFirst(SectorSet),
    /// Check a holder, and pass the outcome to [`Keeper::audited`].
    Audit(Audit),
}

/// What the node's advert offers beside its claim.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// As [`Member::max_sectors`].
    pub max_sectors: u16,
    /// As [`Member::movable`].
    pub movable: bool,
}

/// See the module. Its timers and doubts start afresh with each process.
pub struct Keeper {
    settings: Settings,
    rng: SmallRng,
    movable_until: Duration,
    terms: Terms,
    first: SectorSet,
    audits: Audits,
    repairs: Repairs,
    deletions: Deletions,
}

impl Keeper {
    /// The `seed` picks whom to audit, so peers must not be able to guess it.
    pub fn new(settings: Settings, seed: u64) -> Self {
        Self {
            settings,
            rng: SmallRng::seed_from_u64(seed),
            movable_until: Duration::ZERO,
            terms: Terms::default(),
            first: SectorSet::EMPTY,
            audits: Audits::default(),
            repairs: Repairs::default(),
            deletions: Deletions::default(),
        }
    }

    /// What to advertise, as of the last step.
    pub fn terms(&self) -> Terms {
        self.terms
    }

    /// Whether the holder has failed an audit, and not made up for it.
    pub fn doubts(&self, key: u64) -> bool {
        self.audits.doubts(key)
    }

    /// Takes the outcome of an [`Action::Audit`].
    pub fn audited(&mut self, now: Duration, audit: Audit, outcome: Outcome) {
        self.audits.record(now, audit.holder, outcome, &self.settings.patience);
        if let (Purpose::Deletion, Outcome::Passed(shown)) = (audit.purpose, outcome) {
            self.deletions.record(now, audit.holder, shown & audit.sectors);
        }
    }

    /// Decides what to do at `now`, the time since any fixed moment.
    pub fn step(&mut self, now: Duration, snapshot: &Snapshot<'_>) -> Vec<Action> {
        let Some(census) = snapshot.census else {
            // A shortage or a surplus counts only for as long as it has been watched.
            self.repairs = Repairs::default();
            return Vec::new();
        };
        let others = census.without(self.settings.key, self.audits.doubted());
        let mut actions = Vec::new();
        if let Some(plan) = snapshot.plan {
            self.keep(now, &plan, snapshot.stock.as_ref(), &others, &mut actions);
        }
        let claimed = snapshot.plan.map_or(SectorSet::EMPTY, |plan| plan.claimed());
        let due = self.audits.due(now, claimed, &others, &self.settings.patience, &mut self.rng);
        actions.extend(due.map(Action::Audit));
        actions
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
        let me = self.member(now, plan, stock);
        self.terms = Terms { max_sectors: me.max_sectors, movable: me.movable };
        let turn = Turn { now, settings: &self.settings, plan, stock, me, others };
        self.repairs.watch(&turn);

        let change = turn
            .vouch()
            .or_else(|| turn.reseat())
            .or_else(|| self.deletions.permit(&turn))
            .or_else(|| self.repairs.decide(&turn))
            .or_else(|| turn.halve());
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

    fn member(&self, now: Duration, plan: &Sectors, stock: &Stock) -> Member {
        let own = plan.own.len();
        let most = self.settings.max_sectors.unwrap_or(own * 2).min(SECTORS);
        // A node in its first sync takes on no repair, so the others must not wait for it to.
        let most = if plan.vouched.is_superset(&plan.own) { most } else { own };
        Member {
            key: self.settings.key,
            own: plan.own,
            claimed: plan.claimed(),
            held: stock.held & plan.claimed(),
            max_sectors: most.min(stock.affordable.unwrap_or(SECTORS)).max(own),
            movable: now < self.movable_until,
            network: stock.network,
        }
    }
}

/// One step of a seated node that knows both its stock and the swarm.
struct Turn<'a> {
    now: Duration,
    settings: &'a Settings,
    plan: &'a Sectors,
    stock: &'a Stock,
    me: Member,
    others: &'a Others<'a>,
}

impl Turn<'_> {
    /// False during a first sync, and while the node is behind the tip. What it seems to lack then
    /// says nothing about its repairs.
    fn has_own_run(&self) -> bool {
        self.stock.held.is_superset(&self.plan.own)
    }

    fn is_over_budget(&self) -> bool {
        self.stock.affordable.is_some_and(|most| self.plan.kept().len() > most)
    }

    /// The sectors that someone could supply for most of history.
    fn obtainable(&self) -> SectorSet {
        self.stock.held | self.stock.supply | self.others.held()
    }

    fn vouch(&self) -> Option<Change> {
        let finished = self.me.held - self.plan.vouched;
        (!finished.is_empty()).then_some(Change::Vouch(finished))
    }

    fn reseat(&self) -> Option<Change> {
        let (plan, me) = (self.plan, &self.me);
        let over_limit = self.settings.max_sectors.is_some_and(|most| me.claimed.len() > most);
        if over_limit && !plan.repairs.is_empty() {
            return Some(Change::Abandon(plan.repairs));
        }
        let run = me.movable.then(|| rebalance(plan.factor, me, &self.others.seated()))??;
        Some(Change::Seat(plan.factor, run))
    }

    /// Gives up the half of the run that others hold better, if the run has outgrown the budget.
    fn halve(&self) -> Option<Change> {
        let plan = self.plan;
        if plan.own.len() <= self.stock.affordable? {
            return None;
        }
        let factor = Factor::new(plan.factor.get() * 2).ok()?;
        let copies = self.others.copies(plan.own);
        let droppable = deletion::droppable(self, plan.own, &self.others.holders(plan.own));
        // Holders of one run that all have to shrink should keep different halves.
        let halves = (0..factor.get()).map(|seat| (factor.run(seat), seat));
        let (run, _) = halves
            .filter(|(run, _)| plan.own.is_superset(run) && *run != plan.own)
            .filter(|(run, _)| droppable.is_superset(&(plan.own - *run)))
            .min_by_key(|(run, seat)| {
                (copies.of(*run).min(), (u64::from(*seat) ^ self.me.key) & 1)
            })?;
        Some(Change::Halve(factor, run))
    }

    /// The node's own run, and after that the repairs that have the fewest copies.
    fn fetch_first(&self) -> SectorSet {
        let lacking = self.me.claimed - self.me.held;
        if lacking.is_empty() || !self.has_own_run() {
            return self.plan.own;
        }
        let (wanted, copies) = (lacking & self.obtainable(), self.others.copies(lacking));
        copies.of(wanted).min().map_or(self.plan.own, |least| wanted & copies.below(least + 1))
    }
}
