//! `dsn analyze`.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::Context;
use dsn_analysis::{AgeTracker, Analysis};
use dsn_chain::Network;
use dsn_policy::{DurationCurve, Factor, Tally};
use indicatif::ProgressBar;
use serde_json::{Value, json};

use crate::output::{self, note, say};

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// Block files, or Bitcoin Core's blocks directory
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// mainnet, testnet3, testnet4, signet or regtest [default: told from the files]
    #[arg(long)]
    network: Option<Network>,
    /// The factors at which to follow the accuracy block by block
    #[arg(long, value_name = "M", value_delimiter = ',', default_value = "10,100,1000")]
    factors: Vec<Factor>,
    /// Write four SVG plots into this directory
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
    /// Print the result as JSON, with every age and every block
    #[arg(long)]
    json: bool,
}

struct Report {
    blocks: u64,
    first: u32,
    last: u32,
    analysis: Analysis,
}

pub(crate) fn run(flags: Flags) -> anyhow::Result<()> {
    let cannot_write =
        |path: &Path| format!("cannot write {}; give another --plots", path.display());
    if let Some(dir) = &flags.plots {
        // Before the reading, which can take hours.
        fs::create_dir_all(dir).with_context(|| cannot_write(dir))?;
    }
    let report = Report::read(&flags)?;
    if let Some(dir) = &flags.plots {
        for (name, chart) in report.analysis.charts() {
            chart.save(&dir.join(name)).with_context(|| cannot_write(&dir.join(name)))?;
        }
        note!("The plots are in {}", dir.display());
    }
    if flags.json { output::json(&report.json()) } else { report.print() }
}

impl Report {
    fn read(flags: &Flags) -> anyhow::Result<Self> {
        let mut report =
            Self { blocks: 0, first: u32::MAX, last: 0, analysis: Analysis::new(&flags.factors) };
        let (mut tracker, spinner) = (AgeTracker::default(), ProgressBar::new_spinner());
        let summary = dsn_source::read_chain(&flags.paths, flags.network, |block| {
            let height = block.id().height;
            spinner.set_message(format!("Reading block {height}"));
            report.analysis.add_block(height, &tracker.add_block(&block));
            (report.blocks, report.first, report.last) =
                (report.blocks + 1, report.first.min(height), height);
        });
        spinner.finish_and_clear();
        summary?.notes.iter().for_each(|note| note!("{note}"));
        Ok(report)
    }

    /// Windows of 1, 2, 4, … blocks, until one is as long as the blocks that were read.
    fn windows(&self) -> impl Iterator<Item = u32> {
        (0..=(self.last - self.first).max(1).ilog2() + 1)
            .filter_map(|power| 1u32.checked_shl(power))
    }

    fn print(&self) -> anyhow::Result<()> {
        let (analysis, ages) = (&self.analysis, self.analysis.ages());
        say!(
            "{} block(s), heights {} to {}, with {} input(s)",
            self.blocks,
            self.first,
            self.last,
            ages.total()
        )?;
        if ages.total() == 0 {
            return Ok(say!("They spend nothing, so there is nothing to measure.")?);
        }
        if ages.unknown() > 0 {
            say!(
                "{} of them spend outputs from blocks that are not in these files. Their age is unknown, \
                 so a figure that depends on it is given as a range.",
                ages.unknown()
            )?;
        }

        say!("\nSpend ages: inputs within a window of so many blocks")?;
        let earlier = ages.without_same_block();
        let row = |blocks: u32| {
            let paper = format!("{:.1}%", 100.0 * DurationCurve::PAPER.accuracy(blocks));
            [
                blocks.to_string(),
                percent(ages.within(blocks)),
                percent(earlier.within(blocks)),
                paper,
            ]
        };
        output::table(
            ["WINDOW", "INPUTS", "WITHOUT SAME-BLOCK", "PAPER'S FIT"],
            0,
            self.windows().map(row),
        )?;

        match ages.fit() {
            Some(fit) => {
                let [a, b] = fit
                    .curve
                    .terms()
                    .map(|term| format!("{:.1} e^(-{:.3e} x)", term.scale, term.rate));
                say!("\nFit: N(x) = {a} + {b}, R² = {:.4}", fit.r_squared)?;
            }
            None => say!("\nFit: too few different ages")?,
        }

        say!("\nAverage broadcast accuracy, with a window of height / factor")?;
        let rows = analysis.overall().iter().map(|row| {
            let [a, b, c] =
                [row.inputs, row.inputs_of_earlier_blocks, row.transactions].map(percent);
            [row.factor.to_string(), a, b, c]
        });
        output::table(["FACTOR", "INPUTS", "WITHOUT SAME-BLOCK", "TRANSACTIONS"], 0, rows)?;

        say!("\nBroadcast accuracy of single blocks, by inputs")?;
        let rows = analysis.block_factors().iter().enumerate().map(|(column, factor)| {
            let mut tallies: Vec<_> =
                analysis.blocks().iter().map(|block| block.inputs[column]).collect();
            tallies.sort_by(|a, b| (a.within * b.total).cmp(&(b.within * a.total)));
            let [a, b, c] = [0, 10, 50].map(|rank| percent(tallies[tallies.len() * rank / 100]));
            [factor.to_string(), a, b, c]
        });
        Ok(output::table(["FACTOR", "WORST", "10TH PERCENTILE", "MEDIAN"], 0, rows)?)
    }

    fn json(&self) -> Value {
        let (analysis, ages) = (&self.analysis, self.analysis.ages());
        let fit = ages.fit().map(|fit| {
            let terms =
                fit.curve.terms().map(|term| json!({ "scale": term.scale, "rate": term.rate }));
            json!({ "terms": terms, "r_squared": fit.r_squared })
        });
        let earlier = ages.without_same_block();
        let by_window = self.windows().map(|blocks| {
            json!({
                "window": blocks,
                "inputs": bounds(ages.within(blocks)),
                "without_same_block": bounds(earlier.within(blocks)),
            })
        });
        let by_factor = analysis.overall().iter().map(|row| {
            json!({
                "factor": row.factor.get(),
                "inputs": bounds(row.inputs),
                "without_same_block": bounds(row.inputs_of_earlier_blocks),
                "transactions": bounds(row.transactions),
            })
        });
        let by_block = analysis.block_factors().iter().enumerate().map(|(column, factor)| {
            let row = |height: u32, tally: Tally| {
                json!([height, tally.total, tally.within, tally.undecided])
            };
            let blocks =
                analysis.blocks().iter().map(|block| row(block.height, block.inputs[column]));
            json!({ "factor": factor.get(), "blocks": Value::from_iter(blocks) })
        });
        json!({
            "blocks": self.blocks,
            "first_height": self.first,
            "last_height": self.last,
            "inputs": ages.total(),
            "inputs_of_unknown_age": ages.unknown(),
            "ages": ages.density(),
            "fit": fit,
            "by_window": Value::from_iter(by_window),
            "by_factor": Value::from_iter(by_factor),
            "by_block": Value::from_iter(by_block),
        })
    }
}

fn percent(tally: Tally) -> String {
    match tally.accuracy().map(|(low, high)| (100.0 * low, 100.0 * high)) {
        None => "-".into(),
        Some((low, _)) if tally.undecided == 0 => format!("{low:.1}%"),
        Some((low, high)) => format!("{low:.1} to {high:.1}%"),
    }
}

fn bounds(tally: Tally) -> Value {
    tally.accuracy().map_or(
        Value::Null,
        |(low, high)| json!({ "sample": tally.total, "low": low, "high": high }),
    )
}
