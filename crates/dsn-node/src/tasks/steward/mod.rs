//! Running the keeper: showing it the node and the swarm, and carrying out what it decides.

mod audit;
mod survey;

use std::{
    collections::HashSet,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use dsn_policy::{
    SectorSet,
    keeper::{Action, Audit, Change, Keeper, Layer, Outcome, Purpose, Settings, Snapshot, Terms},
};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

pub(crate) use self::audit::Auditor;
use self::survey::Surveyor;
use crate::{
    Config, Error,
    runtime::Counters,
    swarm::{Joining, View, rank},
};

const STEP_EVERY: Duration = Duration::from_millis(400);
/// A step looks at every peer.
const REST_PER_PEER: Duration = Duration::from_millis(5);

/// What the keeper tells the node's other tasks.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Orders {
    pub terms: Terms,
    pub fetch_first: SectorSet,
}

pub(crate) struct Steward {
    view: View,
    joining: Joining,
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
    /// The holders whose audit has not ended.
    auditing: HashSet<u64>,
    /// How often a claim has been withdrawn.
    withdrawals: u64,
}

/// An audit that the keeper has asked for.
struct Errand {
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
        joining: Joining,
        counters: Arc<Counters>,
    ) -> Self {
        let (layer, patience) = (view.history.plan().layer(), config.patience());
        let layer = layer.unwrap_or(Layer::Sectors);
        let (min_copies, max_sectors) = (config.min_copies, config.max_sectors);
        let settings = Settings { key: rank(peer_id), min_copies, max_sectors, patience };
        let state = State {
            keeper: Keeper::new(settings.in_layer(layer), rand::random()),
            surveyor: Surveyor::new(layer, patience, config.discovery),
            auditing: HashSet::new(),
            withdrawals: 0,
        };
        let (orders, state, again) = (watch::Sender::default(), Mutex::new(state), Notify::new());
        Self { view, joining, counters, orders, state, again }
    }

    pub(crate) async fn run(self: Arc<Self>, auditor: Arc<Auditor>) {
        if !self.view.history.plan().is_seated() {
            // The swarm says which run is the least held.
            drop(self.joining.joined.subscribe().wait_for(|joined| *joined).await);
        }
        let runtime = &auditor.fetcher.runtime;
        while let Ok(step) = runtime.blocking(&self, |this| this.step(&mut this.state.lock())).await
        {
            let errands =
                step.inspect_err(|error| tracing::debug!("cannot change the plan: {error}"));
            for errand in errands.unwrap_or_default() {
                let (this, auditor) = (self.clone(), auditor.clone());
                runtime.spawn(async move {
                    let outcome = auditor.audit(errand.peer, errand.audit).await;
                    drop(
                        auditor
                            .fetcher
                            .runtime
                            .blocking(&this, move |it| it.audited(errand, outcome)),
                    );
                });
            }
            let rest =
                STEP_EVERY + REST_PER_PEER * self.view.peers.read(|table| table.len()) as u32;
            drop(tokio::time::timeout(rest, self.again.notified()).await);
        }
    }

    /// Takes the least-held run that is known of so far, unless the node has one. It blocks.
    pub(crate) fn take_seat(&self) -> Result<(), Error> {
        let state = &mut *self.state.lock();
        if !self.view.history.plan().is_seated() {
            // Nobody runs these audits, so they must not look as if they were under way.
            self.step(state)?.iter().for_each(|it| _ = state.auditing.remove(&it.audit.holder));
        }
        Ok(())
    }

    fn step(&self, state: &mut State) -> Result<Vec<Errand>, Error> {
        let (history, neighbours) = (&self.view.history, self.view.neighbours());
        for it in
            neighbours.iter().filter(|it| it.peer.doubted != state.keeper.doubts(rank(it.id())))
        {
            self.view.peers.update(it.id(), |peer| peer.doubted = !it.peer.doubted);
        }
        let plan = history.plan();
        let census = state.surveyor.census(&self.view, &plan, &neighbours, Instant::now());
        let stock =
            (!self.joining.is_catching_up()).then(|| survey::stock(&self.view, &plan, &neighbours));
        let snapshot = Snapshot {
            plan: plan.layer().map(|_| plan.sectors),
            stock: stock.flatten(),
            census: census.as_ref(),
        };
        let actions = state.keeper.step(self.joining.started.elapsed(), &snapshot);
        // Before the plan, so that the advert of a new seat already says that it may move.
        self.order(|orders| orders.terms = state.keeper.terms());

        let mut errands = Vec::new();
        for action in actions {
            match action {
                Action::Change(change) => {
                    history.replan(change)?;
                    state.withdrawals +=
                        u64::from(!history.plan().claimed().is_superset(&plan.claimed()));
                    log(change);
                    self.again.notify_one();
                }
                Action::FetchFirst(sectors) => self.order(|orders| orders.fetch_first = sectors),
                Action::Audit(audit) => {
                    let peer =
                        neighbours.iter().map(|it| it.id()).find(|it| rank(*it) == audit.holder);
                    let peer = peer.filter(|_| state.auditing.insert(audit.holder));
                    errands.extend(peer.map(|peer| Errand {
                        peer,
                        audit,
                        withdrawals: state.withdrawals,
                    }));
                }
            }
        }
        Ok(errands)
    }

    fn order(&self, change: impl FnOnce(&mut Orders)) {
        self.orders.send_if_modified(|orders| {
            let before = *orders;
            change(orders);
            *orders != before
        });
    }

    fn audited(&self, errand: Errand, outcome: Outcome) {
        let state = &mut *self.state.lock();
        state.auditing.remove(&errand.audit.holder);
        let audit = errand.audit_after(state.withdrawals);
        state.keeper.audited(self.joining.started.elapsed(), audit, outcome);
        self.counters.audits.fetch_add((outcome != Outcome::Unknown).into(), Ordering::Relaxed);
        if outcome == Outcome::Failed {
            self.counters.failed_audits.fetch_add(1, Ordering::Relaxed);
            tracing::info!(peer = %errand.peer, "a holder failed an audit, and no longer counts");
        }
        self.again.notify_one();
    }
}

impl Errand {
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
        let audit = Audit { holder: 1, sectors: SectorSet::ALL, purpose: Purpose::Deletion };
        let errand = Errand { peer: PeerId::random(), audit, withdrawals: 3 };
        assert_eq!(errand.audit_after(3), audit);
        assert_ne!(errand.audit_after(4).purpose, Purpose::Deletion);
    }
}
