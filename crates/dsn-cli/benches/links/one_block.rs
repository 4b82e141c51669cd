//! Single mainnet blocks, recovered over shaped links by a node that is already connected.

use std::time::Duration;

use dsn_chain::{Block, Network};
use dsn_policy::Factor;
use dsn_recovery::{Goal, Strategy};
use serde_json::Value;

use crate::{
    chains::read_records,
    harness::{shaper::Link, total},
    mainnet::Chain,
    stage::{HEIGHTS, Stage, seats},
};

fn mean(reports: &[Value], field: &str) -> f64 {
    total(reports, field) / reports.len() as f64
}

/// Four holders, 200 ms away, at any rate.
pub(crate) fn round_trips() {
    let link = Link::distant(200);
    let stage = Stage::new(&Chain::new(2), link, &seats("sectors", 4, 4));
    for strategy in [Strategy::Fountain, Strategy::Direct] {
        let reports = stage.recover_each(strategy);
        let by_clock = |seconds: f64| seconds / link.round_trip.as_secs_f64();
        let each: Vec<_> =
            reports.iter().map(|it| by_clock(it["seconds"].as_f64().unwrap())).collect();
        println!(
            "{strategy}: {:.1} round-trip times by the clock, {:.1} reported; each: {each:.1?}",
            by_clock(mean(&reports, "seconds")),
            mean(&reports, "round_trips"),
        );
    }
}

/// The same blocks on home links, in real processes and in the simulator.
pub(crate) fn against_the_simulator() {
    let chain = Chain::new(2);
    let check = |(raw, height): (Vec<u8>, u32)| Block::check(raw.into(), height, Network::Regtest);
    let records = read_records(&chain.file).into_iter().zip(HEIGHTS);
    let blocks: Vec<_> = records.map(check).collect::<Result<_, _>>().unwrap();

    let parts = [Strategy::Fountain, Strategy::Direct];
    for (factor, strategies) in
        [(Some(4), &parts[..]), (Some(16), &parts), (None, &[Strategy::Whole])]
    {
        let empty = dsn_sim::Swarm::new(Network::Regtest, &blocks);
        let (name, mut model) = match factor {
            Some(count) => {
                let seated = empty.with_seats(count, Factor::new(count).unwrap());
                (format!("{count} DSNs at factor {count}"), seated)
            }
            None => ("an archive".to_owned(), empty.with_archives(1)),
        };
        // The shaper limits no downlink.
        model.bytes_per_second = 1e12;
        for peer in &mut model.peers {
            peer.latency = Link::HOME.round_trip;
            peer.bytes_per_second = Link::HOME.uplink.map(|rate| rate as f64);
        }
        let roles = factor.map_or(vec!["--archive".to_owned()], |it| seats("sectors", it, it));
        let stage = Stage::new(&chain, Link::HOME, &roles);
        for &strategy in strategies {
            let reports = stage.recover_each(strategy);
            let each: Vec<_> = reports.iter().map(|it| it["seconds"].as_f64().unwrap()).collect();
            let real = mean(&reports, "seconds");
            let simulate = |block| model.recover(block, Goal::Block(strategy), 1).finished[0].at;
            let simulated = blocks.chunks(1).map(simulate).sum::<Duration>().as_secs_f64();
            let simulated = simulated / blocks.len() as f64;
            println!(
                "{strategy} from {name}: {real:.2} s, simulated {simulated:.2} s, ratio {:.2}; \
                 each: {each:.2?}",
                simulated / real
            );
        }
    }
}
