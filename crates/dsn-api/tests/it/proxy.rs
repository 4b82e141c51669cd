//! With a bitcoind, the RPC port is bitcoind's, with its pruned history filled in.

use std::collections::HashMap;

use bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use dsn_bitcoind::Bitcoind;
use serde_json::{Value, json};

use crate::bitcoind::{Core, queue_full};
use crate::fake_core::{PRUNED, WARMING_UP, frame};
use crate::recordings::{Exchange, Tally, core_data, load};
use crate::support::{Answer, Dsn, chain, http, until};

#[tokio::test(flavor = "multi_thread")]
async fn what_bitcoind_pruned_comes_from_the_swarm() {
    // Core never prunes its newest 288 blocks, and prunes whole files.
    let (_, blocks) = chain(40, 290);
    let core = Core::start().await;
    core.submit(&blocks).await;
    let dsn = Dsn::seat(0, 2).proxying(core.client()).reporting_unpruned().start().await;
    tokio::spawn(core.client().follow(dsn.node.clone()));
    let peer = Dsn::seat(1, 2).joining(&dsn).start().await;
    peer.synced_to(blocks.last().unwrap()).await;
    dsn.synced_to(blocks.last().unwrap()).await;
    dsn.covered().await;

    core.call("pruneblockchain", json!([140])).await;
    let mut info = core.call("getblockchaininfo", json!([])).await;
    assert!(info["pruneheight"].as_u64().unwrap() > 115);
    let (old, hash) = (&blocks[109], blocks[109].block_hash().to_string());
    let txid = old.txdata[5].compute_txid().to_string();

    assert_eq!(dsn.call("getblock", json!([hash, 0])).await.unwrap(), serialize_hex(old));
    let verbose = dsn.call("getblock", json!({ "blockhash": hash, "verbosity": 2 })).await.unwrap();
    assert_eq!(verbose["tx"][5]["hex"], serialize_hex(&old.txdata[5]));
    for (name, value) in core.call("getblockheader", json!([hash])).await.as_object().unwrap() {
        assert_eq!(&verbose[name], value, "{name}");
    }
    let transaction = dsn.call("getrawtransaction", json!([txid, 0, hash])).await.unwrap();
    assert_eq!(transaction, serialize_hex(&old.txdata[5]));
    let proof = dsn.call("gettxoutproof", json!([[txid], hash])).await.unwrap();
    let (mut txids, mut indexes) = (vec![], vec![]);
    let proof: bitcoin::MerkleBlock = deserialize_hex(proof.as_str().unwrap()).unwrap();
    proof.extract_matches(&mut txids, &mut indexes).unwrap();
    assert_eq!((proof.header, indexes), (old.header, vec![5]));

    // Repeated ids, both versions, and an error that is not ours to mend.
    let batch = json!([
        { "id": 1, "method": "getblockcount" },
        { "jsonrpc": "2.0", "method": "getblock", "params": [hash, 0] },
        { "jsonrpc": "2.0", "id": 1, "method": "getblock", "params": [hash, 0] },
        { "id": 1, "method": "getblock", "params": [txid, 0] },
        { "id": 1, "method": "getblock", "params": [hash, 0] },
    ]);
    let expected = json!([
        { "result": blocks.len(), "error": null, "id": 1 },
        { "jsonrpc": "2.0", "result": serialize_hex(old), "id": 1 },
        { "result": null, "error": { "code": -5, "message": "Block not found" }, "id": 1 },
        { "result": serialize_hex(old), "error": null, "id": 1 },
    ]);
    assert_eq!(dsn.post("/", &batch.to_string()).await.json(), expected);

    info["pruned"] = false.into();
    info.as_object_mut()
        .unwrap()
        .retain(|key, _| !["pruneheight", "automatic_pruning"].contains(&&**key));
    assert_eq!(dsn.call("getblockchaininfo", json!([])).await.unwrap(), info);

    // Some clients know what to do with Core's exact error, so it is theirs if the swarm fails.
    peer.stop().await;
    until("the peer to go", async || dsn.node.status().peers == 0).await;
    let lost = dsn.call("getblock", json!([blocks[102].block_hash().to_string(), 0])).await;
    assert_eq!(lost, Err((PRUNED.0, PRUNED.1.to_owned())));
}

#[tokio::test(flavor = "multi_thread")]
async fn wallet_paths_and_faults_pass_through_for_those_who_log_in() {
    let mut core = Core::start().await;
    let dsn = Dsn::seat(0, 2).proxying(core.client()).start().await;
    let request = r#"{"id":7,"method":"getwalletinfo"}"#;

    let stranger = http().post(format!("{}/wallet/w", dsn.url)).body(request).send().await.unwrap();
    assert_eq!(stranger.status(), 401);
    let paths = ["/wallet/a%20b%2Fc", "/wallet/dir/w", "/wallet/"];
    for path in paths {
        let answer = dsn.post(path, request).await;
        assert_eq!((answer.status, &answer.json()["error"]["code"]), (500, &json!(-18)));
    }
    assert_eq!(core.paths(), paths);
    assert_eq!(dsn.call("getblockchaininfo", json!([])).await.unwrap()["pruned"], true);

    core.inject(|_| Some(queue_full()));
    assert_eq!(dsn.post("/", request).await, queue_full());
    core.inject(|request| Some(frame(request, |_, _| Err(WARMING_UP))));
    assert_eq!(dsn.call("getblockcount", json!([])).await, Err((-28, WARMING_UP.1.to_owned())));
    // The client's own login was good, so it must not be told otherwise.
    core.inject(|_| Some(Answer::new(401, None, "")));
    assert!(
        dsn.call("getblockcount", json!([])).await.unwrap_err().1.contains("refused the login")
    );
    core.recover();

    core.stop().await;
    assert_eq!(dsn.call("getblockcount", json!([])).await.unwrap_err().0, -28);
    let genesis = dsn.id_at(0).hash.to_string();
    assert_eq!(dsn.call("getblock", json!([genesis])).await.unwrap()["height"], 0);
    core.resume().await;
    assert_eq!(dsn.call("getblockcount", json!([])).await, Ok(json!(0)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_may_have_run_is_neither_repeated_nor_made_to_look_retryable() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("u:p@{}", listener.local_addr().unwrap());
    let dsn = Dsn::seat(0, 2).proxying(Bitcoind::new(&url, None).unwrap()).start().await;
    let hang_up = async move { listener.accept().await.unwrap().0.readable().await.unwrap() };
    let (answer, ()) = tokio::join!(dsn.post("/", r#"{"method":"sendtoaddress"}"#), hang_up);
    assert_eq!(answer.status, 502, "{}", answer.text());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs DSN_TEST_DATA"]
async fn recorded_answers_pass_unchanged_and_pruned_ones_are_rebuilt() {
    let core = Core::start().await;
    let dsn = Dsn::archive().proxying(core.client()).start().await;
    dsn.import(core_data("blocks")).await;
    let exchanges = load("rpc.jsonl");
    let recorded = |e: &Exchange| Answer::new(e.status, e.content_type.as_deref(), e.body());
    let answers: HashMap<_, _> =
        exchanges.iter().map(|e| (e.request.clone(), recorded(e))).collect();
    core.inject(move |request| answers.get(std::str::from_utf8(request).unwrap()).cloned());
    for exchange in &exchanges {
        assert_eq!(dsn.replay(exchange).await, recorded(exchange), "{}", exchange.name);
    }

    core.inject(|request| Some(frame(request, |_, _| Err::<Value, _>(PRUNED))));
    let mut tally = Tally::default();
    for exchange in &exchanges {
        let readers = ["getblock/", "named/getblock/", "getrawtransaction/", "gettxoutproof/"];
        if readers.iter().any(|reader| exchange.name.starts_with(reader)) {
            tally.add(exchange, &dsn.replay(exchange).await);
        }
    }
    tally.assert_faultless();
}
