//! The libp2p protocols that a node speaks, and their settings.

use std::{io, num::NonZeroUsize, time::Duration};

use libp2p::{
    StreamProtocol, allow_block_list, connection_limits, dcutr, gossipsub, identify,
    identity::Keypair,
    kad, ping, relay,
    request_response::{self, ProtocolSupport},
    swarm::{NetworkBehaviour, behaviour::toggle::Toggle},
};
use sha2::{Digest, Sha256};

use super::{codec::Codec, gate::Gate, places::Places, probe::Probe, scope::Scope};
use crate::{
    Config, limits,
    protocol::{Service, Topic, protocol_name, swarm_name},
};

// Adverts and the roll call do the everyday work of these three. At libp2p's intervals they would be
// most of an idle node's traffic.
const PING_EVERY: Duration = Duration::from_secs(30 * 60);
const IDENTIFY_EVERY: Duration = Duration::from_secs(6 * 3600);
const KADEMLIA_EVERY: Duration = Duration::from_secs(6 * 3600);
/// The peers that a Kademlia lookup asks. In a swarm of up to 20, each join makes every node run
/// several lookups, and at libp2p's 20 each of them asks everyone about everyone.
const KADEMLIA_LOOKUP_PEERS: NonZeroUsize = NonZeroUsize::new(4).unwrap();

type Gossip =
    gossipsub::Behaviour<gossipsub::IdentityTransform, gossipsub::WhitelistSubscriptionFilter>;
pub(super) type Exchange = request_response::Behaviour<Codec>;

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    // These three come first so that they refuse a connection before the others prepare for it.
    pub bans: allow_block_list::Behaviour<allow_block_list::BlockedPeers>,
    pub gate: Gate,
    limits: connection_limits::Behaviour,
    identify: identify::Behaviour,
    ping: ping::Behaviour,
    pub kademlia: kad::Behaviour<kad::store::MemoryStore>,
    pub gossip: Gossip,
    hello: Exchange,
    headers: Exchange,
    recovery: Exchange,
    txindex: Exchange,
    slices: Exchange,
    pub probe: Toggle<Probe>,
    relay_client: relay::client::Behaviour,
    pub relay: Toggle<relay::Behaviour>,
    pub hole_punch: Toggle<dcutr::Behaviour>,
}

impl Behaviour {
    pub(super) fn new(
        key: &Keypair,
        config: &Config,
        relay_client: relay::client::Behaviour,
        places: &Places,
    ) -> io::Result<Self> {
        let peer = key.public().to_peer_id();
        let name = |what| {
            StreamProtocol::try_from_owned(protocol_name(config.network, what))
                .map_err(io::Error::other)
        };
        let exchange = |service: Service| -> io::Result<Exchange> {
            let settings = request_response::Config::default()
                .with_request_timeout(limits::REQUEST_TIMEOUT)
                .with_max_concurrent_streams(limits::STREAMS_PER_CONNECTION / 2);
            Ok(Exchange::with_codec(
                Codec::new(service),
                [(name(service.name())?, ProtocolSupport::Full)],
                settings,
            ))
        };

        // Kademlia only finds peers here, so nobody gets to store records in it.
        let mut kademlia = kad::Config::new(name("kad")?);
        kademlia.set_record_filtering(kad::StoreInserts::FilterBoth);
        kademlia.set_kbucket_inserts(kad::BucketInserts::Manual);
        kademlia.set_replication_factor(KADEMLIA_LOOKUP_PEERS);
        kademlia.set_periodic_bootstrap_interval(Some(KADEMLIA_EVERY));

        let identify = identify::Config::new(swarm_name(config.network), key.public())
            .with_agent_version(format!("dsn/{}", env!("CARGO_PKG_VERSION")))
            .with_interval(IDENTIFY_EVERY)
            .with_hide_listen_addrs(true)
            .with_cache_size(0);
        let limits = connection_limits::ConnectionLimits::default()
            .with_max_pending_incoming(Some(limits::HANDSHAKES_IN))
            .with_max_established_incoming(Some(limits::CONNECTIONS_IN))
            .with_max_established_outgoing(Some(limits::CONNECTIONS_OUT))
            .with_max_established_per_peer(Some(limits::CONNECTIONS_PER_PEER));
        let ping =
            ping::Config::new().with_interval(PING_EVERY).with_timeout(limits::ROLL_CALL_TIMEOUT);
        // AutoNAT and hole punching both tell peers of this machine's own addresses.
        let is_direct = config.proxy.is_none();
        let probed = is_direct && Scope::of(config) != Scope::Loopback && !config.listen.is_empty();
        let relay = || {
            let mut relay = relay::Behaviour::new(peer, places.relay_config());
            relay.set_status(Some(relay::Status::Disable));
            relay
        };

        Ok(Self {
            bans: allow_block_list::Behaviour::default(),
            gate: Gate::new(config),
            limits: connection_limits::Behaviour::new(limits),
            identify: identify::Behaviour::new(identify),
            ping: ping::Behaviour::new(ping),
            kademlia: kad::Behaviour::with_config(
                peer,
                kad::store::MemoryStore::new(peer),
                kademlia,
            ),
            gossip: gossip(config)?,
            hello: exchange(Service::Hello)?,
            headers: exchange(Service::Headers)?,
            recovery: exchange(Service::Recovery)?,
            txindex: exchange(Service::TxIndex)?,
            slices: exchange(Service::Slices)?,
            probe: probed.then(|| Probe::new(peer, &config.announce)).into(),
            relay_client,
            relay: config.relays(true).then(relay).into(),
            hole_punch: is_direct.then(|| dcutr::Behaviour::new(peer)).into(),
        })
    }

    pub(super) fn exchange(&mut self, service: Service) -> &mut Exchange {
        match service {
            Service::Hello => &mut self.hello,
            Service::Headers => &mut self.headers,
            Service::Recovery => &mut self.recovery,
            Service::TxIndex => &mut self.txindex,
            Service::Slices => &mut self.slices,
        }
    }
}

fn gossip(config: &Config) -> io::Result<Gossip> {
    let adverts = || Topic::Adverts.hash(config.network);
    // Every message proves itself, by work or by signature, so none names its author.
    let settings = gossipsub::ConfigBuilder::default()
        .protocol_id(protocol_name(config.network, "gossip"), gossipsub::Version::V1_1)
        .validation_mode(gossipsub::ValidationMode::Anonymous)
        .validate_messages()
        .message_id_fn(|message| {
            let digest =
                Sha256::new().chain_update(message.topic.as_str()).chain_update(&message.data);
            digest.finalize()[..20].into()
        })
        .max_transmit_size(limits::GOSSIP_BYTES)
        .connection_handler_queue_len(limits::GOSSIP_QUEUE)
        .max_control_messages_sent(limits::GOSSIP_IDS_SENT)
        .max_control_message_size(limits::GOSSIP_CONTROL_BYTES)
        .flood_publish(true)
        // Each message is offered to 3 peers outside the mesh, twice. The defaults make that a
        // quarter of all peers, three times, which costs more than the message's own copies.
        .gossip_lazy(3)
        .gossip_factor(0.0)
        .history_gossip(2)
        // Adverts are most of the gossip, and are in no hurry.
        .mesh_n_for_topic(4, adverts())
        .mesh_n_low_for_topic(3, adverts())
        .mesh_n_high_for_topic(6, adverts())
        .mesh_outbound_min_for_topic(1, adverts())
        .build()
        .map_err(io::Error::other)?;
    let known = Topic::ALL.iter().map(|topic| topic.hash(config.network)).collect();
    let filter = gossipsub::WhitelistSubscriptionFilter(known);
    Gossip::new_with_subscription_filter(
        gossipsub::MessageAuthenticity::Anonymous,
        settings,
        filter,
    )
    .map_err(io::Error::other)
}
