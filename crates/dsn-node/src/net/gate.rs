//! The network that a connection is seen to be in, and how many one network may open.

use std::{
    collections::HashMap,
    convert::Infallible,
    task::{Context, Poll},
};

use libp2p::{
    Multiaddr, PeerId,
    core::{ConnectedPoint, Endpoint, transport::PortUse},
    multiaddr::Protocol,
    swarm::{
        ConnectionDenied, ConnectionId, FromSwarm, NetworkBehaviour, THandlerInEvent, ToSwarm,
        dummy,
    },
};

use crate::{
    Config,
    limits::CONNECTIONS_IN_PER_NETWORK,
    protocol::address::{self, AddressBlock},
};

#[derive(Debug, thiserror::Error)]
#[error("its network has {CONNECTIONS_IN_PER_NETWORK} connections already")]
struct NetworkIsFull;

pub(super) struct Gate {
    /// The addresses that the operator gave.
    named: Vec<Multiaddr>,
    /// Tor passes the connections to this node's onion service on from a local address.
    is_onion_service: bool,
    /// The incoming connections that have a limit, from before their handshake.
    incoming: HashMap<ConnectionId, AddressBlock>,
}

impl Gate {
    pub(super) fn new(config: &Config) -> Self {
        let is_onion_service = config.announce.iter().any(address::is_onion);
        Self { named: config.bootstrap.clone(), is_onion_service, incoming: HashMap::new() }
    }

    /// Where the other end of a connection is. `resolved` is what a dialled name led to.
    pub(super) fn network(
        &self,
        endpoint: &ConnectedPoint,
        resolved: Option<AddressBlock>,
    ) -> AddressBlock {
        match endpoint {
            ConnectedPoint::Listener { local_addr, send_back_addr } => {
                self.source(local_addr, send_back_addr)
            }
            ConnectedPoint::Dialer { address, .. } => match AddressBlock::of(address) {
                // A proxy keeps to itself what a name stands for.
                AddressBlock::Local if !address::is_local(address) => {
                    resolved.unwrap_or(AddressBlock::Onion)
                }
                network => network,
            },
        }
    }

    fn source(&self, own: &Multiaddr, remote: &Multiaddr) -> AddressBlock {
        match AddressBlock::of(remote) {
            _ if address::is_relayed(own) => AddressBlock::Relayed,
            AddressBlock::Local if self.is_onion_service => AddressBlock::Onion,
            network => network,
        }
    }

    /// Whether the operator gave the peer's id, or the address at which it was dialled.
    pub(super) fn is_named(&self, peer: PeerId, endpoint: &ConnectedPoint) -> bool {
        let bare = |it: &Multiaddr| address::without_peer_id(it.clone());
        let dialled = endpoint.is_dialer().then(|| bare(endpoint.get_remote_address()));
        self.named
            .iter()
            .any(|it| it.iter().last() == Some(Protocol::P2p(peer)) || Some(bare(it)) == dialled)
    }
}

impl NetworkBehaviour for Gate {
    type ConnectionHandler = dummy::ConnectionHandler;
    type ToSwarm = Infallible;

    fn handle_pending_inbound_connection(
        &mut self,
        id: ConnectionId,
        own: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<(), ConnectionDenied> {
        let (network, ip) = (self.source(own, remote), address::ip(remote));
        let is_named = network.is_public() && self.named.iter().any(|it| address::ip(it) == ip);
        if network == AddressBlock::Local || is_named {
            return Ok(());
        }
        if self.incoming.values().filter(|it| **it == network).count() >= CONNECTIONS_IN_PER_NETWORK
        {
            return Err(ConnectionDenied::new(NetworkIsFull));
        }
        self.incoming.insert(id, network);
        Ok(())
    }

    fn handle_established_inbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        Ok(dummy::ConnectionHandler)
    }

    fn handle_established_outbound_connection(
        &mut self,
        _: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<Self::ConnectionHandler, ConnectionDenied> {
        Ok(dummy::ConnectionHandler)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ConnectionClosed(it) => self.incoming.remove(&it.connection_id),
            FromSwarm::ListenFailure(it) => self.incoming.remove(&it.connection_id),
            _ => None,
        };
    }

    fn on_connection_handler_event(&mut self, _: PeerId, _: ConnectionId, event: Infallible) {
        match event {}
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, THandlerInEvent<Self>>> {
        Poll::Pending
    }
}

#[cfg(test)]
mod tests {
    use libp2p::swarm::{ListenError, ListenFailure};

    use super::*;

    const ONION: &str = "/onion3/vww6ybal4bd7szmgncyruucpgfkqahzddi37ktceo3ah7ngmcopnpyyd:1";

    fn at(text: &str) -> Multiaddr {
        text.parse().unwrap()
    }

    fn gate(bootstrap: &[&str], announce: &[&str]) -> Gate {
        let mut config = Config::new("", dsn_chain::Network::Regtest);
        config.bootstrap = bootstrap.iter().copied().map(at).collect();
        config.announce = announce.iter().copied().map(at).collect();
        Gate::new(&config)
    }

    fn dialled(address: &str) -> ConnectedPoint {
        let (role_override, port_use) = (Endpoint::Dialer, PortUse::New);
        ConnectedPoint::Dialer { address: at(address), role_override, port_use }
    }

    fn accepted(own: &str, remote: &str) -> ConnectedPoint {
        ConnectedPoint::Listener { local_addr: at(own), send_back_addr: at(remote) }
    }

    #[test]
    fn no_relay_name_or_onion_service_makes_a_stranger_local() {
        use AddressBlock::{Local, Onion, Relayed};

        let (plain, hidden, peer) = (gate(&[], &[]), gate(&[], &[ONION]), PeerId::random());
        let circuit = format!("/ip4/10.0.0.2/tcp/1/p2p/{peer}/p2p-circuit");
        assert_eq!(plain.network(&dialled(&circuit), Some(Local)), Relayed);
        assert_eq!(plain.network(&accepted(&circuit, &format!("/p2p/{peer}")), None), Relayed);

        let public = AddressBlock::of(&at("/ip4/192.0.2.1/tcp/1"));
        for (resolved, seen) in [(Some(public), public), (Some(Local), Local), (None, Onion)] {
            assert_eq!(plain.network(&dialled("/dns4/peer-3/tcp/1"), resolved), seen);
        }
        let from_here = accepted("/ip4/127.0.0.1/tcp/1", "/ip4/127.0.0.1/tcp/2");
        assert_eq!([&plain, &hidden].map(|it| it.network(&from_here, None)), [Local, Onion]);
    }

    #[test]
    fn a_peer_is_named_by_its_id_or_by_the_address_that_was_dialled() {
        let (friend, other) = (PeerId::random(), PeerId::random());
        let gate = gate(&["/ip4/192.0.2.1/tcp/1", &format!("/dns4/a/tcp/1/p2p/{friend}")], &[]);
        let incoming = accepted("/ip4/10.0.0.1/tcp/1", "/ip4/192.0.2.1/tcp/1");
        assert!(gate.is_named(friend, &incoming) && !gate.is_named(other, &incoming));
        assert!(gate.is_named(other, &dialled(&format!("/ip4/192.0.2.1/tcp/1/p2p/{other}"))));
        assert!(!gate.is_named(other, &dialled("/ip4/192.0.2.1/tcp/2")));
    }

    #[test]
    fn one_network_gets_its_part_of_the_incoming_connections() {
        let (mut gate, own) = (gate(&["/ip4/192.0.2.1/tcp/1"], &[]), at("/ip4/10.0.0.1/tcp/1"));
        let mut ids = (0..).map(ConnectionId::new_unchecked);
        let mut admitted = |gate: &mut Gate, ip: &str| {
            let remote = at(&format!("/ip4/{ip}/tcp/9"));
            let tries = ids.by_ref().take(100);
            tries
                .filter(|id| gate.handle_pending_inbound_connection(*id, &own, &remote).is_ok())
                .count()
        };
        let counts = ["192.0.2.7", "192.0.99.7", "198.51.100.7", "192.0.2.1", "10.0.0.7"]
            .map(|ip| admitted(&mut gate, ip));
        assert_eq!(counts, [CONNECTIONS_IN_PER_NETWORK, 0, CONNECTIONS_IN_PER_NETWORK, 100, 100]);

        gate.on_swarm_event(FromSwarm::ListenFailure(ListenFailure {
            local_addr: &own,
            send_back_addr: &own,
            error: &ListenError::Aborted,
            connection_id: ConnectionId::new_unchecked(0),
            peer_id: None,
        }));
        assert_eq!(admitted(&mut gate, "192.0.99.7"), 1);
    }
}
