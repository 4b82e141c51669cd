//! Damaged and extreme messages, on both sides.

use bitcoin::hashes::Hash;
use bytes::Bytes;
use dsn_chain::{Block, BlockId};
use dsn_recovery::{
    Event, Goal, Kept, Library, Lie, MAX_REQUEST_BYTES, MAX_RESPONSE_BYTES, Output, Strategy,
    Target, serve,
};
use dsn_sim::Keeps;
use dsn_wire::{RecoveryQuery, RecoveryRequest, RecoveryResponse, recovery_query::Want};
use prost::Message;
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::support::*;

fn target(block: &Block, goal: Goal) -> Target {
    Target::new(block.id(), block.header(), goal)
}

/// Asks for as much as a query can say, about transactions 0 to 16,385.
fn greedy_query(block: &Block, want: Want) -> RecoveryQuery {
    RecoveryQuery {
        height: block.id().height,
        hash: Bytes::from_owner(block.id().hash.to_byte_array()),
        want: want.into(),
        indices: Bytes::from_static(&[1, 0x80, 0x80, 1]),
        max_codewords: u32::MAX,
        ..RecoveryQuery::default()
    }
}

fn request(queries: Vec<RecoveryQuery>) -> Bytes {
    RecoveryRequest { queries }.encode_to_vec().into()
}

fn damage(bytes: &Bytes, rng: &mut SmallRng) -> Bytes {
    let mut bytes = bytes.to_vec();
    // The start of a message has most of its structure.
    let reach = bytes.len().min(1 << rng.random_range(3..16));
    let at = rng.random_range(0..reach);
    match rng.random_range(0..4) {
        0 => bytes.truncate(at),
        1 => bytes.insert(at, rng.random()),
        2 => bytes[at] = 0xff,
        _ => bytes[at] ^= 1 << rng.random_range(0..8),
    }
    bytes.into()
}

#[test]
fn damaged_messages_never_panic_or_give_a_wrong_block() {
    let block = &medium()[0];
    let swarm = dsns(medium(), 8).with_archives(2).with_draws(4, 1);
    let mut recovered = 0;
    for seed in 0..600 {
        println!("seed {seed}");
        let mut rng = SmallRng::seed_from_u64(seed);
        let goal = Goal::Block(Strategy::ALL[seed as usize % 4]);
        let mut recovery = swarm.start(vec![target(block, goal)], seed);
        let mut now = millis(0);
        while !recovery.is_finished() {
            match recovery.poll(now) {
                Some(Event::Send { id, peer, request, .. }) => {
                    let library = swarm.library(swarm.peers[peer].keeps);
                    drop(serve(damage(&request, &mut rng), &library));
                    let mut response = serve(request, &library).unwrap();
                    if rng.random_bool(0.4) {
                        response = damage(&response, &mut rng);
                    }
                    recovery.handle_response(id, response, now);
                    // A second response to the same request is ignored.
                    recovery.handle_response(id, Bytes::from_static(b"\xff"), now);
                }
                Some(Event::Done { result: Ok(Output::Block(got)), .. }) => {
                    assert!(got.bytes() == block.bytes());
                    recovered += 1;
                }
                Some(_) => {}
                None => now = recovery.next_timeout().expect("an unfinished recovery waits"),
            }
        }
    }
    assert!(recovered > 300, "{recovered}");
}

#[test]
fn oversize_and_overfull_responses_are_lies() {
    let swarm = empty(medium()).with_archives(1);
    let many_answers = [0x0a, 0].repeat(MAX_RESPONSE_BYTES / 2);
    for response in [vec![0; MAX_RESPONSE_BYTES + 1], many_answers] {
        let mut recovery = swarm.start(vec![target(&medium()[0], FOUNTAIN)], 1);
        let Some(Event::Send { id, .. }) = recovery.poll(millis(0)) else { panic!() };
        recovery.handle_response(id, response.into(), millis(1));
        let mut events = std::iter::from_fn(|| recovery.poll(millis(1)));
        assert!(events.any(|event| {
            matches!(event, Event::Liar { lie: Lie::Excess(_) | Lie::Malformed(_), .. })
        }));
    }
}

#[test]
fn oversize_and_overfull_requests_are_refused() {
    let swarm = empty(medium());
    let library = swarm.library(Keeps::Whole);
    let query = greedy_query(&medium()[0], Want::Manifest);
    assert!(serve(request(vec![query.clone(); 1024]), &library).is_ok());
    assert!(serve(request(vec![query.clone(); 1025]), &library).is_err());
    let txid = vec![0; MAX_REQUEST_BYTES].into();
    assert!(serve(request(vec![RecoveryQuery { txid, ..query }]), &library).is_err());
}

#[test]
fn a_greedy_request_gets_bounded_work_and_a_bounded_response() {
    struct Counting(std::cell::Cell<usize>);
    impl Library for Counting {
        fn get(&self, _: BlockId) -> Option<Kept> {
            self.0.update(|read| read + large()[0].bytes().len());
            Some(Kept::Block(large()[0].clone()))
        }
    }
    for want in (1..=8).map(|want| Want::try_from(want).unwrap()) {
        let library = Counting(0.into());
        let response =
            serve(request(vec![greedy_query(&large()[0], want); 1024]), &library).unwrap();
        assert!(response.len() <= MAX_RESPONSE_BYTES);
        let answers = RecoveryResponse::decode(response).unwrap().answers;
        assert!(!answers.is_empty() && answers.iter().all(|answer| !answer.absent), "{want:?}");
        assert!(library.0.get() < 34 << 20, "{want:?}");
    }
}

#[test]
fn a_query_of_a_later_version_is_answered_as_absent() {
    let query = RecoveryQuery { want: 99, ..greedy_query(&medium()[0], Want::Plain) };
    let response = serve(request(vec![query]), &empty(medium()).library(Keeps::Whole)).unwrap();
    assert!(RecoveryResponse::decode(response).unwrap().answers[0].absent);
}

#[test]
fn a_silent_holder_does_not_make_the_client_hoard_the_other_parts() {
    let blocks = vec![large()[0].clone(); 1024];
    let mut most = 0;
    for silent in 0..4 {
        let swarm = dsns(large(), 4);
        let mut recovery = swarm.start(blocks.iter().map(|b| target(b, FOUNTAIN)).collect(), 1);
        let (mut now, mut received) = (millis(0), 0);
        while now < millis(15_000) {
            match recovery.poll(now) {
                Some(Event::Send { id, peer, request, .. }) if peer != silent => {
                    let response = serve(request, &swarm.library(swarm.peers[peer].keeps)).unwrap();
                    received += response.len();
                    recovery.handle_response(id, response, now);
                }
                Some(_) => {}
                None => now = recovery.next_timeout().unwrap(),
            }
        }
        most = most.max(received);
        let progress = recovery.progress();
        assert!(progress.peeled <= progress.transactions);
        assert!(recovery.report(blocks[0].id()).unwrap().wire_bytes > 0);
    }
    assert!((1 << 20..32 << 20).contains(&most), "{most}");
}
