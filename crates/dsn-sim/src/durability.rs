//! The chance of losing data when peers fail at once, before any repair.
//!
//! A trial adds peers one at a time, each failed with some chance, until the survivors hold
//! everything. Every smaller swarm of that trial has lost data and no larger one has, so one trial
//! speaks for all sizes.

use dsn_policy::{
    Factor, SectorSet,
    parity::{self, NEEDED, PieceSet},
    soliton_draw,
};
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

/// How a swarm lays history out.
#[derive(Clone, Copy, PartialEq)]
enum Layout {
    Sectors(Factor),
    Soliton,
    Parity(Factor),
    /// One copy of every sector, and everyone else on parity.
    Mixed(Factor),
}

impl Layout {
    fn name(self) -> String {
        match self {
            Self::Sectors(m) => format!("sectors, M = {m}"),
            Self::Soliton => "soliton, one block".to_owned(),
            Self::Parity(m) => format!("parity, M = {m}"),
            Self::Mixed(m) => format!("one copy and parity, M = {m}"),
        }
    }

    fn peers_needed(self, failed: f64, rng: &mut SmallRng) -> Option<u32> {
        match self {
            Self::Sectors(factor) => peers_for_seats(factor, MAX_PEERS, failed, rng),
            Self::Soliton => peers_for_soliton(failed, rng),
            Self::Parity(factor) => peers_for_seats(factor, 0, failed, rng),
            Self::Mixed(factor) => peers_for_seats(factor, factor.get(), failed, rng),
        }
    }
}

/// The first peers, `on_sectors` of them, take runs of sectors and the rest seats of parity. Both
/// are the same in every block, so this covers all of history.
fn peers_for_seats(
    factor: Factor,
    on_sectors: u32,
    failed: f64,
    rng: &mut SmallRng,
) -> Option<u32> {
    let (mut sectors, mut pieces) = (SectorSet::EMPTY, PieceSet::EMPTY);
    (1..=MAX_PEERS).filter(|_| !rng.random_bool(failed)).find(|&seat| {
        match seat <= on_sectors {
            true => sectors |= factor.run(seat),
            false => pieces |= parity::seat(factor, seat),
        }
        sectors == SectorSet::ALL || pieces.len() >= NEEDED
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

/// The chance of losing data against swarm size, factor and failure rate, for each placement, up
/// to 10,000 peers, over `trials` trials each.
pub fn durability(trials: u32, seed: u64) -> Findings {
    let mut rng = SmallRng::seed_from_u64(seed);
    let factors = FACTORS.into_iter().filter_map(|factor| Factor::new(factor).ok());
    let (mut rows, mut by_factor, mut by_failures) = (Vec::new(), Vec::new(), Vec::new());
    let mut by_placement = Vec::new();
    let sectors = factors.clone().map(Layout::Sectors).chain([Layout::Soliton]);
    let parity = factors.clone().map(Layout::Parity).chain(factors.map(Layout::Mixed));
    for layout in sectors.chain(parity) {
        let placement = layout.name();
        for percent in FAILED_PERCENT {
            let failed = f64::from(percent) / 100.0;
            let peers: Needs = (0..trials).map(|_| layout.peers_needed(failed, &mut rng)).collect();
            let lost = |size| 100.0 - peers.percent_within(size);

            let row = Row::default()
                .text("placement", &placement)
                .number("percent_failed", f64::from(percent), 0)
                .number("peers_for_99_percent", peers.percentile(99), 0);
            rows.push(SIZES.iter().fold(row, |row, &(name, size)| row.number(name, lost(size), 1)));

            let sizes = log_steps(2, MAX_PEERS, 240).into_iter();
            let points: Vec<_> = sizes.map(|size| (f64::from(size), lost(size))).collect();
            let is_at_16 = |factor: Factor| factor.get() == 16;
            if let Layout::Sectors(m) | Layout::Parity(m) | Layout::Mixed(m) = layout
                && is_at_16(m)
                && percent == 50
            {
                by_placement.push((placement.clone(), points.clone()));
            }
            if percent == 25 && matches!(layout, Layout::Sectors(_) | Layout::Soliton) {
                by_factor.push((placement.clone(), points.clone()));
            }
            if matches!(layout, Layout::Sectors(m) if is_at_16(m)) {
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
    let by_placement = Plot {
        name: "durability-by-placement",
        title: "Chance of losing data when half of the peers fail".to_owned(),
        lines: by_placement,
        ..by_factor
    };
    let title = format!(
        "Percentage of {trials} trials that lost data, at each swarm size. `soliton` is for one block \
         of\n{TRANSACTIONS} transactions, and the others for all of history."
    );
    let tables = vec![Table::new("durability", title, rows)];
    Findings { tables, plots: vec![by_factor, by_failures, by_placement] }
}
