//! What the worker does with each event of the swarm.

use std::time::Instant;

use libp2p::{
    Multiaddr, PeerId, gossipsub, identify,
    metrics::Recorder,
    relay,
    swarm::{DialError, SwarmEvent},
};

use super::{Gossip, MessageAcceptance, Worker, behaviour::BehaviourEvent, explain};
use crate::{
    limits::ADDRESSES_PER_PEER,
    peers::{Connection, Event},
    protocol::{Service, address, printable, protocol_name, swarm_name},
};

impl Worker {
    pub(super) fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        self.metrics.record(&event);
        match event {
            SwarmEvent::Behaviour(event) => self.on_behaviour(event),
            SwarmEvent::ConnectionEstablished {
                peer_id,
                connection_id,
                endpoint,
                num_established,
                ..
            } => {
                tracing::debug!(peer = %peer_id, address = %endpoint.get_remote_address(), "connected");
                let bootstrap = self.bootstraps.remove(&connection_id);
                let (relayed, dialled) = (endpoint.is_relayed(), endpoint.is_dialer());
                let gate = &self.swarm.behaviour().gate;
                let connection = Connection {
                    relayed,
                    dialled,
                    network: gate.network(&endpoint, self.resolved.lock().pop(&peer_id)),
                    bootstrap: bootstrap.map(address::without_peer_id),
                    named: gate.is_named(peer_id, &endpoint),
                };
                self.peers.tell(peer_id, Event::Connected(connection));
                if relayed {
                    self.relays.circuit_opened(connection_id, peer_id);
                } else {
                    self.direct.opened(connection_id, peer_id, dialled, Instant::now());
                }
                self.dial_parked(peer_id);
                if num_established.get() == 1 {
                    self.responder.connected(peer_id);
                }
            }
            SwarmEvent::ConnectionClosed { peer_id, connection_id, endpoint, cause, .. } => {
                tracing::debug!(peer = %peer_id, ?cause, "disconnected");
                self.peers.tell(peer_id, Event::Disconnected { relayed: endpoint.is_relayed() });
                self.relays.connection_closed(connection_id);
                self.direct.closed(connection_id);
            }
            SwarmEvent::OutgoingConnectionError { connection_id, peer_id, error } => {
                match self.bootstraps.remove(&connection_id) {
                    Some(address) => self.on_bootstrap_error(&address, &error),
                    None => self.on_dial_error(peer_id, &error),
                }
                peer_id.inspect(|peer| self.dial_parked(*peer));
            }
            event => self.on_listener(event),
        }
    }

    fn on_behaviour(&mut self, event: BehaviourEvent) {
        match event {
            BehaviourEvent::Hello(event) => self.on_exchange(Service::Hello, event),
            BehaviourEvent::Headers(event) => self.on_exchange(Service::Headers, event),
            BehaviourEvent::Recovery(event) => self.on_exchange(Service::Recovery, event),
            BehaviourEvent::Txindex(event) => self.on_exchange(Service::TxIndex, event),
            BehaviourEvent::Gossip(event) => self.on_gossip(event),
            // Not recorded: its metrics would put peers' own text into labels.
            BehaviourEvent::Identify(identify::Event::Received { peer_id, info, .. }) => {
                self.on_identify(peer_id, info);
            }
            BehaviourEvent::Ping(event) => {
                self.metrics.record(&event);
                if let Ok(round_trip) = event.result {
                    self.peers.tell(event.peer, Event::Measured(round_trip));
                }
            }
            BehaviourEvent::Kademlia(event) => self.metrics.record(&event),
            BehaviourEvent::Relay(event) => self.metrics.record(&event),
            BehaviourEvent::HolePunch(event) => {
                tracing::debug!(peer = %event.remote_peer_id, result = ?event.result, "hole punch");
                self.metrics.record(&event);
            }
            BehaviourEvent::Probe(verdict) => self.on_verdict(verdict),
            BehaviourEvent::RelayClient(relay::client::Event::ReservationReqAccepted {
                relay_peer_id,
                ..
            }) => {
                self.relays.accepted(relay_peer_id);
                self.publish_presence();
            }
            _ => {}
        }
    }

    pub(super) fn on_dial_error(&mut self, peer: Option<PeerId>, error: &DialError) {
        let Some(peer) = peer else { return };
        if !matches!(error, DialError::DialPeerConditionFalse(_) | DialError::Aborted) {
            tracing::trace!(%peer, "dial failed: {error}");
            self.peers.tell(peer, Event::DialFailed);
        }
    }

    pub(super) fn on_bootstrap_error(&mut self, address: &Multiaddr, error: &DialError) {
        self.peers.cannot_join(format!("{address}: {}", printable(&explain::dial(error), 200)));
    }

    fn on_identify(&mut self, peer: PeerId, info: identify::Info) {
        let (config, peers) = (&self.config, &self.peers);
        if info.protocol_version != swarm_name(config.network) {
            if peers.is_bootstrap(peer) {
                peers.cannot_join(match info.protocol_version.strip_prefix("/dsn/") {
                    Some(network) => format!("the peer there is on {}", printable(network, 16)),
                    None => "the peer there is not a dsn node".into(),
                });
            }
            let _ = self.swarm.disconnect_peer_id(peer);
            return;
        }
        peers.tell(peer, Event::Identified(info.agent_version));

        let allowed = info
            .listen_addrs
            .into_iter()
            .filter(|it| self.scope.allows(it) && !address::is_onion(it));
        let addresses: Vec<_> =
            allowed.take(ADDRESSES_PER_PEER).map(address::without_peer_id).collect();
        self.relays.identified(peer, info.protocols.contains(&relay::HOP_PROTOCOL_NAME));
        let kademlia = protocol_name(config.network, "kad");
        let uses_kademlia = config.discovery && config.proxy.is_none();
        if uses_kademlia && info.protocols.iter().any(|name| name.as_ref() == kademlia) {
            // Replaced, not added to, so that a peer cannot pile addresses up.
            let table = &mut self.swarm.behaviour_mut().kademlia;
            table.remove_peer(&peer);
            for address in addresses {
                table.add_address(&peer, address);
            }
        }
        self.on_observed(&info.observed_addr);
    }

    fn on_gossip(&mut self, event: gossipsub::Event) {
        self.metrics.record(&event);
        let gossipsub::Event::Message { propagation_source: from, message_id: id, message } = event
        else {
            return;
        };
        let queued = self.inboxes.get(&message.topic).and_then(|inbox| {
            self.net.budget.admit_gossip(from, &message.topic, Instant::now()).then_some(())?;
            let _queued =
                inbox.bytes.clone().try_acquire_many_owned(message.data.len() as u32).ok()?;
            inbox
                .messages
                .try_send(Gossip { from, data: message.data.into(), id: id.clone(), _queued })
                .ok()
        });
        if queued.is_none() {
            let gossip = &mut self.swarm.behaviour_mut().gossip;
            gossip.report_message_validation_result(&id, &from, MessageAcceptance::Ignore);
        }
    }
}
