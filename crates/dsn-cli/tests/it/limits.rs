//! Peers that ask for too much. `benches/limits.rs` has the times, rates and memory.

use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_wire::{
    HeadersRequest, HeadersResponse, HelloRequest, HelloResponse, RecoveryQuery, RecoveryRequest,
    RecoveryResponse, recovery_query::Want,
};
use libp2p::PeerId;
use prost::Message;

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, Swarm, assert_recovers, wait_for},
    impostor::{Blocks, Frame, HEADERS, HELLO, Impostor, RECOVERY, banned, peer_id},
};

fn request(id: BlockId, want: Want, times: usize) -> Bytes {
    let hash = id.hash[..].to_vec().into();
    let query = RecoveryQuery { height: id.height, hash, want: want.into(), ..Default::default() };
    RecoveryRequest { queries: vec![query; times] }.encode_to_vec().into()
}

fn answer(peer: &Impostor, node: PeerId, request: &[u8]) -> RecoveryResponse {
    RecoveryResponse::decode(peer.ask(node, RECOVERY, request).expect("the stream failed")).unwrap()
}

/// An archive whose tip is larger than a stream's window, so that an unread one stays unsent.
fn archive(seed: u64, flags: &str) -> (Node, Blocks) {
    let chain = Chain::new(seed, 1, 1500);
    let file = chain.file();
    let node =
        Node::start(&format!("{REGTEST} --archive {flags} --import {}", file.path().display()));
    node.wait_synced(chain.tip());
    (node, Blocks::of(&chain))
}

#[test]
fn a_message_past_its_size_or_count_is_dropped() {
    let (node, blocks) = archive(71, "");
    let (peer, id) = (Impostor::new().joining(&node), peer_id(&node));
    // Field 15 is unknown to every message, so only the size can be at fault.
    let sized = |len: usize| {
        let mut message = Vec::new();
        prost::encoding::bytes::encode(
            15,
            &vec![0; len - 1 - prost::length_delimiter_len(len)],
            &mut message,
        );
        assert_eq!(message.len(), len);
        message
    };
    for (protocol, limit) in [(HELLO, 4 << 10), (HEADERS, 4 << 10), (RECOVERY, 256 << 10)] {
        assert!(peer.ask(id, protocol, &sized(limit)).is_some(), "{protocol}");
        assert_eq!(peer.ask(id, protocol, &sized(limit + 1)), None, "{protocol}");
    }

    let manifests = |times| request(blocks.ids[1], Want::Manifest, times);
    assert_eq!(answer(&peer, id, &manifests(1024)).answers.len(), 1024);
    assert_eq!(peer.ask(id, RECOVERY, &manifests(1025)), None);
    let response = answer(&peer, id, &request(blocks.tip(), Want::Block, 1024));
    assert!(!response.answers.is_empty() && response.encoded_len() <= 5 << 20);
}

#[test]
fn a_peer_that_never_reads_is_refused_and_others_are_not() {
    for flags in ["", "--max-upload 500kB"] {
        let (node, blocks) = archive(72, flags);
        let ([greedy, modest], id) =
            ([(); 2].map(|()| Impostor::new().joining(&node)), peer_id(&node));
        let small = request(blocks.ids[1], Want::Block, 1);
        for _ in 0..8 {
            greedy.send(id, RECOVERY, Frame::Unread(request(blocks.tip(), Want::Block, 20)));
        }
        wait_for(|| answer(&greedy, id, &small).busy.then_some(()).ok_or("it was served".into()));

        assert_eq!(answer(&modest, id, &small).answers[0].data, blocks.at(1).bytes());
        let hello = modest.ask(
            id,
            HELLO,
            &HelloRequest { with_peers: true, refresh: None }.encode_to_vec(),
        );
        assert!(HelloResponse::decode(hello.unwrap()).unwrap().advert.is_some());
        let locator = blocks.ids[0].hash[..].to_vec().into();
        let headers =
            modest.ask(id, HEADERS, &HeadersRequest { locator, inclusive: true }.encode_to_vec());
        let headers = HeadersResponse::decode(headers.unwrap()).unwrap().headers;
        assert_eq!(headers.len(), 80 * blocks.ids.len());
        assert_eq!(banned(&node), []);
    }
}

#[test]
fn thirty_two_peers_that_never_read_do_not_shut_out_one_that_does() {
    let mut chain = Chain::new(75, 1, 1500);
    let large = chain.tip();
    chain.mine(2, 0);
    let (swarm, blocks) =
        (Swarm::seed(REGTEST, chain.file().path(), chain.tip()), Blocks::of(&chain));
    let (node, id) = (&swarm.archive, peer_id(&swarm.archive));
    let deaf = [(); 32].map(|()| Impostor::new().joining(node));
    let bystander = Impostor::new().joining(node);
    let is_served = |peer: &Impostor, height: u32| {
        !answer(peer, id, &request(blocks.ids[height as usize], Want::Block, 1)).busy
    };
    let flood = |peer: &Impostor| {
        peer.send(id, RECOVERY, Frame::Unread(request(blocks.ids[large as usize], Want::Block, 6)))
    };
    let flooded_bytes = (deaf.len() * 6 * blocks.at(large).bytes().len()) as f64;
    assert!(flooded_bytes > f64::from(64 << 20), "they must want more than the node will hold");

    // Each asks whenever it is being served, since its streams would otherwise run out.
    let round = || deaf.iter().filter(|peer| is_served(peer, 1)).for_each(|it| drop(flood(it)));
    wait_for(|| {
        round();
        assert!(is_served(&bystander, 1));
        let taken = node.metric("dsn_uploaded_bytes_total");
        (taken >= flooded_bytes).then_some(()).ok_or(format!("{taken} bytes were taken"))
    });
    wait_for(|| is_served(&bystander, large).then_some(()).ok_or("it is shut out".into()));
}

#[test]
fn a_peer_that_never_finishes_its_requests_leaves_room_for_others() {
    let (node, blocks) = archive(73, "");
    let id = peer_id(&node);
    let (key, body) =
        (libp2p::identity::Keypair::generate_ed25519(), Bytes::from(vec![0; 256 << 10]));
    // As many connections as one peer gets, and together more than the node reads at once.
    let stallers = [(); 4].map(|()| {
        let staller = Impostor::with_key(key.clone());
        staller.dial(&node);
        wait_for(|| staller.ask(id, HELLO, &[]).ok_or("no connection".into()));
        (0..60).for_each(|_| drop(staller.send(id, RECOVERY, Frame::Unfinished(body.clone()))));
        staller
    });
    // Streams are taken in order, so the node has seen the ones before this.
    stallers.iter().for_each(|staller| drop(staller.ask(id, HELLO, &[])));

    let other = Impostor::new().joining(&node);
    let large = request(blocks.ids[1], Want::Manifest, 1000);
    assert_eq!(answer(&other, id, &large).answers.len(), 1000);
}

#[test]
fn blocks_come_back_from_holders_that_limit_their_upload() {
    let mut chain = Chain::new(74, 4, 1500);
    chain.mine(1, 0);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    let limited = "--factor 2 --window 1 --min-copies 1 --max-upload 200kB";
    swarm.join(2, |seat| format!("{limited} --seat {seat}"));
    swarm.wait_covered(chain.tip(), 1);
    swarm.archive.kill();

    // Together they want more than the holders will queue.
    std::thread::scope(|scope| {
        for _ in 0..2 {
            let client = swarm.client(&format!("1..{}", chain.tip()));
            scope.spawn(|| assert_recovers(client, 1, &chain.blocks));
        }
    });
}
