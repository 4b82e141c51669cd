//! Running the keeper: showing it the node and the swarm, and carrying out what it decides.

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use dsn_policy::{
    advice::advise,
    keeper::{
        Action, Audit, Change, Keeper, Layer, Outcome, Purpose, Settings, Snapshot, Stock,
        Surveyor, Wishes,
    },
};
use dsn_store::Table;
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::Orders;
use super::{audit::Auditor, survey::survey};
use crate::{
    Config, Error,
    net::{Allowance, Need},
    peers::{Event, Neighbour, Reach, View, rank},
    runtime::{Counters, Runtime},
    sync::Readiness,
};

/// The least time between two steps that the node's own actions did not cause. It lets the adverts
/// of nodes that join together arrive together.
const SHORTEST_REST: Duration = Duration::from_millis(400);
/// A step looks at every peer.
const REST_PER_PEER: Duration = Duration::from_millis(5);
/// The longest wait for every advertised peer to have been dialled.
const LONGEST_SETTLING: Duration = Duration::from_secs(600);

/// The record that is there while the node is leaving. A restart must not call that off.
const LEAVING: &[u8] = b"leaving";

pub(crate) struct Steward {
    view: View,
    readiness: Readiness,
    settings: Settings,
    /// Whether a new directory asks the swarm if it should take sectors or parity.
    chooses_placement: bool,
    /// Whether the node dials the peers that it hears of.
    discovers: bool,
    allowance: Arc<Allowance>,
    counters: Arc<Counters>,
    pub orders: watch::Sender<Orders>,
    /// Held for a whole step, so that its changes reach the plan before the next snapshot.
    state: Mutex<State>,
    /// Fires when another step is worth taking at once.
    again: Notify,
}

struct State {
    keeper: Keeper,
    surveyor: Surveyor,
    /// Until when untried peers are waited for. `None` while nobody has been reached.
    settling_until: Option<Instant>,
    /// The holders whose audit has not ended.
    auditing: HashSet<u64>,
    /// How often a claim has been withdrawn.
    withdrawals: u64,
}

/// An audit that the keeper has asked for.
struct OrderedAudit {
    peer: PeerId,
    audit: Audit,
    /// [`State::withdrawals`] at the time.
    withdrawals: u64,
}

impl Steward {
    pub(crate) fn new(
        config: &Config,
        peer_id: PeerId,
        view: View,
        readiness: Readiness,
        allowance: Arc<Allowance>,
        counters: Arc<Counters>,
    ) -> Self {
        let (layer, patience) = (view.disk.snapshot().plan.layer(), config.patience());
        let layer = layer.unwrap_or(Layer::Sectors);
        let mut settings = Settings::new(rank(peer_id), config.min_copies, patience);
        settings.max_sectors = config.max_sectors;
        settings.relies_on_parity = config.swarm.is_some();
        let state = State {
            keeper: Keeper::new(settings.in_layer(layer), rand::random()),
            surveyor: Surveyor::default(),
            settling_until: None,
            auditing: HashSet::new(),
            withdrawals: 0,
        };
        let leaves = view.disk.contents.record(Table::State, LEAVING).is_some();
        let orders = watch::Sender::new(Orders { leaves, ..Orders::default() });
        let (state, again) = (Mutex::new(state), Notify::new());
        Self {
            view,
            readiness,
            settings,
            chooses_placement: config.chooses_placement(),
            discovers: config.discovery,
            allowance,
            counters,
            orders,
            state,
            again,
        }
    }

    pub(crate) async fn run(self: Arc<Self>, auditor: Arc<Auditor>, runtime: Runtime) {
        if !self.view.disk.snapshot().plan.is_seated() {
            // The swarm says which run is the least held.
            drop(self.readiness.joined.subscribe().wait_for(|joined| *joined).await);
        }
        let mut signals = self.readiness.signals().and(self.view.peers.changed.subscribe());
        while let Ok(step) = runtime.blocking(&self, |this| this.step(&mut this.state.lock())).await
        {
            let audits =
                step.inspect_err(|error| tracing::debug!("cannot change the plan: {error}"));
            for ordered in audits.unwrap_or_default() {
                let (this, auditor, pool) = (self.clone(), auditor.clone(), runtime.clone());
                runtime.spawn(async move {
                    let outcome = auditor.audit(ordered.peer, ordered.audit).await;
                    drop(pool.blocking(&this, move |it| it.audited(ordered, outcome)));
                });
            }
            let peers = self.view.peers.read(|table| table.len()) as u32;
            let timers_due = tokio::time::Instant::now() + self.settings.patience.resolution();
            let rested = async {
                tokio::time::sleep(SHORTEST_REST + REST_PER_PEER * peers).await;
                signals.next_or(Some(timers_due)).await;
            };
            tokio::select! {
                () = rested => {}
                () = self.again.notified() => {}
            }
        }
    }

    /// Takes the least-held run that is known of so far, unless the node has one. It blocks.
    pub(crate) fn take_seat(&self) -> Result<(), Error> {
        let state = &mut *self.state.lock();
        if !self.view.disk.snapshot().plan.is_seated() {
            // An import does not wait for every peer to have been dialled.
            state.settling_until = Some(Instant::now());
            // Nobody runs these audits, so they must not look as if they were under way.
            self.step(state)?.iter().for_each(|it| _ = state.auditing.remove(&it.audit.holder));
        }
        Ok(())
    }

    /// Starts handing over all that the node has, or calls that off. It blocks.
    pub(crate) fn set_leaving(&self, leaves: bool) -> Result<(), Error> {
        // A step in progress would publish orders that it made for the old wish, over the new ones.
        let _state = self.state.lock();
        if self.orders.borrow().leaves == leaves {
            return Ok(());
        }
        if leaves && self.view.disk.snapshot().plan.placement.layer().is_none() {
            return Err(Error::CannotHandOver);
        }
        let record = (Table::State, LEAVING.to_vec(), leaves.then(Vec::new));
        // A disk that is failing is a good reason to leave, so a failed write must not prevent it.
        if let Err(error) = self.view.disk.owner().save(&[record]) {
            tracing::warn!("a restart will forget whether the node is leaving: {error}");
        }
        self.order(|orders| (orders.leaves, orders.hand_over) = (leaves, None));
        tracing::info!("{}", if leaves { "asking the others to take over" } else { "staying" });
        self.again.notify_one();
        Ok(())
    }

    /// False while the node is cut off or still finding its peers, as everyone would look gone.
    fn has_settled(&self, state: &mut State, neighbours: &[Neighbour]) -> bool {
        if !neighbours.iter().any(|it| it.peer.is_connected()) {
            state.settling_until = None;
            return false;
        }
        let now = Instant::now();
        let until = state.settling_until.get_or_insert(now + LONGEST_SETTLING);
        let is_untried =
            |it: &Neighbour| it.peer.reach() == Reach::Untried && !it.advert().unreachable;
        if !self.discovers || !neighbours.iter().any(is_untried) {
            *until = now.min(*until);
        }
        now >= *until
    }

    /// Takes sectors or parity, if that is still to be chosen. Returns false while it waits to hear
    /// from the peers: the choice is for good, and an advert alone costs nothing.
    fn place(&self, state: &mut State, neighbours: &[Neighbour]) -> Result<bool, Error> {
        let plan = self.view.disk.snapshot().plan;
        if !self.chooses_placement || !plan.is_unplaced() {
            return Ok(true);
        }
        if !self.has_settled(state, neighbours) && state.settling_until.is_some() {
            return Ok(false);
        }
        let holders = Vec::from_iter(neighbours.iter().filter_map(|it| it.sighting().holder()));
        let has_source = self.view.sources.can_give_all_from(self.view.chain.base.height);
        let advice = advise(plan.factor(), has_source, &holders);
        if advice.layer() == Layer::Parity {
            self.view.disk.owner().take_parity()?;
            state.keeper = Keeper::new(self.settings.in_layer(Layer::Parity), rand::random());
        }
        tracing::info!(
            "chose {} placement, since {advice}",
            self.view.disk.snapshot().plan.placement
        );
        Ok(true)
    }

    fn step(&self, state: &mut State) -> Result<Vec<OrderedAudit>, Error> {
        let mut neighbours = self.view.neighbours();
        let is_news = |it: &&Neighbour| {
            let doubted = state.keeper.doubts(rank(it.id()));
            doubted != it.peer.is_doubted()
                && self.view.peers.tell(it.id(), Event::Doubted(doubted))
        };
        if neighbours.iter().filter(is_news).count() > 0 {
            neighbours = self.view.neighbours();
        }
        if !self.place(state, &neighbours)? {
            return Ok(Vec::new());
        }
        // Asked first, so that the snapshot has all that an import brought.
        let has_final_tip = self.readiness.has_final_tip();
        let (disk, now) = (self.view.disk.snapshot(), self.readiness.started.elapsed());
        let (plan, heights) = (disk.plan, self.view.settled_heights());
        let layer = plan.layer().unwrap_or(Layer::Sectors);
        let survey = survey(&self.view, &disk, &neighbours, heights.clone());

        // Taking a first seat, and a deletion that the operator forces, need nobody else.
        let is_known =
            self.has_settled(state, &neighbours) || !plan.is_seated() || plan.sectors.forced;
        let census = is_known.then(|| {
            let reachable = neighbours.iter().filter(|it| !it.advert().unreachable);
            let peers: Vec<_> = reachable.map(Neighbour::sighting).collect();
            state.surveyor.census(now, &survey, &peers, layer, &self.settings.patience)
        });
        let has_stock = has_final_tip && !disk.is_away && self.view.is_current(&disk, &heights);
        let stock = has_stock.then(|| Stock {
            held: survey.held(layer, plan.kept(), &disk.exact),
            supply: survey.obtainable(),
            affordable: disk.affordable,
            network: self.view.own_network().network(),
        });
        let snapshot =
            Snapshot { plan: plan.layer().map(|_| plan.sectors), stock, census: census.as_ref() };
        let takes_nothing = !self.allowance.levels().may_download(Need::Bulk);
        state.keeper.wishes = Wishes { leaves: self.orders.borrow().leaves, takes_nothing };
        let actions = state.keeper.step(now, &snapshot);
        // Before the plan, so that the advert of a new seat already says that it may move.
        let (terms, hand_over) = (state.keeper.terms(), state.keeper.hand_over());
        self.order(|orders| (orders.terms, orders.hand_over) = (terms, hand_over));

        let mut audits = Vec::new();
        for action in actions {
            match action {
                Action::Change(change) => {
                    self.view.disk.owner().change_plan(&[change])?;
                    let claimed = self.view.disk.snapshot().plan.claimed();
                    state.withdrawals += u64::from(!claimed.is_superset(&plan.claimed()));
                    log(change);
                    self.again.notify_one();
                }
                Action::FetchFirst(sectors) => self.order(|orders| orders.fetch_first = sectors),
                Action::Audit(audit) => {
                    let peer =
                        neighbours.iter().map(|it| it.id()).find(|it| rank(*it) == audit.holder);
                    let peer = peer.filter(|_| state.auditing.insert(audit.holder));
                    audits.extend(peer.map(|peer| OrderedAudit {
                        peer,
                        audit,
                        withdrawals: state.withdrawals,
                    }));
                }
            }
        }
        Ok(audits)
    }

    fn order(&self, change: impl FnOnce(&mut Orders)) {
        self.orders.send_if_modified(|orders| {
            let before = *orders;
            change(orders);
            *orders != before
        });
    }

    fn audited(&self, ordered: OrderedAudit, outcome: Outcome) {
        let state = &mut *self.state.lock();
        state.auditing.remove(&ordered.audit.holder);
        let audit = ordered.audit_after(state.withdrawals);
        let was_doubted = state.keeper.doubts(audit.holder);
        state.keeper.audited(self.readiness.started.elapsed(), audit, outcome);
        let has_failed =
            outcome == Outcome::Failed || (state.keeper.doubts(audit.holder) && !was_doubted);
        let has_ended = has_failed || matches!(outcome, Outcome::Passed(_));
        self.counters.audits.fetch_add(has_ended.into(), Ordering::Relaxed);
        if has_failed {
            self.counters.failed_audits.fetch_add(1, Ordering::Relaxed);
            tracing::info!(peer = %ordered.peer, "a holder failed an audit, and no longer counts");
        }
        self.again.notify_one();
    }
}

impl OrderedAudit {
    /// An audit permits a deletion only if it began after the claim was withdrawn.
    fn audit_after(&self, withdrawals: u64) -> Audit {
        let is_stale = withdrawals != self.withdrawals;
        Audit {
            purpose: if is_stale { Purpose::Routine } else { self.audit.purpose },
            ..self.audit
        }
    }
}

fn log(change: Change) {
    match change {
        Change::Seat(_, sectors) => tracing::info!(%sectors, "chose a run of sectors"),
        Change::Halve(_, sectors) => {
            tracing::info!(%sectors, "halving the run to stay within --disk")
        }
        Change::Take(sectors) => {
            tracing::info!(%sectors, "taking on sectors that have too few holders")
        }
        Change::Release(sectors) | Change::Abandon(sectors) => {
            tracing::info!(%sectors, "no longer claiming repairs");
        }
        Change::Drop(sectors) => tracing::info!(%sectors, "giving back sectors that others hold"),
        Change::Vouch(sectors) => tracing::debug!(%sectors, "held in full"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_audit_from_before_the_last_withdrawal_permits_no_deletion() {
        let audit =
            Audit { holder: 1, sectors: dsn_policy::SectorSet::ALL, purpose: Purpose::Deletion };
        let ordered = OrderedAudit { peer: PeerId::random(), audit, withdrawals: 3 };
        assert_eq!(ordered.audit_after(3), audit);
        assert_ne!(ordered.audit_after(4).purpose, Purpose::Deletion);
    }
}
