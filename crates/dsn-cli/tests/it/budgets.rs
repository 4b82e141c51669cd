//! A node stays within `--disk` at every moment, and gives up no more than it must.

use serde_json::{Value, json};

use crate::{
    chains::REGTEST,
    harness::{
        Node,
        footprint::{Peak, size_of},
        padded::Padded,
        problem, succeed,
    },
};

const BRISK: &str = "--min-copies 1 --repair-delay 2";
const MB: u64 = 1_000_000;

/// A DSN with all of `chain`, so that no other node has a last copy. Also the flags to join it.
fn holder(chain: &Padded) -> (Node, String) {
    let flags = format!("{BRISK} --factor 1 --seat 0 --window 1");
    let node = chain.load(Node::new(), &flags, chain.tip());
    let join = format!("{BRISK} --bootstrap {}", node.address());
    (node, join)
}

fn is_settled(status: &Value, tip: u32) -> bool {
    status["synced"] == true
        && status["tip"]["height"] == tip
        && status["leaving_sectors"] == json!([])
        && problem(status, "over-budget").is_null()
}

/// A stopped node that had `flags` and all of its part of `chain`, and knows of a holder.
fn stopped(chain: &Padded, flags: &str, join: &str) -> Node {
    let mut node = chain.load(Node::new(), flags, chain.tip());
    node.restart(join);
    node.wait(|it| it["synced"] == true && it["peers"] == 1);
    node.wait(|_| {
        succeed(node.command("peers --json")).replace(' ', "").contains(r#""live":true"#)
    });
    node.stop();
    node
}

#[cfg(target_os = "linux")]
#[test]
fn a_new_budget_does_not_halve_the_run_for_blocks_that_are_leaving_the_window() {
    // The window of 13 MB is over the budget. A half of every block is 8 MB, and well within it.
    let (chain, budget) = (Padded::large(60), 13 * MB);
    let (_holder, join) = holder(&chain);
    let mut node = stopped(&chain, "--factor 2 --seat 0 --window 48", &join);
    let limit_files = |node: &Node, bytes| {
        let limit = Some((bytes, rlimit::INFINITY));
        rlimit::prlimit(node.pid() as _, rlimit::Resource::FSIZE, limit, None).unwrap();
    };

    // While no file of shares can get longer, the keeper acts before most blocks are cut down, as it
    // does on a slow machine.
    let files = std::fs::read_dir(node.dir().join("shares")).unwrap();
    let longest = files.map(|it| it.unwrap().metadata().unwrap().len()).max().unwrap();
    node.spawn(&format!("{join} --disk {budget}"));
    limit_files(&node, longest);
    node.wait(|it| it["peers"] == 1);
    node.wait_audits(4);
    limit_files(&node, rlimit::INFINITY);

    let status = node.wait(|it| is_settled(it, chain.tip()) && size_of(&node.dir()) <= budget);
    assert_eq!(status["factor"], 2, "it kept {} bytes", status["disk_bytes"]);
}

#[test]
fn a_parity_node_shrinks_to_its_budget_while_others_hold_everything() {
    // A half of every block is 6.5 MB.
    let (chain, budget) = (Padded::large(48), 6 * MB);
    let (_holder, join) = holder(&chain);
    let node =
        Node::start(&format!("{REGTEST} {join} --placement parity --factor 2 --disk {budget}"));
    let status = node.wait(|it| is_settled(it, chain.tip()) && size_of(&node.dir()) <= budget);
    assert!(status["factor"].as_u64() > Some(2), "{status}");
}

fn never_grows(before: &str, factor: u32) {
    let chain = Padded::large(40);
    let (_holder, join) = holder(&chain);
    let mut node = stopped(&chain, &format!("{before} --window 1"), &join);
    let (size, peak) = (size_of(&node.dir()), Peak::watch(node.dir()));

    node.restart(&format!("{join} --factor {factor}"));
    node.wait(|it| {
        peak.assert_near(size);
        is_settled(it, chain.tip()) && it["factor"] == factor
    });
    node.wait_audits(2);
    peak.assert_near(size);
}

#[test]
fn a_parity_archive_does_not_grow_when_it_is_given_a_factor() {
    never_grows("--archive --placement parity", 16);
}

#[test]
fn an_archive_does_not_grow_when_it_is_given_a_factor() {
    never_grows("--archive", 16);
}

#[test]
fn a_dsn_does_not_grow_when_its_factor_is_raised() {
    never_grows("--factor 1 --seat 0", 16);
}

fn first_import_fits(flags: &str) {
    let (chain, budget, mut node) = (Padded::large(64), 4 * MB, Node::new());
    let peak = Peak::watch(node.dir());
    let import = format!("import {REGTEST} --disk {budget} {flags}");
    succeed(node.command(&import).arg(chain.file(chain.tip())));
    peak.assert_near(budget);

    // With no peer, it can be synced only if the import kept all of the narrower run.
    node.restart(BRISK);
    node.wait(|it| is_settled(it, chain.tip()));
    peak.assert_near(budget);
}

#[test]
fn a_first_import_narrows_the_run_to_fit_the_budget() {
    first_import_fits("--factor 1 --seat 0");
}

#[test]
fn a_first_import_fits_the_budget_though_no_seat_is_given() {
    first_import_fits("--factor 2");
}

#[test]
fn a_first_import_into_a_running_node_narrows_the_run_to_fit_the_budget() {
    let (chain, budget) = (Padded::large(64), 4 * MB);
    let node = Node::start(&format!("{REGTEST} {BRISK} --factor 1 --disk {budget}"));
    let peak = Peak::watch(node.dir());
    node.import(chain.file(chain.tip()));
    peak.assert_near(budget);
    node.wait(|it| is_settled(it, chain.tip()));
    peak.assert_near(budget);
}

fn import_stops_at_the_budget(running: bool) {
    let (chain, budget) = (Padded::large(64), 5 * MB);
    let mut node = chain.load(Node::new(), "--factor 1 --seat 0 --window 1", 8);
    node.stop();
    let peak = Peak::watch(node.dir());
    let mut import = node.command("import");
    if running {
        node.restart(&format!("{BRISK} --disk {budget}"));
    } else {
        import.args(["--disk", &budget.to_string()]);
    }
    let output = import.arg(chain.file(chain.tip())).output().unwrap();
    peak.assert_near(budget);
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && error.contains("--disk"), "{}: {error}", output.status);

    node.restart(BRISK);
    chain.assert_served(&node, 1..=8);
    peak.assert_near(budget);
}

#[test]
fn an_import_that_would_cost_a_last_copy_stops_at_the_budget() {
    import_stops_at_the_budget(false);
}

#[test]
fn an_import_into_a_running_node_that_would_cost_a_last_copy_stops_at_the_budget() {
    import_stops_at_the_budget(true);
}

#[test]
fn filling_from_peers_stays_within_the_budget() {
    // A half of every block is 13 MB.
    let (chain, budget) = (Padded::large(96), 5 * MB);
    let (_holder, join) = holder(&chain);
    let mut node = Node::new();
    let peak = Peak::watch(node.dir());
    node.restart(&format!("{REGTEST} {join} --factor 2 --disk {budget}"));
    node.wait(|it| is_settled(it, chain.tip()));
    peak.assert_near(budget);
}
