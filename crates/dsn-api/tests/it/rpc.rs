//! What Core's recordings cannot show: logins, limits, and a node that holds only part of history.

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, OutPoint, ScriptBuf};
use dsn_chain::BlockId;
use serde_json::{Value, json};

use crate::support::{Dsn, chain, http};

#[tokio::test(flavor = "multi_thread")]
async fn rpc_needs_a_login_and_a_request_of_bounded_size() {
    let dsn = Dsn::seat(0, 2).start().await;
    let call = r#"{"method":"getblockcount"}"#;
    let post = || http().post(&dsn.url).body(call);
    assert_eq!(post().send().await.unwrap().status(), 401);
    assert_eq!(post().basic_auth("alice", Some("guess")).send().await.unwrap().status(), 401);
    let login = || post().basic_auth("alice", Some("correct horse"));
    assert_eq!(login().send().await.unwrap().status(), 200);
    assert_eq!(login().header("origin", "http://evil.test").send().await.unwrap().status(), 403);
    let rest = || http().get(format!("{}/rest/chaininfo.json", dsn.url));
    assert_eq!(rest().send().await.unwrap().status(), 200);
    assert_eq!(rest().header("sec-fetch-site", "cross-site").send().await.unwrap().status(), 403);

    let padded = |length: usize| format!("{call}{}", " ".repeat(length - call.len()));
    assert_eq!(dsn.post("/", &padded(16 << 20)).await.status, 200);
    assert_eq!(dsn.post("/", &padded((16 << 20) + 1)).await.status, 413);
    assert_eq!(dsn.post("/", &format!("[{}1]", "1,".repeat(100_000))).await.status, 400);
    let nested = format!("{}{}", "[".repeat(100_000), "]".repeat(100_000));
    let deep = format!(r#"{{"method":"gettxoutproof","params":[{nested}]}}"#);
    assert_eq!(dsn.post("/", &deep).await.json()["error"]["code"], -3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_dsn_serves_what_it_holds_and_admits_what_it_cannot_know() {
    let (mut generator, blocks) = chain(12, 0);
    let dsn = Dsn::seat(0, 2).start().await;
    dsn.add(&blocks).await;
    let (old, tip) = (&blocks[102], blocks.last().unwrap());
    let hash = |block: &bitcoin::Block| block.block_hash().to_string();

    assert_eq!(dsn.call("getblock", json!([hash(tip), 0])).await.unwrap(), serialize_hex(tip));
    assert_eq!(
        dsn.call("getblockheader", json!([hash(old)])).await.unwrap()["nTx"],
        old.txdata.len()
    );
    let (code, message) = dsn.call("getblock", json!([hash(old)])).await.unwrap_err();
    assert!(code == -1 && message.starts_with("Block not available"), "{message}");
    assert_eq!(dsn.get(&format!("/rest/block/{}.bin", hash(old))).await.status, 404);

    let output =
        async |at: OutPoint| dsn.call("gettxout", json!([at.txid.to_string(), at.vout])).await;
    let unspent_but_old = OutPoint::new(blocks[99].txdata[0].compute_txid(), 0);
    let (code, message) = output(unspent_but_old).await.unwrap_err();
    assert!(code == -1 && message.contains("cannot tell"), "{message}");
    let mut payment = generator.payment();
    let coin = payment.input[0].previous_output;
    assert!(output(coin).await.unwrap()["confirmations"].as_u64() > Some(0));
    dsn.call("sendrawtransaction", json!([serialize_hex(&payment)])).await.unwrap();
    assert_eq!(output(coin).await, Ok(Value::Null));

    payment.input.truncate(1);
    payment.input[0].previous_output = unspent_but_old;
    let hex = serialize_hex(&payment);
    for (method, params) in
        [("sendrawtransaction", json!([hex])), ("testmempoolaccept", json!([[hex]]))]
    {
        let (code, message) = dsn.call(method, params).await.unwrap_err();
        assert!(code == -1 && message.contains("cannot tell"), "{message}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_callers_limits_keep_a_transaction_from_being_sent() {
    let (mut generator, blocks) = chain(3, 0);
    let dsn = Dsn::archive().start().await;
    dsn.add(&blocks).await;
    let payment = generator.payment();
    let hex = serialize_hex(&payment);
    let test =
        async |params| dsn.call("testmempoolaccept", params).await.map(|mut all| all[0].take());
    let send = async |params| dsn.call("sendrawtransaction", params).await.unwrap_err();

    assert_eq!(
        test(json!([[hex], "0.00000001"])).await.unwrap()["reject-reason"],
        "max-fee-exceeded"
    );
    assert!(send(json!([hex, 0.000_000_01])).await.1.starts_with("Fee exceeds maximum"));
    assert_eq!(send(json!([hex, 1])).await.0, -8);
    let mut burner = payment.clone();
    burner.output[0].script_pubkey = ScriptBuf::new_op_return([0; 20]);
    burner.output[0].value = Amount::ONE_SAT;
    assert!(send(json!([serialize_hex(&burner)])).await.1.contains("maxburnamount"));
    assert_eq!(dsn.call("getrawmempool", json!([])).await, Ok(json!([])));

    let mut child = payment.clone();
    child.input[0].previous_output = OutPoint::new(payment.compute_txid(), 0);
    let beside = async |other| test(json!([[hex, serialize_hex(other)]])).await;
    assert_eq!(beside(&payment).await.unwrap()["package-error"], "package-contains-duplicates");
    assert_eq!(beside(&burner).await.unwrap()["package-error"], "conflict-in-package");
    assert!(beside(&child).await.unwrap_err().1.contains("send the parent"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_checkpoint_is_reported_as_pruning() {
    let (_, blocks) = chain(0, 0);
    let checkpoint = BlockId { height: 90, hash: blocks[89].block_hash() };
    let dsn = Dsn::archive().with(|config| config.checkpoint = Some(checkpoint)).start().await;
    assert_eq!(dsn.call("getblockcount", json!([])).await.unwrap_err().0, -28);
    assert_eq!(dsn.get("/rest/chaininfo.json").await.status, 503);

    dsn.add(&blocks[89..]).await;
    let info = dsn.call("getblockchaininfo", json!([])).await.unwrap();
    assert_eq!((&info["pruned"], &info["pruneheight"]), (&json!(true), &json!(90)));
    assert!(dsn.call("getblockhash", json!([89])).await.unwrap_err().1.contains("checkpoint 90"));
}
