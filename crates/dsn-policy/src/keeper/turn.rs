//! What goes into one step of the keeper, what comes out, and the state that its parts share meanwhile.

use std::time::Duration;

use super::{Audit, Census, Change, Layer, Patience, Sectors, census::Others};
use crate::rebalance;
use crate::{Member, SECTORS, SectorSet, coverage::room, parity::NEEDED};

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

    /// The same for a node of `layer`. A piece is as large as four sectors.
    #[must_use]
    pub fn in_layer(self, layer: Layer) -> Self {
        match layer {
            Layer::Sectors => self,
            Layer::Parity => {
                Self { max_sectors: self.max_sectors.map(|it| it / (SECTORS / NEEDED)), ..self }
            }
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
    /// Check a holder, and pass the outcome to [`Keeper::audited`](super::Keeper::audited).
    Audit(Audit),
}

/// What the node's advert offers beside its claim.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// As [`Member::max_sectors`].
    pub max_sectors: u16,
    /// As [`Member::movable`].
    pub movable: bool,
    /// As [`Claimant::handing_over`](super::Claimant::handing_over).
    pub handing_over: SectorSet,
}

/// What the node is asked to do for the time being.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Wishes {
    /// To hand over all that it has.
    pub leaves: bool,
    /// To take on nothing more, since it may not download much.
    pub takes_nothing: bool,
}

/// One step of a seated node that knows both its stock and the swarm.
pub(super) struct Turn<'a> {
    pub now: Duration,
    pub settings: &'a Settings,
    pub plan: &'a Sectors,
    pub stock: &'a Stock,
    pub me: Member,
    pub others: &'a Others<'a>,
    pub offers_room: bool,
    /// Others are taking on what it hands over, so it lets nothing go yet.
    pub awaits_takers: bool,
}

impl Turn<'_> {
    /// False during a first sync, and while the node is behind the tip. What it seems to lack then
    /// says nothing about its repairs.
    pub(super) fn has_own_run(&self) -> bool {
        self.stock.held.is_superset(&self.plan.own)
    }

    pub(super) fn is_over_budget(&self) -> bool {
        self.stock.affordable.is_some_and(|most| self.plan.kept().len() > most)
    }

    /// The sectors that someone could supply for most of history.
    pub(super) fn obtainable(&self) -> SectorSet {
        self.stock.held | self.stock.supply | self.others.held()
    }

    /// Whether it has room for a repair, and has fetched all that it can of its own run.
    pub(super) fn can_take(&self) -> bool {
        let is_busy = || !((self.plan.own - self.me.held) & self.obtainable()).is_empty();
        self.offers_room && room(&self.me) > 0 && !is_busy()
    }

    pub(super) fn vouch(&self) -> Option<Change> {
        let finished = self.me.held - self.plan.vouched;
        (!finished.is_empty()).then_some(Change::Vouch(finished))
    }

    pub(super) fn reseat(&self) -> Option<Change> {
        let (plan, me) = (self.plan, &self.me);
        let over_limit = self.settings.max_sectors.is_some_and(|most| me.claimed.len() > most);
        if over_limit && !plan.repairs.is_empty() {
            return Some(Change::Abandon(plan.repairs));
        }
        let run = me.movable.then(|| rebalance(plan.factor, me, &self.others.seated()))??;
        Some(Change::Seat(plan.factor, run))
    }

    /// The node's own run, and after that the repairs that have the fewest copies.
    pub(super) fn fetch_first(&self) -> SectorSet {
        let lacking = self.me.claimed - self.me.held;
        if lacking.is_empty() || !self.has_own_run() {
            return self.plan.own;
        }
        let (wanted, copies) = (lacking & self.obtainable(), self.others.copies(lacking));
        copies.of(wanted).min().map_or(self.plan.own, |least| wanted & copies.below(least + 1))
    }
}
