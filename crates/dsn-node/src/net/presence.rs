//! Where this node can be dialled: its listeners, what AutoNAT found, and its relays.

use std::collections::{HashMap, HashSet};

use libp2p::{
    Multiaddr, PeerId,
    autonat::{self, NatStatus},
    core::transport::ListenerId,
    multiaddr::Protocol,
    swarm::SwarmEvent,
};
use rand::seq::IteratorRandom;

use super::{Worker, address, behaviour::BehaviourEvent};
use crate::limits::ADDRESSES_PER_PEER;

/// Two, so that losing a relay does not take the node out of the swarm.
const WANTED_RELAYS: usize = 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Reachability {
    #[default]
    Unknown,
    Public,
    Relayed,
    Unreachable,
}

impl Reachability {
    pub(crate) fn as_str(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Public => "public",
            Self::Relayed => "relayed",
            Self::Unreachable => "unreachable",
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Presence {
    /// What to advertise, without the final `/p2p/…`.
    pub addresses: Vec<Multiaddr>,
    pub reachability: Reachability,
    /// Every listener has reported an address.
    pub ready: bool,
}

#[derive(Default)]
pub(super) struct Tracker {
    /// Listeners that have not reported an address yet.
    pub silent: HashSet<ListenerId>,
    /// Connected peers that offer to relay.
    pub relays: HashMap<PeerId, Vec<Multiaddr>>,
    reservations: HashMap<ListenerId, PeerId>,
    listening: Vec<Multiaddr>,
    nat: Option<NatStatus>,
}

impl Worker {
    pub(super) fn on_listener(&mut self, event: SwarmEvent<BehaviourEvent>) {
        let tracker = &mut self.presence;
        let gone = match event {
            SwarmEvent::NewListenAddr { listener_id, address } => {
                tracker.silent.remove(&listener_id);
                let address = address::without_peer_id(address);
                if !tracker.listening.contains(&address) && address::is_dialable(&address) {
                    tracker.listening.push(address);
                }
                Vec::new()
            }
            SwarmEvent::ExpiredListenAddr { address, .. } => vec![address],
            SwarmEvent::ListenerClosed { listener_id, addresses, reason } => {
                tracker.silent.remove(&listener_id);
                if tracker.reservations.remove(&listener_id).is_none() {
                    tracing::warn!(?addresses, ?reason, "stopped listening");
                }
                addresses
            }
            _ => return,
        };
        for address in gone.into_iter().map(address::without_peer_id) {
            tracker.listening.retain(|it| *it != address);
        }
        self.publish_presence();
    }

    pub(super) fn on_autonat(&mut self, event: autonat::Event) {
        if let autonat::Event::StatusChanged { new, .. } = event {
            self.presence.nat = Some(new);
            self.tend_relays();
            self.publish_presence();
        }
    }

    /// Holds reservations at relays for as long as nobody can dial this node directly.
    pub(super) fn tend_relays(&mut self) {
        let Tracker { relays, reservations, nat, .. } = &mut self.presence;
        if let Some(NatStatus::Public(_)) = nat {
            for id in reservations.keys() {
                self.swarm.remove_listener(*id);
            }
        }
        if *nat != Some(NatStatus::Private) || reservations.len() >= WANTED_RELAYS {
            return;
        }
        let choice = relays
            .iter()
            .filter(|(peer, _)| !reservations.values().any(|used| used == *peer))
            .flat_map(|(peer, addresses)| addresses.iter().map(move |address| (*peer, address)))
            .filter(|(_, address)| !address::is_relayed(address))
            .choose(&mut rand::rng());
        if let Some((relay, address)) = choice
            && let Ok(id) = self
                .swarm
                .listen_on(address.clone().with(Protocol::P2p(relay)).with(Protocol::P2pCircuit))
        {
            reservations.insert(id, relay);
        }
    }

    pub(super) fn publish_presence(&mut self) {
        let presence = self.presence.presence(&self.shared.config.announce);
        let old = self.shared.net.presence.borrow().clone();
        if old == presence {
            return;
        }
        if old.reachability != presence.reachability {
            tracing::info!("reachability: {}", presence.reachability.as_str());
        }
        for address in old.addresses.iter().filter(|it| !presence.addresses.contains(it)) {
            self.swarm.remove_external_address(address);
        }
        for address in presence.addresses.iter().filter(|it| !old.addresses.contains(it)) {
            self.swarm.add_external_address(address.clone());
        }
        self.shared.net.presence.send_replace(presence);
    }
}

impl Tracker {
    fn presence(&self, announce: &[Multiaddr]) -> Presence {
        let (mut relayed, mut direct): (Vec<_>, Vec<_>) =
            self.listening.iter().cloned().partition(address::is_relayed);
        let reachability = match &self.nat {
            Some(NatStatus::Public(_)) => Reachability::Public,
            Some(NatStatus::Private) if relayed.is_empty() => Reachability::Unreachable,
            Some(NatStatus::Private) => Reachability::Relayed,
            _ => Reachability::Unknown,
        };
        if announce.is_empty() {
            // The most useful first: it is the one that people copy, and the list may be cut.
            direct.sort_by_key(|it| {
                (address::is_loopback(it), !matches!(it.iter().nth(1), Some(Protocol::Tcp(_))))
            });
            if let Some(NatStatus::Public(seen)) = &self.nat {
                let seen = address::without_peer_id(seen.clone());
                if !direct.contains(&seen) && address::is_dialable(&seen) {
                    direct.insert(0, seen);
                }
            }
        } else {
            direct = announce.iter().cloned().map(address::without_peer_id).collect();
        }
        relayed.retain(|it| !address::is_loopback(it));
        let addresses = relayed.into_iter().chain(direct).take(ADDRESSES_PER_PEER).collect();
        Presence { addresses, reachability, ready: self.silent.is_empty() }
    }
}
