//! Accuracy on mainnet blocks for which the height of every spent output is known.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

use dsn_analysis::{Analysis, mainnet_accuracy};
use dsn_policy::{Age, DurationCurve, Factor, Tally};

/// It has over half of all the inputs, nearly all of about one age, so it outweighs the rest.
const SWEEP: u32 = 367_891;
const NEWEST: u32 = 866_342;

type Spends = BTreeMap<u32, Vec<Vec<Age>>>;

fn load() -> Spends {
    let data = PathBuf::from(env::var_os("DSN_TEST_DATA").expect("DSN_TEST_DATA is not set"));
    let read = |path: PathBuf| {
        let height: u32 = path.file_stem().unwrap().to_str().unwrap().parse().unwrap();
        let raw = fs::read(data.join(format!("blocks/{height}.bin"))).unwrap();
        let block: bitcoin::Block = bitcoin::consensus::deserialize(&raw).unwrap();
        let text = fs::read_to_string(path).unwrap();
        let mut lines = text.lines();
        let mut age = |input: &bitcoin::TxIn| {
            let spent: serde_json::Value = serde_json::from_str(lines.next().unwrap()).unwrap();
            assert_eq!(spent["txid"], input.previous_output.txid.to_string());
            Age::Exactly(height - spent["height"].as_u64().unwrap() as u32)
        };
        (
            height,
            block.txdata[1..].iter().map(|tx| tx.input.iter().map(&mut age).collect()).collect(),
        )
    };
    fs::read_dir(data.join("spent")).unwrap().map(|entry| read(entry.unwrap().path())).collect()
}

fn analyse(spends: &Spends, keep: impl Fn(u32) -> bool) -> Analysis {
    let mut analysis = Analysis::new(&[10, 100, 1000].map(|factor| Factor::new(factor).unwrap()));
    spends
        .iter()
        .filter(|(height, _)| keep(**height))
        .for_each(|(h, ages)| analysis.add_block(*h, ages));
    analysis
}

/// The size of the sample and its accuracy at each factor, as cells of a Markdown table.
fn cells(tallies: &[Tally]) -> String {
    let percent = |tally: &Tally| format!(" {:.1}% |", 100.0 * tally.accuracy().unwrap().0);
    format!("{} |{}", tallies[0].total, tallies.iter().map(percent).collect::<String>())
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn the_documented_accuracy_is_what_the_blocks_give() {
    let spends = load();
    let (all, newest) = (analyse(&spends, |_| true), analyse(&spends, |height| height == NEWEST));
    let ordinary = analyse(&spends, |height| height != SWEEP);

    let mut report = String::new();
    let samples = [
        (format!("All {}", spends.len()), &all),
        (format!("All but {SWEEP}"), &ordinary),
        (format!("{NEWEST} alone"), &newest),
    ];
    for (name, analysis) in samples {
        let rows =
            analysis.overall().iter().filter(|row| all.block_factors().contains(&row.factor));
        let tallies: Vec<_> =
            rows.map(|row| [row.inputs, row.inputs_of_earlier_blocks, row.transactions]).collect();
        for (n, what) in
            ["inputs", "inputs, without same-block spends", "transactions"].iter().enumerate()
        {
            let column: Vec<_> = tallies.iter().map(|row| row[n]).collect();
            writeln!(report, "| {name} | {what} | {}", cells(&column)).unwrap();
        }
    }
    for block in all.blocks() {
        println!("| {} | {}", block.height, cells(&block.inputs));
    }
    let fit = ordinary.ages().fit().unwrap();
    let [a, b] = fit.curve.terms().map(|term| format!("{:.0} e^(-{:.4} x)", term.scale, term.rate));
    writeln!(report, "    N(x) = {a} + {b}        R² = {:.4}", fit.r_squared).unwrap();
    for blocks in [6, 58, 581, 5811] {
        let measured = ordinary.ages().within(blocks).accuracy().unwrap().0;
        let [paper, refit] = [DurationCurve::PAPER, fit.curve].map(|curve| curve.accuracy(blocks));
        let [paper, refit, measured] = [paper, refit, measured].map(|share| 100.0 * share);
        writeln!(report, "| {blocks} | {paper:.2}% | {refit:.2}% | {measured:.1}% |").unwrap();
    }
    print!("{report}");

    let plots = Path::new(env!("CARGO_TARGET_TMPDIR"));
    ordinary.charts().iter().for_each(|(name, chart)| chart.save(&plots.join(name)).unwrap());
    println!("charts are in {}", plots.display());

    let page = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../docs/design/accuracy.md");
    let page = fs::read_to_string(page).unwrap();
    for line in report.lines() {
        assert!(page.lines().any(|other| other == line), "docs/design/accuracy.md lacks: {line}");
    }
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn plans_predict_from_the_newest_block() {
    let newest = analyse(&load(), |height| height == NEWEST);
    let measured = |blocks| newest.ages().within(blocks).accuracy().unwrap().0;
    for blocks in (0..24).map(|power| 1 << power) {
        assert_eq!(mainnet_accuracy(blocks), measured(blocks), "{blocks} blocks");
        assert!((mainnet_accuracy(blocks * 3) - measured(blocks * 3)).abs() < 0.02, "{blocks} × 3");
    }
}
