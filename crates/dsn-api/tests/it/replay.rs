//! A node that holds Core's chain gives Core's answers.

use std::collections::BTreeSet;

use crate::recordings::{DIFFERENCES, Exchange, Tally, core_data, load};
use crate::support::{Dsn, swarm_without_archive};

/// Recorded, but not offered.
const OTHER_METHODS: [&str; 2] = ["gettxoutsetinfo", "verifytxoutproof"];

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs DSN_TEST_DATA"]
async fn an_archive_gives_every_recorded_answer() {
    let dsn = Dsn::archive().start().await;
    dsn.import(core_data("blocks")).await;
    let mut tally = Tally::default();
    for exchange in [load("rest.jsonl"), load("rpc.jsonl")].concat() {
        if !OTHER_METHODS.iter().any(|method| exchange.name.starts_with(method)) {
            tally.add(&exchange, &dsn.replay(&exchange).await);
        }
    }
    tally.assert_faultless();
    let listed: BTreeSet<_> = DIFFERENCES.iter().map(|difference| difference.name).collect();
    assert_eq!(BTreeSet::from_iter(tally.differences.into_keys()), listed, "a difference is gone");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs DSN_TEST_DATA"]
async fn a_swarm_with_no_archive_gives_the_same_blocks() {
    let archive = Dsn::archive().start().await;
    archive.import(core_data("blocks")).await;
    // A swarm keeps the best chain only.
    let asks_for_block = |exchange: &Exchange| {
        let kinds =
            ["block/", "getblock/", "getblockheader/", "getrawtransaction/", "gettxoutproof/"];
        kinds.iter().any(|kind| exchange.name.starts_with(kind)) && !exchange.name.contains("stale")
    };
    let mut expected = Vec::new();
    for exchange in [load("rpc.jsonl"), load("rest.jsonl")].concat() {
        if asks_for_block(&exchange) {
            expected.push((archive.replay(&exchange).await, exchange));
        }
    }

    let swarm = swarm_without_archive(archive).await;
    assert!(swarm[0].node.local_block(swarm[0].id_at(258)).await.is_none());
    let mut tally = Tally::default();
    for (from_archive, exchange) in &expected {
        let answer = swarm[0].replay(exchange).await;
        assert_eq!(answer.body, from_archive.body, "{}", exchange.name);
        tally.add(exchange, &answer);
    }
    tally.assert_faultless();
}

#[test]
fn the_docs_list_the_same_differences() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/reference/rpc.md");
    let page = std::fs::read_to_string(path).unwrap();
    let section = page.split("\n## ").find(|section| section.starts_with("Differences")).unwrap();
    let rows = section.lines().filter_map(|line| line.strip_prefix("| ")?.split(" |").next());
    let listed = DIFFERENCES.iter().map(|difference| difference.name);
    assert_eq!(Vec::from_iter(rows.skip(1)), Vec::from_iter(listed));
}
