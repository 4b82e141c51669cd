//! Real blocks.

use dsn_chain::{Block, Network};
use dsn_recovery::{Event, Goal, Strategy, Target, serve};
use dsn_sim::Swarm;

use crate::{liars::assert_survives_a_third_lying, support::*};

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn a_fountain_costs_at_most_fifteen_percent_and_is_half_coded() {
    let blocks = mainnet_run();
    for (seed, holders) in (0..).zip([13, 16, 13, 16]) {
        let swarm = Swarm::new(Network::Mainnet, &blocks).with_seats(holders, factor(4));
        let run = swarm.recover(&blocks, FOUNTAIN, seed);
        assert_exact(&run, &blocks);
        let ratio = run.wire_bytes as f64 / size(&blocks);
        println!("{holders} holders, seed {seed}: {ratio:.4} times");
        assert!(ratio <= 1.15);
        for done in &run.finished {
            let report = &done.report;
            println!("  {} of {} coded", report.coded, report.codewords);
            assert!(report.round_trips <= 3 && 2 * report.coded >= report.codewords);
        }
    }
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn one_block_takes_two_round_trips_and_seldom_outgrows_a_streams_first_window() {
    let blocks = mainnet_run();
    let swarm = Swarm::new(Network::Mainnet, &blocks).with_seats(4, factor(4));
    let mut waits = 0;
    for block in &blocks {
        let mut recovery = swarm.start(vec![Target::new(block.id(), block.header(), FOUNTAIN)], 1);
        for round in 1.. {
            let events: Vec<_> = std::iter::from_fn(|| recovery.poll(millis(0))).collect();
            if let [Event::Done { report, .. }] = &events[..] {
                assert_eq!((round, report.round_trips), (3, 2));
                break;
            }
            let mut longest = 0;
            for event in events {
                let Event::Send { id, peer, request, .. } = event else { panic!("{event:?}") };
                let response = serve(request, &swarm.library(swarm.peers[peer].keeps)).unwrap();
                longest = longest.max(response.len());
                recovery.handle_response(id, response, millis(0));
            }
            println!("{block:?}, round {round}: the longest response has {longest} bytes");
            waits += usize::from(longest > 256 << 10);
        }
    }
    assert!(waits <= 3, "{waits} of 16 rounds");
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn every_strategy_gives_back_every_odd_block() {
    let read = |entry: std::io::Result<std::fs::DirEntry>| {
        let path = entry.unwrap().path();
        let height = path.file_stem()?.to_str()?.parse().ok()?;
        Some(Block::check(std::fs::read(path).unwrap().into(), height, Network::Mainnet).unwrap())
    };
    let mut blocks: Vec<_> = data("blocks").read_dir().unwrap().filter_map(read).collect();
    blocks.sort_by_key(Block::id);
    assert!(blocks.len() >= 38);
    for &strategy in Strategy::ALL {
        let swarm = Swarm::new(Network::Mainnet, &blocks);
        let swarms = match strategy {
            Strategy::Parity => vec![swarm.with_parity(4, factor(4))],
            Strategy::Whole => vec![swarm.with_archives(1)],
            _ => vec![swarm.clone().with_archives(1), swarm.with_seats(13, factor(4))],
        };
        for swarm in swarms {
            let run = swarm.recover(&blocks, Goal::Block(strategy), 1);
            assert_exact(&run, &blocks);
            assert!(run.liars.is_empty());
            println!("{strategy}: {:.3} times", run.wire_bytes as f64 / size(&blocks));
        }
    }
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn real_blocks_survive_a_third_lying() {
    let blocks = &mainnet_run()[..2];
    let swarm = Swarm::new(Network::Mainnet, blocks).with_seats(16, factor(4));
    assert_survives_a_third_lying(&swarm, blocks, FOUNTAIN);
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn parity_moves_little_more_than_the_block() {
    let blocks = mainnet_run();
    let empty = Swarm::new(Network::Mainnet, &blocks);
    for m in [4, 8, 16, 32, 64] {
        let swarm = empty.clone().with_parity(3 * m, factor(m));
        for block in blocks.chunks(1) {
            let run = swarm.recover(block, Goal::Block(Strategy::Parity), 1);
            assert_exact(&run, block);
            assert!(run.wire_bytes as f64 <= 1.05 * size(block), "factor {m}: {}", run.wire_bytes);
        }
    }
}
