//! The strategies side by side, on given blocks.

use std::{fmt, time::Duration};

use dsn_chain::{Block, Network};
use dsn_policy::{Factor, Placement, parity};
use dsn_recovery::{Goal, Output, Strategy, liar::Lying};
use rand::{
    RngExt, SeedableRng,
    rngs::SmallRng,
    seq::{IndexedRandom, SliceRandom},
};

use crate::{
    Keeps, Swarm,
    findings::{Findings, Row, Table},
};

/// A swarm and its troubles. Fractions are taken to be between 0 and 1.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Scenario {
    /// How many DSNs there are. `whole` gets as many archives as a sector has copies instead,
    /// and `parity` as many DSNs under `parity` placement.
    pub peers: u32,
    /// Their factor under `sectors` placement.
    pub factor: Factor,
    /// How they choose their shares.
    pub placement: Placement,
    /// The round-trip time to every peer.
    pub latency: Duration,
    /// The client's download rate, in megabits a second.
    pub megabits: u32,
    /// Each peer's upload rate, in megabits a second, if it is limited.
    pub uplink_megabits: Option<u32>,
    /// The chance that a request fails on the way.
    pub loss: f64,
    /// The fraction of peers that never answer.
    pub silent: f64,
    /// The fraction that leave during the first three round trips, while still advertised.
    pub churn: f64,
    /// The fraction that misbehave, each in a way chosen at random.
    pub liars: f64,
}

impl Scenario {
    /// Honest DSNs under `sectors` placement, 50 ms away, and a link of 100 Mbit/s.
    pub fn new(peers: u32, factor: Factor) -> Self {
        Self {
            peers,
            factor,
            placement: Placement::Sectors,
            latency: Duration::from_millis(50),
            megabits: 100,
            uplink_megabits: None,
            loss: 0.0,
            silent: 0.0,
            churn: 0.0,
            liars: 0.0,
        }
    }

    fn populate(&self, empty: Swarm, strategy: Strategy, rng: &mut SmallRng) -> Swarm {
        let mut swarm = match (strategy, self.placement) {
            (Strategy::Whole, _) => empty.with_archives(self.peers.div_ceil(self.factor.get())),
            (Strategy::Parity, _) | (_, Placement::Parity) => {
                empty.with_parity(self.peers, self.factor)
            }
            (_, Placement::Soliton) => empty.with_draws(self.peers, rng.random()),
            _ => empty.with_seats(self.peers, self.factor),
        };
        swarm.loss = self.loss.clamp(0.0, 1.0);
        swarm.bytes_per_second = rate(self.megabits);
        swarm.peers.shuffle(rng);
        for peer in &mut swarm.peers {
            (peer.latency, peer.bytes_per_second) = (self.latency, self.uplink_megabits.map(rate));
        }
        let all = swarm.peers.len() as f64;
        let count = |fraction: f64| (fraction * all) as usize;
        let mut peers = swarm.peers.iter_mut();
        for peer in peers.by_ref().take(count(self.silent)) {
            peer.lying = Some(Lying::Silent);
        }
        let about_parity =
            [&Lying::ABOUT_PARITY[..], &[Lying::WrongPayload, Lying::Silent]].concat();
        for peer in peers.by_ref().take(count(self.liars)) {
            let lies = if matches!(peer.keeps, Keeps::Parity(..)) {
                &about_parity[..]
            } else {
                &Lying::ALL
            };
            peer.lying = lies.choose(rng).copied();
        }
        for peer in peers.take(count(self.churn)) {
            peer.leaves_at = Some(self.latency.mul_f64(rng.random_range(0.0..3.0)));
        }
        swarm
    }

    fn troubles(&self) -> String {
        let all = [
            (self.silent, "silent"),
            (self.liars, "lying"),
            (self.churn, "leaving"),
            (self.loss, "loss"),
        ];
        let some = all.iter().filter(|(fraction, _)| *fraction > 0.0);
        let some: Vec<_> =
            some.map(|(part, what)| format!("{:.0}% {what}", part * 100.0)).collect();
        if some.is_empty() { "none".to_owned() } else { some.join(", ") }
    }
}

/// Bytes a second.
fn rate(megabits: u32) -> f64 {
    f64::from(megabits.max(1)) * 1e6 / 8.0
}

impl fmt::Display for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.placement {
            Placement::Soliton => write!(f, "{} DSNs under soliton placement", self.peers)?,
            Placement::Parity => write!(f, "{} parity DSNs at factor {}", self.peers, self.factor)?,
            _ => write!(f, "{} DSNs at factor {}", self.peers, self.factor)?,
        }
        write!(f, ", {} ms away", self.latency.as_millis())?;
        if let Some(megabits) = self.uplink_megabits {
            write!(f, " with {megabits} Mbit/s up")?;
        }
        write!(f, ", over {} Mbit/s", self.megabits)
    }
}

/// Sums over the recoveries that gave back the exact block.
#[derive(Default)]
struct Totals {
    recovered: f64,
    block_bytes: f64,
    wire_bytes: f64,
    codewords: f64,
    coded: f64,
    round_trips: f64,
    peers: f64,
    seconds: f64,
}

/// Recovers each block `trials` times, each time from a new swarm with a client that knows nothing.
fn measure(
    network: Network,
    blocks: &[Block],
    (scenario, strategy): (&Scenario, Strategy),
    trials: u32,
    seed: u64,
) -> Row {
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut sum = Totals::default();
    for block in (0..trials).flat_map(|_| blocks.chunks(1)) {
        let swarm = scenario.populate(Swarm::new(network, block), strategy, &mut rng);
        let run = swarm.recover(block, Goal::Block(strategy), rng.random());
        let done = &run.finished[0];
        if matches!(&done.result, Ok(Output::Block(got)) if got.bytes() == block[0].bytes()) {
            sum.recovered += 1.0;
            sum.block_bytes += block[0].bytes().len() as f64;
            sum.wire_bytes += run.wire_bytes as f64;
            sum.codewords += f64::from(done.report.codewords + done.report.pieces);
            sum.coded += f64::from(done.report.coded + done.report.pieces);
            sum.round_trips += f64::from(done.report.round_trips);
            sum.peers += done.report.peers.len() as f64;
            sum.seconds += done.at.as_secs_f64();
        }
    }
    let attempts = f64::from(trials) * blocks.len() as f64;
    Row::default()
        .text("trouble", scenario.troubles())
        .text("strategy", strategy)
        .number("percent_recovered", 100.0 * sum.recovered / attempts, 0)
        .number("bytes_ratio", sum.wire_bytes / sum.block_bytes, 3)
        .number("percent_coded", 100.0 * sum.coded / sum.codewords, 0)
        .number("round_trips", sum.round_trips / sum.recovered, 1)
        .number("peers_asked", sum.peers / sum.recovered, 1)
        .number("seconds", sum.seconds / sum.recovered, 2)
}

/// A table of scenarios that differ only in their troubles.
fn table(network: Network, blocks: &[Block], cases: &[Scenario], trials: u32, seed: u64) -> Table {
    let pairs = cases.iter().flat_map(|case| Strategy::ALL.iter().map(move |&each| (case, each)));
    // Under `soliton` placement there is no factor to say how many archives would be as good.
    let fair = |(case, strategy): &(&Scenario, Strategy)| match (case.placement, strategy) {
        (Placement::Soliton, Strategy::Whole | Strategy::Parity) => false,
        (Placement::Parity, _) => matches!(strategy, Strategy::Whole | Strategy::Parity),
        (_, Strategy::Parity) => parity::has_seats(case.factor),
        _ => true,
    };
    let rows = pairs.filter(fair).map(|pair| measure(network, blocks, pair, trials, seed));
    let title = format!("{}. Means of {} recoveries.", cases[0], trials as usize * blocks.len());
    Table::new("strategies", title, rows.collect())
}

/// Every strategy in one scenario, recovering each of `blocks` `trials` times.
pub fn compare(
    network: Network,
    blocks: &[Block],
    scenario: &Scenario,
    trials: u32,
    seed: u64,
) -> Findings {
    let table = table(network, blocks, std::slice::from_ref(scenario), trials, seed);
    Findings { tables: vec![table], plots: Vec::new() }
}

/// Every strategy in a small swarm, a large one and the paper's, all on home links: with no
/// trouble, with a quarter of the peers silent, and with liars, churn and loss together.
///
/// The paper's swarm asks thousands of peers for each block, so it gets a tenth of the trials.
pub fn strategies(network: Network, blocks: &[Block], trials: u32, seed: u64) -> Findings {
    let largest = blocks.iter().map(Block::transaction_count).max().unwrap_or(0);
    let swarms = [
        (16, 4, Placement::Sectors, trials),
        (2048, 64, Placement::Sectors, trials),
        ((3 * largest).next_multiple_of(1000), 1, Placement::Soliton, trials.div_ceil(10)),
    ];
    let swarm = |(peers, factor, placement, trials)| {
        let calm = Scenario {
            placement,
            latency: Duration::from_millis(100),
            uplink_megabits: Some(10),
            ..Scenario::new(peers, Factor::new(factor).ok()?)
        };
        let silent = Scenario { silent: 0.25, ..calm };
        let rough = Scenario { liars: 1.0 / 3.0, churn: 0.1, loss: 0.05, ..calm };
        Some(table(network, blocks, &[calm, silent, rough], trials, seed))
    };
    Findings { tables: swarms.into_iter().filter_map(swarm).collect(), plots: Vec::new() }
}
