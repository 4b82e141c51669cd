//! Puts together what a node says about itself and its peers.

mod alarms;
mod bitcoin;
mod copies;
mod disk;
mod hand_over;
mod listing;
mod metrics;
mod problems;
mod replay;
mod status;

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use dsn_policy::{HeightSet, SectorSet, keeper::Layer};
use libp2p::{PeerId, multiaddr::Protocol};
use parking_lot::Mutex;
use tokio::sync::watch;

pub use self::bitcoin::BitcoinReport;
use self::copies::Copies;
pub(crate) use self::metrics::NodeMetrics;
pub use self::replay::ReplayStatus;
pub use self::status::{
    BitcoinStatus, CoverageStatus, HandOverStatus, Heights, NextNode, PeerStatus, Role, Status,
};
use crate::{
    Config,
    chain::LAG,
    custody::Orders,
    disk::{Health, Snapshot, to_runs},
    ledger::{FullIndex, Index, Verifier},
    net::{Net, Reachability},
    peers::{Neighbour, Peers, View},
    read::ClientCache,
    runtime::{Counters, Meter},
    sync::Readiness,
};

/// A long sync is logged this often.
const REPORT_EVERY: Duration = Duration::from_secs(30);
const LISTED_HEIGHTS: usize = 1000;
/// A node is healthy while it fetches the blocks that have just been announced.
const HEALTHY_LAG: u32 = 2;

pub(crate) struct Reporter {
    pub config: Arc<Config>,
    pub is_client: bool,
    pub peer_id: PeerId,
    pub peers: Arc<Peers>,
    pub view: View,
    pub readiness: Readiness,
    pub verifier: Arc<Verifier>,
    pub index: Arc<Index>,
    pub full_index: Option<Arc<FullIndex>>,
    pub cache: Arc<ClientCache>,
    pub orders: watch::Receiver<Orders>,
    pub net: Net,
    pub counters: Arc<Counters>,
    /// The pace of this node's own fetching, and of those who take over from it.
    pub meter: Mutex<Meter>,
    pub takers_meter: Mutex<Meter>,
    pub bitcoin: Mutex<Option<Arc<dyn BitcoinReport>>>,
    pub replays: Mutex<BTreeMap<usize, ReplayStatus>>,
}

impl Reporter {
    pub(crate) fn status(&self) -> Status {
        let (chain, synced) = (&self.view.chain, self.readiness.is_synced());
        let (disk, health) = self.view.disk.health();
        let (plan, tip, missing) = (disk.plan, chain.tip(), &disk.shortfall.heights);
        let neighbours = self.view.neighbours();
        let copies = self.copies(&neighbours);
        let presence = self.view.presence.borrow().clone();
        let needs_source = !self.is_client && !self.readiness.is_loading();
        let mut problems = problems::find(&self.view, &neighbours, needs_source);
        problems.extend(disk::problems(&disk, &health));
        let alarms = self.alarms(&neighbours, &copies).unwrap_or_default();
        problems.extend(alarms.problems().chain(self.net.allowance.problems()));
        let replays = Vec::from_iter(self.replays.lock().values().cloned());
        problems.extend(replays.iter().find_map(ReplayStatus::problem));
        problems.extend(self.full_index.as_ref().and_then(|it| it.problem()));
        let is_stale = problems.iter().any(|it| it.code == "stale-chain" && it.severe);
        let mut warnings = Vec::from_iter(problems.iter().map(|it| it.message.clone()));
        warnings.extend(self.warnings(&neighbours, &copies, &health));
        let dialable = |address: &libp2p::Multiaddr| {
            address.clone().with(Protocol::P2p(self.peer_id)).to_string()
        };
        let claimed_tips =
            neighbours.iter().filter(|it| it.is_live()).filter_map(|it| it.advert().tip);
        // A block or two on the way hardly changes the estimate. Half a sync does.
        let chain_bytes = health.usage.chain_bytes(&plan).filter(|_| missing.len() <= 2);
        let downloaded_bytes = self.counters.downloaded_bytes.load(Ordering::Relaxed);
        let mut progress =
            self.meter.lock().progress(Instant::now(), disk.shortfall.work, downloaded_bytes);
        let can_finish = progress.is_some() && self.can_finish(&disk, &neighbours);
        progress.iter_mut().for_each(|it| it.seconds_left = it.seconds_left.filter(|_| can_finish));
        let listed = |it: &HeightSet| it.runs().take(LISTED_HEIGHTS).map(Into::into).collect();
        let runs =
            |layer, set| to_runs(if plan.layer() == Some(layer) { set } else { SectorSet::EMPTY });

        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            network: self.config.network.to_string(),
            peer_id: self.peer_id.to_string(),
            name: self.config.name.as_ref().map(ToString::to_string),
            swarm: self.config.swarm.as_ref().map(|it| it.name().into()),
            port_mapping: self.net.port_mapping.borrow().clone(),
            relays: presence.relays,
            addresses: presence.addresses.iter().map(dialable).collect(),
            reachability: presence.reachability.as_str().into(),
            proxy: self.config.proxy.as_ref().map(ToString::to_string),
            api: None,
            role: role(!self.is_client, plan.archive),
            factor: plan.factor().get(),
            placement: plan.placement.to_string(),
            base: chain.base.into(),
            tip: tip.map(Into::into),
            swarm_height: claimed_tips.chain(tip).map(|tip| tip.height).max().unwrap_or(0),
            window: tip.map(|tip| plan.window(chain.base.height, tip.height).into()),
            sectors: runs(Layer::Sectors, plan.sectors.own),
            repair_sectors: to_runs(plan.sectors.repairs),
            leaving_sectors: runs(Layer::Sectors, plan.sectors.leaving),
            pieces: runs(Layer::Parity, plan.sectors.own),
            leaving_pieces: runs(Layer::Parity, plan.sectors.leaving),
            // Asked before and after, so that it is true of the tip given here.
            synced: synced && !is_stale && self.readiness.is_synced() && tip == chain.tip(),
            healthy: (synced || self.is_following(&disk)) && !problems.iter().any(|it| it.severe),
            missing_blocks: missing.len() as u32,
            progress,
            peers: self.peers.connected_count(),
            disk_bytes: self.view.disk.contents.disk_bytes(),
            disk_budget_bytes: plan.budget.map(|it| it.0),
            free_bytes: health.usage.free,
            scrub: health.scrub,
            incomplete_heights: listed(&alarms.unrecoverable.heights),
            unrecoverable_blocks: alarms.unrecoverable.heights.len() as u32,
            at_risk_heights: listed(&alarms.at_risk.heights),
            at_risk_blocks: alarms.at_risk.heights.len() as u32,
            hand_over: self.hand_over(&neighbours, chain_bytes),
            month: self.net.allowance.status(),
            chain_bytes,
            downloaded_bytes,
            uploaded_bytes: self.counters.uploaded_bytes.load(Ordering::Relaxed),
            coverage: copies.status(plan.factor(), chain_bytes),
            ledger: self.verifier.status(),
            txindex: self.index.status(),
            full_index: self.full_index.as_ref().map(|it| it.status()),
            replays,
            cache_bytes: self.cache.bytes(),
            bitcoin: self.bitcoin.lock().as_ref().map(|it| it.status()).unwrap_or_default(),
            uptime_seconds: self.readiness.started.elapsed().as_secs(),
            warnings,
            problems,
        }
    }

    fn copies(&self, neighbours: &[Neighbour]) -> Copies {
        Copies::count(&self.view, neighbours, self.readiness.is_synced(), self.config.min_copies)
    }

    /// Notes the rate of a sync as it goes, and logs how far it has got.
    pub(crate) async fn follow_progress(self: Arc<Self>) {
        let mut signals = self.readiness.signals();
        let (mut reported, mut is_behind) = (Instant::now(), true);
        loop {
            let disk = self.view.disk.snapshot();
            let downloaded = self.counters.downloaded_bytes.load(Ordering::Relaxed);
            self.meter.lock().record(Instant::now(), disk.shortfall.work, downloaded);
            let missing = disk.shortfall.heights.len();
            if is_behind && self.readiness.is_synced() {
                is_behind = false;
                tracing::info!(height = disk.tip.map(|tip| tip.height), "synced");
            } else if missing > LAG.into() && reported.elapsed() > REPORT_EVERY {
                (reported, is_behind) = (Instant::now(), true);
                tracing::info!("{missing} blocks to go");
            }
            drop(disk);
            signals.next().await;
        }
    }

    /// Whether there is room for all that the node lacks, and somebody to get it from.
    fn can_finish(&self, disk: &Snapshot, neighbours: &[Neighbour]) -> bool {
        let (supply, missing) = (self.view.supply(neighbours, true), &disk.shortfall.heights);
        let is_sectors = disk.plan.layer() == Some(Layer::Sectors);
        let wanted = if is_sectors { disk.plan.claimed() } else { SectorSet::ALL };
        let mut offers = missing.within(1..=u32::MAX).flat_map(|run| supply.runs(run));
        !disk.fetches.is_empty() && offers.all(|(_, it)| it.obtainable().is_superset(&wanted))
    }

    /// Whether all that the node lacks is repairs and the very newest blocks.
    fn is_following(&self, disk: &Snapshot) -> bool {
        let chain = &self.view.chain;
        let Some((tip, seen)) = chain.tip().zip(disk.tip) else { return false };
        let first_lacking = disk.shortfall.first_own.unwrap_or(seen.height + 1);
        let allowed = if tip.height > chain.base.height + HEALTHY_LAG { HEALTHY_LAG } else { 0 };
        first_lacking + allowed > tip.height && self.readiness.has_final_tip() && !chain.is_stuck()
    }

    fn warnings(&self, neighbours: &[Neighbour], copies: &Copies, health: &Health) -> Vec<String> {
        let (chain, disk, mut warnings) = (&self.view.chain, self.view.disk.snapshot(), Vec::new());
        if let Some(error) = health.write_error.as_ref().filter(|_| !disk.is_away) {
            warnings.push(format!("Nothing new can be stored: {error}"));
        }
        if let Some(reason) =
            self.peers.join_error.borrow().as_ref().filter(|_| neighbours.is_empty())
        {
            let flag = if self.config.swarm.is_some() { "--swarm" } else { "--bootstrap" };
            warnings.push(format!("Cannot join the swarm ({reason}). Check {flag} and --network."));
        }
        let bases = || neighbours.iter().map(|it| it.advert().base);
        if let Some(base) = bases().min().filter(|base| {
            base.height > chain.tip().map_or(chain.base.height, |tip| tip.height + 1)
        }) {
            warnings.push(format!(
                "No peer has history before block {}. If you trust that block, start a new \
                 --data-dir with --checkpoint {base}.",
                base.height
            ));
        }
        let horizon = chain.horizon();
        let first = self.view.covered_heights(neighbours).end().saturating_add(1);
        if first <= horizon {
            warnings.push(format!(
                "No live peer has block {first}, only its header. Start the node that it \
                 came from, or import it. Older blocks are not affected."
            ));
        }
        if disk.plan.placement.layer().is_some() {
            warnings.extend(copies.warnings());
        }
        if self.view.presence.borrow().reachability == Reachability::Unreachable {
            warnings.push(Reachability::advice(&self.config));
        }
        let damaged = self.view.disk.contents.damage_count();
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
            let (advert, neighbour) = (peer.advert(), neighbours.get(id));
            let held = |layer| {
                to_runs(neighbour.map(|it| it.held(layer, heights.clone())).unwrap_or_default())
            };
            PeerStatus {
                peer_id: id.to_string(),
                role: role(advert.is_some(), advert.is_some_and(|advert| advert.archive)),
                name: advert.and_then(|it| it.name.as_ref()).map(ToString::to_string),
                handing_over: to_runs(advert.map(|it| it.handing_over).unwrap_or_default()),
                sparing: advert.is_some_and(|it| it.sparing),
                agent: peer.agent().map(Into::into),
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
                doubted: peer.is_doubted(),
                sectors: held(Layer::Sectors),
                pieces: held(Layer::Parity),
                latency_ms: peer.usage().latency.map(|latency| latency.as_secs_f64() * 1e3),
                received_bytes: peer.usage().received,
                sent_bytes: peer.usage().sent,
                ..PeerStatus::default()
            }
        });
        let banned = table.bans().iter().map(|(id, ban)| PeerStatus {
            peer_id: id.to_string(),
            ban_reason: Some(ban.reason.clone()),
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
