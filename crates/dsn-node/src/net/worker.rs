//! The task that owns the swarm. It moves bytes, and leaves disk, hashing and decoding to others.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::StreamExt;
use libp2p::{
    Multiaddr, PeerId, Swarm, TransportError,
    core::upgrade::Version,
    gossipsub::{IdentTopic, TopicHash},
    identity::Keypair,
    kad,
    metrics::{Metrics, Registry},
    relay,
    request_response::{OutboundFailure, OutboundRequestId},
    swarm::{self, ConnectionId, dial_opts::DialOpts},
};
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::{
    Command, Gossip, Net, Responder, behaviour::Behaviour, crossed::Direct, explain,
    presence::Tracker, relays::Relays, transport,
};
use crate::{
    Config, Error, limits,
    peers::{Event, Peers},
    protocol::{Service, address::Scope},
    runtime::{Counters, Runtime},
};

/// Connections are closed on purpose, by the dialler or the roll call, not for idling.
const IDLE_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
const HOUSEKEEPING: Duration = Duration::from_secs(2);

pub(super) struct Inbox {
    pub messages: mpsc::Sender<Gossip>,
    pub bytes: Arc<Semaphore>,
}

type Waiting = oneshot::Sender<Result<Bytes, OutboundFailure>>;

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
    pub(super) swarm: Swarm<Behaviour>,
    pub(super) config: Arc<Config>,
    pub(super) scope: Scope,
    pub(super) started: Instant,
    pub(super) net: Net,
    pub(super) peers: Arc<Peers>,
    pub(super) responder: Arc<dyn Responder>,
    pub(super) counters: Arc<Counters>,
    pub(super) runtime: Runtime,
    pub(super) metrics: Metrics,
    pub(super) presence: Tracker,
    pub(super) relays: Relays,
    pub(super) direct: Direct,
    pub(super) resolved: transport::Resolved,
    pub(super) inboxes: HashMap<TopicHash, Inbox>,
    pub(super) requests: HashMap<(Service, OutboundRequestId), (PeerId, Waiting)>,
    pub(super) bootstraps: HashMap<ConnectionId, Multiaddr>,
    commands: mpsc::Receiver<Command>,
}

impl Worker {
    /// Builds the swarm and opens its ports.
    pub(crate) fn new(parts: WorkerParts, registry: &mut Registry) -> Result<Self, Error> {
        let WorkerParts { config, key, net, commands, peers, responder, counters, runtime } = parts;
        let (peer_id, scope) = (key.public().to_peer_id(), Scope::of(&config));
        let failed = |cause| Error::System { context: "cannot set up libp2p", cause };
        let (relayed, relay_client) = relay::client::new(peer_id);
        let (transport, resolved) =
            transport::build(&key, relayed, scope, config.proxy.clone(), registry)
                .map_err(failed)?;
        let behaviour = Behaviour::new(&key, &config, relay_client).map_err(failed)?;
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
            net,
            peers,
            responder,
            counters,
            runtime,
            metrics: Metrics::new(registry),
            presence,
            relays: Relays::default(),
            direct: Direct::default(),
            resolved,
            inboxes: HashMap::new(),
            requests: HashMap::new(),
            bootstraps: HashMap::new(),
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
                            _ = housekeeping.tick() => {
                                self.net.budget.sweep(Instant::now());
                                self.net.uplink.sweep(Instant::now());
                                self.note_transfers();
                                self.settle_listeners();
                                self.tend_relays();
                                self.close_spare_circuits();
            self.close_crossed_connections();
                            }
                        }
        }
    }

    fn on_command(&mut self, command: Command) {
        let (peers, network) = (&self.peers, self.config.network);
        let behaviour = self.swarm.behaviour_mut();
        match command {
            Command::Request { service, peer, request, reply } => {
                peers.tell(
                    peer,
                    Event::Exchanged { service, received: 0, sent: request.bytes.len() },
                );
                let exchange = behaviour.exchange(service);
                let addresses =
                    if exchange.is_connected(&peer) { Vec::new() } else { peers.addresses(peer) };
                let id = exchange.send_request_with_addresses(&peer, request, addresses);
                self.requests.insert((service, id), (peer, reply));
            }
            Command::Respond { service, channel, response } => {
                drop(behaviour.exchange(service).send_response(channel, response));
            }
            Command::Subscribe { topic, inbox } => {
                let bytes = Arc::new(Semaphore::new(limits::GOSSIP_QUEUE_BYTES));
                self.inboxes.insert(topic.hash(network), Inbox { messages: inbox, bytes });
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
            Command::Dial(peer) => self.dial(peer),
            // Tor takes longer to connect than the dialler waits between attempts.
            Command::Bootstrap(address)
                if self.config.proxy.is_some()
                    && self.bootstraps.values().any(|it| *it == address) => {}
            Command::Bootstrap(address) => {
                let dial = DialOpts::unknown_peer_id()
                    .address(address.clone())
                    .allocate_new_port()
                    .build();
                let id = dial.connection_id();
                match self.swarm.dial(dial) {
                    Ok(()) => drop(self.bootstraps.insert(id, address)),
                    Err(error) => self.on_bootstrap_error(&address, &error),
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
}
