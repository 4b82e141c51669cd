//! A regtest peer on loopback that does whatever a test tells it to.
//!
//! It shares no networking code with the node, so it also checks the protocol as documented.

mod driver;
mod framing;

use std::{
    collections::HashMap,
    ops::RangeInclusive,
    sync::{
        Arc,
        mpsc::{Receiver, sync_channel},
    },
    thread,
    time::{SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use dsn_chain::{Block, BlockId, Network};
use dsn_policy::SectorSet;
use dsn_recovery::{Kept, Library};
use dsn_wire::{Advert, BlockName, Heights, HelloResponse, SectorHeights, SignedAdvert};
use libp2p::{
    Multiaddr, PeerId, gossipsub::IdentTopic, identity::Keypair, swarm::dial_opts::DialOpts,
};
use prost::Message;
use serde_json::Value;
use tokio::sync::mpsc;

use self::driver::{Driver, Job};
pub(crate) use self::framing::Frame;
use crate::{
    chains::Chain,
    harness::{Node, wait_for},
};

pub(crate) const HELLO: &str = "/dsn/regtest/hello/1";
pub(crate) const RECOVERY: &str = "/dsn/regtest/recovery/1";
pub(crate) const TXINDEX: &str = "/dsn/regtest/txindex/1";
pub(crate) const SLICES: &str = "/dsn/regtest/slices/1";
/// Both a protocol and a topic.
pub(crate) const HEADERS: &str = "/dsn/regtest/headers/1";
pub(crate) const ADVERTS: &str = "/dsn/regtest/adverts/1";
pub(crate) const TRANSACTIONS: &str = "/dsn/regtest/transactions/1";

/// Answers a request on a protocol.
type Answer = Arc<dyn Fn(&str, Bytes) -> Frame + Send + Sync>;

/// Dropping it closes its port and its connections.
pub(crate) struct Impostor {
    pub key: Keypair,
    jobs: mpsc::Sender<Job>,
}

impl Impostor {
    /// A peer with no advert, which answers nothing but hello.
    pub(crate) fn new() -> Self {
        Self::with_key(Keypair::generate_ed25519())
    }

    pub(crate) fn with_key(key: Keypair) -> Self {
        Self::start(key, true)
    }

    /// Like [`Self::new`], but it joins no gossip mesh, so lists of message ids go both ways.
    pub(crate) fn outside_the_mesh() -> Self {
        Self::start(Keypair::generate_ed25519(), false)
    }

    fn start(key: Keypair, meshes: bool) -> Self {
        let ((jobs, queue), own) = (mpsc::channel(16), key.clone());
        thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.unwrap().block_on(Driver::run(own, meshes, queue));
        });
        Self { key, jobs }
    }

    fn with<T: Send + 'static>(&self, job: impl FnOnce(&mut Driver) -> T + Send + 'static) -> T {
        let (result, done) = sync_channel(1);
        let sent = self.jobs.blocking_send(Box::new(move |it| drop(result.send(job(it)))));
        assert!(sent.is_ok(), "the impostor has stopped");
        done.recv().unwrap()
    }

    pub(crate) fn id(&self) -> PeerId {
        self.key.public().to_peer_id()
    }

    pub(crate) fn address(&self) -> Multiaddr {
        self.with(|it| it.address.clone())
    }

    /// Adds its address to `advert`, and hands that out in every hello from now on.
    pub(crate) fn advertising(self, mut advert: Advert) -> Self {
        advert.addresses = vec![self.address().to_vec().into()];
        let signed = sign(&self.key, &advert.encode_to_vec(), ADVERTS);
        self.with(|it| it.advert = Some(signed));
        self
    }

    /// From now on each hello has what `next` makes of the advert in the one before.
    pub(crate) fn vary_hellos(&self, next: fn(&mut Advert) -> Option<&Advert>) {
        let key = self.key.clone();
        self.with(move |it| {
            let mut advert = Advert::decode(it.advert.clone().unwrap().advert).unwrap();
            let signed = move || Some(sign(&key, &next(&mut advert)?.encode_to_vec(), ADVERTS));
            it.next_advert = Some(Box::new(signed));
        });
    }

    /// Each hello has the fields of `hello`, but for the advert.
    pub(crate) fn greeting_with(self, hello: HelloResponse) -> Self {
        self.with(|it| it.hello = hello);
        self
    }

    pub(crate) fn answering(
        self,
        answer: impl Fn(&str, Bytes) -> Frame + Send + Sync + 'static,
    ) -> Self {
        self.with(|it| it.answer = Arc::new(answer));
        self
    }

    /// Dials without waiting for what comes of it.
    pub(crate) fn dial(&self, node: &Node) {
        let address: Multiaddr = node.address().parse().unwrap();
        let dial = DialOpts::unknown_peer_id().address(address).allocate_new_port().build();
        self.with(|it| it.swarm.dial(dial).unwrap());
    }

    /// Connects, and waits until the node has its advert and can gossip with it.
    pub(crate) fn joining(self, node: &Node) -> Self {
        self.dial(node);
        let (peer, advertises) = (peer_id(node), self.with(|it| it.advert.is_some()));
        wait_for(|| {
            let meshed = self.with(move |it| {
                let gossip = &it.swarm.behaviour().gossip;
                let subscribed = gossip.all_peers().any(|(id, its)| *id == peer && its.len() == 3);
                subscribed && it.greeted.contains(&peer)
            });
            let seen = self.as_seen_by(node);
            (meshed && (!advertises || seen["live"] == true)).then_some(()).ok_or(seen.to_string())
        });
        self
    }

    /// Whether the node has accepted a connection with it, and that is still open.
    pub(crate) fn is_greeted_by(&self, peer: PeerId) -> bool {
        self.with(move |it| it.greeted.contains(&peer))
    }

    /// Its entry in the node's list of peers, or null.
    pub(crate) fn as_seen_by(&self, node: &Node) -> Value {
        let id = self.id().to_string();
        peers(node).into_iter().find(|peer| peer["peer_id"] == id).unwrap_or_default()
    }

    /// Waits until the node has banned it, and returns the reason.
    #[track_caller]
    pub(crate) fn wait_banned(&self, node: &Node) -> String {
        wait_for(|| {
            let seen = self.as_seen_by(node);
            seen["ban_reason"].as_str().map(str::to_owned).ok_or(format!("not banned: {seen}"))
        })
    }

    /// Sends a request. The channel gets the response, or `None` if the stream fails.
    pub(crate) fn send(
        &self,
        peer: PeerId,
        protocol: &'static str,
        request: Frame,
    ) -> Receiver<Option<Bytes>> {
        let (reply, response) = sync_channel(1);
        self.with(move |it| {
            let id = it.exchange(protocol).send_request(&peer, request);
            it.waiting.insert((protocol, id), reply);
        });
        response
    }

    pub(crate) fn ask(
        &self,
        peer: PeerId,
        protocol: &'static str,
        request: &[u8],
    ) -> Option<Bytes> {
        self.send(peer, protocol, Frame::Whole(Bytes::copy_from_slice(request))).recv().unwrap()
    }

    /// Returns false if the message could not be queued.
    pub(crate) fn publish(&self, topic: &'static str, data: Vec<u8>) -> bool {
        self.with(move |it| {
            it.swarm.behaviour_mut().gossip.publish(IdentTopic::new(topic), data).is_ok()
        })
    }

    /// How many requests it has had on `protocol`.
    pub(crate) fn asked(&self, protocol: &'static str) -> usize {
        self.with(move |it| it.asked.get(protocol).copied().unwrap_or(0))
    }

    pub(crate) fn asked_for_peers(&self) -> usize {
        self.with(|it| it.asked_for_peers)
    }

    /// Takes the gossip that has arrived on `topic`.
    pub(crate) fn take_heard(&self, topic: &'static str) -> Vec<Vec<u8>> {
        self.with(move |it| {
            it.heard.extract_if(.., |(its, _)| its == topic).map(|(_, data)| data).collect()
        })
    }
}

pub(crate) fn peer_id(node: &Node) -> PeerId {
    node.status()["peer_id"].as_str().unwrap().parse().unwrap()
}

pub(crate) fn peers(node: &Node) -> Vec<Value> {
    serde_json::from_str(&node.get("/api/v1/peers").unwrap()).unwrap()
}

/// The ids of the peers that the node has banned.
pub(crate) fn banned(node: &Node) -> Vec<PeerId> {
    let banned = peers(node).into_iter().filter(|peer| peer["ban_reason"].is_string());
    banned.map(|peer| peer["peer_id"].as_str().unwrap().parse().unwrap()).collect()
}

pub(crate) fn sign(key: &Keypair, advert: &[u8], topic: &str) -> SignedAdvert {
    SignedAdvert {
        advert: Bytes::copy_from_slice(advert),
        public_key: key.public().encode_protobuf().into(),
        signature: key.sign(&[topic.as_bytes(), advert].concat()).unwrap().into(),
    }
}

/// A current advert that claims nothing.
pub(crate) fn advert(tip: BlockId) -> Advert {
    let name = |id: BlockId| BlockName { height: id.height, hash: id.hash[..].to_vec().into() };
    Advert {
        sequence: SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_millis() as u64,
        base: Some(name(Network::Regtest.genesis())),
        tip: Some(name(tip)),
        ..Advert::default()
    }
}

/// A current advert that claims `sectors` of every block up to `tip`.
pub(crate) fn advert_of(sectors: RangeInclusive<u16>, tip: BlockId) -> Advert {
    let sectors = sectors.collect::<SectorSet>().to_bytes().into();
    let heights = Some(Heights { first: 0, last: tip.height });
    Advert { sectors: vec![SectorHeights { sectors, heights }], ..advert(tip) }
}

/// Every block of a chain, to serve from or to compare with.
#[derive(Clone)]
pub(crate) struct Blocks {
    /// By height, genesis included.
    pub ids: Arc<[BlockId]>,
    by_id: Arc<HashMap<BlockId, Block>>,
}

impl Blocks {
    pub(crate) fn of(chain: &Chain) -> Self {
        Self::after_genesis(&chain.blocks)
    }

    pub(crate) fn after_genesis(blocks: &[Vec<u8>]) -> Self {
        let later = blocks.iter().map(|raw| Bytes::copy_from_slice(raw));
        let raw = [Network::Regtest.genesis_block()].into_iter().chain(later);
        let check = |(raw, height)| Block::check(raw, height, Network::Regtest).unwrap();
        let blocks: Vec<_> = raw.zip(0..).map(check).collect();
        Self {
            ids: blocks.iter().map(Block::id).collect(),
            by_id: Arc::new(blocks.into_iter().map(|block| (block.id(), block)).collect()),
        }
    }

    pub(crate) fn at(&self, height: u32) -> &Block {
        &self.by_id[&self.ids[height as usize]]
    }

    pub(crate) fn tip(&self) -> BlockId {
        *self.ids.last().unwrap()
    }
}

impl Library for Blocks {
    fn get(&self, id: BlockId) -> Option<Kept> {
        self.by_id.get(&id).cloned().map(Kept::Block)
    }
}
