//! Recovery from parity pieces, asked for or turned to.

use std::time::Duration;

use bytes::Bytes;
use dsn_codec::parity::{Pieces, Span, encode};
use dsn_policy::SectorSet;
use dsn_recovery::{
    Event, Failure, Goal, Kept, Library, Lie, Output, Strategy, Target,
    liar::{self, Lying},
};
use dsn_sim::{Keeps, Run, Swarm};
use rand::{
    RngExt, SeedableRng,
    rngs::SmallRng,
    seq::{IndexedRandom, SliceRandom},
};

use crate::support::*;

const PARITY: Goal = Goal::Block(Strategy::Parity);
const LIES: [Lying; 5] = [
    Lying::WrongPayload,
    Lying::ForgedProof,
    Lying::ShortPieces,
    Lying::WrongLength,
    Lying::ForgedEncoding,
];

fn holders(blocks: &[dsn_chain::Block], count: u32) -> Swarm {
    empty(blocks).with_parity(count, factor(4))
}

#[test]
fn any_m_seats_give_the_block_in_one_round_trip() {
    for (seed, m) in (0..).zip([1, 2, 4, 16, 64, 256]) {
        let mut swarm = empty(&CHAIN.sized).with_parity(4 * m, factor(m));
        swarm.peers.shuffle(&mut SmallRng::seed_from_u64(seed));
        swarm.peers.truncate(m as usize);
        assert_exact(&swarm.recover(&CHAIN.sized, PARITY, seed), &CHAIN.sized);
        let run = swarm.recover(large(), PARITY, seed);
        assert_exact(&run, large());
        let report = &run.finished[0].report;
        assert_eq!((report.round_trips, report.pieces, run.requests), (1, 256, m));

        swarm.peers.pop();
        let run = swarm.recover(large(), PARITY, seed);
        assert_eq!(failure(&run).0, &Failure::Pieces { found: 256 - 256 / m as u16 });
        assert!(run.wire_bytes < 4096);
    }
}

#[test]
fn seats_of_different_factors_add_up_without_overlap() {
    let mut swarm = empty(large());
    for (m, seat) in [(8, 1), (2, 0), (4, 0), (4, 9), (16, 40), (16, 41), (8, 31), (256, 3)] {
        swarm.peers.push(dsn_sim::Peer::new(Keeps::Parity(factor(m), seat)));
    }
    for seed in 0..20 {
        let run = swarm.recover(large(), PARITY, seed);
        assert_exact(&run, large());
        assert_eq!(run.finished[0].report.pieces, 256);
    }
}

#[test]
fn small_blocks_come_whole_from_one_holder() {
    let small: Vec<_> = CHAIN.small.iter().filter(|it| it.bytes().len() <= 512).cloned().collect();
    assert_exact(&holders(&small, 1).recover(&small, FOUNTAIN, 1), &small);
    let run = empty(&small).with_parity(64, factor(64)).recover(&small, PARITY, 1);
    assert_exact(&run, &small);
    // Only the first few are asked of all 64, before anything is known of their size.
    assert!((run.wire_bytes as f64) < 6.0 * size(&small), "{}", run.wire_bytes);
}

#[test]
fn every_goal_turns_to_parity_when_a_sector_has_no_holder() {
    let block = &large()[0];
    let (whole, holed) = (dsns(large(), 4), dsns(large(), 3).with_parity(4, factor(4)));
    let lost = factor(4).run(3);
    let txids = (1..1100).step_by(200).map(|index| Goal::Transaction(block.txid(index).unwrap()));
    let shares = [Goal::Share(lost), Goal::Sectors(lost), Goal::Draw([7; 32]), Goal::Manifest];
    for goal in txids.chain(shares) {
        let [got, expected] =
            [&holed, &whole].map(|it| it.recover(large(), goal, 1).finished.remove(0));
        assert_eq!(format!("{:?}", got.result.unwrap()), format!("{:?}", expected.result.unwrap()));
    }
    for strategy in [Strategy::Fountain, Strategy::Direct, Strategy::OneShot] {
        let run = holed.recover(large(), Goal::Block(strategy), 1);
        assert_exact(&run, large());
        assert_eq!(run.finished[0].report.pieces, 256);
        assert!(strategy == Strategy::OneShot || run.finished[0].report.round_trips == 1);
    }
    let absent = CHAIN.sized[4].txid(1).unwrap();
    let run = holed.recover(large(), Goal::Transaction(absent), 1);
    assert_eq!(failure(&run).0, &Failure::NotInBlock(absent));
}

#[test]
fn parity_is_left_alone_while_the_sectors_will_do() {
    let mut swarm = dsns(large(), 4).with_parity(4, factor(4));
    swarm.peers[0].busy_until = millis(3000);
    for goal in [FOUNTAIN, Goal::Share(SectorSet::ALL)] {
        let done = swarm.recover(large(), goal, 1).finished.remove(0);
        assert!(done.result.is_ok() && done.report.pieces == 0);
    }
    // With too little of either layer, the error is about the sectors.
    let run = dsns(large(), 3).with_parity(3, factor(4)).recover(large(), FOUNTAIN, 1);
    assert!(matches!(failure(&run).0, Failure::Transactions { .. } | Failure::Manifest { .. }));
}

#[test]
fn parity_stands_in_for_sector_holders_that_are_silent_or_gone() {
    for peer in 0..4 {
        let mut swarm = dsns(large(), 4).with_parity(4, factor(4));
        swarm.peers[peer].lying = Some(Lying::Silent);
        assert!(assert_exact(&swarm.recover(large(), FOUNTAIN, 1), large()) < millis(4000));
        let share = Goal::Share(factor(4).run(peer as u32));
        assert!(swarm.recover(large(), share, 1).finished[0].result.is_ok());

        (swarm.peers[peer].lying, swarm.peers[peer].leaves_at) = (None, Some(millis(0)));
        assert!(assert_exact(&swarm.recover(large(), FOUNTAIN, 1), large()) < millis(1000));
    }
}

#[test]
fn spares_make_up_for_silent_holders_long_before_they_are_late() {
    let mut calm = holders(large(), 16);
    // As long for this block as a full one takes at 10 Mbit/s.
    let uplink = size(large()) / 1.36;
    calm.peers
        .iter_mut()
        .for_each(|it| (it.latency, it.bytes_per_second) = (millis(100), Some(uplink)));
    let usual = assert_exact(&calm.recover(large(), PARITY, 1), large());
    let mut total = Duration::ZERO;
    for seed in 0..40 {
        let mut swarm = calm.clone();
        swarm.peers.shuffle(&mut SmallRng::seed_from_u64(seed));
        swarm.peers[..4].iter_mut().for_each(|peer| peer.lying = Some(Lying::Silent));
        let run = swarm.recover(large(), PARITY, seed);
        total += assert_exact(&run, large());
        assert!(run.silent.iter().all(|peer| *peer < 4) && run.liars.is_empty());
    }
    assert!(total / 40 < usual.mul_f64(1.25), "{:?} against {usual:?}", total / 40);

    // One that begins promptly and then crawls is overtaken too.
    (calm.peers[0].latency, calm.peers[0].bytes_per_second) = (millis(50), Some(1000.0));
    assert!(assert_exact(&calm.recover(large(), PARITY, 1), large()) < 3 * usual);
}

#[track_caller]
fn assert_all_liars_and_only_they_are_blamed(run: &Run, swarm: &Swarm) {
    let is_liar = |peer: usize| swarm.peers[peer].lying.is_some_and(|it| LIES.contains(&it));
    assert!(run.liars.iter().all(|(peer, _)| is_liar(*peer)), "{:?}", run.liars);
    for done in &run.finished {
        let heard: Vec<_> = done.report.peers.iter().filter(|it| it.pieces > 0).collect();
        for peer in heard.iter().map(|it| it.peer) {
            // With only one root in sight, and the true block from it, nobody encodes to check it.
            let is_harmless =
                heard.len() == 1 && swarm.peers[peer].lying == Some(Lying::ForgedProof);
            let is_blamed = run.liars.iter().any(|(liar, _)| *liar == peer);
            assert!(is_blamed == is_liar(peer) || is_harmless, "{peer}: {:?}", swarm.peers[peer]);
        }
    }
}

#[test]
fn four_honest_holders_suffice_among_sixteen() {
    for (seed, lying) in (0..).zip(LIES.repeat(6)) {
        println!("seed {seed}, {lying:?}");
        let mut swarm = holders(large(), 16);
        swarm.peers.shuffle(&mut SmallRng::seed_from_u64(seed));
        for peer in &mut swarm.peers[4..] {
            (peer.lying, peer.latency) = (Some(lying), millis(if seed % 2 == 0 { 5 } else { 50 }));
        }
        let run = swarm.recover(large(), PARITY, seed);
        assert!(assert_exact(&run, large()) < millis(1000));
        assert_all_liars_and_only_they_are_blamed(&run, &swarm);
        assert!(!run.liars.is_empty() && (run.wire_bytes as f64) < 5.0 * size(large()));
    }
}

#[test]
fn m_honest_holders_suffice_in_any_mixture_of_trouble() {
    let blocks = &CHAIN.sized[..5];
    let troubles = [&LIES[..], &[Lying::Silent, Lying::FalseAdvert, Lying::AlwaysBusy]].concat();
    for seed in 0..150 {
        println!("seed {seed}");
        let mut rng = SmallRng::seed_from_u64(seed);
        let m = 1 << rng.random_range(0..5);
        let mut swarm = empty(blocks).with_parity(m, factor(m));
        for _ in 0..rng.random_range(0..24) {
            // Liars may sit in the honest holders' seats, at any factor.
            let keeps = Keeps::Parity(factor(1 << rng.random_range(0..6)), rng.random_range(0..8));
            let mut peer = dsn_sim::Peer::new(keeps);
            peer.lying = troubles.choose(&mut rng).copied();
            swarm.peers.push(peer);
        }
        swarm.peers.iter_mut().for_each(|peer| peer.latency = millis(rng.random_range(1..300)));
        let wanted = if seed % 2 == 0 { blocks } else { &blocks[4..] };
        let run = swarm.recover(wanted, if seed % 3 == 0 { FOUNTAIN } else { PARITY }, seed);
        assert_exact(&run, wanted);
        assert_all_liars_and_only_they_are_blamed(&run, &swarm);
    }
}

#[test]
fn pieces_that_come_after_the_block_is_whole_are_judged_too() {
    let small = CHAIN.small.iter().find(|it| it.bytes().len() <= 512).unwrap();
    let of_small = [Lying::WrongPayload, Lying::ShortPieces, Lying::ForgedEncoding];
    for (block, lies) in [(&large()[0], &LIES[..]), (small, &of_small)] {
        for lying in lies.iter().copied().map(Some).chain([None]) {
            let mut swarm = holders(std::slice::from_ref(block), 8);
            swarm.peers[0].latency = millis(1);
            let target = Target::new(block.id(), block.header(), PARITY);
            let (mut recovery, mut now) = (swarm.start(vec![target], 1), Duration::ZERO);
            let mut held_back = Vec::new();
            while !recovery.is_finished() {
                let mut responses = Vec::new();
                while let Some(event) = recovery.poll(now) {
                    let Event::Send { id, peer, request, .. } = event else { continue };
                    let library = swarm.library(swarm.peers[peer].keeps);
                    let response = match lying.filter(|_| peer == 0) {
                        // It takes the whole block to forge an encoding.
                        Some(it) => liar::serve(it, request, &swarm.library(Keeps::Whole), 1),
                        None => dsn_recovery::serve(request, &library).ok(),
                    };
                    let queue = if peer == 0 { &mut held_back } else { &mut responses };
                    queue.push((id, response.unwrap()));
                }
                responses.into_iter().for_each(|(id, it)| recovery.handle_response(id, it, now));
                now += millis(100);
            }
            assert!(recovery.has_stragglers());
            held_back.into_iter().for_each(|(id, it)| recovery.handle_response(id, it, now));
            let is_blamed = matches!(recovery.poll(now), Some(Event::Liar { peer: 0, .. }));
            assert_eq!(
                (is_blamed, recovery.has_stragglers()),
                (lying.is_some(), false),
                "{lying:?}"
            );
        }
    }
}

struct Holds(Pieces);

impl Library for Holds {
    fn get(&self, _: dsn_chain::BlockId) -> Option<Kept> {
        Some(Kept::Pieces(vec![self.0.clone()]))
    }
}

/// The liars' pieces are true, and give the true block. Only their branches are false.
#[test]
fn true_pieces_under_a_false_root_do_not_get_an_honest_holder_banned() {
    let block = &medium()[0];
    let seats = |count| (0..count).filter_map(|seat| Span::new(128 * seat, 128));
    let honest = encode(block.bytes(), seats(3)).1;
    let forged = |pieces: &Pieces| {
        let branch = Bytes::from([&pieces.branch()[..64], &[0; 32]].concat());
        Pieces::new(pieces.span(), pieces.message_len(), pieces.data().clone(), branch).unwrap()
    };
    let held = [forged(&honest[0]), forged(&honest[1]), honest[2].clone()].map(Holds);

    let mut swarm = empty(medium()).with_parity(3, factor(2));
    swarm.peers[1].latency = millis(200);
    let mut recovery = swarm.start(vec![Target::new(block.id(), block.header(), PARITY)], 1);
    let (mut asked, mut liars, now) = (Vec::new(), Vec::new(), Duration::ZERO);
    while let Some(event) = recovery.poll(now) {
        match event {
            Event::Send { id, peer, request, .. } => {
                asked.push(peer);
                recovery.handle_response(
                    id,
                    dsn_recovery::serve(request, &held[peer]).unwrap(),
                    now,
                );
            }
            Event::Liar { peer, .. } => liars.push(peer),
            Event::Done { result, .. } => assert!(matches!(result, Ok(Output::Block(_)))),
            other => panic!("{other:?}"),
        }
    }
    assert!(recovery.is_finished() && asked.contains(&2));
    assert_eq!(liars, [0, 1]);
}

#[test]
fn an_audit_tells_true_pieces_from_false_and_from_none() {
    let goal = Goal::Pieces(Span::new(5, 1).unwrap(), encode(medium()[0].bytes(), []).0);
    let audit = |lying| {
        let mut swarm = holders(medium(), 1);
        swarm.peers[0].lying = lying;
        let mut run = swarm.recover(medium(), goal, 1);
        (run.finished.remove(0).result.is_ok(), run.liars)
    };
    assert_eq!(audit(None), (true, vec![]));
    assert_eq!(audit(Some(Lying::FalseAdvert)), (false, vec![]));
    assert_eq!(audit(Some(Lying::Silent)), (false, vec![]));
    assert_eq!(audit(Some(Lying::ForgedEncoding)), (false, vec![(0, Lie::Pieces)]));
}
