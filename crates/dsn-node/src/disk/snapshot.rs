//! What the disk's owner tells the rest of the node.

use std::{path::PathBuf, sync::Arc};

use dsn_chain::BlockId;
use dsn_policy::{
    HeightSet, Holdings,
    planner::{Action, Plan, Room, Shortfall, Situation, Usage},
};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::scrub::ScrubStatus;
use crate::limits::RANGES_PER_ADVERT;

/// The plan, and what was on disk and flushed at one moment. Only this is ever advertised.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Snapshot {
    pub plan: Plan,
    /// The chain that the heights refer to. `None` until stock has been taken.
    pub tip: Option<BlockId>,
    /// It goes up whenever any height has been looked at again.
    pub revision: u64,
    /// What can be served, as far as an advert has room for it.
    pub holdings: Holdings,
    /// The rest of that, stretched over its gaps.
    pub patchy: Holdings,
    /// All that can be served, exactly.
    pub exact: Holdings,
    /// The heights at which something more is stored and cannot be read.
    pub unreadable: HeightSet,
    /// The heights at which something more may be stored: no flush has confirmed it, or it is in an
    /// unreadable file that has lost its index.
    pub unconfirmed: HeightSet,
    pub shortfall: Shortfall,
    /// The part of the shortfall that there is room for.
    pub fetches: HeightSet,
    pub room: Room,
    /// Something is to be deleted.
    pub is_untidy: bool,
    /// The drive is not there, so nothing can be served or stored.
    pub is_away: bool,
    /// How many sectors fit into the disk budget, if there is one.
    pub affordable: Option<u16>,
    /// How often the store has found damage.
    pub damage_count: u64,
}

impl Snapshot {
    /// Before stock has been taken.
    pub(super) fn new(plan: Plan) -> Self {
        Self {
            plan,
            tip: None,
            revision: 0,
            holdings: Holdings::default(),
            patchy: Holdings::default(),
            exact: Holdings::default(),
            unreadable: HeightSet::default(),
            unconfirmed: HeightSet::default(),
            shortfall: Shortfall::default(),
            fetches: HeightSet::default(),
            room: Room::default(),
            is_untidy: false,
            is_away: false,
            affordable: None,
            damage_count: 0,
        }
    }

    /// Fills in what the planner was shown, and what it answered.
    pub(super) fn describe(&mut self, situation: &Situation<'_>, actions: &[Action]) {
        for action in actions {
            match action {
                Action::Fetch(heights, _) => self.fetches.insert(heights.clone()),
                Action::Delete(..) => self.is_untidy = true,
                Action::Resize(sectors) => self.affordable = Some(*sectors),
                Action::Scrub => {}
            }
        }
        let Situation { layout, stock, usage, .. } = situation;
        (self.shortfall, self.room) = (layout.shortfall(stock), usage.room(self.plan.budget));
        let unreadable = layout.runs(stock).filter(|(_, slot)| slot.unreadable);
        self.unreadable = unreadable.map(|(run, _)| run).collect();
        if !self.is_away {
            // One entry is left for a source.
            (self.holdings, self.patchy) = stock.holdings(&self.plan, RANGES_PER_ADVERT - 1);
            self.exact = stock.holdings(&self.plan, usize::MAX).0;
        }
    }

    /// All that may be stored, even where it cannot be read or flushed at present. Others must hold
    /// that much before this node gives a sector up.
    pub(crate) fn stored(&self) -> Holdings {
        let add = |all: Holdings, heights| all.with_sectors(self.plan.kept(), heights);
        self.unreadable.runs().chain(self.unconfirmed.runs()).fold(self.exact.clone(), add)
    }

    /// Whether the disk is just as the plan has it, up to `tip`.
    pub(crate) fn is_complete_at(&self, tip: Option<BlockId>) -> bool {
        let is_current = self.tip.is_some() && self.tip == tip;
        is_current && self.shortfall.heights.is_empty() && !self.is_untidy && !self.is_away
    }
}

/// What status says of the disk. No loop waits for it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Health {
    pub usage: Usage,
    /// Why writes fail, until they succeed again.
    pub write_error: Option<String>,
    /// The files that cannot be read, each with the cause.
    pub unreadable_files: Vec<(PathBuf, String)>,
    /// The heights at which something was lost since the start, and has not been fetched again.
    pub damaged: HeightSet,
    pub scrub: Option<ScrubStatus>,
}

/// Where the owner leaves all this, so that reading it never waits for the disk.
pub(super) struct Outbox {
    pub snapshot: watch::Sender<Arc<Snapshot>>,
    /// With the snapshot of the same moment, since status judges one by the other.
    pub health: Mutex<(Arc<Snapshot>, Health)>,
    pub changed: Mutex<HeightSet>,
}

impl Outbox {
    pub(super) fn new(plan: Plan) -> Self {
        let snapshot = Arc::new(Snapshot::new(plan));
        let health = Mutex::new((snapshot.clone(), Health::default()));
        Self { snapshot: watch::Sender::new(snapshot), health, changed: Mutex::default() }
    }

    pub(super) fn publish(&self, snapshot: Arc<Snapshot>, health: Health) {
        *self.health.lock() = (snapshot.clone(), health);
        self.snapshot.send_if_modified(|last| std::mem::replace(last, snapshot) != *last);
    }
}
