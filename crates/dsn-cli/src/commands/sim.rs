//! `dsn sim`.

use std::{
    collections::VecDeque,
    fs,
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::Context;
use clap::value_parser;
use dsn_analysis::Chart;
use dsn_chain::{Block, Network};
use dsn_policy::{Factor, Placement};
use dsn_sim::{Disks, Findings, Plot, Scenario, Year};
use dsn_testchain::Generator;

use crate::{
    output::{self, note},
    values::byte_size,
};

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
    /// The number of DSNs [default: 64 at factor 16, 1000 at factor 256, and 100 with 10GB to 1TB]
    #[arg(long, value_name = "N", requires = "disks", value_parser = value_parser!(u32).range(1..=10_000))]
    peers: Option<u32>,
    /// Each keeps 1/M of history
    #[arg(long, value_name = "M", requires = "peers", group = "disks")]
    factor: Option<Factor>,
    /// Each has a budget in this range instead, such as 10GB..1TB
    #[arg(long, value_name = "SIZES", requires = "peers", group = "disks", value_parser = budgets)]
    disk: Option<RangeInclusive<u64>>,
    /// Put them all on sectors, and add this many parity nodes [default: each peer chooses]
    #[arg(long, value_name = "N", requires = "factor", value_parser = value_parser!(u32).range(0..=10_000))]
    parity: Option<u32>,
    /// The peers that have a source of whole blocks
    #[arg(long, value_name = "FRACTION", default_value_t = 0.5, value_parser = fraction)]
    sources: f64,
    /// Add this many identities in four networks, which pass every audit and vanish on day 90
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u32).range(0..=10_000))]
    crowd: u32,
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

fn budgets(text: &str) -> Result<RangeInclusive<u64>, &'static str> {
    let (least, most) = text.split_once("..").unwrap_or((text, text));
    let [least, most] = [byte_size(least)?, byte_size(most)?].map(u64::from);
    let is_usable = (3_000_000_000..=most).contains(&least);
    is_usable.then_some(least..=most).ok_or("expected a rising range from 3GB, such as 10GB..1TB")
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
        if let Some((factor, 1..)) = self.factor.zip(self.parity) {
            anyhow::ensure!(
                dsn_policy::parity::has_seats(factor),
                "--parity needs a factor of 1, 2, 4 and so on up to 256, not {factor}"
            );
        }
        let run = |peers, disks| {
            let Self { parity, sources, crowd, days, .. } = *self;
            Year { parity, sources, crowd, ..Year::new(peers, disks, days) }.run(runs, seed)
        };
        let disks = self.factor.map(Disks::Factor).or(self.disk.clone().map(Disks::Budgets));
        if let Some((peers, disks)) = self.peers.zip(disks) {
            return Ok(run(peers, disks));
        }
        let mut findings = run(64, Disks::Factor(Factor::new(16)?));
        let large = run(1000, Disks::Factor(Factor::new(256)?));
        let mixed = run(100, Disks::Budgets(10_000_000_000..=1_000_000_000_000));
        for (mut more, names) in [
            (large, ["year-copies-large", "year-traffic-large"]),
            (mixed, ["year-copies-mixed", "year-traffic-mixed"]),
        ] {
            more.plots.iter_mut().zip(names).for_each(|(plot, name)| plot.name = name);
            findings.append(more);
        }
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
