//! Dialling peers and bare addresses, and reporting the dials that fail.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use libp2p::{
    Multiaddr, PeerId, Swarm,
    swarm::{ConnectionId, DialError, dial_opts::DialOpts},
};
use tokio::sync::oneshot;

use super::{behaviour::Behaviour, explain};
use crate::{
    peers::{Event, Peers},
    protocol::{address, printable},
};

/// Why an address is dialled without knowing who is there.
pub(super) enum DialReason {
    /// The operator gave it, and is told why it fails.
    Bootstrap(Multiaddr),
    /// A stranger gave it, so it may well fail.
    Meeting(oneshot::Sender<bool>),
}

pub(super) struct Dials {
    peers: Arc<Peers>,
    pending: HashMap<ConnectionId, DialReason>,
    /// Peers to dial once the dial to their relay has ended.
    parked: HashMap<PeerId, HashSet<PeerId>>,
}

impl Dials {
    pub(super) fn new(peers: Arc<Peers>) -> Self {
        Self { peers, pending: HashMap::new(), parked: HashMap::new() }
    }

    pub(super) fn is_bootstrapping(&self, address: &Multiaddr) -> bool {
        self.pending.values().any(|it| matches!(it, DialReason::Bootstrap(at) if at == address))
    }

    pub(super) fn dial_address(
        &mut self,
        swarm: &mut Swarm<Behaviour>,
        address: Multiaddr,
        purpose: DialReason,
    ) {
        let dial = DialOpts::unknown_peer_id().address(address).allocate_new_port().build();
        let id = dial.connection_id();
        self.pending.insert(id, purpose);
        if let Err(error) = swarm.dial(dial) {
            self.failed(id, None, &error);
        }
    }

    /// Dials a peer, after its relays if it has any. libp2p fails a circuit through a relay that
    /// is being dialled, as it is whenever both peers were heard of together.
    pub(super) fn dial(&mut self, swarm: &mut Swarm<Behaviour>, peer: PeerId) {
        let addresses = self.peers.addresses(peer);
        let relays: Vec<_> = addresses.iter().filter_map(address::relay).collect();
        let mut parked = false;
        if !relays.iter().any(|(relay, _)| swarm.is_connected(relay)) {
            for (relay, address) in relays {
                let mut known = self.peers.addresses(relay);
                known.push(address);
                let dial = swarm.dial(DialOpts::peer_id(relay).addresses(known).build());
                if let Ok(()) | Err(DialError::DialPeerConditionFalse(_)) = dial {
                    self.parked.entry(relay).or_default().insert(peer);
                    parked = true;
                }
            }
        }
        if !parked {
            self.dial_now(swarm, peer);
        }
    }

    /// Dials the peers that waited for the dial to `relay`, however that ended.
    pub(super) fn dial_parked(&mut self, swarm: &mut Swarm<Behaviour>, relay: PeerId) {
        for peer in self.parked.remove(&relay).unwrap_or_default() {
            self.dial_now(swarm, peer);
        }
    }

    fn dial_now(&mut self, swarm: &mut Swarm<Behaviour>, peer: PeerId) {
        let dial = DialOpts::peer_id(peer).addresses(self.peers.addresses(peer)).build();
        let id = dial.connection_id();
        if let Err(error) = swarm.dial(dial) {
            self.failed(id, Some(peer), &error);
        }
    }

    /// Returns the bootstrap address that the connection was made to, if any.
    pub(super) fn connected(&mut self, id: ConnectionId) -> Option<Multiaddr> {
        match self.pending.remove(&id)? {
            DialReason::Bootstrap(address) => Some(address::without_peer_id(address)),
            DialReason::Meeting(reply) => reply.send(true).ok().and(None),
        }
    }

    pub(super) fn failed(&mut self, id: ConnectionId, peer: Option<PeerId>, error: &DialError) {
        let is_news = !matches!(error, DialError::DialPeerConditionFalse(_) | DialError::Aborted);
        match (self.pending.remove(&id), peer) {
            (Some(DialReason::Bootstrap(address)), _) => {
                let reason = printable(&explain::dial(error), 200);
                self.peers.cannot_join(format!("{address}: {reason}"));
            }
            (Some(DialReason::Meeting(reply)), _) => drop(reply.send(false)),
            (None, Some(peer)) if is_news => {
                tracing::trace!(%peer, "dial failed: {error}");
                self.peers.tell(peer, Event::DialFailed);
            }
            (None, _) => {}
        }
    }
}
