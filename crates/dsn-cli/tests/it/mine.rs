//! `dsn node --mine`.

use std::collections::HashSet;
use std::fs::{self, File};

use bitcoin::{Block, consensus::encode::serialize_hex};
use dsn_testchain::{Generator, write_records};

use crate::harness::{Node, fail, succeed};

const MINER: &str = "--network regtest --archive --mine 1";

/// Waits for the tip to reach `height`, and returns the blocks from 1 to there.
fn chain(node: &Node, height: u64) -> Vec<Block> {
    node.wait(|status| status["tip"]["height"].as_u64() >= Some(height));
    let out = node.scratch(&format!("to-{height}"));
    succeed(node.command(&format!("recover 1..{height}")).arg("--out").arg(&out));
    let read = |height| fs::read(out.join(format!("{height}.bin"))).unwrap();
    (1..=height).map(|height| bitcoin::consensus::deserialize(&read(height)).unwrap()).collect()
}

fn tip(node: &Node) -> u64 {
    node.status()["tip"]["height"].as_u64().unwrap()
}

#[track_caller]
fn assert_spends_only_unspent_outputs(blocks: &[Block]) {
    let mut unspent = HashSet::new();
    for tx in blocks.iter().flat_map(|block| &block.txdata) {
        assert!(tx.is_coinbase() || tx.input.iter().all(|it| unspent.remove(&it.previous_output)));
        let txid = tx.compute_txid();
        unspent.extend((0..tx.output.len() as u32).map(|vout| bitcoin::OutPoint { txid, vout }));
    }
}

#[test]
fn a_miner_seeds_a_chain_goes_on_after_a_restart_and_mines_its_mempool() {
    let mut node = Node::start(MINER);
    assert!(tip(&node) >= 165, "the node answered before it was seeded");
    let before = chain(&node, 166);
    node.stop();
    node.restart(MINER);
    node.wait(|status| status["ledger"]["ready"] == true);
    let payment = fs::read_to_string(node.dir().join("payment.hex")).unwrap();
    succeed(node.command("send").arg(payment.trim()));
    node.wait(|status| status["ledger"]["mempool_transactions"] == 0);

    let after = chain(&node, tip(&node) + 1);
    assert!(after.starts_with(&before));
    assert!(after[165..].iter().all(|block| block.txdata.len() > 50));
    let mut mined = after[166..].iter().flat_map(|block| &block.txdata);
    assert!(mined.any(|tx| serialize_hex(tx) == payment.trim()));
    assert_spends_only_unspent_outputs(&after);
}

#[test]
fn an_interrupted_seeding_is_finished_and_any_other_chain_is_only_extended() {
    for (seed, height, transactions) in [(0, 165, 251), (1, 41, 1)] {
        let mut node = Node::new();
        let imported = &Generator::new(seed).fund()[..40];
        write_records(File::create(node.scratch("blocks")).unwrap(), imported).unwrap();
        succeed(node.command("import --network regtest --archive").arg(node.scratch("blocks")));
        node.restart(MINER);
        let blocks = chain(&node, height);
        assert!(blocks.starts_with(imported));
        assert_eq!(blocks.last().unwrap().txdata.len(), transactions);
    }
}

#[test]
fn mining_is_refused_on_a_public_network_before_anything_is_written() {
    let node = Node::new();
    assert!(fail(node.node_command("--mine 1")).contains("add --network regtest"));
    assert!(!node.dir().exists());
}
