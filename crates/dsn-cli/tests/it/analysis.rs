//! `dsn analyze` and `dsn plan`.

use std::fs;

use serde_json::Value;

use crate::{
    chains::Chain,
    harness::{data, dsn, fail, json_lines, succeed},
};

fn json(command: &mut std::process::Command) -> Value {
    json_lines(&succeed(command.arg("--json"))).remove(0)
}

#[test]
fn a_whole_chain_gives_exact_figures_and_plots() {
    let chain = Chain::new(1, 20, 40);
    let (file, plots) = (chain.file(), tempfile::tempdir().unwrap());
    let parse = |raw: &Vec<u8>| bitcoin::consensus::deserialize::<bitcoin::Block>(raw).unwrap();
    let transactions = chain.blocks.iter().flat_map(|raw| parse(raw).txdata.split_off(1));
    let inputs: usize = transactions.map(|transaction| transaction.input.len()).sum();

    let report = json(dsn().arg("analyze").arg(file.path()).args(["--factors", "1,7"]));
    assert_eq!((&report["inputs"], &report["inputs_of_unknown_age"]), (&inputs.into(), &0.into()));
    assert_eq!(report["last_height"], chain.tip());
    assert_eq!(report["by_block"][1]["factor"], 7);
    let rows = report["by_factor"].as_array().unwrap();
    assert!(rows.iter().all(|row| row["inputs"]["low"] == row["inputs"]["high"]));
    let accuracy: Vec<_> = rows.iter().map(|row| row["inputs"]["low"].as_f64().unwrap()).collect();
    assert!(accuracy.is_sorted_by(|a, b| a >= b) && accuracy[0] == 1.0, "{accuracy:?}");
    assert!(accuracy[accuracy.len() - 1] < 0.9, "{accuracy:?}");

    let dir = plots.path().join("new");
    let text = succeed(dsn().arg("analyze").arg(file.path()).arg("--plots").arg(&dir));
    assert!(text.contains("R² = 0.") && !text.contains("unknown"), "{text}");
    assert_eq!(fs::read_dir(dir).unwrap().count(), 4);
}

#[test]
fn files_with_nothing_to_measure_say_so() {
    let mut chain = Chain::new(1, 0, 0);
    chain.blocks.truncate(5);
    let file = chain.file();
    assert!(succeed(dsn().arg("analyze").arg(file.path())).contains("nothing to measure"));
    assert_eq!(json(dsn().arg("analyze").arg(file.path()))["fit"], Value::Null);

    let error = fail(dsn().arg("analyze").arg(file.path()).arg("--plots").arg(file.path()));
    assert!(error.contains("give another --plots"), "{error}");
    fs::write(file.path(), "not a block").unwrap();
    assert!(fail(dsn().arg("analyze").arg(file.path())).contains("block"));
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn spends_older_than_the_files_give_a_range() {
    let path = data("chains/mainnet-831328-831335.dat");
    let report = json(dsn().arg("analyze").arg(&path));
    assert_eq!(
        (&report["inputs"], &report["inputs_of_unknown_age"]),
        (&46_253.into(), &30_404.into())
    );
    let text = succeed(dsn().arg("analyze").arg(&path));
    assert!(text.contains("age is unknown") && text.contains("34.3 to 100.0%"), "{text}");
}

#[test]
fn a_plan_fits_its_budget_or_says_what_would() {
    let plan = json(dsn().args(["plan", "50GB", "--min-copies", "4"]));
    assert_eq!((&plan["factor"], &plan["peers"]), (&32.into(), &128.into()));
    assert!(plan["disk_bytes"].as_u64().unwrap() <= 50_000_000_000);
    assert!(succeed(dsn().args(["plan", "100GB"])).ends_with("dsn node --disk 100GB\n"));
    assert_eq!((&plan["window"], &plan["peers_with_parity"]), (&1838.into(), &66.into()));
    assert!(succeed(dsn().args(["plan", "100GB", "--factor", "16"])).contains("16 --window "));

    assert!(fail(dsn().args(["plan", "0.5GB"])).contains("give a larger budget"));
    assert!(fail(dsn().args(["plan", "lots"])).contains("such as"));
}
