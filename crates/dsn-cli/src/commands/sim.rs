//! `dsn sim`.

use std::{
    collections::VecDeque,
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use clap::value_parser;
use dsn_analysis::Chart;
use dsn_chain::{Block, Network};
use dsn_policy::{Factor, Placement};
use dsn_sim::{Findings, Plot, Scenario};
use dsn_testchain::Generator;

use crate::output::{self, note};

/// The transactions in each generated block: about as many as a recent mainnet block has.
const GENERATED_TRANSACTIONS: usize = 2800;

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// Without one, all but `swarm` and `year` run
    #[command(subcommand)]
    experiment: Option<Experiment>,
    /// Recover the newest blocks of these files or directories, instead of generated ones
    #[arg(long, global = true, value_name = "PATH")]
    chain: Vec<PathBuf>,
    /// How many blocks to recover
    #[arg(long, global = true, value_name = "N", default_value_t = 8, value_parser = value_parser!(u16).range(1..=200))]
    blocks: u16,
    /// Runs for each figure [default: 1000, or 5 of each block, or 1 year]
    #[arg(long, global = true, value_name = "N", value_parser = value_parser!(u32).range(1..=1_000_000))]
    runs: Option<u32>,
    /// The same seed gives the same results
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
    /// Draw SVG plots into this directory
    #[arg(long, global = true, value_name = "DIR")]
    plots: Option<PathBuf>,
    /// Print the tables and the plots' points as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Experiment {
    /// The paper's decoding curve at K = 1000, beside random-degree coding and uncoded collection
    Decoding,
    /// Overhead and storage from K = 100 to 100,000
    Scaling,
    /// The recovery strategies, in swarms with and without trouble
    Strategies,
    /// The chance of losing data, against swarm size, factor and failure rate
    Durability,
    /// The recovery strategies, in a swarm of your choice
    Swarm(SwarmFlags),
    /// A year of nights, reboots, departures and false claims, with the nodes' own keeper
    Year(YearFlags),
}

#[derive(clap::Args)]
struct YearFlags {
    /// The number of DSNs [default: 64 at factor 16, and then 1000 at factor 256]
    #[arg(long, value_name = "N", requires = "factor", value_parser = value_parser!(u32).range(1..=10_000))]
    peers: Option<u32>,
    /// Each keeps 1/M of history
    #[arg(long, value_name = "M", requires = "peers")]
    factor: Option<Factor>,
    /// Add this many parity nodes at the same factor
    #[arg(long, value_name = "N", requires = "peers", value_parser = value_parser!(u32).range(0..=10_000))]
    parity: Option<u32>,
    /// How many days to run
    #[arg(long, value_name = "N", default_value_t = 365, value_parser = value_parser!(u32).range(1..=3650))]
    days: u32,
}

#[derive(clap::Args)]
struct SwarmFlags {
    /// The number of DSNs
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=100_000))]
    peers: u32,
    /// Each keeps 1/M of every block, under sectors placement
    #[arg(long, value_name = "M", default_value = "16")]
    factor: Factor,
    /// How they choose their shares: sectors, parity or soliton
    #[arg(long, default_value_t)]
    placement: Placement,
    /// The round-trip time, in milliseconds
    #[arg(long, value_name = "MS", default_value_t = 50)]
    latency: u16,
    /// The client's download rate, in megabits a second
    #[arg(long, value_name = "N", default_value_t = 100, value_parser = value_parser!(u32).range(1..))]
    megabits: u32,
    /// Each peer's upload rate, in megabits a second [default: no limit]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    uplink_megabits: Option<u32>,
    /// The chance that a request fails on the way
    #[arg(long, value_name = "FRACTION", default_value_t = 0.0, value_parser = fraction)]
    loss: f64,
    /// The peers that never answer
    #[arg(long, value_name = "FRACTION", default_value_t = 0.0, value_parser = fraction)]
    silent: f64,
    /// The peers that leave during the recovery
    #[arg(long, value_name = "FRACTION", default_value_t = 0.0, value_parser = fraction)]
    churn: f64,
    /// The peers that misbehave
    #[arg(long, value_name = "FRACTION", default_value_t = 0.0, value_parser = fraction)]
    liars: f64,
}

fn fraction(text: &str) -> Result<f64, &'static str> {
    let fraction = text.parse().ok().filter(|fraction| (0.0..=1.0).contains(fraction));
    fraction.ok_or("expected a number from 0 to 1, such as 0.25")
}

pub(crate) fn run(flags: &Flags) -> anyhow::Result<()> {
    use Experiment::{Decoding, Durability, Scaling, Strategies};

    let all = [Decoding, Scaling, Strategies, Durability];
    let experiments = flags.experiment.as_ref().map_or(&all[..], std::slice::from_ref);
    // Whatever can fail comes before the long runs.
    let recovers = experiments.iter().any(|it| matches!(it, Strategies | Experiment::Swarm(_)));
    let blocks = if recovers { flags.blocks()? } else { Vec::new() };
    let network = blocks.first().map_or(Network::Regtest, Block::network);
    if let Some(dir) = &flags.plots {
        fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    }

    let (runs, trials, seed) = (flags.runs.unwrap_or(1000), flags.runs.unwrap_or(5), flags.seed);
    let mut everything = Findings::default();
    for experiment in experiments {
        let findings = match experiment {
            Decoding => dsn_sim::decoding(runs, seed),
            Scaling => dsn_sim::scaling(runs, seed),
            Durability => dsn_sim::durability(runs, seed),
            Strategies => dsn_sim::strategies(network, &blocks, trials, seed),
            Experiment::Year(year) => year.run(flags.runs.unwrap_or(1), seed)?,
            Experiment::Swarm(swarm) => {
                dsn_sim::compare(network, &blocks, &swarm.scenario()?, trials, seed)
            }
        };
        if !flags.json {
            output::write(findings.to_string().as_bytes())?;
        }
        if let Some(dir) = &flags.plots {
            findings.plots.iter().try_for_each(|plot| draw(plot, dir))?;
        }
        everything.append(findings);
    }
    if flags.json { output::json(&everything) } else { Ok(()) }
}

impl Flags {
    fn blocks(&self) -> anyhow::Result<Vec<Block>> {
        if self.chain.is_empty() {
            note!("Generating {} block(s). Use --chain for real ones.", self.blocks);
            let mut generator = Generator::new(self.seed);
            generator.fund();
            let mine = |_| {
                let raw = bitcoin::consensus::serialize(&generator.mine(GENERATED_TRANSACTIONS));
                Ok(Block::check(raw.into(), generator.height(), Network::Regtest)?)
            };
            return (0..self.blocks).map(mine).collect();
        }
        let mut newest = VecDeque::new();
        let summary = dsn_source::read_chain(&self.chain, None, |block| {
            if newest.len() == usize::from(self.blocks) {
                newest.pop_front();
            }
            newest.push_back(block);
        })?;
        summary.notes.iter().for_each(|note| note!("{note}"));
        Ok(newest.into())
    }
}

impl SwarmFlags {
    fn scenario(&self) -> anyhow::Result<Scenario> {
        anyhow::ensure!(
            self.silent + self.churn + self.liars <= 1.0 + 1e-9,
            "--silent, --churn and --liars are different peers, so they may add up to 1 at most"
        );
        let mut scenario = Scenario::new(self.peers, self.factor);
        scenario.placement = self.placement;
        scenario.latency = Duration::from_millis(self.latency.into());
        scenario.megabits = self.megabits;
        scenario.uplink_megabits = self.uplink_megabits;
        scenario.loss = self.loss;
        scenario.silent = self.silent;
        scenario.churn = self.churn;
        scenario.liars = self.liars;
        Ok(scenario)
    }
}

impl YearFlags {
    fn run(&self, runs: u32, seed: u64) -> anyhow::Result<Findings> {
        if let Some((peers, factor)) = self.peers.zip(self.factor) {
            let parity = self.parity.unwrap_or(0);
            anyhow::ensure!(
                parity == 0 || dsn_policy::parity::has_seats(factor),
                "--parity needs a factor of 1, 2, 4 and so on up to 256, not {factor}"
            );
            return Ok(dsn_sim::year(peers, parity, factor, self.days, runs, seed));
        }
        let mut findings = dsn_sim::year(64, 0, Factor::new(16)?, self.days, runs, seed);
        let mut large = dsn_sim::year(1000, 0, Factor::new(256)?, self.days, runs, seed);
        for (plot, name) in large.plots.iter_mut().zip(["year-copies-large", "year-traffic-large"])
        {
            plot.name = name;
        }
        findings.append(large);
        Ok(findings)
    }
}

fn draw(plot: &Plot, dir: &Path) -> anyhow::Result<()> {
    let chart = Chart::new(&plot.title, plot.x_label, plot.y_label);
    let mut chart = if plot.log_x { chart.log_x() } else { chart };
    for (name, points) in &plot.lines {
        chart = chart.line(name, points.iter().copied());
    }
    let path = dir.join(plot.name).with_extension("svg");
    chart.save(&path).with_context(|| format!("cannot write {}", path.display()))?;
    note!("Drew {}", path.display());
    Ok(())
}
