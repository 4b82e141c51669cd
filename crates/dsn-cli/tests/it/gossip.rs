//! What a node passes on, and what it does to the sender of what it does not.

use std::{
    thread,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use bitcoin::{BlockHash, block::Header, consensus::serialize, hashes::Hash};
use dsn_chain::Network;
use dsn_codec::compression::{Effort, compress};
use dsn_wire::{Advert, HeaderAnnouncement, HeadersResponse, HelloResponse, SignedAdvert};
use libp2p::identity::{Keypair, PublicKey};
use prost::Message;

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, assert_recovers, wait_for},
    impostor::{
        ADVERTS, Blocks, Frame, HEADERS, HELLO, Impostor, advert, advert_of, banned, peer_id, sign,
    },
};

/// A node, and a peer behind it that can hear of things only from it.
struct Relay {
    node: Node,
    listener: Impostor,
    topic: &'static str,
}

impl Relay {
    fn new(topic: &'static str) -> Self {
        let node = Node::start(&format!("{REGTEST} --archive --no-discovery"));
        Self { listener: Impostor::new().joining(&node), node, topic }
    }

    /// Has a new peer send `bad`, and checks that it goes no further. The node judges messages in
    /// order, so it is done with that once `good`, sent afterwards, has come through.
    #[track_caller]
    fn assert_stops(&self, bad: Vec<u8>, good: Vec<u8>, ban: Option<&str>) {
        let peer = || Impostor::new().advertising(empty_advert()).joining(&self.node);
        let mut sender = peer();
        assert!(sender.publish(self.topic, bad.clone()));
        if let Some(expected) = ban {
            let reason = sender.wait_banned(&self.node);
            assert!(reason.contains(expected), "{reason}");
            sender = peer();
        }
        assert!(sender.publish(self.topic, good.clone()));
        wait_for(|| {
            let heard = self.listener.take_heard(self.topic);
            assert!(!heard.contains(&bad), "it was forwarded");
            heard.contains(&good).then_some(()).ok_or("nothing was forwarded".into())
        });
        assert!(!banned(&self.node).contains(&sender.id()), "{}", self.node.log());
    }
}

fn empty_advert() -> Advert {
    advert(Network::Regtest.genesis())
}

/// Field 15, which no message has. Padding makes the same content a new message to gossipsub.
fn padded(mut message: Vec<u8>) -> Vec<u8> {
    prost::encoding::bytes::encode(15, &vec![0; 400_000], &mut message);
    message
}

fn announce(header: Header) -> Vec<u8> {
    HeaderAnnouncement { header: serialize(&header).into() }.encode_to_vec()
}

fn mined(mut header: Header, valid: bool) -> Header {
    while header.validate_pow(header.target()).is_ok() != valid {
        header.nonce += 1;
    }
    header
}

#[test]
fn a_bad_header_is_not_forwarded() {
    let relay = Relay::new(HEADERS);
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs() as u32;
    let mut generator = dsn_testchain::Generator::new(61);
    let mut tip = bitcoin::constants::genesis_block(bitcoin::Network::Regtest).header;
    let mut check = |bad: &dyn Fn(Header, Header) -> Vec<u8>, ban| {
        let next = generator.mine(0).header;
        relay.assert_stops(bad(tip, next), announce(next), ban);
        tip = next;
    };
    check(&|_, next| announce(mined(next, false)), Some("proof of work"));
    check(&|_, next| announce(mined(Header { time: 1, ..next }, true)), Some("time"));
    check(&|_, next| announce(next)[..50].to_vec(), Some("malformed"));
    // These may come from an honest peer: one that is ahead, has a wrong clock, or is newer.
    let prev_blockhash = BlockHash::hash(b"unknown");
    check(&|_, next| announce(mined(Header { prev_blockhash, ..next }, true)), None);
    check(&|_, next| announce(mined(Header { time: now + 86_400, ..next }, true)), None);
    check(&|tip, _| padded(announce(tip)), None);
    assert_eq!(relay.node.status()["tip"]["hash"], tip.block_hash().to_string());

    // Proof of work is the same for everyone, so it needs no advert to tell where a peer started.
    let client = Impostor::new().joining(&relay.node);
    assert!(client.publish(HEADERS, announce(mined(tip, false))));
    client.wait_banned(&relay.node);
}

#[test]
fn a_bad_advert_is_not_forwarded() {
    let relay = Relay::new(ADVERTS);
    let signed = |body: &[u8], topic| sign(&Keypair::generate_ed25519(), body, topic);
    let good = || signed(&empty_advert().encode_to_vec(), ADVERTS);
    let check = |bad: Vec<u8>, ban| relay.assert_stops(bad, good().encode_to_vec(), ban);

    let stolen = SignedAdvert { public_key: good().public_key, ..good() };
    check(stolen.encode_to_vec(), Some("signature"));
    let foreign = signed(&empty_advert().encode_to_vec(), "/dsn/mainnet/adverts/1");
    check(foreign.encode_to_vec(), Some("signature"));
    check(vec![0xff; 40], Some("malformed"));
    let baseless = Advert { base: None, ..empty_advert() };
    check(signed(&baseless.encode_to_vec(), ADVERTS).encode_to_vec(), Some("malformed"));
    check(signed(&padded(empty_advert().encode_to_vec()), ADVERTS).encode_to_vec(), Some("over"));

    let replayed = Advert { sequence: 1, ..empty_advert() };
    check(signed(&replayed.encode_to_vec(), ADVERTS).encode_to_vec(), None);
    check(padded(good().encode_to_vec()), None);
}

/// Gossipsub offers a burst as one list of ids, and a reader that finds the list too long stops
/// reading that peer for good.
#[test]
fn a_burst_ends_gossip_in_neither_direction() {
    let node = Node::start(&format!("{REGTEST} --archive --no-discovery"));
    let [sender, listener] = [(); 2].map(|()| Impostor::outside_the_mesh().joining(&node));
    let body = empty_advert().encode_to_vec();
    let new_advert = |_| sign(&Keypair::generate_ed25519(), &body, ADVERTS).encode_to_vec();
    let burst: Vec<_> = (0..1000).map(new_advert).collect();
    let mut generator = dsn_testchain::Generator::new(62);
    let mut next_header = || announce(generator.mine(0).header);
    // The node's heartbeat has begun once it has offered something.
    wait_for(|| {
        sender.publish(HEADERS, next_header());
        (!listener.take_heard(HEADERS).is_empty()).then_some(()).ok_or("no offer".into())
    });

    burst.into_iter().for_each(|advert| _ = sender.publish(ADVERTS, advert));
    wait_for(|| {
        let heard = listener.take_heard(ADVERTS).len();
        (heard > 10).then_some(()).ok_or("the burst was not offered".into())
    });
    // The second follows a whole heartbeat of the sender's.
    for _ in 0..2 {
        let header = next_header();
        assert!(sender.publish(HEADERS, header.clone()));
        let heard = || listener.take_heard(HEADERS).contains(&header);
        wait_for(|| heard().then_some(()).ok_or("gossip has ended".into()));
    }
}

/// An archive that has all of the chain but its last block.
fn one_block_behind(seed: u64) -> (Node, Chain) {
    let mut chain = Chain::new(seed, 0, 0);
    let file = chain.file();
    let node = Node::start(&format!("{REGTEST} --archive --import {}", file.path().display()));
    node.wait_synced(chain.tip());
    chain.mine(1, 5);
    (node, chain)
}

#[test]
fn a_new_block_arrives_from_a_peer_that_gossips_nothing() {
    let (node, chain) = one_block_behind(63);
    let (blocks, old_tip) = (Blocks::of(&chain), chain.tip() - 1);

    let (library, header) = (blocks.clone(), blocks.at(chain.tip()).header());
    let peer = Impostor::new().advertising(advert(blocks.ids[old_tip as usize]));
    let peer = peer.joining(&node).answering(move |protocol, request| {
        let headers = HeadersResponse { headers: serialize(&header).into(), ..Default::default() };
        Frame::Whole(match protocol {
            HEADERS => headers.encode_to_vec().into(),
            _ => dsn_recovery::serve(request, &library).unwrap(),
        })
    });
    wait_for(|| (peer.asked(HELLO) >= 2).then_some(()).ok_or("it is still joining".into()));
    let whole = vec![dsn_wire::Heights { first: 0, last: chain.tip() }];
    let _peer = peer.advertising(Advert { whole, ..advert_of(0..=1023, blocks.tip()) });
    node.wait_synced(chain.tip());
}

/// A wallet asks for the tip as soon as it sees the header.
#[test]
fn a_block_that_is_asked_for_ahead_of_its_first_advert_is_waited_for() {
    let (node, chain) = one_block_behind(65);
    let (blocks, old_tip) = (Blocks::of(&chain), chain.tip() - 1);
    let library = blocks.clone();
    let peer = Impostor::new().advertising(advert(blocks.ids[old_tip as usize])).joining(&node);
    let peer =
        peer.answering(move |_, it| Frame::Whole(dsn_recovery::serve(it, &library).unwrap()));
    assert!(peer.publish(HEADERS, announce(blocks.at(chain.tip()).header())));
    node.wait(|status| status["tip"]["height"] == chain.tip());

    let recover = node.command(&format!("recover {0}..{0}", chain.tip()));
    thread::scope(|scope| {
        scope.spawn(|| assert_recovers(recover, chain.tip(), &chain.blocks[old_tip as usize..]));
        // The advert has to come second. If the command is slower than this, the test shows less.
        thread::sleep(Duration::from_millis(500));
        let held = advert_of(0..=1023, blocks.tip()).encode_to_vec();
        assert!(peer.publish(ADVERTS, sign(&peer.key, &held, ADVERTS).encode_to_vec()));
    });
}

/// Each node is connected to the next only, and the peer's adverts are not for gossip.
#[test]
fn the_roll_call_brings_unknown_peers_and_renewals_from_afar() {
    let near = Node::start(&format!("{REGTEST} --archive --no-discovery"));
    let far =
        Node::start(&format!("{REGTEST} --archive --no-discovery --bootstrap {}", near.address()));
    let peer = Impostor::new();
    let named = |name: &'static str, age_millis: u64| {
        let now = Advert { refreshes: true, local: true, renewal_seconds: 1800, ..empty_advert() };
        Advert { sequence: now.sequence - age_millis, name: name.into(), ..now }
    };
    let wait_known_as = |peer: &Impostor, name: &str| {
        wait_for(|| {
            let seen = peer.as_seen_by(&far);
            (seen["name"] == name).then_some(()).ok_or(seen.to_string())
        });
    };
    let peer = peer.advertising(named("due", 1_800_000)).joining(&near);
    wait_known_as(&peer, "due");
    let peer = peer.advertising(named("renewed", 0));
    wait_known_as(&peer, "renewed");
}

#[test]
fn a_hello_that_expands_past_its_stated_size_gets_its_sender_banned() {
    let node = Node::start(&format!("{REGTEST} --archive"));
    let refreshed = compress(&vec![0; 8 << 20], Effort::Sending).unwrap().frame;
    let hello = HelloResponse { refreshed, expanded_length: 100, ..HelloResponse::default() };
    let peer = Impostor::new().advertising(empty_advert()).greeting_with(hello);
    peer.dial(&node);
    assert!(peer.wait_banned(&node).contains("expand"));
}

#[test]
fn only_neighbours_hear_of_each_block_unless_an_old_peer_is_in_the_swarm() {
    let relay = Relay::new(ADVERTS);
    let mut chain = Chain::new(64, 0, 0);
    let bootstrap = relay.node.address();
    let far = Node::start(&format!("{REGTEST} --archive --no-discovery --bootstrap {bootstrap}"));
    let key = peer_id(&far);
    let mut heard = Vec::new();
    let mut wait_heard = |height: u32| {
        wait_for(|| {
            let signed = relay.listener.take_heard(ADVERTS).into_iter();
            let signed = signed.map(|it| SignedAdvert::decode(&*it).unwrap());
            let author =
                |it: &SignedAdvert| PublicKey::try_decode_protobuf(&it.public_key).unwrap();
            let own = signed.filter(|it| author(it).to_peer_id() == key);
            heard.extend(own.filter_map(|it| Some(Advert::decode(it.advert).ok()?.tip?.height)));
            let state = format!("heard of {heard:?}");
            heard.contains(&height).then(|| std::mem::take(&mut heard)).ok_or(state)
        })
    };
    let mut add = |blocks| {
        chain.mine(blocks, 0);
        far.import(chain.file().path());
        relay.node.wait_synced(chain.tip());
        chain.tip()
    };
    far.wait(|status| status["peers"] == 1);
    let first = add(0);
    wait_heard(first);

    // None of these is gossiped until a peer comes that needs every sixth.
    (0..7).for_each(|_| _ = add(1));
    let eighth = add(1);
    let renewing = Advert { renewal_seconds: 1800, ..empty_advert() };
    let _older = Impostor::new().advertising(renewing).joining(&far);
    assert!(wait_heard(eighth).iter().all(|height| [first, eighth].contains(height)));

    (0..5).for_each(|_| _ = add(1));
    let sixth = add(1);
    assert!(wait_heard(sixth).iter().all(|height| [eighth, sixth].contains(height)));

    let _oldest = Impostor::new().advertising(empty_advert()).joining(&far);
    wait_heard(add(1));
}
