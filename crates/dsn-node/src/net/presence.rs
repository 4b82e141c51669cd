//! Where this node can be dialled: its listeners, what AutoNAT found, and its relays.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashSet},
};

use libp2p::{Multiaddr, autonat::NatStatus, core::transport::ListenerId, multiaddr::Protocol};
use serde::{Deserialize, Serialize};

use super::router::Port;
use crate::{
    Config,
    limits::ADDRESSES_PER_PEER,
    protocol::address::{self, Distance},
};

/// One for TCP and one for QUIC.
const CONFIRMED_ADDRESSES: usize = 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Reachability {
    #[default]
    Unknown,
    Public,
    Relayed,
    Unreachable,
}

impl Reachability {
    /// The cause and the cure of [`Self::Unreachable`].
    pub(crate) fn advice(config: &Config) -> String {
        let cure = match config.proxy {
            Some(_) => "Point an onion service at its port, and give that address to --announce.",
            None if config.map_port => {
                "The router does not let peers through. Forward its port by hand, or have a peer that can be dialled run with --relay."
            }
            None => {
                "Forward its port on the router, or run it with --map-port, or have a peer that can be dialled run with --relay."
            }
        };
        format!("No peer can dial this node, so what it holds does not count as a copy. {cure}")
    }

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
    /// What to advertise, best first, without the final `/p2p/…`.
    pub addresses: Vec<Multiaddr>,
    pub reachability: Reachability,
    /// Every listener has reported an address, or has had its time.
    pub ready: bool,
    /// The ports that a router could forward to.
    pub ports: BTreeSet<Port>,
    /// It offers to relay for others.
    pub relays: bool,
}

#[derive(Default)]
pub(super) struct Tracker {
    /// Listeners that have not reported an address yet.
    pub silent: HashSet<ListenerId>,
    listening: Vec<Multiaddr>,
    /// Whether peers can dial back, once they have tried.
    dialable: Option<bool>,
    /// Where they did.
    confirmed: Vec<Multiaddr>,
    logged: Reachability,
    /// It listens behind a proxy, so where it does that is nobody else's business.
    is_hidden: bool,
    listens_everywhere: bool,
}

impl Tracker {
    pub(super) fn new(config: &Config) -> Self {
        let everywhere = |it| address::ip(it).is_some_and(|ip| ip.is_unspecified());
        Self {
            is_hidden: config.proxy.is_some() && !config.listen.is_empty(),
            listens_everywhere: config.listen.iter().any(everywhere),
            ..Self::default()
        }
    }

    pub(super) fn listens_at(&mut self, listener: ListenerId, address: Multiaddr) {
        // A listener on every interface reports loopback first, which is no use to others.
        if !(address::is_loopback(&address) && self.listens_everywhere) {
            self.silent.remove(&listener);
        }
        if !self.listening.contains(&address) && address::is_dialable(&address) {
            self.listening.push(address);
        }
    }

    pub(super) fn expired(&mut self, addresses: &[Multiaddr]) {
        self.listening.retain(|it| !addresses.contains(it));
    }

    /// Every listening port, at the IP address that a peer sees, to punch holes with. Identify
    /// offers only the transport of that one connection, and the other may be the one that works.
    pub(super) fn candidates(&self, observed: &Multiaddr) -> Vec<Multiaddr> {
        let direct = !address::is_relayed(observed) && !address::is_loopback(observed);
        let Some(ip) = address::ip(observed).filter(|_| direct) else { return Vec::new() };
        let same_family = |it: &&Multiaddr| {
            address::ip(it).is_some_and(|own| own.is_ipv4() == ip.is_ipv4() && !own.is_loopback())
        };
        let listening = self.listening.iter().filter(same_family);
        listening.filter_map(|it| it.replace(0, |_| Some(ip.into()))).collect()
    }

    /// Logs the reachability if it is not the one that was logged last.
    pub(super) fn log(&mut self, presence: &Presence, config: &Config) {
        if std::mem::replace(&mut self.logged, presence.reachability) == presence.reachability {
            return;
        }
        match (presence.reachability, presence.addresses.first()) {
            (Reachability::Unreachable, _) => tracing::warn!("{}", Reachability::advice(config)),
            (Reachability::Unknown, _) | (_, None) => {}
            (reachability, Some(address)) => {
                tracing::info!(%address, "reachability: {}", reachability.as_str());
            }
        }
    }

    pub(super) fn is_private(&self) -> bool {
        self.dialable == Some(false)
    }

    pub(super) fn judged(&mut self, verdict: NatStatus) {
        self.dialable = (verdict != NatStatus::Unknown).then(|| verdict.is_public());
        let NatStatus::Public(seen) = verdict else { return self.confirmed.clear() };
        // It is a peer's word, so it has to look like the answer to a dial-back.
        let seen = address::without_peer_id(seen);
        let direct = !address::is_relayed(&seen) && !address::is_loopback(&seen);
        let Some(ip) = address::ip(&seen).filter(|_| direct && address::is_dialable(&seen)) else {
            return;
        };
        self.confirmed.retain(|it| address::ip(it) == Some(ip));
        if !self.confirmed.contains(&seen) && self.confirmed.len() < CONFIRMED_ADDRESSES {
            self.confirmed.push(seen);
        }
    }

    pub(super) fn presence(&self, announce: &[Multiaddr], relayed: Vec<Multiaddr>) -> Presence {
        let reachability = match self.dialable {
            None if self.is_hidden && announce.is_empty() => Reachability::Unreachable,
            None => Reachability::Unknown,
            Some(true) => Reachability::Public,
            Some(false) if relayed.is_empty() => Reachability::Unreachable,
            Some(false) => Reachability::Relayed,
        };
        let mut direct: Vec<_> = announce.iter().cloned().map(address::without_peer_id).collect();
        if direct.is_empty() && !self.is_hidden {
            direct.extend(self.confirmed.iter().filter(|it| !self.listening.contains(it)).cloned());
            direct.extend(self.listening.iter().cloned());
            // The most useful first: it is the one that people copy, and the list may be cut.
            direct.sort_by_key(|it| {
                (Reverse(Distance::of(it)), !matches!(it.iter().nth(1), Some(Protocol::Tcp(_))))
            });
        } else {
            // A port that --announce leaves out may be the only one that is open.
            let announced = |seen: &Multiaddr| {
                direct.iter().any(|it| it.iter().skip(1).eq(seen.iter().skip(1)))
            };
            if !self.confirmed.iter().any(announced) {
                direct.extend(self.confirmed.iter().cloned());
            }
        }
        let relayed = relayed.into_iter().filter(|_| self.is_private());
        let addresses = relayed.chain(direct).take(ADDRESSES_PER_PEER).collect();
        let on_lan =
            |it: &&Multiaddr| address::ip(it).is_some_and(|ip| ip.is_ipv4() && !ip.is_loopback());
        let ports = self.listening.iter().filter(on_lan).filter_map(Port::of).collect();
        Presence { addresses, reachability, ready: self.silent.is_empty(), ports, relays: false }
    }
}

/// What came of asking the router to forward the node's ports.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PortMappingStatus {
    /// `pcp`, `nat-pmp` or `upnp`, while the router forwards a port.
    pub method: Option<String>,
    /// The TCP port on the router's outside.
    pub tcp_port: Option<u16>,
    /// The UDP port on the router's outside.
    pub udp_port: Option<u16>,
    /// Why a port is not forwarded.
    pub error: Option<String>,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Multiaddr {
        text.parse().unwrap()
    }

    #[test]
    fn the_address_that_was_dialled_back_comes_first_and_follows_a_change() {
        let (local, lan) = (at("/ip4/127.0.0.1/tcp/1"), at("/ip4/192.168.1.2/tcp/1"));
        let mut tracker =
            Tracker { listening: vec![local.clone(), lan.clone()], ..Tracker::default() };
        for seen in ["/ip4/198.51.100.1/tcp/1", "/ip4/198.51.100.2/tcp/1"].map(at) {
            tracker.judged(NatStatus::Public(seen.clone()));
            tracker.judged(NatStatus::Public(at("/dns4/elsewhere.example/tcp/1")));
            assert_eq!(tracker.presence(&[], vec![]).addresses, [seen, lan.clone(), local.clone()]);
        }
        tracker.judged(NatStatus::Private);
        let presence = tracker.presence(&[], vec![]);
        assert_eq!(presence.reachability, Reachability::Unreachable);
        assert_eq!(presence.addresses, [lan, local]);
    }

    #[test]
    fn an_open_port_is_advertised_when_the_announced_one_is_another() {
        let (mut tracker, seen) = (Tracker::default(), at("/ip4/198.51.100.1/tcp/1"));
        tracker.judged(NatStatus::Public(seen.clone()));
        let (right, wrong) = ([at("/dns4/home.example/tcp/1")], [at("/dns4/home.example/tcp/2")]);
        assert_eq!(tracker.presence(&right, vec![]).addresses, right);
        assert_eq!(tracker.presence(&wrong, vec![]).addresses, [wrong[0].clone(), seen]);
    }
}
