//! Finding one confirmed transaction.

use bitcoin::consensus::{deserialize, encode::serialize_hex};
use dsn_chain::Network;
use dsn_policy::transaction_sector;
use dsn_store::Store;
use serde_json::json;

use crate::{
    chains::{Chain, MAINNET_CHECKPOINT, REGTEST, read_records},
    harness::{Node, Swarm, data, fail, json_lines, succeed},
};

#[test]
fn old_transactions_are_found_with_the_archive_gone() {
    let chain = Chain::new(42, 3, 1100);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join(4, |seat| format!("--factor 4 --window 1 --seat {seat} --min-copies 1 --txindex"));
    swarm.join(1, |_| "--factor 1024 --window 1 --seat 0 --min-copies 1".into());
    swarm.wait_covered(chain.tip(), 1);
    swarm.archive.kill();
    for indexer in &swarm.dsns[..4] {
        indexer.wait(|it| it["txindex"]["ready"] == true);
    }

    let height = chain.tip() - 2;
    let block: bitcoin::Block = deserialize(&chain.blocks[height as usize - 1]).unwrap();
    let ways = ["", &format!("--block {height}"), &format!("--block {}", block.block_hash())];
    // A quarter of the sectors apart, so that each indexer has one.
    let indices = [0, 256, 512, 768];
    for (index, asker) in indices.into_iter().zip([4, 0, 4, 1]) {
        let (txid, hex) = (block.txdata[index].compute_txid(), serialize_hex(&block.txdata[index]));
        for way in ways {
            let found = &json_lines(&succeed(
                swarm.dsns[asker].command(&format!("tx {txid} --json {way}")),
            ))[0];
            let expected = json!({
                "txid": txid.to_string(), "block_height": height, "block_hash": block.block_hash().to_string(),
                "index": index, "confirmations": 3, "hex": hex,
            });
            assert_eq!(*found, expected);
        }
    }

    let (asker, absent) = (&swarm.dsns[4], "ab".repeat(32));
    assert!(fail(asker.command(&format!("tx {absent}"))).contains("4 of 4 answered"));
    assert!(
        fail(asker.command(&format!("tx {absent} --block {height}"))).contains("does not have")
    );
    assert!(
        fail(asker.command(&format!("tx {absent} --block 9999"))).contains("no block at height")
    );
}

#[test]
fn the_index_follows_what_is_held() {
    let mut chain = Chain::new(43, 0, 0);
    let mut rival = chain.fork(44);
    chain.mine(1, 1100);
    let block: bitcoin::Block = deserialize(&chain.blocks[chain.blocks.len() - 1]).unwrap();
    let flags = format!("{REGTEST} --factor 4 --window 1 --seat 0");
    let mut node = Node::start(&flags);
    node.import(chain.file().path());
    assert!(
        fail(node.command(&format!("tx {}", block.txdata[1].compute_txid()))).contains("--txindex")
    );

    let indexed = |node: &Node, tip: u32| {
        node.wait_synced(tip);
        node.wait(|it| it["txindex"]["ready"] == true);
        let finds = |index: &usize| {
            let mut command = node.command(&format!("tx {}", block.txdata[*index].compute_txid()));
            command.output().unwrap().status.success()
        };
        [1, 257, 513, 769].into_iter().filter(finds).count()
    };
    node.stop();
    node.restart(&format!("{flags} --txindex"));
    assert_eq!(indexed(&node, chain.tip()), 4);
    chain.mine(1, 0);
    node.import(chain.file().path());
    assert_eq!(indexed(&node, chain.tip()), 1);

    // The other entries are gone, not merely disbelieved.
    node.stop();
    let store = Store::open(&node.dir(), Network::Regtest, None).unwrap();
    let found =
        |it: &&bitcoin::Transaction| !store.tx_index().find(it.compute_txid()).unwrap().is_empty();
    let sectors = (0..1101).map(|index| transaction_sector(block.block_hash().as_ref(), index));
    assert_eq!(block.txdata.iter().filter(found).count(), sectors.filter(|it| *it < 256).count());
    drop(store);
    node.restart(&format!("{flags} --txindex"));
    assert_eq!(indexed(&node, chain.tip()), 1);

    // A running node builds again what it finds damaged.
    for file in std::fs::read_dir(node.dir().join("txindex")).unwrap() {
        std::fs::write(file.unwrap().path(), "damaged").unwrap();
    }
    assert!(!node.command("verify").output().unwrap().status.success());
    assert_eq!(indexed(&node, chain.tip()), 1);

    rival.mine(3, 0);
    node.import(rival.file().path());
    assert_eq!(indexed(&node, rival.tip()), 0);
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn real_transactions_come_back_with_their_witnesses() {
    let file = data("chains/mainnet-831328-831335.dat");
    let mut swarm = Swarm::seed(
        &format!("--network mainnet --checkpoint {MAINNET_CHECKPOINT}"),
        &file,
        831_335,
    );
    swarm.join(3, |seat| format!("--factor 3 --window 1 --seat {seat} --min-copies 1 --txindex"));
    swarm.wait_covered(831_335, 1);
    swarm.archive.kill();
    swarm.dsns.iter().for_each(|node| drop(node.wait(|it| it["txindex"]["ready"] == true)));

    let block: bitcoin::Block = deserialize(&read_records(&file)[2]).unwrap();
    let largest = block.txdata.iter().max_by_key(|transaction| transaction.total_size());
    for transaction in block.txdata.iter().step_by(341).take(3).chain(largest) {
        for way in ["", "--block 831330"] {
            let found =
                succeed(swarm.dsns[0].command(&format!("tx {} {way}", transaction.compute_txid())));
            assert!(found.trim() == serialize_hex(transaction));
        }
    }
}
