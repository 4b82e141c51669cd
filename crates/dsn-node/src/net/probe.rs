//! Finding out whether this node can be dialled, and doing the same for peers.
//!
//! This is libp2p's AutoNAT v1, unchanged on the wire. Left to itself it would
//!
//! - take a LAN neighbour's word over the internet's, or ignore a private swarm altogether;
//! - ask about every address that a peer ever reported, until the request is too long to send;
//! - take any failed dial to a peer for a failed dial-back;
//! - try addresses one at a time, which can outlast the request;
//! - leave each dial-back open, until the limit on connections makes the next one fail.
//!
//! The first probe is made a second after the start. A router that drops the dial-back makes it
//! last the 10 s handshake timeout, so a new node behind one counts for about that long. Probes
//! repeat every 5 s until four agree, and then every 5 minutes.
//!
//! Only the farthest peers are asked: those at public addresses, else those dialled by name, else
//! those at private addresses. So a neighbour on the LAN cannot make a node look public on the
//! internet, and in a swarm that lives on one LAN, `public` means that the LAN can dial it.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    net::Ipv4Addr,
    task::{Context, Poll, ready},
    time::Duration,
};

use libp2p::{
    Multiaddr, PeerId,
    autonat::{self, InboundProbeEvent, NatStatus, OutboundProbeEvent},
    core::{Endpoint, transport::PortUse},
    multiaddr::Protocol,
    swarm::{
        CloseConnection, ConnectionDenied, ConnectionId, DialError, FromSwarm, NetworkBehaviour,
        THandler, THandlerInEvent, THandlerOutEvent, ToSwarm,
        dial_opts::{DialOpts, PeerCondition},
    },
};

use crate::protocol::address::{self, Distance};

/// No more than the swarm dials at once, so that a dial-back takes one handshake timeout at most.
const PORTS_PER_PROBE: usize = 8;
const FIRST_PROBE: Duration = Duration::from_secs(1);
/// Between probes while the verdict is in doubt, and once it is not.
const RETRY: Duration = Duration::from_secs(5);
const REFRESH: Duration = Duration::from_secs(300);

pub(super) struct Probe {
    autonat: autonat::Behaviour,
    /// The direct connections.
    links: HashMap<ConnectionId, (PeerId, Distance)>,
    /// The peers that are asked to dial back.
    judges: HashSet<PeerId>,
    dial_backs: HashSet<ConnectionId>,
    finished: VecDeque<(PeerId, ConnectionId)>,
}

impl Probe {
    pub(super) fn new(peer: PeerId, announce: &[Multiaddr]) -> Self {
        let config = autonat::Config {
            boot_delay: FIRST_PROBE,
            retry_interval: RETRY,
            refresh_interval: REFRESH,
            throttle_server_period: RETRY / 2,
            max_peer_addresses: PORTS_PER_PROBE,
            use_connected: false,
            only_global_ips: false,
            ..autonat::Config::default()
        };
        let mut probe = Self {
            autonat: autonat::Behaviour::new(peer, config),
            links: HashMap::new(),
            judges: HashSet::new(),
            dial_backs: HashSet::new(),
            finished: VecDeque::new(),
        };
        announce.iter().for_each(|address| probe.ask_about(address));
        probe
    }

    /// A peer dials back only to the IP address that it sees, so the port is all that it needs.
    pub(super) fn ask_about(&mut self, address: &Multiaddr) {
        let port = address.replace(0, |_| Some(Protocol::Ip4(Ipv4Addr::UNSPECIFIED)));
        if let Some(port) =
            port.filter(|it| !address::is_relayed(it) && !address::is_onion(address))
        {
            self.autonat.probe_address(address::without_peer_id(port));
        }
    }

    fn choose_judges(&mut self) {
        let judges = farthest(self.links.values().copied());
        self.judges.difference(&judges).for_each(|peer| self.autonat.remove_server(peer));
        judges.difference(&self.judges).for_each(|peer| self.autonat.add_server(*peer, None));
        self.judges = judges;
    }
}

/// On the internet a neighbour on the LAN proves nothing. In a private swarm it is all there is.
fn farthest(links: impl Iterator<Item = (PeerId, Distance)> + Clone) -> HashSet<PeerId> {
    let most = links.clone().map(|(_, distance)| distance).max();
    links
        .filter(|(_, distance)| Some(*distance) == most && *distance != Distance::Loopback)
        .map(|(peer, _)| peer)
        .collect()
}

impl NetworkBehaviour for Probe {
    type ConnectionHandler = THandler<autonat::Behaviour>;
    /// The verdict, whenever it changes or a dial-back succeeds.
    type ToSwarm = NatStatus;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.autonat.handle_established_inbound_connection(id, peer, local, remote)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        remote: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.autonat.handle_established_outbound_connection(id, peer, remote, role, port)
    }

    fn on_connection_handler_event(
        &mut self,
        peer: PeerId,
        id: ConnectionId,
        event: THandlerOutEvent<Self>,
    ) {
        self.autonat.on_connection_handler_event(peer, id, event);
    }

    fn on_swarm_event(&mut self, event: FromSwarm<'_>) {
        match event {
            FromSwarm::NewListenAddr(listener) => self.ask_about(listener.addr),
            FromSwarm::ConnectionEstablished(link) => {
                self.autonat.on_swarm_event(event);
                if self.dial_backs.remove(&link.connection_id) {
                    self.finished.push_back((link.peer_id, link.connection_id));
                } else if !link.endpoint.is_relayed() {
                    let distance = Distance::of(link.endpoint.get_remote_address());
                    self.links.insert(link.connection_id, (link.peer_id, distance));
                    self.choose_judges();
                }
            }
            FromSwarm::ConnectionClosed(link) => {
                self.autonat.on_swarm_event(event);
                if self.links.remove(&link.connection_id).is_some() {
                    self.choose_judges();
                }
            }
            FromSwarm::DialFailure(failure) => {
                let dial_back = self.dial_backs.remove(&failure.connection_id);
                // This node's own limits say nothing about the peer, so that request times out.
                if dial_back && !matches!(failure.error, DialError::Denied { .. }) {
                    self.autonat.on_swarm_event(event);
                }
            }
            FromSwarm::AddressChange(_) => self.autonat.on_swarm_event(event),
            _ => {}
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<NatStatus, THandlerInEvent<Self>>> {
        use autonat::Event::{InboundProbe, OutboundProbe, StatusChanged};

        if let Some((peer_id, id)) = self.finished.pop_front() {
            let connection = CloseConnection::One(id);
            return Poll::Ready(ToSwarm::CloseConnection { peer_id, connection });
        }
        loop {
            return Poll::Ready(match ready!(self.autonat.poll(cx)) {
                ToSwarm::GenerateEvent(InboundProbe(InboundProbeEvent::Request {
                    peer,
                    addresses,
                    ..
                })) => {
                    // From a new port, or it would pass through a hole that the peer has opened.
                    let opts = DialOpts::peer_id(peer)
                        .condition(PeerCondition::Always)
                        .addresses(addresses)
                        .allocate_new_port()
                        .build();
                    self.dial_backs.insert(opts.connection_id());
                    ToSwarm::Dial { opts }
                }
                ToSwarm::GenerateEvent(
                    StatusChanged { .. } | OutboundProbe(OutboundProbeEvent::Response { .. }),
                ) => ToSwarm::GenerateEvent(self.autonat.nat_status()),
                ToSwarm::NotifyHandler { peer_id, handler, event } => {
                    ToSwarm::NotifyHandler { peer_id, handler, event }
                }
                // Its own dial-back is replaced above, and presence decides what is advertised.
                _ => continue,
            });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_farthest_peers_are_asked() {
        let links = [
            "/ip4/127.0.0.1/tcp/1",
            "/ip4/192.168.1.7/tcp/1",
            "/dns4/seed.example/tcp/1",
            "/ip4/198.51.100.7/tcp/1",
        ]
        .map(|text| (PeerId::random(), Distance::of(&text.parse().unwrap())));
        assert!(farthest(links[..1].iter().copied()).is_empty());
        for last in 1..links.len() {
            assert_eq!(farthest(links[..=last].iter().copied()), [links[last].0].into());
        }
    }
}
