//! What each format wrote to disk and to the wire, which every later release must still read.

use std::{
    fs,
    path::{Path, PathBuf},
};

use bytes::Bytes;
use dsn_chain::{BlockId, Network};
use dsn_policy::SectorSet;
use dsn_wire::{
    Advert, BlockName, HeaderAnnouncement, HeadersRequest, HeadersResponse, Heights, HelloRequest,
    HelloResponse, LocateRequest, LocateResponse, RecoveryAnswer, RecoveryQuery, RecoveryRequest,
    RecoveryResponse, SignedAdvert, TransactionAnnouncement, recovery_query::Want,
};
use libp2p::identity::PublicKey;
use prost::{Message, encoding::decode_varint};
use serde_json::{Value, json};

use crate::{
    chains::read_records,
    contents::{Contents, copy_tree, upper_half},
    harness::{Node, assert_recovers, fixture, succeed, wait_for},
    impostor::{ADVERTS, Blocks, HEADERS, Impostor, RECOVERY, TRANSACTIONS, TXINDEX, peer_id},
};

const NODE: &str = "12D3KooWNHbRo9SVvvuXeF3xEozjoCj4L42qPFKuyFwdu17MDg9r";
const PEER: &str = "12D3KooWJWoaqZhDaoEFshF7Rh1bpY9ohihFhzcW6d69Lr2NASuq";
const LIAR: &str = "12D3KooWK99VoVxNE7XzyBwXEzW7xhK7Gpv85r9F3V3fyKSUKPH5";
const TIP: &str = "092370e310460df6f12c4af8ff3bbfb61fb672c9dfd31e16d75c3cc886400ca1";
const PAYMENT: &str = "ad7adab670d99dd05c3173966c88caeec1ba4e984fb0607245e0cd4667fa793a";
/// The node's share of this block happens to be all of it.
const SHARED: u32 = 103;

fn path(name: &str) -> PathBuf {
    fixture("v1").join(name)
}

fn blocks() -> Blocks {
    Blocks::after_genesis(&read_records(&path("chain.dat")))
}

fn raw(name: &str) -> Vec<u8> {
    fs::read(path(&format!("wire/{name}.bin"))).unwrap()
}

/// Decodes a message, of which no field may have become unknown.
#[track_caller]
fn message<M: Message + Default>(bytes: &[u8]) -> M {
    let message = M::decode(bytes).unwrap();
    assert!(message.encode_to_vec() == bytes, "it does not encode as it did");
    message
}

fn name(id: BlockId) -> Option<BlockName> {
    Some(BlockName { height: id.height, hash: id.hash[..].to_vec().into() })
}

fn heights(first: u32, last: u32) -> Heights {
    Heights { first, last }
}

/// A node with no storage flags on a copy of the directory.
fn start() -> Node {
    let mut node = Node::new();
    copy_tree(&path("data"), &node.dir());
    node.restart("--no-discovery --txindex");
    node
}

#[test]
fn a_directory_of_version_1_opens() {
    let blocks = blocks();
    Contents::of(&path("data"), &[&blocks]).assert_complete(&blocks, upper_half(), 102);
    let copy = Node::new();
    copy_tree(&path("data"), &copy.dir());
    let store = dsn_store::Store::open(&copy.dir(), Network::Regtest, None).unwrap();
    // The index was in sled. It goes, and the node builds it again.
    assert!(store.scan(dsn_store::Table::TxIndex, &[]).unwrap().is_empty());

    let node = start();
    let status = node.wait(|it| it["synced"] == true && it["ledger"]["ready"] == true);
    let expected = json!({
        "peer_id": NODE, "network": "regtest", "role": "dsn", "factor": 2, "placement": "sectors",
        "sectors": [[512, 1023]], "window": {"first": 106, "last": 207},
        "tip": {"height": 207, "hash": TIP}, "downloaded_bytes": 0,
    });
    expected
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(key, it)| assert_eq!(&status[key], it, "{key}"));
    assert_eq!(status["ledger"]["outputs"], 106);
    assert!(node.log().contains("loaded the UTXO pool from its snapshot"), "{}", node.log());
    assert!(succeed(node.command("verify")).contains(" 0 damaged"));

    let peers: Vec<Value> = serde_json::from_str(&node.get("/api/v1/peers").unwrap()).unwrap();
    let peer = |id| peers.iter().find(|it| it["peer_id"] == id).unwrap();
    assert_eq!((&peer(PEER)["role"], &peer(PEER)["height"]), (&json!("archive"), &json!(100)));
    assert_eq!(peer(LIAR)["ban_reason"], "sent a malformed advert");
    assert_eq!(peer(LIAR)["banned_until"], 5_797_837_155_u64);
}

#[test]
fn directories_of_version_2_open() {
    let (blocks, raw) = (blocks(), read_records(&path("chain.dat")));
    Contents::of(&fixture("v2/repairer"), &[&blocks]).assert_complete(&blocks, SectorSet::ALL, 1);
    let start = |name: &str, flags: &str| {
        let mut node = Node::new();
        copy_tree(&fixture("v2").join(name), &node.dir());
        node.restart(&format!("--no-discovery {flags}"));
        let status = node.wait_synced(207);
        assert_eq!(status["downloaded_bytes"], 0);
        assert!(succeed(node.command("verify")).contains(" 0 damaged"));
        (node, status)
    };
    let (repairer, status) = start("repairer", "--txindex");
    assert_eq!(
        (&status["sectors"], &status["repair_sectors"]),
        (&json!([[512, 1023]]), &json!([[0, 511]]))
    );
    assert_eq!(status["disk_budget_bytes"], 1_000_000_000);
    repairer.wait(|it| it["txindex"]["ready"] == true);
    succeed(repairer.command(&format!("tx {}", blocks.at(SHARED).txid(5).unwrap())));

    // Its pieces must still fit together with those that are made today.
    let (parity, status) = start("parity", &format!("--bootstrap {}", repairer.address()));
    assert_eq!((&status["pieces"], &status["factor"]), (&json!([[640, 767]]), &json!(2)));
    let flags = "--network regtest --placement parity --factor 2 --seat 0 --window 1";
    let other = Node::start(&format!("{flags} --bootstrap {}", parity.address()));
    other.wait(|it| it["synced"] == true && it["coverage"]["distinct_pieces"] == 256);
    assert_recovers(other.command("recover 1..207 --strategy parity"), 1, &raw);
}

/// Runs a node on a copy of a directory until it has nothing left to give up, and stops it.
fn settled(name: &str, flags: &str) -> Node {
    let mut node = Node::new();
    copy_tree(&fixture(name), &node.dir());
    node.restart(&format!("--no-discovery {flags}"));
    assert_eq!(node.wait_synced(207)["downloaded_bytes"], 0);
    node.wait(|it| it["leaving_sectors"] == json!([]));
    assert!(succeed(node.command("verify")).contains(" 0 damaged"));
    node.stop();
    node
}

#[test]
fn whole_histories_of_version_2_open_and_can_be_narrowed() {
    let blocks = blocks();
    let assert_has = |dir: &Path, sectors| {
        let contents = Contents::of(dir, &[&blocks]);
        assert!(blocks.ids[1..].iter().all(|id| contents.has(*id, sectors)), "{dir:?}");
    };
    for name in ["v2/one-file", "v2/archive"] {
        assert_has(&fixture(name), SectorSet::ALL);
        let node = settled(name, "--factor 2 --seat 1 --window 1 --placement sectors --force");
        assert_has(&node.dir(), upper_half());
    }
}

#[test]
fn a_directory_of_version_3_opens() {
    let blocks = blocks();
    assert!(fixture("v3/narrowed/shares/00000-1.dat").exists());
    for dir in [&fixture("v3/narrowed"), &settled("v3/narrowed", "").dir()] {
        Contents::of(dir, &[&blocks]).assert_complete(&blocks, (0..512).collect(), 1);
    }
}

#[test]
fn compressed_records_of_version_3_open() {
    let blocks = blocks();
    for dir in [&fixture("v3/compressed"), &settled("v3/compressed", "").dir()] {
        let contents = Contents::of(dir, &[&blocks]);
        assert!(blocks.ids[1..].iter().all(|id| contents.has(*id, SectorSet::ALL)), "{dir:?}");
    }
}

/// Block 206 is mostly zeros, so its record shrinks to almost nothing.
#[test]
fn records_of_version_2_are_compressed_in_the_background() {
    let raw = read_records(&path("chain.dat"));
    for name in ["v2/one-file", "v2/archive"] {
        let mut node = Node::new();
        copy_tree(&fixture(name), &node.dir());
        node.restart("--no-discovery --repair-delay 1");
        node.wait(|it| {
            it["scrub"]["last_pass"]["damaged"] == 0 && it["disk_bytes"].as_u64() < Some(200_000)
        });
        node.restart("--no-discovery");
        assert_eq!(node.wait_synced(207)["downloaded_bytes"], 0);
        assert_recovers(node.command("recover 1..207"), 1, &raw);
    }
}

#[track_caller]
fn advert_by(author: &str, signed: &SignedAdvert) -> Advert {
    let key = PublicKey::try_decode_protobuf(&signed.public_key).unwrap();
    assert_eq!(key.to_peer_id().to_string(), author);
    assert!(key.verify(&[ADVERTS.as_bytes(), &signed.advert].concat(), &signed.signature));
    message(&signed.advert)
}

#[test]
fn swarm_messages_of_version_1_mean_the_same() {
    let blocks = blocks();
    assert!(message::<HelloRequest>(&raw("hello-request")).with_peers);
    let hello: HelloResponse = message(&raw("hello-response"));
    let set = |bytes: &Bytes| SectorSet::from_bytes(bytes).unwrap();
    for signed in [hello.advert.unwrap(), message(&raw("advert"))] {
        let advert = advert_by(NODE, &signed);
        let address = libp2p::Multiaddr::try_from(advert.addresses[0].to_vec()).unwrap();
        assert_eq!(address.to_string(), "/ip4/127.0.0.1/tcp/43035");
        assert_eq!((advert.base, advert.tip), (name(blocks.ids[0]), name(blocks.tip())));
        let (shares, claim) = (&advert.sectors[0], advert.claim.unwrap());
        assert_eq!((set(&shares.sectors), shares.heights), (upper_half(), Some(heights(0, 207))));
        assert_eq!(advert.whole, [heights(106, 207)]);
        assert_eq!((set(&claim.own), set(&claim.claimed)), (upper_half(), upper_half()));
        assert_eq!((claim.max_sectors, advert.txindex, advert.archive), (1024, true, false));
    }
    let other = advert_by(PEER, &hello.peers[0]);
    assert_eq!((other.sequence, other.archive), (4_000_000_000_000, true));
    assert_eq!((other.whole, other.drawn), (vec![heights(0, 50)], Some(heights(51, 100))));

    let request: HeadersRequest = message(&raw("headers-request"));
    assert!(request.inclusive && request.locator[32..] == blocks.ids[205].hash[..]);
    let headers = [205, 206, 207].map(|height| &blocks.at(height).bytes()[..80]).concat().into();
    let expected = HeadersResponse { headers, more: false, busy: false };
    assert_eq!(message::<HeadersResponse>(&raw("headers-response")), expected);
    assert!(message::<HeadersResponse>(&raw("headers-busy")).busy);

    let announced: HeaderAnnouncement = message(&raw("header"));
    assert_eq!(announced.header[4..36], blocks.tip().hash[..]);
    let announced: TransactionAnnouncement = message(&raw("transaction"));
    assert_eq!(dsn_chain::txid(&announced.transaction).unwrap().to_string(), PAYMENT);
    let request: LocateRequest = message(&raw("locate-request"));
    assert_eq!(request.txid, blocks.at(SHARED).txid(5).unwrap()[..]);
    let response: LocateResponse = message(&raw("locate-response"));
    assert_eq!(response.block, name(blocks.ids[SHARED as usize]));
}

/// Checks that each codeword is the XOR of its members, and returns those.
fn members(answer: &RecoveryAnswer, block: &dsn_chain::Block) -> Vec<Vec<u32>> {
    let (mut tags, mut payloads, mut all) = (answer.tags.clone(), answer.payloads.clone(), vec![]);
    while !tags.is_empty() {
        let mut next = || decode_varint(&mut tags).unwrap() as u32;
        let (degree, mut sum) = (next(), vec![0; next() as usize]);
        let members: Vec<_> = (0..degree)
            .scan(0, |last, _| {
                *last += next();
                Some(*last)
            })
            .collect();
        for member in &members {
            sum.iter_mut().zip(block.transaction(*member).unwrap()).for_each(|(a, b)| *a ^= b);
        }
        assert!(payloads.split_to(sum.len()) == sum, "{members:?}");
        all.push(members);
    }
    assert!(payloads.is_empty());
    all
}

fn assert_answers(response: &[u8], blocks: &Blocks) {
    let answers = message::<RecoveryResponse>(response).answers;
    let [manifest, whole, cut_down, inventory, plain, wave, spray, sum, lookup] = &answers[..]
    else {
        panic!("{} answers", answers.len());
    };
    let (block, asked): (_, Vec<u32>) = (blocks.at(SHARED), [1].into_iter().chain(4..25).collect());
    assert_eq!(&manifest.data, block.manifest().bytes());
    assert_eq!(&whole.data, blocks.at(207).bytes());
    assert!(cut_down.absent);
    assert_eq!(inventory.data, [2, 5, 19][..]);
    assert_eq!(members(plain, block), [[1], [4], [5], [6]]);
    for drawn in [members(wave, block), members(spray, block)] {
        assert!(drawn.len() <= 4 && drawn.iter().flatten().all(|it| asked.contains(it)));
    }
    assert!(!spray.tags.is_empty());
    assert_eq!(members(sum, block), [asked]);
    assert_eq!(members(lookup, block), [[5]]);
}

#[test]
fn recovery_messages_of_version_1_mean_the_same() {
    use Want::*;

    let blocks = blocks();
    let queries = message::<RecoveryRequest>(&raw("recovery-request")).queries;
    let wants: Vec<_> = queries.iter().map(RecoveryQuery::want).collect();
    assert_eq!(wants, [Manifest, Block, Block, Inventory, Plain, Wave, Spray, Sum, Lookup]);
    let expected = RecoveryQuery {
        height: SHARED,
        hash: blocks.ids[SHARED as usize].hash[..].to_vec().into(),
        want: Lookup.into(),
        // 1, and then 4 to 24.
        indices: vec![2, 5, 19].into(),
        max_codewords: 4,
        max_bytes: 100_000,
        seed: 7,
        txid: blocks.at(SHARED).txid(5).unwrap()[..].to_vec().into(),
        ..RecoveryQuery::default()
    };
    assert_eq!(queries[8], expected);
    assert_answers(&raw("recovery-response"), &blocks);
    assert!(message::<RecoveryResponse>(&raw("recovery-busy")).busy);
}

#[test]
fn a_node_answers_and_obeys_the_messages_of_version_1() {
    let (node, blocks) = (start(), blocks());
    node.wait(|it| it["ledger"]["ready"] == true && it["txindex"]["ready"] == true);
    let (peer, id) = (Impostor::new().joining(&node), peer_id(&node));
    for (protocol, name) in [(HEADERS, "headers"), (TXINDEX, "locate")] {
        let response = peer.ask(id, protocol, &raw(&format!("{name}-request"))).unwrap();
        assert!(response == raw(&format!("{name}-response")), "{name}");
    }
    assert_answers(&peer.ask(id, RECOVERY, &raw("recovery-request")).unwrap(), &blocks);

    wait_for(|| {
        peer.publish(TRANSACTIONS, raw("transaction")).then_some(()).ok_or("unsent".into())
    });
    node.wait(|it| it["ledger"]["mempool_transactions"] == 1);
    assert!(peer.publish(HEADERS, raw("header")));
    node.wait(|it| it["tip"]["height"] == 208);
}
