//! `dsn sim`.

use crate::harness::{data, dsn, fail, json_lines, succeed};

#[test]
fn an_experiment_prints_a_table_or_json_and_draws_its_plots() {
    let dir = tempfile::tempdir().unwrap();
    let plots = dir.path().join("plots");
    let text = succeed(dsn().args(["sim", "decoding", "--runs", "2", "--plots"]).arg(&plots));
    let svg = std::fs::read_to_string(plots.join("decoding-curve.svg")).unwrap();
    assert!(svg.contains("robust soliton, run 3"));

    let json = json_lines(&succeed(dsn().args(["sim", "decoding", "--runs", "2", "--json"])));
    let mean = json[0]["tables"][0]["rows"][0]["mean_codewords"].as_u64().unwrap();
    assert!((1000..1500).contains(&mean) && text.contains(&mean.to_string()), "{mean}\n{text}");
}

#[test]
fn a_troubled_swarm_needs_no_data() {
    let words = "sim swarm --peers 200 --liars 0.3 --loss 0.05 --blocks 1 --runs 1 --json";
    let json = json_lines(&succeed(dsn().args(words.split(' '))));
    let rows = json[0]["tables"][0]["rows"].as_array().unwrap();
    let strategies: Vec<_> = rows.iter().map(|row| row["strategy"].as_str().unwrap()).collect();
    assert_eq!(strategies, ["fountain", "one-shot", "direct", "whole", "parity"]);
    assert!(rows.iter().all(|row| row["percent_recovered"] == 100), "{rows:?}");
}

#[test]
fn a_percentage_is_not_taken_for_a_fraction() {
    assert!(fail(dsn().args(["sim", "swarm", "--liars", "25"])).contains("from 0 to 1"));
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn real_blocks_come_from_files() {
    let words = "sim swarm --peers 16 --factor 4 --blocks 1 --runs 1 --json --chain";
    let chain = data("chains/mainnet-831328-831335.dat");
    let json = json_lines(&succeed(dsn().args(words.split(' ')).arg(chain)));
    let ratio = |row: usize| json[0]["tables"][0]["rows"][row]["bytes_ratio"].as_f64().unwrap();
    assert!(ratio(3) < ratio(2) && ratio(2) < ratio(0) && 2.0 * ratio(0) < ratio(1));
}

#[test]
fn simulated_peers_choose_their_placement_unless_they_are_told() {
    let on_parity = |words: &str| {
        let words = format!("sim year --days 1 --json --peers 40 {words}");
        json_lines(&succeed(dsn().args(words.split(' '))))[0]["tables"][0]["rows"][0]["on_parity"]
            .as_u64()
            .unwrap()
    };
    assert_eq!((on_parity("--factor 8 --parity 0"), on_parity("--factor 8 --sources 1")), (0, 32));
    assert!(on_parity("--disk 50GB..1TB --crowd 8") > 0);
    let backwards = ["sim", "year", "--peers", "9", "--disk", "1TB..10GB"];
    assert!(fail(dsn().args(backwards)).contains("rising range"));
}
