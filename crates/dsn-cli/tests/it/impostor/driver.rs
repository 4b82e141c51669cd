//! The libp2p swarm behind an [`Impostor`](super::Impostor).

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, mpsc::SyncSender},
    time::Duration,
};

use bytes::Bytes;
use dsn_wire::{HelloRequest, HelloResponse, SignedAdvert};
use futures::StreamExt;
use libp2p::{
    Multiaddr, PeerId, StreamProtocol, Swarm, SwarmBuilder, gossipsub,
    identity::Keypair,
    noise, ping,
    request_response::{self, Event, Message, OutboundRequestId, ProtocolSupport},
    swarm::{NetworkBehaviour, SwarmEvent},
    tcp, yamux,
};
use prost::Message as _;
use sha2::{Digest, Sha256};
use tokio::sync::mpsc;

use super::{
    ADVERTS, Answer, Frame, HEADERS, HELLO, RECOVERY, SLICES, TRANSACTIONS, TXINDEX,
    framing::Framing,
};

pub(super) type Job = Box<dyn FnOnce(&mut Driver) + Send>;
type Exchange = request_response::Behaviour<Framing>;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    ping: ping::Behaviour,
    pub gossip: gossipsub::Behaviour,
    hello: Exchange,
    headers: Exchange,
    recovery: Exchange,
    txindex: Exchange,
    slices: Exchange,
}

pub(super) struct Driver {
    pub swarm: Swarm<Behaviour>,
    pub address: Multiaddr,
    pub advert: Option<SignedAdvert>,
    /// Takes the place of `advert` in each hello.
    pub next_advert: Option<Box<dyn FnMut() -> Option<SignedAdvert> + Send>>,
    /// The rest of each hello.
    pub hello: HelloResponse,
    pub answer: Answer,
    /// The number of requests on each protocol.
    pub asked: HashMap<&'static str, usize>,
    /// The hellos that asked for every advert.
    pub asked_for_peers: usize,
    /// The gossip that has arrived, with its topic.
    pub heard: Vec<(String, Vec<u8>)>,
    /// The connected peers that have said hello.
    pub greeted: HashSet<PeerId>,
    pub waiting: HashMap<(&'static str, OutboundRequestId), SyncSender<Option<Bytes>>>,
}

impl Driver {
    pub(super) async fn run(key: Keypair, meshes: bool, mut jobs: mpsc::Receiver<Job>) {
        let mut swarm = SwarmBuilder::with_existing_identity(key)
            .with_tokio()
            .with_tcp(tcp::Config::new().nodelay(true), noise::Config::new, yamux::Config::default)
            .unwrap()
            .with_other_transport(|key| {
                libp2p_quic::tokio::Transport::new(libp2p_quic::Config::new(key))
            })
            .unwrap()
            .with_behaviour(|_| Behaviour::new(meshes))
            .unwrap()
            .with_swarm_config(|it| it.with_idle_connection_timeout(Duration::from_secs(3600)))
            .build();
        swarm.listen_on("/ip4/127.0.0.1/tcp/0".parse().unwrap()).unwrap();
        let address = loop {
            if let SwarmEvent::NewListenAddr { address, .. } = swarm.select_next_some().await {
                break address;
            }
        };
        let mut driver = Self {
            swarm,
            address,
            advert: None,
            next_advert: None,
            hello: HelloResponse::default(),
            answer: Arc::new(|_, _| Frame::Silence),
            asked: HashMap::new(),
            asked_for_peers: 0,
            heard: Vec::new(),
            greeted: HashSet::new(),
            waiting: HashMap::new(),
        };
        loop {
            tokio::select! {
                event = driver.swarm.select_next_some() => driver.on_event(event),
                job = jobs.recv() => match job {
                    Some(job) => job(&mut driver),
                    None => return,
                },
            }
        }
    }

    pub(super) fn exchange(&mut self, protocol: &str) -> &mut Exchange {
        let behaviour = self.swarm.behaviour_mut();
        match protocol {
            HELLO => &mut behaviour.hello,
            HEADERS => &mut behaviour.headers,
            TXINDEX => &mut behaviour.txindex,
            SLICES => &mut behaviour.slices,
            _ => &mut behaviour.recovery,
        }
    }

    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::Behaviour(BehaviourEvent::Hello(it)) => self.on_exchange(HELLO, it),
            SwarmEvent::Behaviour(BehaviourEvent::Headers(it)) => self.on_exchange(HEADERS, it),
            SwarmEvent::Behaviour(BehaviourEvent::Recovery(it)) => self.on_exchange(RECOVERY, it),
            SwarmEvent::Behaviour(BehaviourEvent::Txindex(it)) => self.on_exchange(TXINDEX, it),
            SwarmEvent::Behaviour(BehaviourEvent::Slices(it)) => self.on_exchange(SLICES, it),
            SwarmEvent::Behaviour(BehaviourEvent::Gossip(gossipsub::Event::Message {
                message,
                ..
            })) => self.heard.push((message.topic.into_string(), message.data)),
            SwarmEvent::ConnectionClosed { peer_id, num_established: 0, .. } => {
                self.greeted.remove(&peer_id);
            }
            _ => {}
        }
    }

    fn on_exchange(&mut self, protocol: &'static str, event: Event<Frame, Frame>) {
        let (id, response) = match event {
            Event::Message {
                peer,
                message: Message::Request { request: Frame::Whole(request), channel, .. },
                ..
            } => {
                *self.asked.entry(protocol).or_default() += 1;
                let frame = if protocol == HELLO {
                    self.greeted.insert(peer);
                    self.asked_for_peers +=
                        usize::from(HelloRequest::decode(request).unwrap().with_peers);
                    let advert = self.next_advert.as_mut().map_or(self.advert.clone(), |it| it());
                    let hello = HelloResponse { advert, ..self.hello.clone() };
                    Frame::Whole(hello.encode_to_vec().into())
                } else {
                    (self.answer)(protocol, request)
                };
                return drop(self.exchange(protocol).send_response(channel, frame));
            }
            Event::Message {
                message: Message::Response { request_id, response: Frame::Whole(response) },
                ..
            } => (request_id, Some(response)),
            Event::OutboundFailure { request_id, .. } => (request_id, None),
            _ => return,
        };
        if let Some(waiting) = self.waiting.remove(&(protocol, id)) {
            drop(waiting.send(response));
        }
    }
}

impl Behaviour {
    fn new(meshes: bool) -> Self {
        let exchange = |name| {
            let config = request_response::Config::default()
                .with_request_timeout(Duration::from_secs(3600))
                .with_max_concurrent_streams(512);
            Exchange::new([(StreamProtocol::new(name), ProtocolSupport::Full)], config)
        };
        // It never validates, and so never forwards: what a test hears, a node has passed on.
        // Its limits on lists of ids are libp2p's defaults, as in version 0.1.0.
        let mut config = gossipsub::ConfigBuilder::default();
        if !meshes {
            config.mesh_n(0).mesh_n_low(0).mesh_n_high(0).mesh_outbound_min(0);
            config.heartbeat_initial_delay(Duration::ZERO);
        }
        let config = config
            .protocol_id("/dsn/regtest/gossip/1", gossipsub::Version::V1_1)
            .validation_mode(gossipsub::ValidationMode::Anonymous)
            .validate_messages()
            .message_id_fn(|it| {
                Sha256::digest([it.topic.as_str().as_bytes(), &it.data].concat())[..20].into()
            })
            .max_transmit_size(1 << 20)
            .build();
        let anonymous = gossipsub::MessageAuthenticity::Anonymous;
        let mut gossip = gossipsub::Behaviour::new(anonymous, config.unwrap()).unwrap();
        for topic in [HEADERS, ADVERTS, TRANSACTIONS] {
            gossip.subscribe(&gossipsub::IdentTopic::new(topic)).unwrap();
        }
        Self {
            ping: ping::Behaviour::default(),
            gossip,
            hello: exchange(HELLO),
            headers: exchange(HEADERS),
            recovery: exchange(RECOVERY),
            txindex: exchange(TXINDEX),
            slices: exchange(SLICES),
        }
    }
}
