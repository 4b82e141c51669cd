//! Drives that go away or fill up, and files that cannot be read.

use std::{
    fs,
    path::{Path, PathBuf},
};

use serde_json::{Value, json};

use crate::{
    chains::REGTEST,
    contents::files,
    harness::{
        Node, is_untroubled,
        padded::{Padded, client},
        problem,
    },
};

const ARCHIVE: &str = "--archive --window 1 --repair-delay 2";
/// A DSN whose share is all of each block, so that a client can recover from it alone.
const DSN: &str = "--factor 1 --seat 0 --window 2 --min-copies 1 --repair-delay 2";
const PARITY: &str = "--placement parity --factor 1 --seat 0 --window 2 --repair-delay 2";

/// Leaves an empty directory where the data directory was, as an unmount does.
fn take_away(node: &mut Node) {
    node.pin_api();
    fs::rename(node.dir(), node.scratch("away")).unwrap();
    fs::create_dir(node.dir()).unwrap();
}

#[track_caller]
fn assert_bare(node: &Node) {
    let names: Vec<_> = fs::read_dir(node.dir()).unwrap().map(|it| it.unwrap().path()).collect();
    assert!(names.is_empty(), "the node wrote on the bare mount point: {names:?}");
}

/// The rename replaces the empty directory in one step.
fn bring_back(node: &Node) {
    fs::rename(node.scratch("away"), node.dir()).unwrap();
}

/// Has a peer ask for a block, whether or not it can be had.
fn ask_for(node: &Node, height: u32) {
    client(node, &height.to_string()).output().unwrap();
}

#[test]
fn a_block_that_is_asked_for_while_its_drive_is_away_is_not_erased() {
    let chain = Padded::tiny(12);
    let mut node = chain.load(Node::new(), ARCHIVE, 12);
    take_away(&mut node);
    ask_for(&node, 3);
    bring_back(&node);

    node.stop();
    node.restart(ARCHIVE);
    chain.assert_served(&node, 1..=12);
}

#[test]
#[ignore = "needs unshare and user namespaces"]
fn a_share_that_is_asked_for_while_its_drive_is_unmounted_is_not_erased() {
    let chain = Padded::tiny(12);
    let mut node = chain.load(Node::on_drive(16 << 20), DSN, 12);
    node.pin_api();
    node.drive().unmount();
    ask_for(&node, 3);
    node.drive().mount();

    node.stop();
    node.restart(DSN);
    chain.assert_served(&node, 1..=12);
    node.drive().unmount();
    assert_bare(&node);
}

#[test]
fn a_drive_that_is_away_is_reported_and_serves_again_without_a_restart() {
    let chain = Padded::tiny(12);
    let mut node = chain.load(Node::new(), ARCHIVE, 12);
    take_away(&mut node);
    ask_for(&node, 3);
    let away = node.wait(|it| it["healthy"] == false);
    bring_back(&node);

    let back = node.wait(|it| it["healthy"] == true && it["synced"] == true);
    chain.assert_served(&node, 1..=12);
    assert_eq!(problem(&away, "drive-away")["severe"], true, "{away}");
    assert!(is_untroubled(&back), "{back}");
}

#[test]
fn a_new_block_is_not_written_on_the_bare_mount_point_and_is_stored_once_the_drive_is_back() {
    let chain = Padded::tiny(13);
    let mut source = chain.load(Node::new(), ARCHIVE, 12);
    let mut node = Node::start(&format!("{REGTEST} {ARCHIVE} --bootstrap {}", source.address()));
    node.wait_synced(12);
    take_away(&mut node);
    source.import(chain.file(13));
    node.wait(|it| {
        assert_bare(&node);
        it["swarm_height"] == 13 && problem(it, "drive-away").is_object()
    });
    assert_bare(&node);
    bring_back(&node);

    node.wait(|it| it["synced"] == true && it["healthy"] == true && it["tip"]["height"] == 13);
    source.kill();
    node.stop();
    node.restart(ARCHIVE);
    chain.assert_served(&node, 1..=13);
}

/// Puts a directory in the place of `file`. Reading it then fails, as on a bad disk.
fn make_unreadable(file: &Path) {
    fs::remove_file(file).unwrap();
    fs::create_dir(file).unwrap();
}

fn name_of(file: &Path) -> &str {
    file.file_name().unwrap().to_str().unwrap()
}

fn large_file(node: &Node, height: u32) -> PathBuf {
    let mut all = files(&node.dir().join("large")).into_iter();
    all.find(|it| name_of(it).starts_with(&format!("{height}-"))).expect("it is not whole")
}

#[track_caller]
fn assert_named_unreadable(status: &Value, name: &str) {
    let found = problem(status, "unreadable");
    assert!(found["severe"] == true && status["healthy"] == false, "{status}");
    assert!(found["message"].as_str().unwrap().contains(name), "{found}");
}

/// Starts an archive of `chain` beside `node`, and waits until `node` has no more need of it.
#[track_caller]
fn refill(node: &Node, chain: &Padded) {
    let flags = format!("{ARCHIVE} --bootstrap {}", node.address());
    let _source = chain.load(Node::new(), &flags, chain.tip());
    node.wait(|it| it["synced"] == true && it["healthy"] == true);
}

#[test]
fn an_unreadable_block_that_leaves_the_window_is_logged_once_and_fetched_again() {
    let chain = Padded::large(5);
    let node = chain.load(Node::new(), DSN, 4);
    let file = large_file(&node, 3);
    make_unreadable(&file);
    // Only the new block, since an import of the others would mend the bad one.
    fs::write(node.scratch("5.bin"), chain.block(5)).unwrap();
    node.import(node.scratch("5.bin"));
    let assert_quiet = |status: &Value| {
        // The failure, the problem that it raises, and their ends may each have a line.
        let (lines, healthy) = (node.log().matches(name_of(&file)).count(), &status["healthy"]);
        assert!(lines <= 4, "{lines} lines name the file, and healthy is {healthy}");
    };
    let status = node.wait(|it| {
        assert_quiet(it);
        it["tip"]["height"] == 5 && problem(it, "unreadable").is_object()
    });
    chain.assert_served(&node, 1..=2);
    chain.assert_served(&node, 4..=5);

    refill(&node, &chain);
    chain.assert_served(&node, 1..=5);
    assert_quiet(&node.status());
    assert_named_unreadable(&status, name_of(&file));
}

fn verify_goes_on_past_an_unreadable_file(running: bool) {
    let chain = Padded::large(4);
    let mut node = chain.load(Node::new(), ARCHIVE, 4);
    if !running {
        node.stop();
    }
    let bad = [1, 3].map(|height| large_file(&node, height));
    bad.iter().for_each(|file| make_unreadable(file));

    let output = node.command("verify --json").output().unwrap();
    let error = String::from_utf8_lossy(&output.stderr);
    let found: Value = serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("verify gave no result: {error}"));
    assert_eq!((output.status.code(), &found["damaged"]), (Some(1), &json!([])), "{error}");
    assert!(found["records"].as_u64() >= Some(2), "{found}");
    let unreadable = found["unreadable"].to_string();
    assert!(bad.iter().all(|file| unreadable.contains(name_of(file))), "{found}");
}

#[test]
fn verify_names_every_unreadable_file_of_a_stopped_node() {
    verify_goes_on_past_an_unreadable_file(false);
}

#[test]
fn verify_names_every_unreadable_file_of_a_running_node() {
    verify_goes_on_past_an_unreadable_file(true);
}

/// `file` has most or all of the first 1,024 heights of a node with `flags`.
fn starts_without(file: &str, flags: &str) {
    let chain = Padded::tiny(1030);
    let mut node = chain.load(Node::new(), flags, chain.tip());
    node.stop();
    make_unreadable(&node.dir().join(file));

    node.restart(flags);
    let status = node.wait(|it| it["missing_blocks"].as_u64() > Some(512));
    chain.assert_served(&node, 1024..=chain.tip());
    refill(&node, &chain);
    chain.assert_served(&node, 1..=chain.tip());
    assert_named_unreadable(&status, file);
}

#[test]
fn a_node_starts_with_unreadable_shares_serves_the_rest_and_fetches_them_again() {
    starts_without("shares/00000.dat", DSN);
}

#[test]
fn a_node_starts_with_unreadable_pieces_serves_the_rest_and_fetches_them_again() {
    starts_without("pieces/00000.dat", PARITY);
}

#[test]
fn a_node_starts_with_unreadable_small_blocks_serves_the_rest_and_fetches_them_again() {
    starts_without("small/00000.dat", ARCHIVE);
}

#[test]
fn an_unreadable_index_hides_none_of_the_shares_that_it_lists() {
    let chain = Padded::tiny(12);
    let mut node = chain.load(Node::new(), DSN, 12);
    node.stop();
    make_unreadable(&node.dir().join("shares/00000.idx"));
    node.restart(DSN);
    node.wait_synced(12);
    chain.assert_served(&node, 1..=12);
}

#[test]
fn a_budget_that_the_drive_has_no_room_for_is_reported() {
    let petabyte = 10u64.pow(15);
    let mut node = Node::start(&format!("{REGTEST} --disk {petabyte}"));
    let status = node.wait(|it| it["healthy"] == true && problem(it, "small-drive").is_object());
    assert_eq!(problem(&status, "small-drive")["severe"], false);
    assert!((1..petabyte).contains(&status["free_bytes"].as_u64().unwrap()), "{status}");

    node.restart("--disk 10MB");
    assert!(is_untroubled(&node.wait_synced(0)));
}

#[test]
#[ignore = "needs unshare and user namespaces"]
fn a_node_starts_on_a_full_disk_serves_and_goes_on_once_there_is_room() {
    let chain = Padded::large(6);
    let mut node = chain.load(Node::on_drive(16 << 20), DSN, 4);
    let api = node.api().unwrap();
    node.stop();
    node.drive().fill(0);

    node.restart_at(&api, DSN);
    chain.assert_served(&node, 1..=4);
    let flags = format!("{ARCHIVE} --bootstrap {}", node.address());
    let mut source = chain.load(Node::new(), &flags, 6);
    let full = node.wait(|it| it["swarm_height"] == 6 && problem(it, "disk-full").is_object());

    node.drive().make_room();
    node.wait(|it| it["synced"] == true && it["healthy"] == true && it["tip"]["height"] == 6);
    crate::harness::wait_for(|| {
        let missing = ["api", ".cookie"].into_iter().find(|it| !node.dir().join(it).exists());
        missing.map_or(Ok(()), |name| Err(format!("{name} has not been written")))
    });
    source.kill();
    chain.assert_served(&node, 1..=6);
    assert_eq!(problem(&full, "disk-full")["severe"], true);
    assert!(full["free_bytes"].as_u64().unwrap() < 100_000, "{full}");
}

#[test]
#[ignore = "needs unshare and user namespaces"]
fn a_node_that_fills_its_disk_stops_downloading_until_there_is_room() {
    let chain = Padded::large(24);
    let mut source = chain.load(Node::new(), ARCHIVE, chain.tip());
    let mut node = Node::on_drive(24 << 20);
    node.drive().fill(3 << 20);
    node.restart(&format!("{REGTEST} {DSN} --bootstrap {}", source.address()));
    let number = |status: &Value, field: &str| status[field].as_u64().unwrap();
    let later = |status: &Value, seconds: u64| {
        node.wait(|it| number(it, "uptime_seconds") >= number(status, "uptime_seconds") + seconds)
    };

    // A rate takes time to show. What was on its way when the disk filled up may still arrive.
    let full = node.wait(|it| {
        problem(it, "disk-full").is_object() || it["warnings"].to_string().contains("disk is full")
    });
    let first = later(&full, 3);
    let last = later(&first, 6);
    let wasted = number(&last, "downloaded_bytes") - number(&first, "downloaded_bytes");
    assert!(wasted < chain.block(1).len() as u64, "it downloaded {wasted} bytes in 6 s");

    node.drive().make_room();
    node.wait(|it| it["synced"] == true && it["healthy"] == true);
    source.kill();
    chain.assert_served(&node, 1..=chain.tip());
    assert_eq!(problem(&last, "disk-full")["severe"], true, "{last}");
}
