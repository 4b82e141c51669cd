//! Deciding which sectors to hold: taking a seat, repairing thin coverage, and giving back.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_policy::{Coverage, Member, SECTORS, SectorSet, rebalance, repair};
use libp2p::PeerId;
use parking_lot::Mutex;

use super::spot_check;
use crate::{
    Config, Error,
    swarm::{self, Fetcher, Joining, LAG, Neighbour, rank},
};

/// Nodes that join together choose blindly, so for this long they may still move.
const MOVABLE_FOR: Duration = Duration::from_secs(120);

/// A claim that is neither fetched nor being fetched stops counting after this many repair delays.
const IDLE_CLAIM_DELAYS: u32 = 15;
const RECHECK_AFTER: Duration = Duration::from_secs(5);

pub(crate) struct Seating {
    pub config: Arc<Config>,
    pub peer_id: PeerId,
    pub view: swarm::View,
    pub fetcher: Fetcher,
    pub joining: Joining,
    /// Until when the node may still move to a less-held run.
    pub movable_until: Mutex<Option<Instant>>,
}

impl Seating {
    /// Takes the least-held run, unless the node has one. It blocks.
    pub(crate) fn take_seat(&self) -> Result<(), Error> {
        if self.view.history.plan().is_seated() {
            return Ok(());
        }
        *self.movable_until.lock() = Some(Instant::now() + MOVABLE_FOR);
        let others = View::of(self).others;
        self.view.history.seat(rank(self.peer_id), &others)
    }

    pub(crate) fn is_movable(&self) -> bool {
        self.movable_until.lock().is_some_and(|until| Instant::now() < until)
    }

    /// A block that may never come must not hold up repairs.
    fn lacks_only_undelivered(&self, neighbours: &[Neighbour]) -> bool {
        let missing = self.view.history.stock.borrow().missing;
        missing > 0
            && missing == self.view.undelivered(neighbours)
            && !self.joining.is_catching_up()
    }

    pub(crate) fn max_sectors(&self) -> u16 {
        let own = self.view.history.plan().own.len();
        self.config.max_sectors.unwrap_or(own * 2).clamp(own, SECTORS)
    }
}

/// The swarm in the policy's terms.
struct View {
    me: Member,
    others: Vec<Member>,
    neighbours: Vec<Neighbour>,
    /// The sectors that someone could supply for all of history.
    obtainable: SectorSet,
}

impl View {
    fn of(seating: &Seating) -> Self {
        let (history, plan) = (&seating.view.history, seating.view.history.plan());
        let base = history.base.height;
        let tip = history.tip().map_or(base, |tip| tip.height);
        let heights = base..=tip.saturating_sub(LAG).max(tip.min(base + 1));
        let idle = seating.config.repair_delay.max(Duration::from_secs(4)) * IDLE_CLAIM_DELAYS;

        let neighbours = seating.view.neighbours();
        let member = |it: &Neighbour| {
            let (claim, held) = (it.advert().claim?, it.sectors(heights.clone()));
            let stalled =
                held != claim.claimed && it.peer.changed.is_some_and(|at| at.elapsed() > idle);
            let claimed = if stalled { held } else { claim.claimed };
            let mut member = Member::new(rank(it.id()), claim.own & claimed);
            (member.claimed, member.held) = (claimed, held);
            member.max_sectors = if stalled { 0 } else { claim.max_sectors };
            member.movable = claim.movable && !stalled;
            Some(member)
        };
        let mut me = Member::new(rank(seating.peer_id), plan.own);
        (me.claimed, me.held) = (plan.claimed(), seating.view.own_sectors(heights.clone()));
        (me.max_sectors, me.movable) = (seating.max_sectors(), seating.is_movable());
        let local = history.stock.borrow().holdings.obtainable_through(heights.clone());
        Self {
            me,
            others: neighbours.iter().filter(|it| it.is_credible()).filter_map(member).collect(),
            obtainable: neighbours
                .iter()
                .fold(local, |all, it| all | it.holdings.obtainable_through(heights.clone())),
            neighbours,
        }
    }
}

#[derive(Default)]
struct Steward {
    /// Since when the policy has had a repair for this node.
    assigned_since: Option<Instant>,
    /// The sectors that nobody has taken on, and since when.
    neglected: Option<(SectorSet, Instant)>,
    last_check: Option<Instant>,
}

pub(crate) async fn run(seating: Arc<Seating>) {
    let mut joined = seating.joining.joined.subscribe();
    if !seating.view.history.plan().is_seated() {
        drop(joined.wait_for(|joined| *joined).await);
    }
    let mut steward = Steward::default();
    loop {
        let step = seating
            .fetcher
            .runtime
            .blocking(&seating, move |seating| (steward.step(seating), steward));
        let Ok((result, back)) = step.await else { return };
        steward = back;
        if let Err(error) = result {
            tracing::debug!("cannot change the plan: {error}");
        }
        let peers = seating.view.peers.read(|table| table.len()) as u32;
        tokio::time::sleep(Duration::from_millis(400) + Duration::from_millis(5) * peers).await;
    }
}

impl Steward {
    fn step(&mut self, seating: &Arc<Seating>) -> Result<(), Error> {
        seating.take_seat()?;
        let (history, view) = (&seating.view.history, View::of(seating));
        if view.me.movable
            && let Some(run) = rebalance(history.plan().factor, &view.me, &view.others)
        {
            tracing::info!(sectors = %run, "moving to a less-held run");
            return history.replan(|plan| plan.move_to(run));
        }
        if view.me.claimed.len() > view.me.max_sectors {
            return history.replan(|plan| plan.move_to(plan.own));
        }
        let change = repair(&view.me, &view.others, seating.config.min_copies, view.obtainable);
        let take = self.due(seating, &view, change.take);
        if !take.is_empty() {
            tracing::info!(sectors = %take, "taking on sectors that have too few holders");
            return history.replan(|plan| {
                (plan.repairs, plan.leaving) = (plan.repairs | take, plan.leaving - take)
            });
        }
        self.give_back(seating, &view, change.give_back)
    }

    /// The repairs to start now. A shortage has to last, since holders restart and reconnect.
    fn due(&mut self, seating: &Seating, view: &View, assigned: SectorSet) -> SectorSet {
        let (now, config) = (Instant::now(), &seating.config);
        self.assigned_since = (!assigned.is_empty()).then(|| self.assigned_since.unwrap_or(now));
        let claims = Coverage::new(view.others.iter().chain([&view.me]).map(|it| it.claimed));
        let short = claims.below(config.min_copies) & view.obtainable;
        self.neglected =
            self.neglected.filter(|(sectors, _)| *sectors == short).or(Some((short, now)));
        if !seating.joining.is_synced(&seating.view.history)
            && !seating.lacks_only_undelivered(&view.neighbours)
        {
            return SectorSet::EMPTY;
        }
        if self.assigned_since.is_some_and(|since| now - since >= config.repair_delay) {
            return assigned;
        }
        // Those whose turn it is may want fewer copies, or be lying. The others step in, spread
        // out in time.
        let turn =
            config.repair_delay.max(Duration::from_secs(1)) * (4 + (view.me.key % 16) as u32);
        if !short.is_empty() && self.neglected.is_some_and(|(_, since)| now - since >= turn) {
            let mut full = view.others.clone();
            full.iter_mut().for_each(|it| it.max_sectors = 0);
            return repair(&view.me, &full, config.min_copies, view.obtainable).take;
        }
        SectorSet::EMPTY
    }

    fn give_back(
        &mut self,
        seating: &Arc<Seating>,
        view: &View,
        surplus: SectorSet,
    ) -> Result<(), Error> {
        let (history, plan) = (&seating.view.history, seating.view.history.plan());
        let unfetched = surplus - view.me.held;
        if !unfetched.is_empty() {
            // Some of it may be on disk by now, so it leaves the way everything else does.
            return history.replan(|plan| {
                (plan.repairs, plan.leaving) = (plan.repairs - unfetched, plan.leaving | unfetched)
            });
        }
        // What is new is fetched before what is old is dropped.
        let waiting = self.last_check.is_some_and(|at| at.elapsed() < RECHECK_AFTER);
        if (surplus | plan.leaving).is_empty()
            || waiting
            || !seating.joining.is_synced(&seating.view.history)
        {
            return Ok(());
        }
        let enough = seating.config.min_copies.max(1);
        let mut gone =
            spot_check::confirmed(&seating.fetcher, &view.neighbours, surplus, enough, false);
        gone |= if plan.forced {
            plan.leaving
        } else {
            spot_check::confirmed(&seating.fetcher, &view.neighbours, plan.leaving, 1, true)
        };
        self.last_check = Some(Instant::now());

        // The checks took time, and holders may have gone meanwhile.
        let now = View::of(seating);
        let still =
            repair(&now.me, &now.others, seating.config.min_copies, now.obtainable).give_back;
        let gone = gone & (still | plan.leaving);
        if !gone.is_empty() {
            tracing::info!(sectors = %gone, "giving back sectors that others hold");
        }
        history.replan(|plan| {
            (plan.repairs, plan.leaving) = (plan.repairs - gone, plan.leaving - gone);
            plan.forced &= !plan.leaving.is_empty();
        })
    }
}
