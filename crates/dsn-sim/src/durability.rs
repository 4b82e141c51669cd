//! The chance of losing data when peers fail at once, before any repair.
//!
//! A trial adds peers one at a time, each failed with some chance, until the survivors hold
//! everything. Every smaller swarm of that trial has lost data and no larger one has, so one trial
//! speaks for all sizes.

use dsn_policy::{Factor, SectorSet, soliton_draw};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::{
    findings::{Findings, Plot, Row, Table, log_steps},
    needs::Needs,
};

const MAX_PEERS: u32 = 10_000;
/// The size of a recent block, for `soliton` placement.
const TRANSACTIONS: u32 = 3000;
const FACTORS: [u32; 4] = [4, 16, 64, 256];
const FAILED_PERCENT: [u32; 4] = [10, 25, 50, 75];
const SIZES: [(&str, u32); 5] =
    [("at_16", 16), ("at_100", 100), ("at_1000", 1000), ("at_3000", 3000), ("at_10000", MAX_PEERS)];

/// Under `sectors` a lost sector is missing from every block, so this covers all of history.
fn peers_for_sectors(factor: Factor, failed: f64, rng: &mut SmallRng) -> Option<u32> {
    let mut held = SectorSet::EMPTY;
    (1..=MAX_PEERS).filter(|_| !rng.random_bool(failed)).find(|&seat| {
        held |= factor.run(seat);
        held == SectorSet::ALL
    })
}

/// Under `soliton` each block is drawn afresh, so this covers one block. It asks only that some
/// survivor holds each transaction. Peeling one codeword from each needs more.
fn peers_for_soliton(failed: f64, rng: &mut SmallRng) -> Option<u32> {
    let hash = rng.random();
    let mut held = vec![false; TRANSACTIONS as usize];
    // Every node has the coinbase, in the manifest.
    held[0] = true;
    let mut missing = TRANSACTIONS - 1;
    (1..=MAX_PEERS).find(|_| {
        if !rng.random_bool(failed) {
            for index in soliton_draw(&rng.random(), &hash, TRANSACTIONS) {
                missing -= u32::from(!std::mem::replace(&mut held[index as usize], true));
            }
        }
        missing == 0
    })
}

/// The chance of losing data against swarm size, factor and failure rate, for both placements, up
/// to 10,000 peers, over `trials` trials each.
pub fn durability(trials: u32, seed: u64) -> Findings {
    let mut rng = SmallRng::seed_from_u64(seed);
    let factors = FACTORS.into_iter().filter_map(|factor| Factor::new(factor).ok());
    let (mut rows, mut by_factor, mut by_failures) = (Vec::new(), Vec::new(), Vec::new());
    for factor in factors.map(Some).chain([None]) {
        let placement = factor.map_or("soliton, one block".into(), |m| format!("sectors, M = {m}"));
        for percent in FAILED_PERCENT {
            let failed = f64::from(percent) / 100.0;
            let trial = |_| match factor {
                Some(factor) => peers_for_sectors(factor, failed, &mut rng),
                None => peers_for_soliton(failed, &mut rng),
            };
            let peers: Needs = (0..trials).map(trial).collect();
            let lost = |size| 100.0 - peers.percent_within(size);

            let row = Row::default()
                .text("placement", &placement)
                .number("percent_failed", f64::from(percent), 0)
                .number("peers_for_99_percent", peers.percentile(99), 0);
            rows.push(SIZES.iter().fold(row, |row, &(name, size)| row.number(name, lost(size), 1)));

            let sizes = log_steps(2, MAX_PEERS, 240).into_iter();
            let points: Vec<_> = sizes.map(|size| (f64::from(size), lost(size))).collect();
            if percent == 25 {
                by_factor.push((placement.clone(), points.clone()));
            }
            if factor.is_some_and(|factor| factor.get() == 16) {
                by_failures.push((format!("{percent}% failed"), points));
            }
        }
    }
    let by_factor = Plot {
        name: "durability-by-factor",
        title: "Chance of losing data when a quarter of the peers fail".to_owned(),
        x_label: "peers before the failure",
        y_label: "trials that lost data (%)",
        log_x: true,
        lines: by_factor,
    };
    let by_failures = Plot {
        name: "durability-by-failures",
        title: "Chance of losing data under sectors placement at M = 16".to_owned(),
        lines: by_failures,
        ..by_factor
    };
    let title = format!(
        "Percentage of {trials} trials that lost data, at each swarm size. `sectors` is for all of \
         history,\n`soliton` for one block of {TRANSACTIONS} transactions."
    );
    let tables = vec![Table::new("durability", title, rows)];
    Findings { tables, plots: vec![by_factor, by_failures] }
}
