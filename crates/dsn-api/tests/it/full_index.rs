//! ElectrumX's calls, beside a pruned bitcoind.

use bitcoin::{OutPoint, Transaction};
use serde_json::{Value, json};

use crate::bitcoind::{hex, pruned};
use crate::made::{Made, coin};
use crate::support::{Dsn, until};

/// Heights 101 to 130 have transactions, and are pruned.
fn chain() -> Made {
    let mut chain = Made::new();
    chain.grow_to(100);
    chain.trade_to(130);
    (0..30).for_each(|_| chain.mine_ballast(Vec::new()));
    chain.grow_to(460);
    chain
}

fn txid(transaction: &Transaction) -> String {
    transaction.compute_txid().to_string()
}

fn output(coin: OutPoint) -> Value {
    json!({ "txid": coin.txid.to_string(), "vout": coin.vout })
}

/// As ElectrumX 2.0 asks.
async fn spender(dsn: &Dsn, coin: OutPoint) -> Result<Value, (i64, String)> {
    let params = json!([[output(coin)], { "mempool_only": false }]);
    dsn.call("gettxspendingprevout", params).await.map(|mut all| all[0].take())
}

async fn indexed(dsn: &Dsn, height: u32) {
    dsn.wait(|it| it.full_index.is_some_and(|it| it.ready && it.height == height)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn without_an_index_none_is_claimed_and_a_lookup_names_the_cause() {
    let chain = chain();
    let (_core, dsn, _archive) = pruned(&chain.blocks, Dsn::seat(0, 4)).await;
    assert_eq!(dsn.call("getindexinfo", json!([])).await, Ok(json!({})));
    let old = &chain.at(110).txdata[1];
    let (code, cause) = dsn.call("getrawtransaction", json!([txid(old), 0])).await.unwrap_err();
    assert!(
        code == -5 && cause.contains("--full-index") && !cause.contains("Use -txindex"),
        "{cause}"
    );
    assert!(spender(&dsn, coin(old, 0)).await.unwrap_err().1.contains("unavailable"));
}

#[tokio::test(flavor = "multi_thread")]
async fn electrumx_finds_transactions_and_spenders_through_reorganisations_and_damage() {
    let mut chain = chain();
    let node = Dsn::seat(0, 4).with(|config| config.full_index = true);
    let (core, dsn, archive) = pruned(&chain.blocks, node).await;
    indexed(&dsn, 460).await;
    let state = json!({ "synced": true, "best_block_height": 460 });
    let both = json!({ "txindex": state, "txospenderindex": state });
    assert_eq!(dsn.call("getindexinfo", json!([])).await, Ok(both));
    assert_eq!(dsn.call("getindexinfo", json!(["txindex"])).await, Ok(json!({ "txindex": state })));

    let (block, hash) = (chain.at(110).clone(), chain.at(110).block_hash().to_string());
    let (first, second) = (&block.txdata[1], &block.txdata[2]);
    assert_eq!(dsn.call("getrawtransaction", json!([txid(first), 0])).await, Ok(json!(hex(first))));
    let verbose = dsn.call("getrawtransaction", json!([txid(first), 1])).await.unwrap();
    assert_eq!((&verbose["blockhash"], &verbose["confirmations"]), (&json!(hash), &json!(351)));
    let spent =
        json!({ "txid": txid(first), "vout": 0, "spendingtxid": txid(second), "blockhash": hash });
    assert_eq!(spender(&dsn, coin(first, 0)).await, Ok(spent.clone()));
    assert_eq!(spender(&dsn, coin(first, 1)).await, Ok(output(coin(first, 1))));
    // With the index, Core looks in blocks unless it is told not to.
    let asked = async |options| {
        dsn.call("gettxspendingprevout", json!([[output(coin(first, 0))], options])).await.unwrap()
    };
    assert_eq!(asked(json!({})).await[0], spent);
    assert_eq!(asked(json!({ "return_spending_tx": true })).await[0]["spendingtx"], hex(second));
    assert_eq!(asked(json!({ "mempool_only": true })).await[0], output(coin(first, 0)));
    let (code, cause) =
        dsn.call("getrawtransaction", json!(["ab".repeat(32), 0])).await.unwrap_err();
    assert!(code == -5 && cause.starts_with("No such mempool or blockchain"), "{cause}");

    // A spend is found the moment that bitcoind has its block, and not once that is stale.
    let (mut rival, reward) = (chain.fork(460), coin(&chain.at(361).txdata[0], 0));
    chain.trade_to(461);
    core.submit(&chain.blocks[460..]).await;
    assert_eq!(spender(&dsn, reward).await.unwrap()["spendingtxid"], txid(&chain.tip().txdata[1]));
    rival.grow_to(462);
    core.submit(&rival.blocks[460..]).await;
    indexed(&dsn, 462).await;
    assert_eq!(spender(&dsn, reward).await, Ok(output(reward)));

    // While a part of the index is lost, it does not say that anything is unspent.
    let (folder, setup, archive) = (dsn.path("full-index"), dsn.stop().await, archive.stop().await);
    let files = std::fs::read_dir(folder).unwrap().map(|it| it.unwrap().path());
    let largest = files.max_by_key(|it| it.metadata().unwrap().len()).unwrap();
    std::fs::write(&largest, vec![0; largest.metadata().unwrap().len() as usize]).unwrap();
    let dsn = setup.start().await;
    dsn.follow(core.client());
    let (code, cause) = spender(&dsn, coin(first, 0)).await.unwrap_err();
    assert!(code == -1 && cause.contains("has yet to read"), "{cause}");
    dsn.wait(|it| it.problems.iter().any(|it| it.code == "index-stalled")).await;
    assert_eq!(dsn.call("getindexinfo", json!([])).await.unwrap()["txindex"]["synced"], false);
    let _archive = archive.joining(&dsn).start().await;
    indexed(&dsn, 462).await;
    until("the spender", async || spender(&dsn, coin(first, 0)).await == Ok(spent.clone())).await;
}
