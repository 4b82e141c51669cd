//! The task that owns the swarm. It moves bytes, and leaves disk, hashing and decoding to others.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::StreamExt;
use libp2p::{
    PeerId, Swarm, TransportError,
    core::{ConnectedPoint, upgrade::Version},
    gossipsub::{self, IdentTopic, MessageAcceptance},
    identify,
    identity::Keypair,
    kad,
    metrics::{Metrics, Recorder, Registry},
    relay, request_response,
    swarm::{
        self, ConnectionId, FromSwarm, NetworkBehaviour, NewExternalAddrCandidate, SwarmEvent,
    },
};
use tokio::sync::mpsc;

use super::{
    behaviour::{Behaviour, BehaviourEvent},
    codec::{Request, Response},
    crossed::Direct,
    dials::{DialReason, Dials},
    explain,
    gossip::Inboxes,
    handle::{Command, Net, Responder},
    places::Places,
    presence::{Reachability, Tracker},
    relays::Relays,
    requests::Requests,
    scope::Scope,
    traffic::Traffic,
    transport,
};
use crate::{
    Config, Error,
    limits::{ADDRESSES_PER_PEER, GRACE},
    peers::{Connection, Event, Peers},
    protocol::{Service, address, printable, protocol_name, swarm_name},
    runtime::{Counters, Runtime},
};

/// Connections are closed on purpose, by the dialler or the roll call, not for idling.
const IDLE_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
const HOUSEKEEPING: Duration = Duration::from_secs(2);
/// A listener that reports no address, as on a machine with no network yet, holds up the advert
/// for no longer than this.
const LISTENER_PATIENCE: Duration = Duration::from_secs(1);

/// What the worker is given.
pub(crate) struct WorkerParts {
    pub config: Arc<Config>,
    pub key: Keypair,
    pub net: Net,
    pub commands: mpsc::Receiver<Command>,
    pub peers: Arc<Peers>,
    pub responder: Arc<dyn Responder>,
    pub counters: Arc<Counters>,
    pub runtime: Runtime,
}

pub(crate) struct Worker {
    swarm: Swarm<Behaviour>,
    config: Arc<Config>,
    scope: Scope,
    started: Instant,
    net: Net,
    peers: Arc<Peers>,
    metrics: Metrics,
    presence: Tracker,
    relays: Relays,
    places: Places,
    dials: Dials,
    direct: Direct,
    resolved: transport::Resolved,
    inboxes: Inboxes,
    requests: Requests,
    commands: mpsc::Receiver<Command>,
}

impl Worker {
    /// Builds the swarm and opens its ports.
    pub(crate) fn new(parts: WorkerParts, registry: &mut Registry) -> Result<Self, Error> {
        let WorkerParts { config, key, net, commands, peers, responder, counters, runtime } = parts;
        let (peer_id, scope) = (key.public().to_peer_id(), Scope::of(&config));
        let failed = |cause| Error::System { context: "cannot set up libp2p", cause };
        let (relayed, relay_client) = relay::client::new(peer_id);
        let traffic = Traffic { allowance: net.allowance.clone(), uplink: net.uplink.clone() };
        let places = Places::default();
        let (transport, resolved) =
            transport::build(&key, relayed, scope, config.proxy.clone(), traffic, registry)
                .map_err(failed)?;
        let behaviour = Behaviour::new(&key, &config, relay_client, &places).map_err(failed)?;
        // Lazily, a request travels with its protocol's name instead of a round trip after it.
        let settings = swarm::Config::with_tokio_executor()
            .with_idle_connection_timeout(IDLE_TIMEOUT)
            .with_substream_upgrade_protocol_override(Version::V1Lazy);
        let mut swarm = Swarm::new(transport, behaviour, peer_id, settings);

        let serves = !config.listen.is_empty() && config.proxy.is_none();
        let mode = if serves { kad::Mode::Server } else { kad::Mode::Client };
        swarm.behaviour_mut().kademlia.set_mode(Some(mode));
        for peer in peers.banned() {
            swarm.behaviour_mut().bans.block_peer(peer);
        }
        let mut presence = Tracker::new(&config);
        for address in &config.listen {
            let listener = transport::check_port(address)
                .map_err(TransportError::Other)
                .and_then(|()| swarm.listen_on(address.clone()))
                .map_err(|error| Error::Listen {
                    address: address.clone(),
                    reason: explain::listen(&error),
                })?;
            presence.silent.insert(listener);
        }
        Ok(Self {
            swarm,
            config,
            scope,
            started: Instant::now(),
            net: net.clone(),
            peers: peers.clone(),
            metrics: Metrics::new(registry),
            presence,
            relays: Relays::default(),
            places,
            dials: Dials::new(peers.clone()),
            direct: Direct::default(),
            resolved,
            inboxes: Inboxes::default(),
            requests: Requests {
                net,
                peers,
                responder,
                counters,
                runtime,
                waiting: HashMap::new(),
            },
            commands,
        })
    }

    pub(crate) async fn run(mut self) {
        let mut housekeeping = tokio::time::interval(HOUSEKEEPING);
        self.publish_presence();
        loop {
            tokio::select! {
                event = self.swarm.select_next_some() => self.on_event(event),
                Some(command) = self.commands.recv() => self.on_command(command),
                _ = housekeeping.tick() => self.keep_house(Instant::now()),
            }
        }
    }

    fn keep_house(&mut self, now: Instant) {
        self.net.request_limits.sweep(now);
        self.net.uplink.sweep(now);
        self.requests.note_transfers();
        if now > self.started + LISTENER_PATIENCE {
            self.presence.silent.clear();
        }
        self.tend_relays();
        self.relays.close_spare_circuits(&mut self.swarm, &self.peers);
        // Those in use are left alone, and so are those that may carry a relay's circuits.
        for (id, peer) in self.direct.crossed(*self.swarm.local_peer_id(), now) {
            let used = self.peers.read(|table| table.get(&peer)?.usage().used);
            let relays = self.net.presence.borrow().relays || self.relays.is_offered_by(peer);
            if !relays && used.is_none_or(|at| now >= at + GRACE) {
                self.swarm.close_connection(id);
            }
        }
    }

    fn tend_relays(&mut self) {
        self.relays.tend(&mut self.swarm, &self.peers, self.presence.is_private());
        self.publish_presence();
    }

    fn publish_presence(&mut self) {
        let mut presence = self.presence.presence(&self.config.announce, self.relays.addresses());
        presence.relays = self.config.relays(presence.reachability == Reachability::Public)
            && !presence.addresses.is_empty()
            && self.net.allowance.levels().may_relay();
        // Being unreachable is no news while a relay is about to change that.
        if !self.relays.is_asking() {
            self.presence.log(&presence, &self.config);
        }
        let old = self.net.presence.borrow().clone();
        if old == presence {
            return;
        }
        for address in old.addresses.iter().filter(|it| !presence.addresses.contains(it)) {
            self.swarm.remove_external_address(address);
        }
        for address in presence.addresses.iter().filter(|it| !old.addresses.contains(it)) {
            self.swarm.add_external_address(address.clone());
        }
        if let Some(relay) = self.swarm.behaviour_mut().relay.as_mut() {
            let status =
                if presence.relays { relay::Status::Enable } else { relay::Status::Disable };
            relay.set_status(Some(status));
        }
        self.net.presence.send_replace(presence);
    }

    fn on_command(&mut self, command: Command) {
        let (network, behaviour) = (self.config.network, self.swarm.behaviour_mut());
        match command {
            Command::Request { service, peer, request, reply } => {
                self.requests.send(behaviour.exchange(service), service, peer, request, reply);
            }
            Command::Respond { service, channel, response } => {
                drop(behaviour.exchange(service).send_response(channel, response));
            }
            Command::Subscribe { topic, inbox } => {
                self.inboxes.open(topic.hash(network), inbox);
                if let Err(error) =
                    behaviour.gossip.subscribe(&IdentTopic::new(topic.name(network)))
                {
                    tracing::error!(?topic, "cannot subscribe: {error}");
                }
            }
            Command::Publish { topic, data } => {
                // With no subscriber yet this fails. Whoever connects later gets a hello.
                if let Err(error) = behaviour.gossip.publish(topic.hash(network), data) {
                    tracing::trace!(?topic, "not published: {error}");
                }
            }
            Command::Judge { id, from, verdict } => {
                behaviour.gossip.report_message_validation_result(&id, &from, verdict);
            }
            Command::Dial(peer) => self.dials.dial(&mut self.swarm, peer),
            // Tor takes longer to connect than the dialler waits between attempts.
            Command::Bootstrap(address)
                if self.config.proxy.is_some() && self.dials.is_bootstrapping(&address) => {}
            Command::Bootstrap(address) => {
                let purpose = DialReason::Bootstrap(address.clone());
                self.dials.dial_address(&mut self.swarm, address, purpose);
            }
            Command::Meet(address, reply) => {
                self.dials.dial_address(&mut self.swarm, address, DialReason::Meeting(reply));
            }
            Command::Probe(address) => {
                if let Some(probe) = behaviour.probe.as_mut() {
                    probe.ask_about(&address);
                }
            }
            Command::Disconnect(peer) => drop(self.swarm.disconnect_peer_id(peer)),
            Command::Block(peer) => {
                behaviour.bans.block_peer(peer);
                behaviour.kademlia.remove_peer(&peer);
            }
            Command::Unblock(peer) => drop(behaviour.bans.unblock_peer(peer)),
        }
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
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
                self.on_connected(peer_id, connection_id, &endpoint);
                if num_established.get() == 1 {
                    self.requests.responder.connected(peer_id);
                }
            }
            SwarmEvent::ConnectionClosed {
                peer_id,
                connection_id,
                endpoint,
                cause,
                num_established,
            } => {
                tracing::debug!(peer = %peer_id, ?cause, "disconnected");
                self.peers.tell(peer_id, Event::Disconnected { relayed: endpoint.is_relayed() });
                self.relays.connection_closed(connection_id);
                self.direct.closed(connection_id);
                if num_established == 0 {
                    self.places.release(peer_id);
                }
            }
            SwarmEvent::OutgoingConnectionError { connection_id, peer_id, error } => {
                self.dials.failed(connection_id, peer_id, &error);
                peer_id.inspect(|peer| self.dials.dial_parked(&mut self.swarm, *peer));
            }
            // What a relay says of its addresses is not used: its signed advert says the same.
            SwarmEvent::NewListenAddr { listener_id, address }
                if !address::is_relayed(&address) =>
            {
                self.presence.listens_at(listener_id, address);
                self.publish_presence();
            }
            SwarmEvent::ExpiredListenAddr { address, .. } => {
                self.presence.expired(&[address]);
                self.publish_presence();
            }
            SwarmEvent::ListenerClosed { listener_id, addresses, reason } => {
                self.presence.silent.remove(&listener_id);
                self.presence.expired(&addresses);
                if self.relays.listener_closed(listener_id) {
                    tracing::debug!(?reason, "a relay reservation ended");
                } else {
                    tracing::warn!(?addresses, ?reason, "stopped listening");
                }
                self.tend_relays();
            }
            _ => {}
        }
    }

    fn on_connected(&mut self, peer: PeerId, id: ConnectionId, endpoint: &ConnectedPoint) {
        tracing::debug!(%peer, address = %endpoint.get_remote_address(), "connected");
        let (relayed, dialled) = (endpoint.is_relayed(), endpoint.is_dialer());
        let gate = &self.swarm.behaviour().gate;
        let connection = Connection {
            relayed,
            dialled,
            network: gate.network(endpoint, self.resolved.lock().pop(&peer)),
            bootstrap: self.dials.connected(id),
            named: gate.is_named(peer, endpoint),
        };
        self.peers.tell(peer, Event::Connected(connection));
        if relayed {
            self.relays.circuit_opened(id, peer);
        } else {
            self.direct.opened(id, peer, dialled, Instant::now());
        }
        self.dials.dial_parked(&mut self.swarm, peer);
    }

    fn on_behaviour(&mut self, event: BehaviourEvent) {
        match event {
            BehaviourEvent::Hello(event) => self.on_exchange(Service::Hello, event),
            BehaviourEvent::Headers(event) => self.on_exchange(Service::Headers, event),
            BehaviourEvent::Recovery(event) => self.on_exchange(Service::Recovery, event),
            BehaviourEvent::Txindex(event) => self.on_exchange(Service::TxIndex, event),
            BehaviourEvent::Slices(event) => self.on_exchange(Service::Slices, event),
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
            BehaviourEvent::Probe(verdict) => {
                self.presence.judged(verdict);
                self.tend_relays();
            }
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

    fn on_exchange(&mut self, service: Service, event: request_response::Event<Request, Response>) {
        self.requests.on_event(self.swarm.behaviour_mut().exchange(service), service, event);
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
        for addr in &self.presence.candidates(&info.observed_addr) {
            let candidate = FromSwarm::NewExternalAddrCandidate(NewExternalAddrCandidate { addr });
            self.swarm.behaviour_mut().hole_punch.on_swarm_event(candidate);
        }
    }

    fn on_gossip(&mut self, event: gossipsub::Event) {
        self.metrics.record(&event);
        if let gossipsub::Event::Message { propagation_source: from, message_id: id, message } =
            event
            && self.inboxes.deliver(&self.net.request_limits, from, id.clone(), message).is_none()
        {
            let gossip = &mut self.swarm.behaviour_mut().gossip;
            gossip.report_message_validation_result(&id, &from, MessageAcceptance::Ignore);
        }
    }
}
