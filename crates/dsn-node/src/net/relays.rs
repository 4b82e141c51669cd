//! Using other peers' relays: to be dialled, to dial, and only until there is a direct way.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use libp2p::{
    Multiaddr, PeerId, Swarm, core::transport::ListenerId, multiaddr::Protocol, swarm::ConnectionId,
};
use rand::seq::IteratorRandom;

use super::behaviour::Behaviour;
use crate::{
    peers::{Event, Peers, Standing},
    protocol::address,
};

/// Two, so that losing a relay does not take the node out of the swarm.
const WANTED_RELAYS: usize = 2;
/// How long to leave a relay alone after asking it for a reservation.
const ASK_AGAIN: Duration = Duration::from_secs(20);

#[derive(Default)]
pub(super) struct Relays {
    /// Peers that offer to relay, connected or not, and when each was last asked.
    offers: HashMap<PeerId, Option<Instant>>,
    reservations: HashMap<ListenerId, Reservation>,
    /// Relayed connections, and whether the peer had a direct one too at the last look.
    circuits: HashMap<ConnectionId, (PeerId, bool)>,
}

struct Reservation {
    relay: PeerId,
    address: Multiaddr,
    accepted: bool,
}

impl Relays {
    /// The addresses at which relays accept connections for this node.
    pub(super) fn addresses(&self) -> Vec<Multiaddr> {
        let accepted = self.reservations.values().filter(|it| it.accepted);
        let mut addresses: Vec<_> = accepted.map(|it| it.address.clone()).collect();
        addresses.sort();
        addresses
    }

    /// Whether a relay has yet to answer.
    pub(super) fn is_asking(&self) -> bool {
        self.reservations.values().any(|it| !it.accepted)
    }

    pub(super) fn is_offered_by(&self, peer: PeerId) -> bool {
        self.offers.contains_key(&peer)
    }

    pub(super) fn identified(&mut self, peer: PeerId, offers: bool) {
        if offers {
            self.offers.entry(peer).or_default();
        } else {
            self.offers.remove(&peer);
        }
    }

    pub(super) fn accepted(&mut self, relay: PeerId) {
        let reservations = self.reservations.values_mut();
        reservations.filter(|it| it.relay == relay).for_each(|it| it.accepted = true);
    }

    /// Returns whether the listener was a reservation.
    pub(super) fn listener_closed(&mut self, id: ListenerId) -> bool {
        self.reservations.remove(&id).is_some()
    }

    pub(super) fn circuit_opened(&mut self, id: ConnectionId, peer: PeerId) {
        self.circuits.insert(id, (peer, false));
    }

    pub(super) fn connection_closed(&mut self, id: ConnectionId) {
        self.circuits.remove(&id);
    }

    /// Holds reservations at relays while they are `needed`, because nobody can dial this node directly.
    pub(super) fn tend(&mut self, swarm: &mut Swarm<Behaviour>, peers: &Peers, needed: bool) {
        let Self { offers, reservations, .. } = self;
        for held in reservations.values_mut() {
            if let Some(address) = circuit_through(peers, held.relay).filter(|_| needed) {
                held.address = address;
                // Otherwise the dialler would take the connection for a spare one.
                peers.tell(held.relay, Event::Used);
            } else {
                // libp2p panics if a listener is removed while its relay is about to answer.
                // Hanging up ends the reservation too, and the dialler reconnects.
                let _ = swarm.disconnect_peer_id(held.relay);
            }
        }
        peers.read(|table| {
            offers.retain(|peer, _| table.get(peer).is_some());
            // A peer may start to relay long after it was identified, and identify's own news of
            // that gets lost on QUIC streams that are opened lazily.
            for (id, peer) in table.iter().filter(|_| needed) {
                if peer.advert().is_some_and(|it| it.relays) {
                    offers.entry(*id).or_default();
                }
            }
        });

        let choice = (needed && reservations.len() < WANTED_RELAYS).then(|| {
            offers
                .iter()
                .filter(|(_, asked)| asked.is_none_or(|at| at.elapsed() > ASK_AGAIN))
                .filter(|(peer, _)| !reservations.values().any(|it| it.relay == **peer))
                .filter_map(|(peer, _)| Some((*peer, circuit_through(peers, *peer)?)))
                .choose(&mut rand::rng())
        });
        if let Some((relay, address)) = choice.flatten() {
            offers.insert(relay, Some(Instant::now()));
            if let Ok(id) = swarm.listen_on(address.clone()) {
                reservations.insert(id, Reservation { relay, address, accepted: false });
            }
        }
    }

    /// Closes the circuits that hole punching has replaced, or requests would go on using them.
    /// Each gets until the next call to finish what it carries.
    pub(super) fn close_spare_circuits(&mut self, swarm: &mut Swarm<Behaviour>, peers: &Peers) {
        for (id, (peer, was_direct)) in &mut self.circuits {
            let direct = peers.read(|table| table.get(peer).is_some_and(|it| !it.is_relayed()));
            if std::mem::replace(was_direct, direct) && direct {
                swarm.close_connection(*id);
            }
        }
    }
}

/// This node's address at `relay`, if others can dial that relay directly.
fn circuit_through(peers: &Peers, relay: PeerId) -> Option<Multiaddr> {
    let signed = peers.read(|table| {
        table.get(&relay).filter(|it| table.standing(it) > Standing::Absent)?.signed().cloned()
    })?;
    // An advert lists its best address first.
    let best = signed
        .advert
        .addresses
        .iter()
        .find(|it| !address::is_loopback(it) && !address::is_onion(it))?;
    let circuit = best.clone().with(Protocol::P2p(relay)).with(Protocol::P2pCircuit);
    let usable = !signed.advert.unreachable && !address::is_relayed(best);
    (usable && address::is_dialable(&circuit)).then_some(circuit)
}
