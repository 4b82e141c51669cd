//! Judging and relaying transactions.

use std::{fs, process::Command};

use bitcoin::{
    Amount, Transaction,
    consensus::{deserialize, encode::serialize_hex, serialize},
};
use dsn_testchain::Generator;
use dsn_wire::TransactionAnnouncement;
use prost::Message;
use serde_json::{Value, json};

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, fail, succeed, wait_for},
    impostor::{Impostor, TRANSACTIONS},
};

/// Runs `dsn check` or `dsn send`, which succeed exactly when the verdict is valid.
#[track_caller]
fn verdict(command: &mut Command) -> Value {
    let output = command.arg("--json").output().unwrap();
    let report: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert_eq!(output.status.success(), report["verdict"] == "valid", "{report}");
    report
}

#[track_caller]
fn judge(node: &Node, how: &str, transaction: &Transaction) -> Value {
    verdict(node.command(how).arg(serialize_hex(transaction)))
}

fn mempool(node: &Node) -> Vec<Transaction> {
    let listed: Vec<Value> = serde_json::from_str(&node.get("/api/v1/mempool").unwrap()).unwrap();
    let decode = |entry: &Value| hex::decode(entry["hex"].as_str().unwrap()).unwrap();
    listed.iter().map(|entry| deserialize(&decode(entry)).unwrap()).collect()
}

#[track_caller]
fn wait_mempool(node: &Node, expected: &[&Transaction]) {
    wait_for(|| {
        let held = mempool(node);
        let state = || format!("{} in the mempool\n{}", held.len(), node.log());
        held.iter().eq(expected.iter().copied()).then_some(()).ok_or_else(state)
    });
}

fn wait_ready(node: &Node, tip: u32) -> Value {
    node.wait(|it| {
        it["tip"]["height"] == tip && it["synced"] == true && it["ledger"]["ready"] == true
    })
}

/// The gossiped transactions that a node has judged valid, invalid and unknown.
fn judged(node: &Node) -> [f64; 3] {
    ["valid", "invalid", "unknown"]
        .map(|kind| node.metric(&format!("dsn_{kind}_transactions_total")))
}

/// Two properly signed payments that spend the same output.
fn rivals(generator: &mut Generator) -> [Transaction; 2] {
    let before = generator.clone();
    let first = generator.payment();
    let spent = |transaction: &Transaction| -> Vec<_> {
        transaction.input.iter().map(|input| input.previous_output).collect()
    };
    let mut others = (100..10_000).map(|seed| {
        let mut other = before.clone();
        other.reseed(seed);
        other.payment()
    });
    let second = others.find(|other| spent(other) == spent(&first)).unwrap();
    [first, second]
}

#[test]
fn a_valid_transaction_crosses_the_swarm_and_is_mined_while_bad_ones_stop_at_the_first_hop() {
    let mut chain = Chain::new(40, 1, 30);
    let old = chain.generator.payment();
    chain.mine(8, 30);
    let mut line: Vec<Node> = Vec::new();
    for _ in 0..4 {
        let role = line.last().map_or("--archive".into(), |before| {
            format!("--factor 1 --bootstrap {}", before.address())
        });
        line.push(Node::start(&format!("{REGTEST} --no-discovery --window 6 {role}")));
        if let [first] = &line[..] {
            first.import(chain.file().path());
        }
        wait_ready(&line[line.len() - 1], chain.tip());
    }
    let (near, far) = (&line[0], &line[3]);

    // The dearer of two rivals is sent, so the other is no replacement for it.
    let mut pair = rivals(&mut chain.generator);
    let rate = |report: Value| report["fee"].as_u64().unwrap();
    pair.sort_by_cached_key(|transaction| rate(judge(near, "check", transaction)));
    let [double_spend, payment] = pair;
    assert_eq!(mempool(near), []);
    assert_eq!(judge(near, "send", &payment)["txid"], payment.compute_txid().to_string());
    wait_mempool(far, &[&payment]);
    assert_eq!(judge(far, "check", &payment)["code"], "txn-already-in-mempool");
    assert_eq!(judge(far, "send", &payment)["verdict"], "valid");

    let marker = chain.generator.payment();
    let mut forged = marker.clone();
    forged.output[0].value -= Amount::ONE_SAT;
    assert_eq!(judge(near, "send", &forged)["code"], "mempool-script-verify-flag-failed");
    assert_eq!(judge(near, "send", &double_spend)["code"], "insufficient fee");
    assert_eq!(judge(near, "send", &old)["verdict"], "unknown");

    // A peer that checks nothing. Only the forgery counts against it.
    let peer = Impostor::new().joining(near);
    let gossip = |transaction: &Transaction| {
        let message = TransactionAnnouncement { transaction: serialize(transaction).into() };
        assert!(peer.publish(TRANSACTIONS, message.encode_to_vec()));
    };
    let wait_judged = |expected| {
        wait_for(|| (judged(near) == expected).then_some(()).ok_or(format!("{:?}", judged(near))));
    };
    gossip(&double_spend);
    gossip(&old);
    wait_judged([0.0, 1.0, 1.0]);
    assert_eq!(near.metric("dsn_banned_peers"), 0.0);
    gossip(&forged);
    wait_judged([0.0, 2.0, 1.0]);
    assert_eq!(near.metric("dsn_banned_peers"), 1.0);

    // Anything forwarded before the marker would have arrived before it.
    assert_eq!(judge(near, "send", &marker)["verdict"], "valid");
    for node in &line[1..] {
        wait_mempool(node, &[&payment, &marker]);
        assert_eq!((&judged(node)[1..], node.metric("dsn_banned_peers")), (&[0.0; 2][..], 0.0));
    }

    let mut rival = chain.fork(41);
    chain.blocks.push(serialize(&chain.generator.mine_with(mempool(far), 0)));
    far.import(chain.file().path());
    for node in &line {
        wait_ready(node, chain.tip());
        assert_eq!(mempool(node), []);
    }
    let seen = &far.status()["ledger"]["accuracy"];
    assert_eq!((&seen["blocks"], &seen["fraction"]), (&json!(1), &json!(1.0)));
    assert!(succeed(far.command("status")).contains("100.0% of"));
    assert_eq!(judge(near, "send", &double_spend)["code"], "bad-txns-inputs-missingorspent");
    let found =
        succeed(near.command(&format!("tx {} --block {}", payment.compute_txid(), chain.tip())));
    assert_eq!(found.trim(), serialize_hex(&payment));

    // Its block is undone, and it waits again.
    rival.mine(2, 0);
    near.import(rival.file().path());
    wait_ready(far, rival.tip());
    wait_mempool(far, &[&payment, &marker]);
}

#[test]
fn a_large_window_comes_back_from_its_snapshot_and_a_damaged_one_is_rebuilt() {
    let mut chain = Chain::new(45, 2, 20);
    let flags = format!("{REGTEST} --archive");
    let mut node = Node::start(&flags);
    node.import(chain.file().path());
    wait_ready(&node, chain.tip());
    chain.mine(1, 20);
    node.import(chain.file().path());
    let outputs = wait_ready(&node, chain.tip())["ledger"]["outputs"].clone();
    let payment = chain.generator.payment();

    // After SIGKILL the snapshot is a block old. After SIGTERM it is current.
    for (end, loads) in [(Node::kill as fn(&mut Node), 1), (Node::stop, 2)] {
        end(&mut node);
        node.restart(&flags);
        assert_eq!(wait_ready(&node, chain.tip())["ledger"]["outputs"], outputs);
        assert_eq!(node.log().matches("from its snapshot").count(), loads);
        assert_eq!(judge(&node, "check", &payment)["verdict"], "valid");
    }

    node.stop();
    let file = node.dir().join("snapshots/utxo.dat");
    let mut bytes = fs::read(&file).unwrap();
    bytes[100] ^= 1;
    fs::write(file, bytes).unwrap();
    node.restart(&flags);
    assert_eq!(wait_ready(&node, chain.tip())["ledger"]["outputs"], outputs);
    assert!(node.log().contains("from the window again"));
}

#[test]
fn nothing_is_valid_while_a_block_of_the_window_is_lost() {
    let mut chain = Chain::new(47, 1, 5);
    let lost = chain.tip();
    chain.mine(2, 20);
    let node = Node::start(&format!("{REGTEST} --window 5"));
    node.import(chain.file().path());
    wait_ready(&node, chain.tip());
    let payment = chain.generator.payment();

    assert_eq!(crate::contents::rot_records(&node.dir().join("small"), &[lost]), 1);
    fail(node.command("verify"));
    node.wait(|it| it["ledger"]["ready"] == false);
    assert_eq!(judge(&node, "send", &payment)["code"], "not-synced");

    node.import(chain.file().path());
    wait_ready(&node, chain.tip());
    assert_eq!(judge(&node, "send", &payment)["verdict"], "valid");
}

#[test]
fn a_transaction_reads_the_same_however_it_is_saved() {
    let mut chain = Chain::new(46, 1, 5);
    let node = Node::start(&format!("{REGTEST} --window 5"));
    node.import(chain.file().path());
    wait_ready(&node, chain.tip());
    let payment = chain.generator.payment();
    let (hex, expected) = (serialize_hex(&payment), judge(&node, "check", &payment));
    assert_eq!(expected["verdict"], "valid");

    let windows = format!("\u{feff}{}\r\n{}\r\n", hex[..64].to_uppercase(), &hex[64..]);
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let file = node.scratch("payment");
    for form in [serialize(&payment), hex.clone().into_bytes(), windows.into_bytes(), utf16] {
        fs::write(&file, form).unwrap();
        assert_eq!(verdict(node.command("check").arg(&file)), expected);
        assert_eq!(
            verdict(node.command("check -").stdin(fs::File::open(&file).unwrap())),
            expected
        );
    }

    let cut = verdict(node.command("check").arg(&hex[..hex.len() - 2]));
    assert_eq!((&cut["txid"], &cut["verdict"]), (&Value::Null, &json!("invalid")));
    assert!(fail(node.command("check no-such-file.hex")).contains("names no file"));
    assert!(fail(node.command("check -")).contains("empty"));
    assert!(fail(node.command("check 70736274ff01")).contains("PSBT"));
}
