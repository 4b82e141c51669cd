//! The flags, JSON fields and metrics that scripts rely on, against their lists in `fixtures`.

use std::{collections::BTreeSet, fs, process::Command};

use serde_json::Value;

use crate::{
    contents::{copy_tree, files},
    harness::{Node, dsn, fixture, succeed, wait_for},
};

type Names = BTreeSet<String>;

#[track_caller]
fn assert_listed(list: &str, found: &Names) {
    let listed: Names =
        fs::read_to_string(fixture(list)).unwrap().lines().map(From::from).collect();
    let lines = |a: &Names, b| a.difference(b).map(|it| format!("{it}\n")).collect::<String>();
    let (gone, new) = (lines(&listed, found), lines(found, &listed));
    assert!(gone.is_empty(), "users' scripts need these, so bring them back:\n{gone}");
    assert!(new.is_empty(), "add these to {list} if they are to stay for good:\n{new}");
}

/// Adds the flags of a command, and those of its subcommands.
pub(crate) fn add_flags(names: &mut Names, command: &str) {
    let help = succeed(dsn().args(command.split(' ').skip(1)).arg("-h"));
    // The text of a description is indented further than any name.
    let entries = |text: &str| -> Vec<String> {
        let named = text.lines().filter(|it| it.starts_with("  ") && !it.starts_with("       "));
        named.map(|line| line.trim().split("  ").next().unwrap().to_owned()).collect()
    };
    names.insert(command.to_owned());
    for entry in entries(&help) {
        let flags = entry.split([' ', ',']).filter(|word| word.starts_with('-'));
        let own = flags.filter(|flag| !["-h", "--help"].contains(flag));
        names.extend(own.map(|flag| format!("{command} {flag}")));
    }
    let section = help.split("\n\n").find(|it| it.starts_with("Commands:")).unwrap_or_default();
    for subcommand in entries(section).iter().filter(|it| *it != "help") {
        add_flags(names, &format!("{command} {subcommand}"));
    }
}

#[test]
fn no_flag_comes_or_goes_unnoticed() {
    let mut names = Names::new();
    add_flags(&mut names, "dsn");
    assert_listed("interface/flags.txt", &names);
}

fn add_fields(names: &mut Names, path: &str, value: &Value) {
    match value {
        Value::Array(items) => {
            items.iter().for_each(|item| add_fields(names, &format!("{path}[]"), item));
        }
        // Keys that are numbers are data.
        Value::Object(fields) if fields.keys().all(|key| key.parse::<u32>().is_err()) => {
            for (key, field) in fields {
                names.insert(format!("{path}.{key}"));
                add_fields(names, &format!("{path}.{key}"), field);
            }
        }
        _ => {}
    }
}

/// Adds the fields that a command prints. Some commands print them and then fail.
#[track_caller]
fn add_output(names: &mut Names, name: &str, command: &mut Command) {
    let output = command.arg("--json").output().unwrap();
    let value = serde_json::from_slice(&output.stdout);
    add_fields(names, name, &value.unwrap_or_else(|_| panic!("{command:?}: {output:?}")));
}

/// A data directory with one damaged record.
fn damaged() -> Node {
    let node = Node::new();
    copy_tree(&fixture("v1/data"), &node.dir());
    let block = files(&node.dir().join("large")).pop().unwrap();
    let mut bytes = fs::read(&block).unwrap();
    bytes[1000] ^= 1;
    fs::write(block, bytes).unwrap();
    node
}

#[test]
fn no_json_field_or_metric_comes_or_goes_unnoticed() {
    let mut names = Names::new();
    let chain = fixture("v1/chain.dat");
    add_output(&mut names, "analyze", dsn().arg("analyze").arg(&chain));
    add_output(&mut names, "plan", dsn().args(["plan", "100GB"]));
    add_output(&mut names, "plan-group", dsn().args(["plan", "1TB", "1TB"]));
    add_output(&mut names, "import", Node::new().command("import --network regtest").arg(&chain));
    add_output(&mut names, "verify", &mut damaged().command("verify"));
    for experiment in ["decoding", "scaling", "durability", "swarm"] {
        let words = ["sim", experiment, "--runs", "1", "--blocks", "1"];
        add_output(&mut names, &format!("sim-{experiment}"), dsn().args(words));
    }

    let miner = Node::start("--network regtest --archive --mine 1 --txindex --repair-delay 2");
    let peer = Node::start(&format!("--network regtest --bootstrap {}", miner.address()));
    miner.wait(|it| it["peers"] == 1 && it["ledger"]["accuracy"].is_object());
    miner.wait(|it| it["scrub"]["last_pass"].is_object());
    for words in ["status", "peers", "recover 150"] {
        let name = words.split(' ').next().unwrap();
        add_output(&mut names, name, &mut miner.command(words));
    }
    let payment = miner.dir().join("payment.hex");
    wait_for(|| fs::metadata(&payment).map_err(|it| it.to_string()));
    for name in ["check", "send"] {
        add_output(&mut names, name, miner.command(name).arg(&payment));
    }
    let block = miner.command("recover 150").output().unwrap().stdout;
    let block: bitcoin::Block = bitcoin::consensus::deserialize(&block).unwrap();
    let txid = block.txdata[1].compute_txid();
    add_output(&mut names, "tx", &mut miner.command(&format!("tx {txid} --block 150")));
    assert_listed("interface/json.txt", &names);

    let metrics = peer.get("/metrics").unwrap();
    let own = metrics.lines().filter(|line| line.starts_with("dsn_"));
    let names = own.map(|line| line.split([' ', '{']).next().unwrap().to_owned());
    assert_listed("interface/metrics.txt", &names.collect());
}
