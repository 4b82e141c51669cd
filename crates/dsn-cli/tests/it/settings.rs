//! Settings that outlive a start, `dsn config`, and a node restored from its backup.

use std::fs;

use serde_json::{Value, json};

use crate::{
    chains::{Chain, REGTEST},
    contents::copy_tree,
    harness::{Node, Swarm, fail, fixture, succeed},
};

/// What `dsn config` prints, with one space between words.
fn config(node: &Node) -> String {
    let text = succeed(node.command("config"));
    let lines = text.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ") + "\n");
    lines.collect()
}

#[track_caller]
fn assert_has(text: &str, lines: &[&str]) {
    for line in lines {
        assert!(text.lines().any(|it| it == *line), "no `{line}` in:\n{text}");
    }
}

fn remembered(node: &Node) -> Value {
    let status = node.status();
    let copies = &status["coverage"]["wanted_copies"];
    json!([copies, status["txindex"].is_object(), status["disk_budget_bytes"]])
}

#[test]
fn settings_stay_until_they_are_changed_or_forgotten() {
    let mut node =
        Node::start(&format!("{REGTEST} --disk 1GB --min-copies 1 --max-share 1/8 --txindex"));
    node.restart("--factor 8");
    assert_eq!(remembered(&node), json!([1, true, 1_000_000_000]));
    assert!(node.log().contains("--max-share 1/8 --min-copies 1 --txindex"), "{}", node.log());

    // A start that fails changes nothing.
    node.stop();
    fail(node.node_command("--min-copies 5 --api nowhere"));
    assert!(fail(node.node_command("--forget colour")).contains("min-copies"));
    assert!(fail(node.node_command("--forget txindex --txindex")).contains("the command line"));
    node.restart("--forget disk,max-share");
    assert_eq!(remembered(&node), json!([1, true, null]));
    assert_has(&config(&node), &["min-copies = 1 # data directory", "# max-share # default: 2/M"]);

    let file = node.dir().join("config.toml");
    fs::write(&file, "txindex = false\nmin-copies = 2").unwrap();
    assert!(fail(node.node_command("--forget min-copies")).contains("config.toml sets it"));
    node.restart("");
    fs::remove_file(file).unwrap();
    node.restart("");
    assert_eq!(remembered(&node), json!([2, false, null]));
    node.restart("--forget min-copies --txindex");
    node.restart("--forget txindex");
    node.restart("");
    assert_eq!(remembered(&node), json!([3, false, null]));

    fs::write(node.dir().join("last-start.json"), "{\"min-cop").unwrap();
    node.restart("");
    assert!(node.log().contains("not remembered: --min-copies"), "{}", node.log());
}

#[test]
fn config_names_every_flag_and_each_source_and_no_secret() {
    let mut node = Node::new();
    fs::create_dir(node.dir()).unwrap();
    let file = node.dir().join("config.toml");
    fs::write(&file, "rpc-user = '007'\nrpc-password = 'hunter2'\nban_time = 60").unwrap();
    assert_has(&config(&node), &["ban-time = 60 # config.toml"]);
    assert_eq!(fs::read_dir(node.dir()).unwrap().count(), 1);

    let core = Node::start(REGTEST);
    let bitcoind = format!("--bitcoind http://bob:hunter2@{}", core.api().unwrap());
    node.restart(&format!("{REGTEST} --factor 4 --seat 6 --force --max-upload 2Kb {bitcoind}"));
    fs::write(&file, "ban-time = 90").unwrap();
    let text = config(&node);
    assert_has(
        &text,
        &[
            "factor = 4 # command line",
            "seat = 2 # data directory",
            "listen = [\"/ip4/127.0.0.1/tcp/0\"] # DSN_LISTEN",
            "rpc-user = \"007\" # config.toml",
            "# rpc-password is secret # config.toml",
            "# bitcoind is secret # command line",
            "ban-time = 60 # config.toml",
            "# config.toml has ban-time = 90, which is not in force.",
        ],
    );
    let stored = fs::read_to_string(node.dir().join("last-start.json")).unwrap();
    assert!(!text.contains("hunter2") && !stored.contains("hunter2"), "{text}{stored}");
    let log = node.log();
    assert!(log.contains("250 B/s (2.00 kbit/s) is too small to be of use"), "{log}");

    let flags = fs::read_to_string(fixture("interface/flags.txt")).unwrap();
    for flag in flags.lines().filter_map(|line| line.strip_prefix("dsn node --")) {
        let names = |line: &str| line.trim_start_matches("# ").split(' ').next() == Some(flag);
        let is_setting = !["data-dir", "import", "force", "forget"].contains(&flag);
        assert_eq!(text.lines().any(names), is_setting, "{flag} in:\n{text}");
    }
}

#[test]
fn config_reads_the_directory_of_a_release_and_leaves_it_alone() {
    let node = Node::new();
    copy_tree(&fixture("v2/repairer"), &node.dir());
    let meta = || fs::read(node.dir().join("store.meta")).unwrap();
    let before = meta();
    let lines = ["network = \"regtest\"", "disk = \"1GB\"", "factor = 2", "seat = 1"];
    let lines = lines.map(|it| format!("{it} # data directory"));
    assert_has(&config(&node), &lines.each_ref().map(String::as_str));
    assert_eq!(meta(), before);
}

#[test]
fn the_printed_config_and_the_key_restore_the_same_node() {
    let chain = Chain::new(240, 2, 50);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    // Each picks its own seat, and has lost its flags by the time of the backup.
    let flags = ["--disk 40MB --txindex", "--placement parity --window 3"];
    swarm.join(2, |it| format!("--factor 8 --min-copies 1 {}", flags[it]));
    let join = format!("--bootstrap {}", swarm.archive.address());
    let essence = |node: &Node| {
        let status = node.wait_synced(chain.tip());
        let fields = ["peer_id", "factor", "placement", "sectors", "pieces", "window"];
        (fields.map(|it| status[it].clone()), remembered(node))
    };
    for mut node in swarm.dsns.drain(..) {
        let before = essence(&node);
        node.restart(&join);
        let (saved, key) = (config(&node), fs::read(node.dir().join("identity.key")).unwrap());
        drop(node);

        let mut restored = Node::new();
        fs::create_dir(restored.dir()).unwrap();
        fs::write(restored.dir().join("config.toml"), &saved).unwrap();
        fs::write(restored.dir().join("identity.key"), key).unwrap();
        restored.restart("");
        assert_eq!(essence(&restored), before, "{saved}");
    }
}
