//! Puts together what a node says about itself and its peers.

mod bitcoin;
mod metrics;
mod status;

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
};

use dsn_policy::{Coverage, Placement, SECTORS, SectorSet};
use libp2p::{PeerId, multiaddr::Protocol};
use parking_lot::Mutex;

pub use self::bitcoin::{BitcoinReport, BitcoinStatus};
pub(crate) use self::metrics::NodeMetrics;
pub use self::status::{CoverageStatus, Heights, PeerStatus, Role, Status};
use crate::{
    Config,
    history::{History, to_runs},
    ledger::{Index, Verifier},
    net::Reachability,
    peers::Peers,
    runtime::Counters,
    swarm::{Joining, Neighbour, View},
};

/// A list of scattered sectors can run to thousands of characters.
const LISTED_RUNS: usize = 8;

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
    pub bitcoin: Mutex<Option<Arc<dyn BitcoinReport>>>,
}

impl Reporter {
    pub(crate) fn status(&self) -> Status {
        let (history, synced) = (&self.history, self.joining.is_synced(&self.history));
        let (plan, tip) = (history.plan(), history.tip());
        let neighbours = self.view.neighbours();
        let (coverage, holders) = self.view.coverage(&neighbours);
        let heights = self.view.covered_heights(&neighbours);
        let presence = self.view.presence.borrow().clone();
        let reachable = presence.reachability != Reachability::Unreachable;
        let archives = neighbours.iter().filter(|it| it.is_live() && it.advert().archive);
        let archives = archives.filter(|it| it.holdings.whole_through(heights.clone())).count()
            + usize::from(plan.archive && synced && reachable);
        let live = neighbours.iter().filter(|it| it.is_live()).map(|it| &it.holdings);
        let own = history.stock.borrow().holdings.clone();
        let whole_copies =
            live.chain([&own]).filter(|it| it.whole_through(heights.clone())).count();
        let problems = history.sources.problems();
        let mut warnings = Vec::from_iter(problems.iter().map(|it| it.message.clone()));
        warnings.extend(self.warnings(&neighbours, &coverage, whole_copies));
        let dialable = |address: &libp2p::Multiaddr| {
            address.clone().with(Protocol::P2p(self.peer_id)).to_string()
        };
        let claimed_tips =
            neighbours.iter().filter(|it| it.is_live()).filter_map(|it| it.advert().tip);
        let missing_blocks = history.stock.borrow().missing;

        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            network: self.config.network.to_string(),
            peer_id: self.peer_id.to_string(),
            addresses: presence.addresses.iter().map(dialable).collect(),
            reachability: presence.reachability.as_str().into(),
            api: None,
            role: role(!self.is_client, plan.archive),
            factor: plan.factor.get(),
            placement: plan.placement.to_string(),
            base: history.base.into(),
            tip: tip.map(Into::into),
            swarm_height: claimed_tips.chain(tip).map(|tip| tip.height).max().unwrap_or(0),
            window: history.window().map(Into::into),
            sectors: to_runs(plan.own),
            repair_sectors: to_runs(plan.repairs),
            leaving_sectors: to_runs(plan.leaving),
            // Asked before and after, so that it is true of the tip given here.
            synced: synced && self.joining.is_synced(&self.history) && tip == history.tip(),
            missing_blocks,
            peers: self.peers.connected_count(),
            disk_bytes: history.store.disk_bytes(),
            chain_bytes: self.chain_bytes(missing_blocks),
            downloaded_bytes: self.counters.downloaded_bytes.load(Ordering::Relaxed),
            uploaded_bytes: self.counters.uploaded_bytes.load(Ordering::Relaxed),
            coverage: CoverageStatus {
                min_copies: coverage.min_copies(),
                wanted_copies: self.config.min_copies,
                tolerated_failures: coverage.min_copies().saturating_sub(1),
                holders,
                archives,
                whole_copies,
                copies: coverage.copies().to_vec(),
            },
            ledger: self.verifier.status(),
            txindex: self.index.status(),
            bitcoin: self.bitcoin.lock().as_ref().map(|it| it.status()).unwrap_or_default(),
            uptime_seconds: self.joining.started.elapsed().as_secs(),
            warnings,
            problems,
        }
    }

    fn chain_bytes(&self, missing_blocks: u32) -> Option<u64> {
        let (usage, plan) = (self.history.store.usage(), self.history.plan());
        let older = match usage.share_bytes {
            0 => 0,
            bytes => (bytes * u64::from(SECTORS)).checked_div(plan.kept().len().into())?,
        };
        // A block or two on the way hardly changes the estimate. Half a sync does.
        (missing_blocks <= 2).then_some(usage.block_bytes + older)
    }

    fn warnings(
        &self,
        neighbours: &[Neighbour],
        coverage: &Coverage,
        whole_copies: usize,
    ) -> Vec<String> {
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
        if history.plan().placement == Placement::Sectors {
            warnings.extend(coverage_warning(coverage, self.config.min_copies, whole_copies));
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
                sectors: to_runs(
                    neighbour.map(|it| it.sectors(heights.clone())).unwrap_or_default(),
                ),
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
            (!a.live, &a.sectors, &a.peer_id).cmp(&(!b.live, &b.sectors, &b.peer_id))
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

fn coverage_warning(coverage: &Coverage, wanted: u16, whole_copies: usize) -> Option<String> {
    let (least, hole) = (coverage.min_copies(), coverage.below(1));
    if least == 0 {
        let stake = match whole_copies {
            0 => "Old blocks cannot be recovered until a holder returns",
            _ => "Only an archive or a full bitcoind has them, so keep it running",
        };
        Some(format!("Coverage has a hole: no live DSN holds sectors {}. {stake}.", listed(hole)))
    } else {
        (least < wanted).then(|| {
            format!(
                "Coverage is thin: sectors {} have {least} of the {wanted} wanted copies. Add DSNs, \
                 or raise --max-share.",
                listed(coverage.below(least + 1))
            )
        })
    }
}

fn listed(sectors: SectorSet) -> String {
    let first: SectorSet = sectors.runs().take(LISTED_RUNS).flatten().collect();
    match (sectors - first).len() {
        0 => first.to_string(),
        rest => format!("{first} and {rest} more"),
    }
}
