//! Following a hand-over: whether others are taking on what this node wants to be rid of.
//!
//! A node that leaves or shrinks says so in its advert, and goes on holding and serving everything.
//! The others leave those sectors out of its claim, and repair the shortage without their usual
//! delay. Nothing here permits a deletion. It only holds one back while takers are at work.

use std::{collections::HashMap, time::Duration};

use super::{
    Audit, Claimant, Layer, Purpose,
    census::Others,
    strength::{self, Holding, holdings},
};
use crate::{Member, SectorSet, coverage::room, networks, parity::NEEDED};

/// Those with room get this many times [`Others::news_time`] to answer. One whose turn it is not
/// steps in within five.
const ASKING_ROUNDS: u32 = 6;
const AUDITS_AT_ONCE: usize = 4;
const AUDIT_AGAIN: Duration = Duration::from_secs(2);

/// How far a hand-over has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Some have room, and have not answered yet.
    Asking,
    /// Others are fetching it.
    Copying,
    /// They say that they have it, and are being audited.
    Checking,
    /// The swarm is as safe without it.
    Done,
    /// Nobody is fetching what is still lacking.
    NoRoom,
}

/// A hand-over, as of the keeper's last step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Progress {
    /// How far it has got.
    pub stage: Stage,
    /// The copies of sectors, or the pieces, that are needed and that nobody has claimed.
    pub unclaimed: u32,
    /// The failures that the swarm would tolerate if the node stopped now. `None` if some history
    /// would be lost at once.
    pub tolerates_without: Option<u32>,
}

/// What the node brings to a hand-over.
#[derive(Clone, Copy)]
pub(super) struct Giver {
    pub layer: Layer,
    pub network: Option<u64>,
    /// What it is a copy of.
    pub held: SectorSet,
    pub given: SectorSet,
    pub is_leaving: bool,
    pub min_copies: u16,
}

#[derive(Default)]
pub(super) struct HandOver {
    pub progress: Option<Progress>,
    given: SectorSet,
    asked_at: Duration,
    /// For a node that leaves, fixed when it starts to: the takers' work must not raise it.
    goal: Option<u16>,
    /// What each holder has shown since then.
    shown: HashMap<u64, SectorSet>,
    audit_at: Duration,
}

impl HandOver {
    /// Whether a deletion should wait for takers.
    pub(super) fn is_under_way(&self) -> bool {
        self.progress.is_some_and(|it| matches!(it.stage, Stage::Asking | Stage::Copying))
    }

    pub(super) fn record(&mut self, holder: u64, shown: SectorSet) {
        if self.goal.is_some() {
            self.shown.insert(holder, shown);
        }
    }

    /// Without a census nothing is known, and whoever is found next has yet to be asked.
    pub(super) fn lose_sight(&mut self) {
        (self.progress, self.given) = (None, SectorSet::EMPTY);
    }

    /// Takes a look at the takers, and returns the audits that are due.
    pub(super) fn watch(&mut self, now: Duration, me: &Giver, others: &Others<'_>) -> Vec<Audit> {
        if !me.is_leaving {
            (self.goal, self.shown) = Default::default();
        }
        if !std::mem::replace(&mut self.given, me.given).is_superset(&me.given) {
            self.asked_at = now;
        }
        if me.given.is_empty() && !me.is_leaving {
            self.progress = None;
            return Vec::new();
        }
        let with_rest = |pick: &dyn Fn(&Member) -> SectorSet| {
            let mut all = holdings(others.all(), pick);
            all.push((me.layer, me.network, me.held - me.given));
            all
        };
        let (held, claimed) = (with_rest(&|it| it.held), with_rest(&|it| it.claimed));
        let goal = match me.is_leaving {
            true => *self.goal.get_or_insert_with(|| goal_of_leaver(me, &held)),
            false => me.min_copies,
        };
        let shown = |it: &Member| it.held & self.shown.get(&it.key).copied().unwrap_or_default();
        let (lacking, unclaimed) = (shortage(me, goal, &held), shortage(me, goal, &claimed));
        let is_asking = now < self.asked_at + others.news_time() * ASKING_ROUNDS;
        let stage = match lacking {
            0 if me.is_leaving && shortage(me, goal, &with_rest(&shown)) > 0 => Stage::Checking,
            0 => Stage::Done,
            _ if unclaimed < lacking => Stage::Copying,
            _ if is_asking && has_taker(me, goal, &claimed, others) => Stage::Asking,
            _ => Stage::NoRoom,
        };
        // Those who have just finished may have room for more.
        if stage == Stage::Copying {
            self.asked_at = now;
        }
        let unclaimed = match me.layer {
            Layer::Parity if unclaimed > 0 => pieces_lacking(me, goal, &claimed),
            _ => unclaimed,
        };
        let tolerates_without = strength::of_history(&held).checked_sub(1);
        self.progress = Some(Progress { stage, unclaimed, tolerates_without });
        if stage != Stage::Checking || now < self.audit_at {
            return Vec::new();
        }
        let audit = |it: &Claimant| {
            let sectors = match (me.layer, it.layer) {
                (Layer::Sectors, Layer::Parity) => SectorSet::EMPTY,
                (Layer::Sectors, Layer::Sectors) => it.member.held & me.given,
                (Layer::Parity, _) => it.member.held,
            };
            let audit = Audit { holder: it.member.key, sectors, purpose: Purpose::Deletion };
            (!it.archive && !shown(&it.member).is_superset(&sectors)).then_some(audit)
        };
        let audits = others.all().filter_map(audit).take(AUDITS_AT_ONCE).collect();
        self.audit_at = now + AUDIT_AGAIN;
        audits
    }
}

/// What the swarm has now, or `--min-copies` if that is less: nobody repairs beyond it.
fn goal_of_leaver(me: &Giver, others: &[Holding]) -> u16 {
    let all = [others, &[(me.layer, me.network, me.held)]].concat();
    let (now, least) = match me.layer {
        // Where there is a hole already, only parity can make the node's sectors needless.
        Layer::Sectors => {
            (strength::copies(&all).min_copies().into(), strength::of_parity(&all) == 0)
        }
        Layer::Parity => (strength::of_history(&all), true),
    };
    now.min(me.min_copies.max(1).into()).max(least.into()) as u16
}

/// How far `all` fall short of `goal`: in copies of the given sectors, or else in failures.
fn shortage(me: &Giver, goal: u16, all: &[Holding]) -> u32 {
    match me.layer {
        Layer::Sectors => {
            strength::copies(all).of(me.given).map(|it| u32::from(goal.saturating_sub(it))).sum()
        }
        Layer::Parity => u32::from(goal).saturating_sub(strength::of_history(all)),
    }
}

/// Whether somebody has room for a claim that would help.
fn has_taker(me: &Giver, goal: u16, claimed: &[Holding], others: &Others<'_>) -> bool {
    let peers = others.all().filter(|it| it.layer == me.layer);
    let mut members = networks::members(peers.map(|it| &it.member));
    let copies = strength::copies(claimed);
    if me.layer == Layer::Sectors {
        let open = me.given & copies.below(goal);
        return members.iter().any(|it| room(it) > 0 && !it.claimed.is_superset(&open));
    }
    members.push(Member::new(0, me.held - me.given));
    let failures = goal.saturating_sub(copies.min_copies());
    strength::growth(&members, failures.into()).iter().any(|it| !it.is_empty())
}

/// The pieces that the parity nodes would have to add, whatever their room. If they are too few
/// for that to help, it is what this node gives up.
fn pieces_lacking(me: &Giver, goal: u16, claimed: &[Holding]) -> u32 {
    let sets = claimed.iter().filter(|it| it.0 == Layer::Parity && !it.2.is_empty());
    let members =
        Vec::from_iter(sets.map(|it| Member { max_sectors: NEEDED, ..Member::new(0, it.2) }));
    let failures = goal.saturating_sub(strength::copies(claimed).min_copies());
    match members.len() < failures.into() {
        true => me.given.len().into(),
        false => {
            strength::growth(&members, failures.into()).iter().map(|it| u32::from(it.len())).sum()
        }
    }
}
