//! The experiments, against figures that are known by other means.

use dsn_chain::{Block, Network};
use dsn_policy::{Factor, Member, SectorSet, choose_run};
use dsn_sim::{Findings, Keeps, Scenario, Swarm};
use dsn_testchain::Generator;

#[track_caller]
fn assert_near(findings: &Findings, row: usize, column: &str, expected: f64, slack: f64) {
    let found = findings.tables[0].number(row, column).unwrap();
    assert!((found - expected).abs() <= slack, "{column} is {found}, not {expected}\n{findings}");
}

fn block(transactions: usize) -> [Block; 1] {
    let mut generator = Generator::new(1);
    generator.fund();
    let raw = bitcoin::consensus::serialize(&generator.mine(transactions)).into();
    [Block::check(raw, generator.height(), Network::Regtest).unwrap()]
}

#[test]
fn the_decoding_curve_is_the_papers() {
    let findings = dsn_sim::decoding(40, 1);
    assert_near(&findings, 0, "mean_degree", 12.2, 0.6);
    assert_near(&findings, 0, "mean_codewords", 1178.0, 30.0);
    assert_near(&findings, 0, "percent_within_1300", 98.0, 8.0);
    assert_near(&findings, 1, "percent_within_1300", 0.0, 0.0);
    // The coupon collector needs K times the K-th harmonic number.
    assert_near(&findings, 2, "mean_codewords", 7485.0, 600.0);
}

#[test]
fn sectors_are_lost_as_often_as_all_their_holders_fail() {
    let findings = dsn_sim::durability(60, 1);
    // Factor 4 has four runs, each with four holders among 16 peers. Rows 2 and 3 fail 50% and 75%.
    for (row, failed) in [(2, 0.5f64), (3, 0.75)] {
        assert_near(&findings, row, "at_16", 100.0 * (1.0 - (1.0 - failed.powi(4)).powi(4)), 15.0);
    }
    assert_near(&findings, 3, "at_1000", 0.0, 0.0);
    // A hundred of the paper's nodes hold fewer than 3,000 transactions between them.
    assert_near(&findings, 16, "at_100", 100.0, 0.0);
    assert_near(&findings, 16, "at_10000", 0.0, 0.0);
    // Of 16 on parity, 13 must fail. With 75% failing, the binomial distribution gives 40.5%.
    assert_near(&findings, 23, "at_16", 40.5, 15.0);
    assert_near(&findings, 21, "at_16", 0.0, 0.0);
    // With 4 of them on sectors, one of those must fail and 9 of the other 12: 64.6%.
    assert_near(&findings, 39, "at_16", 64.6, 15.0);
}

#[test]
fn consecutive_seats_are_what_joining_one_by_one_gives() {
    let factor = Factor::new(8).unwrap();
    let mut members = Vec::new();
    for key in 0..24 {
        members.push(Member::new(key, choose_run(factor, key * 7, &members)));
    }
    let seated = Swarm::new(Network::Regtest, &[]).with_seats(24, factor).peers;
    for run in (0..8).map(|seat| factor.run(seat)) {
        assert_ne!(run, SectorSet::EMPTY);
        assert_eq!(members.iter().filter(|member| member.own == run).count(), 3);
        assert_eq!(seated.iter().filter(|peer| peer.keeps == Keeps::Sectors(run)).count(), 3);
    }
}

#[test]
fn time_is_round_trips_and_bytes_over_the_link() {
    let blocks = block(300);
    let mut scenario = Scenario::new(16, Factor::new(4).unwrap());
    scenario.megabits = 8;
    let findings = dsn_sim::compare(Network::Regtest, &blocks, &scenario, 1, 1);
    let transfer = blocks[0].bytes().len() as f64 / 1e6;
    let [direct, whole] = [2, 3].map(|row| findings.tables[0].number(row, "bytes_ratio").unwrap());
    assert_near(&findings, 3, "seconds", 0.05 + whole * transfer, 0.001);
    assert_near(&findings, 2, "seconds", 0.05 + direct * transfer, 0.001);

    // A slower uplink is then the limit.
    scenario.uplink_megabits = Some(2);
    let findings = dsn_sim::compare(Network::Regtest, &blocks, &scenario, 1, 1);
    assert_near(&findings, 3, "seconds", 0.05 + 4.0 * whole * transfer, 0.001);
}

#[test]
fn a_long_response_waits_for_its_streams_window() {
    let blocks = block(1100);
    assert!((256 << 10..768 << 10).contains(&blocks[0].bytes().len()));
    let mut scenario = Scenario::new(4, Factor::new(4).unwrap());
    scenario.megabits = 10_000;
    let findings = dsn_sim::compare(Network::Regtest, &blocks, &scenario, 1, 1);
    assert_near(&findings, 3, "seconds", 0.1, 0.001);
}

#[test]
fn a_seed_fixes_the_result_of_a_troubled_swarm_of_thousands() {
    let blocks = block(150);
    let mut scenario = Scenario::new(2000, Factor::new(64).unwrap());
    (scenario.loss, scenario.silent, scenario.churn, scenario.liars) = (0.05, 0.1, 0.1, 0.3);
    let run = |seed| dsn_sim::compare(Network::Regtest, &blocks, &scenario, 1, seed);
    let findings = run(1);
    (0..4).for_each(|row| assert_near(&findings, row, "percent_recovered", 100.0, 0.0));
    assert_eq!(findings, run(1));
    assert_ne!(findings, run(2));
}

#[test]
fn what_was_never_measured_is_null_and_not_zero() {
    let findings = dsn_sim::compare(
        Network::Regtest,
        &block(1100),
        &Scenario::new(3, Factor::new(4).unwrap()),
        1,
        1,
    );
    let row = &serde_json::to_value(&findings).unwrap()["tables"][0]["rows"][0];
    assert_eq!((&row["strategy"], &row["percent_recovered"]), (&"fountain".into(), &0.into()));
    assert_eq!(row.get("bytes_ratio"), Some(&serde_json::Value::Null));
}

#[test]
fn every_strategy_recovers_in_every_standard_swarm() {
    let findings = dsn_sim::strategies(Network::Regtest, &block(60), 1, 1);
    for (table, rows) in findings.tables.iter().zip([15, 15, 9]) {
        let recovered = (0..).map_while(|row| table.number(row, "percent_recovered"));
        assert_eq!(recovered.collect::<Vec<_>>(), vec![100.0; rows], "{table}");
    }
}
