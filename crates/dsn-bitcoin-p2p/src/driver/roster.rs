//! What status, `dsn peers` and the metrics show of Bitcoin peers.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_node::{BitcoinReport, BitcoinStatus, Node, PeerStatus, Role};
use parking_lot::Mutex;

use crate::{
    driver::clock::unix_time,
    protocol::{Fault, Session},
};

const BANS_SHOWN: usize = 32;

#[derive(Default)]
pub(crate) struct Roster(Mutex<State>);

#[derive(Default)]
struct State {
    totals: BitcoinStatus,
    entered: u64,
    peers: BTreeMap<u64, PeerStatus>,
    /// Each with its end, which no step of the wall clock moves.
    bans: VecDeque<(PeerStatus, Instant)>,
    /// The keys of the peers that this node has dialled, and that take its transactions.
    outlets: BTreeSet<u64>,
}

/// One connection's line. It is shown from the handshake on, until this is dropped.
pub(crate) struct Entry {
    roster: Arc<Roster>,
    key: u64,
    /// The node, if the connection counts towards its monthly caps.
    metered: Option<Node>,
}

fn peer_at(address: String) -> PeerStatus {
    let mut peer = PeerStatus::default();
    (peer.role, peer.addresses, peer.peer_id) = (Role::Bitcoin, vec![address.clone()], address);
    peer
}

impl Roster {
    pub(crate) fn enter(self: &Arc<Self>, node: &Node, address: String, inbound: bool) -> Entry {
        let metered = node.is_metered(&address, inbound).then(|| node.clone());
        let mut peer = peer_at(address);
        peer.inbound = Some(inbound);
        let state = &mut *self.0.lock();
        state.entered += 1;
        state.peers.insert(state.entered, peer);
        Entry { roster: self.clone(), key: state.entered, metered }
    }

    pub(crate) fn update(&self, change: impl FnOnce(&mut BitcoinStatus)) {
        change(&mut self.0.lock().totals);
    }

    /// Whether a transaction on offer has a way into Bitcoin's network.
    pub(crate) fn has_outlet(&self) -> bool {
        !self.0.lock().outlets.is_empty()
    }

    pub(crate) fn has_inbound(&self) -> bool {
        self.0.lock().peers.values().any(|it| it.connected && it.inbound == Some(true))
    }

    pub(crate) fn ban(&self, address: String, why: &Fault, time: Duration) {
        let mut peer = peer_at(address);
        peer.ban_reason = Some(why.to_string());
        let bans = &mut self.0.lock().bans;
        bans.retain(|(other, _)| other.peer_id != peer.peer_id);
        bans.push_front((peer, Instant::now() + time));
        bans.truncate(BANS_SHOWN);
    }
}

impl BitcoinReport for Roster {
    fn status(&self) -> BitcoinStatus {
        let state = self.0.lock();
        let count = |inbound| {
            state.peers.values().filter(|it| it.connected && it.inbound == Some(inbound)).count()
        };
        let mut status = state.totals.clone();
        (status.outbound_peers, status.inbound_peers) = (count(false), count(true));
        status
    }

    fn peers(&self) -> Vec<PeerStatus> {
        let (state, now) = (self.0.lock(), Instant::now());
        let banned = state.bans.iter().filter(|(_, end)| *end > now).map(|(peer, end)| {
            let mut peer = peer.clone();
            peer.banned_until = Some((unix_time() + (*end - now)).as_secs());
            peer
        });
        state.peers.values().filter(|peer| peer.connected).cloned().chain(banned).collect()
    }
}

impl Entry {
    pub(crate) fn is_metered(&self) -> bool {
        self.metered.is_some()
    }

    pub(crate) fn count(&self, received: usize, sent: usize) {
        self.metered.iter().for_each(|node| node.count_traffic(sent, received));
        let State { totals, peers, .. } = &mut *self.roster.0.lock();
        totals.received_bytes += received as u64;
        totals.sent_bytes += sent as u64;
        if let Some(peer) = peers.get_mut(&self.key) {
            peer.received_bytes += received as u64;
            peer.sent_bytes += sent as u64;
        }
    }

    /// Shows what the session knows. Returns true the first time that it has shaken hands.
    pub(crate) fn describe(&self, session: &Session, height: u32) -> bool {
        let State { peers, outlets, .. } = &mut *self.roster.0.lock();
        let Some(peer) = peers.get_mut(&self.key).filter(|_| session.is_ready()) else {
            return false;
        };
        if peer.inbound == Some(false) && session.remote.wants_transactions {
            outlets.insert(self.key);
        }
        peer.agent.get_or_insert_with(|| session.remote.agent.clone());
        (peer.height, peer.services) = (Some(height), Some(session.remote.services.to_u64()));
        peer.latency_ms = session.latency.map(|latency| latency.as_secs_f64() * 1e3);
        !std::mem::replace(&mut peer.connected, true)
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        let state = &mut *self.roster.0.lock();
        state.peers.remove(&self.key);
        state.outlets.remove(&self.key);
    }
}
