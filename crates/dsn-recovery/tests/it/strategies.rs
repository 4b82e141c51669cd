//! Whole blocks from honest peers.

use dsn_recovery::{Failure, Goal, Strategy};
use dsn_sim::Keeps;

use crate::support::*;

#[test]
fn every_strategy_gives_back_blocks_of_every_size() {
    let blocks = &CHAIN.sized;
    for &strategy in Strategy::ALL.iter().filter(|it| **it != Strategy::Parity) {
        let mut swarms = vec![empty(blocks).with_archives(1), dsns(blocks, 3).with_archives(1)];
        if strategy != Strategy::Whole {
            swarms.extend([dsns(blocks, 16), empty(blocks).with_seats(100, factor(100))]);
        }
        for (seed, swarm) in (0..).zip(swarms) {
            println!("{strategy}, swarm and seed {seed}");
            let run = swarm.recover(blocks, Goal::Block(strategy), seed);
            assert_exact(&run, blocks);
            assert!(run.liars.is_empty() && run.silent.is_empty());

            let most = match strategy {
                Strategy::Whole => 1,
                // Small blocks get their manifests first.
                Strategy::Direct => 2,
                Strategy::Fountain => 3,
                _ => continue,
            };
            assert!(run.finished.iter().all(|done| done.report.round_trips <= most));
            let reported: u64 = run.finished.iter().map(|done| done.report.wire_bytes).sum();
            assert_eq!(reported, run.wire_bytes);
        }
    }
}

#[test]
fn a_fountain_asks_one_holder_of_each_sector_and_spares_the_archive() {
    let run = dsns(large(), 4).with_archives(1).recover(large(), FOUNTAIN, 1);
    let report = &run.finished[0].report;
    assert!(report.peers.iter().map(|peer| peer.peer).eq(0..4));
    assert_eq!(report.round_trips, 2);
    assert!(2 * report.coded >= report.codewords, "{report:?}");
    assert_eq!(report.degrees.values().sum::<u32>(), report.codewords);
    assert_eq!(report.peers.iter().map(|peer| peer.codewords).sum::<u32>(), report.codewords);
    assert_eq!(report.curve.last(), Some(&(report.codewords, 1100)));
    assert!(report.curve.len() <= 200 && report.curve.is_sorted());
}

#[test]
fn transactions_travel_with_the_manifest() {
    for (strategy, round_trips) in [(Strategy::Fountain, 2), (Strategy::Direct, 1)] {
        // Enough holders that no response outgrows its stream's first window.
        let mut swarm = empty(large()).with_seats(16, factor(16));
        swarm.peers.iter_mut().for_each(|peer| peer.latency = millis(200));
        let run = swarm.recover(large(), Goal::Block(strategy), 1);
        assert_eq!(assert_exact(&run, large()).as_millis() / 200, round_trips);
        assert_eq!(u128::from(run.finished[0].report.round_trips), round_trips);
    }
}

#[test]
fn one_shot_takes_one_codeword_from_each_of_the_papers_nodes() {
    for seed in 0..10 {
        println!("seed {seed}");
        let swarm = empty(medium()).with_draws(300, seed);
        let run = swarm.recover(medium(), Goal::Block(Strategy::OneShot), seed);
        assert_exact(&run, medium());
        let report = &run.finished[0].report;
        assert!(report.peers.iter().all(|peer| peer.codewords <= 1));
        assert!(report.codewords >= 99 && 2 * report.coded > report.codewords);
    }
}

#[test]
fn one_shot_fails_when_the_papers_nodes_are_too_few() {
    let swarm = empty(medium()).with_draws(80, 1);
    let run = swarm.recover(medium(), Goal::Block(Strategy::OneShot), 1);
    let (failure, at) = failure(&run);
    assert!(matches!(failure, Failure::Transactions { missing: 19.., total: 100, .. }));
    assert!(at < millis(500));
}

#[test]
fn drawn_shares_serve_the_other_strategies_too() {
    let blocks = &CHAIN.sized[..5];
    for strategy in [Strategy::Fountain, Strategy::Direct] {
        for sector_holders in [0, 2] {
            let swarm = dsns(blocks, sector_holders).with_draws(300, 1);
            assert_exact(&swarm.recover(blocks, Goal::Block(strategy), 1), blocks);
        }
    }
}

#[test]
fn small_blocks_share_requests() {
    let blocks: Vec<_> = CHAIN.small[..100].iter().cycle().take(1024).cloned().collect();
    for goal in [FOUNTAIN, Goal::Block(Strategy::Whole)] {
        let run = dsns(&blocks, 4).with_archives(1).recover(&blocks, goal, 1);
        let took = assert_exact(&run, &blocks);
        assert!(took < millis(300), "{goal:?} took {took:?}");
        assert!(run.requests < 64, "{goal:?} took {} requests", run.requests);
    }
}

#[test]
fn a_hole_fails_at_once_and_is_named() {
    let mut manifest_holes = 0;
    for seat in 0..4 {
        for strategy in [Strategy::Fountain, Strategy::OneShot, Strategy::Direct] {
            let mut swarm = dsns(large(), 4);
            let keeps = swarm.peers.remove(seat).keeps;
            let (Keeps::Sectors(hole), dsn_recovery::Kept::Share { share, .. }) =
                (keeps, keeps.of(&large()[0]))
            else {
                unreachable!()
            };
            let run = swarm.recover(large(), Goal::Block(strategy), 1);
            match failure(&run).0 {
                Failure::Manifest { sector } => {
                    assert!(hole.contains(*sector));
                    manifest_holes += 1;
                }
                Failure::Transactions { missing, total: 1100, sectors } => {
                    let lost = share.transactions.iter().filter(|(index, _)| *index > 0);
                    assert_eq!((*missing as usize, **sectors), (lost.count(), hole));
                }
                other => panic!("{other}"),
            }
            assert!(run.requests <= 1, "nothing but the manifest is downloaded");
        }
    }
    assert_eq!(manifest_holes, 3);
}

#[test]
fn whole_needs_a_whole_copy() {
    let run = dsns(medium(), 16).recover(medium(), Goal::Block(Strategy::Whole), 1);
    assert_eq!(failure(&run), (&Failure::NoWholeCopy, millis(0)));
}

#[test]
fn strategies_go_by_their_names() {
    for &strategy in Strategy::ALL {
        assert_eq!(strategy.to_string().parse(), Ok(strategy));
    }
    assert!("oneshot".parse::<Strategy>().unwrap_err().to_string().contains("one-shot"));
}
