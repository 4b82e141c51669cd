//! Puts together what a node says about itself and its peers.

mod bitcoin;
mod copies;
mod metrics;
mod problems;
mod status;

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use dsn_policy::{SectorSet, keeper::Layer};
use libp2p::{PeerId, multiaddr::Protocol};
use parking_lot::Mutex;

pub use self::bitcoin::{BitcoinReport, BitcoinStatus};
use self::copies::Copies;
pub(crate) use self::metrics::NodeMetrics;
pub use self::status::{CoverageStatus, Heights, NextNode, PeerStatus, Role, Status};
use crate::{
    Config,
    history::{History, to_runs},
    ledger::{Index, Verifier},
    net::Reachability,
    peers::Peers,
    runtime::{Counters, Meter},
    swarm::{Joining, Neighbour, View},
};

/// A node is healthy while it fetches the blocks that have just been announced.
const HEALTHY_LAG: u32 = 2;

pub(crate) struct Reporter {
    pub config: Arc<Config>,
    pub is_client: bool,
    pub peer_id: PeerId,
    pub history: Arc<History>,
    pub peers: Arc<Peers>,
    pub view: View,
    pub joining: Joining,
    pub verifier: Arc<Verifier>,
    pub index: Arc<Index>,
    pub counters: Arc<Counters>,
    pub meter: Arc<Mutex<Meter>>,
    pub bitcoin: Mutex<Option<Arc<dyn BitcoinReport>>>,
}

impl Reporter {
    pub(crate) fn status(&self) -> Status {
        let (history, synced) = (&self.history, self.joining.is_synced(&self.history));
        let (plan, tip) = (history.plan(), history.tip());
        let neighbours = self.view.neighbours();
        let copies = Copies::count(&self.view, &neighbours, synced, self.config.min_copies);
        let presence = self.view.presence.borrow().clone();
        let problems = problems::find(&self.view, &neighbours, self.is_client);
        let mut warnings = Vec::from_iter(problems.iter().map(|it| it.message.clone()));
        warnings.extend(self.warnings(&neighbours, &copies));
        let dialable = |address: &libp2p::Multiaddr| {
            address.clone().with(Protocol::P2p(self.peer_id)).to_string()
        };
        let claimed_tips =
            neighbours.iter().filter(|it| it.is_live()).filter_map(|it| it.advert().tip);
        let stock = history.stock.borrow().clone();
        let chain_bytes = history.chain_bytes();
        let downloaded_bytes = self.counters.downloaded_bytes.load(Ordering::Relaxed);
        let progress = self.meter.lock().progress(Instant::now(), stock.work, downloaded_bytes);
        let runs =
            |layer, set| to_runs(if plan.layer() == Some(layer) { set } else { SectorSet::EMPTY });

        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            network: self.config.network.to_string(),
            peer_id: self.peer_id.to_string(),
            addresses: presence.addresses.iter().map(dialable).collect(),
            reachability: presence.reachability.as_str().into(),
            api: None,
            role: role(!self.is_client, plan.archive),
            factor: plan.factor().get(),
            placement: plan.placement.to_string(),
            base: history.base.into(),
            tip: tip.map(Into::into),
            swarm_height: claimed_tips.chain(tip).map(|tip| tip.height).max().unwrap_or(0),
            window: history.window().map(Into::into),
            sectors: runs(Layer::Sectors, plan.sectors.own),
            repair_sectors: to_runs(plan.sectors.repairs),
            leaving_sectors: runs(Layer::Sectors, plan.sectors.leaving),
            pieces: runs(Layer::Parity, plan.sectors.own),
            leaving_pieces: runs(Layer::Parity, plan.sectors.leaving),
            // Asked before and after, so that it is true of the tip given here.
            synced: synced && self.joining.is_synced(&self.history) && tip == history.tip(),
            healthy: (synced || self.is_following()) && !problems.iter().any(|it| it.severe),
            missing_blocks: stock.missing,
            progress,
            peers: self.peers.connected_count(),
            disk_bytes: history.store.disk_bytes(),
            disk_budget_bytes: plan.budget.map(|it| it.0),
            chain_bytes,
            downloaded_bytes,
            uploaded_bytes: self.counters.uploaded_bytes.load(Ordering::Relaxed),
            coverage: copies.status(plan.factor(), chain_bytes),
            ledger: self.verifier.status(),
            txindex: self.index.status(),
            bitcoin: self.bitcoin.lock().as_ref().map(|it| it.status()).unwrap_or_default(),
            uptime_seconds: self.joining.started.elapsed().as_secs(),
            warnings,
            problems,
        }
    }

    /// Whether all that the node lacks is repairs and the very newest blocks.
    fn is_following(&self) -> bool {
        let (history, stock) = (&self.history, self.history.stock.borrow().clone());
        let Some((tip, seen)) = history.tip().zip(stock.tip) else { return false };
        let behind = stock.missing_own + tip.height.saturating_sub(seen.height);
        let allowed = if tip.height > history.base.height + HEALTHY_LAG { HEALTHY_LAG } else { 0 };
        behind <= allowed
            && !self.joining.is_catching_up()
            && !history.is_loading()
            && !history.is_stuck()
    }

    fn warnings(&self, neighbours: &[Neighbour], copies: &Copies) -> Vec<String> {
        let (history, mut warnings) = (&self.history, Vec::new());
        if let Some((error, _)) = &*history.write_error.lock() {
            warnings.push(format!("Nothing new can be stored: {error}"));
        }
        if let Some(reason) =
            self.peers.join_error.borrow().as_ref().filter(|_| neighbours.is_empty())
        {
            warnings.push(format!(
                "Cannot join the swarm ({reason}). Check --bootstrap and --network."
            ));
        }
        let bases = || neighbours.iter().map(|it| it.advert().base);
        if let Some(base) = bases().min().filter(|base| {
            base.height > history.tip().map_or(history.base.height, |tip| tip.height + 1)
        }) {
            warnings.push(format!(
                "No peer has history before block {}. If you trust that block, start a new \
                 --data-dir with --checkpoint {base}.",
                base.height
            ));
        }
        let horizon = history.horizon();
        let first = self.view.covered_heights(neighbours).end().saturating_add(1);
        if first <= horizon {
            warnings.push(format!(
                "No live peer has block {first}, only its header. Start the node that it \
                 came from, or import it. Older blocks are not affected."
            ));
        }
        if history.plan().placement.layer().is_some() {
            warnings.extend(copies.warnings());
        }
        if self.view.presence.borrow().reachability == Reachability::Unreachable {
            warnings.push(Reachability::ADVICE.into());
        }
        let damaged = history.store.damage_count();
        if damaged > 0 {
            warnings.push(format!(
                "{damaged} damaged record(s) found on disk since the start. They are fetched again \
                 from the swarm. Check the disk, and run `dsn verify`."
            ));
        }
        warnings
    }

    pub(crate) fn peer_statuses(&self) -> Vec<PeerStatus> {
        let neighbours = self.view.neighbours();
        let heights = self.view.covered_heights(&neighbours);
        let neighbours: HashMap<PeerId, &Neighbour> =
            neighbours.iter().map(|it| (it.id(), it)).collect();
        let table = self.peers.read(Clone::clone);

        let known = table.iter().map(|(id, peer)| {
            let (advert, neighbour) =
                (peer.signed.as_ref().map(|it| &it.advert), neighbours.get(id));
            let held = |layer| {
                to_runs(neighbour.map(|it| it.held(layer, heights.clone())).unwrap_or_default())
            };
            PeerStatus {
                peer_id: id.to_string(),
                role: role(advert.is_some(), advert.is_some_and(|advert| advert.archive)),
                agent: peer.agent.clone(),
                addresses: advert
                    .iter()
                    .flat_map(|it| &it.addresses)
                    .map(ToString::to_string)
                    .collect(),
                connected: peer.is_connected(),
                relayed: peer.is_relayed(),
                unreachable: advert.is_some_and(|advert| advert.unreachable),
                live: neighbour.is_some_and(|it| it.is_live()),
                height: advert.and_then(|advert| advert.tip).map(|tip| tip.height),
                doubted: peer.doubted,
                sectors: held(Layer::Sectors),
                pieces: held(Layer::Parity),
                latency_ms: peer.latency.map(|latency| latency.as_secs_f64() * 1e3),
                received_bytes: peer.received,
                sent_bytes: peer.sent,
                ..PeerStatus::default()
            }
        });
        let banned = self.peers.bans().into_iter().map(|(id, ban)| PeerStatus {
            peer_id: id.to_string(),
            ban_reason: Some(ban.reason),
            banned_until: Some(ban.until),
            ..PeerStatus::default()
        });
        let mut all: Vec<_> = known.chain(banned).collect();
        all.sort_by(|a, b| {
            (!a.live, &a.pieces, &a.sectors, &a.peer_id)
                .cmp(&(!b.live, &b.pieces, &b.sectors, &b.peer_id))
        });
        all.extend(self.bitcoin.lock().iter().flat_map(|it| it.peers()));
        all
    }
}

fn role(stores: bool, archive: bool) -> Role {
    match (stores, archive) {
        (false, _) => Role::Client,
        (true, true) => Role::Archive,
        (true, false) => Role::Dsn,
    }
}
