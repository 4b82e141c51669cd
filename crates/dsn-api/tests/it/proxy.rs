//! With a bitcoind, the RPC port is bitcoind's, with its pruned history filled in.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bitcoin::consensus::encode::{deserialize_hex, serialize, serialize_hex};
use dsn_bitcoind::Bitcoind;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{Semaphore, watch};

use crate::bitcoind::{Core, queue_full};
use crate::fake_core::{PRUNED, WARMING_UP, frame};
use crate::made::{Made, anyone, coin, pay};
use crate::recordings::{Exchange, Tally, core_data, load};
use crate::support::{Answer, Dsn, chain, http, until};

#[tokio::test(flavor = "multi_thread")]
async fn what_bitcoind_pruned_comes_from_the_swarm() {
    // Core never prunes its newest 288 blocks, and prunes whole files.
    let (_, blocks) = chain(40, 290);
    let core = Core::start().await;
    core.submit(&blocks).await;
    let dsn = Dsn::seat(0, 2).proxying(core.client()).reporting_unpruned().start().await;
    dsn.follow(core.client());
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
    let proxied = dsn.call("getblockchaininfo", json!([])).await.unwrap();
    // This one moves with the clock.
    if let Some(progress) = info.get_mut("verificationprogress") {
        *progress = proxied["verificationprogress"].clone();
    }
    assert_eq!(proxied, info);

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

/// A node beside a bitcoind that has pruned height 101, and a peer, both with an index. That block
/// has a transaction whose last output alone is unspent, and one that is wholly spent.
async fn pruned_swarm(args: &[&str]) -> (Made, Core, Dsn, Dsn) {
    let (mut chain, core) = (Made::new(), Core::with(args).await);
    chain.grow_to(100);
    let wide = pay(coin(&chain.at(1).txdata[0], 0), &vec![(1_000, anyone()); 7]);
    let mut gone = pay(coin(&wide, 0), &[(1_000, anyone())]);
    gone.input.extend((1..6).flat_map(|vout| pay(coin(&wide, vout), &[]).input));
    let last = pay(coin(&gone, 0), &[(1_000, anyone())]);
    chain.mine(vec![wide, gone, last]);
    (0..8).for_each(|_| chain.mine_ballast(Vec::new()));
    chain.grow_to(400);
    core.submit(&chain.blocks).await;
    let indexing = |seat| Dsn::seat(seat, 2).with(|config| config.txindex = true);
    let dsn = indexing(0).proxying(core.client()).reporting_unpruned().start().await;
    dsn.follow(core.limited_client());
    let peer = indexing(1).joining(&dsn).start().await;
    for node in [&peer, &dsn] {
        node.synced_to(chain.tip()).await;
        until("the index", async || node.node.status().txindex.unwrap().ready).await;
    }
    dsn.covered().await;
    core.call("pruneblockchain", json!([110])).await;
    assert!(core.first_kept().await > 101);
    (chain, core, dsn, peer)
}

#[tokio::test(flavor = "multi_thread")]
async fn transactions_are_found_without_their_block_and_absent_ones_get_cores_error() {
    let (chain, _core, dsn, peer) = pruned_swarm(&["-prune=1"]).await;
    let (block, hash) = (chain.at(101), chain.at(101).block_hash().to_string());
    let txid = |index: usize| block.txdata[index].compute_txid().to_string();
    for (index, transaction) in block.txdata.iter().enumerate() {
        let found = dsn.call("getrawtransaction", json!([txid(index), 1])).await.unwrap();
        assert_eq!(found["hex"], serialize_hex(transaction));
        assert_eq!((&found["blockhash"], &found["confirmations"]), (&json!(hash), &json!(300)));
    }
    let proves = async |dsn: &Dsn, index| {
        let proof = dsn.call("gettxoutproof", json!([[txid(index)]])).await;
        assert!(proof.is_ok(), "{proof:?}");
        assert_eq!(proof, dsn.call("gettxoutproof", json!([[txid(index)], hash])).await);
    };
    proves(&dsn, 2).await;

    let other = chain.at(5).txdata[0].compute_txid().to_string();
    for (method, params, error) in [
        ("getrawtransaction", json!([other, 0, hash]), "No such transaction found in the provided"),
        ("gettxoutproof", json!([[txid(1), other], hash]), "Not all transactions found"),
        ("getrawtransaction", json!(["ab".repeat(32)]), "No such mempool transaction"),
        ("gettxoutproof", json!([["ab".repeat(32)]]), "Transaction not yet in block"),
    ] {
        let (code, message) = dsn.call(method, params.clone()).await.unwrap_err();
        assert!(code == -5 && message.starts_with(error), "{method}: {message}");
        let call = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let answer = dsn.post("/", &call.to_string()).await;
        let expected =
            json!({ "jsonrpc": "2.0", "error": { "code": -5, "message": message }, "id": 1 });
        assert_eq!((answer.status, answer.json()), (200, expected));
    }

    // With no index anywhere, an unspent output still gives the block away.
    let plain = |config: &mut dsn_node::Config| config.txindex = false;
    let (dsn, peer) = (dsn.stop().await.with(plain), peer.stop().await.with(plain).start().await);
    let dsn = dsn.joining(&peer).start().await;
    dsn.covered().await;
    proves(&dsn, 1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn rest_is_passed_on_and_filled_in() {
    let (chain, core, dsn, peer) = pruned_swarm(&["-prune=1", "-rest"]).await;
    assert_eq!(dsn.get("/rest/mempool/contents.json?verbose=false").await.text(), "[]\n");
    let posted = http().post(format!("{}/rest/getutxos.json", dsn.url)).body("x").send().await;
    assert_eq!(Answer::read(posted.unwrap()).await.text(), "Error: empty request\r\n");
    assert_eq!(dsn.get("/rest/chaininfo.json").await.json()["pruned"], false);

    let (raw, hash) = (serialize(chain.at(101)), chain.at(101).block_hash());
    assert_eq!(dsn.get(&format!("/rest/block/{hash}.bin")).await.body, raw);
    assert_eq!(dsn.get(&format!("/rest/block/{hash}.json")).await.json()["confirmations"], 300);
    // A block that bitcoind still has shows what Core answers, where the test runs against Core.
    for block in [chain.at(101), chain.tip()] {
        let (raw, hash) = (serialize(block), block.block_hash());
        let part = async |rest: &str| dsn.get(&format!("/rest/blockpart/{hash}.{rest}")).await;
        assert_eq!(part("bin?offset=80&size=9").await.body, raw[80..89]);
        assert_eq!(part("hex?size=2&offset=0").await.text(), "0400\n");
        assert_eq!(part(&format!("bin?offset=0&size={}", raw.len())).await.body, raw);
        for (rest, why) in [
            (&*format!("bin?offset=1&size={}", raw.len()), "Bad block part offset/size 1/"),
            ("bin?offset=0&size=0", "Bad block part offset/size 0/0"),
            ("bin?size=1", "Block part offset missing or invalid"),
            ("bin?offset=1&size=-1", "Block part size missing or invalid"),
            ("json?offset=0&size=1", "JSON output is not supported"),
        ] {
            let refusal = part(rest).await;
            assert!(refusal.status == 400 && refusal.text().starts_with(why), "{refusal:?}");
        }
    }

    peer.stop().await;
    until("the peer to go", async || dsn.node.status().peers == 0).await;
    let mut lost = Vec::new();
    for block in &chain.blocks[..20] {
        let answer = dsn.get(&format!("/rest/block/{}.bin", block.block_hash())).await;
        lost.extend((answer.status == 404).then(|| answer.text()[64..].to_owned()));
    }
    lost.dedup();
    assert_eq!(lost, [" not available (pruned data)\r\n"]);
    let mut core = core;
    core.stop().await;
    assert_eq!(dsn.get("/rest/mempool/info.json").await.status, 503);
}

#[tokio::test(flavor = "multi_thread")]
async fn bitcoinds_own_cookie_logs_in_to_rpc_and_to_nothing_else() {
    let mut core = Core::start().await;
    let post = async |dsn: &Dsn, path: &str, login: &str| {
        let (user, password) = login.split_once(':').unwrap();
        let request = http().post(format!("{}{path}", dsn.url)).basic_auth(user, Some(password));
        request.body(r#"{"method":"getblockcount"}"#).send().await.unwrap().status()
    };
    // The second node's own login may not call this method, and has no cookie file to look at.
    for client in [core.client(), core.limited_client()] {
        let (dsn, old) = (Dsn::seat(0, 2).proxying(client).start().await, core.cookie());
        assert_eq!(post(&dsn, "/", &old).await, 200);
        assert_eq!(post(&dsn, "/api/v1/verify", &old).await, 401);
        assert_eq!(post(&dsn, "/", "__cookie__:guess").await, 401);
        assert_eq!(post(&dsn, "/", &format!("blind:{}", crate::bitcoind::PASSWORD)).await, 401);
        core.stop().await;
        core.resume().await;
        assert_eq!(post(&dsn, "/", &old).await, 401);
        assert_eq!(post(&dsn, "/", &core.cookie()).await, 200);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn header_names_have_cores_case() {
    let dsn = Dsn::seat(0, 2).start().await;
    for (request, names) in [
        ("GET /rest/chaininfo.json", ["Content-Length", "Content-Type", "Date"]),
        ("POST /", ["Content-Length", "WWW-Authenticate", "Date"]),
    ] {
        let mut socket = tokio::net::TcpStream::connect(&dsn.url["http://".len()..]).await.unwrap();
        socket.write_all(format!("{request} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
        let mut answer = String::new();
        socket.read_to_string(&mut answer).await.unwrap();
        assert!(names.iter().all(|name| answer.contains(&format!("\r\n{name}: "))), "{answer}");
    }
}

/// Core 32 serves 16 connections, and leaves the others waiting until one of those closes.
#[tokio::test(flavor = "multi_thread")]
async fn idle_connections_do_not_keep_calls_waiting() {
    const SERVED: usize = 16;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("u:p@{}", listener.local_addr().unwrap());
    let (accepted, calls) = (Arc::new(AtomicUsize::new(0)), Arc::new(watch::Sender::new(0)));
    let (count, slots) = (accepted.clone(), Arc::new(Semaphore::new(SERVED)));
    tokio::spawn(async move {
        loop {
            let slot = slots.clone().acquire_owned().await;
            let (mut socket, calls) = (listener.accept().await.unwrap().0, calls.clone());
            count.fetch_add(1, Ordering::SeqCst);
            tokio::spawn(async move {
                // Each call ends in a brace, and waits until all the slots are at work.
                while let Ok(byte) = socket.read_u8().await {
                    if byte == b'}' {
                        let mut wave = 0;
                        calls.send_modify(|calls| (wave, *calls) = (*calls / SERVED, *calls + 1));
                        drop(calls.subscribe().wait_for(|calls| calls / SERVED > wave).await);
                        drop(
                            socket.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").await,
                        );
                    }
                }
                drop(slot);
            });
        }
    });
    let dsn = Dsn::seat(0, 2).proxying(Bitcoind::new(&url, None).unwrap()).start().await;
    for _ in 0..2 {
        futures::future::join_all((0..SERVED).map(|_| dsn.post("/", "{}"))).await;
    }
    // Had the first wave's connections been kept, the second would have needed none.
    assert!(accepted.load(Ordering::SeqCst) >= 2 * SERVED - 2);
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

    // One proof is asked for without its block, which an unspent output has to give away.
    let unplaced = exchanges.iter().find(|e| e.name == "gettxoutproof/no-blockhash").unwrap();
    let proof: bitcoin::MerkleBlock =
        deserialize_hex(recorded(unplaced).json()["result"].as_str().unwrap()).unwrap();
    let height = dsn.node.headers(|it| it.locate(&proof.header.block_hash())).unwrap().id.height;
    core.inject(move |request| {
        Some(frame(request, |method, params| match method {
            "gettxout" => Ok(json!({ "bestblock": "tip", "confirmations": 410 - height })),
            "getblockheader" if params[0] == "tip" => Ok(json!({ "height": 409 })),
            "getblockhash" if params[0] == height => {
                Ok(proof.header.block_hash().to_string().into())
            }
            _ => Err(PRUNED),
        }))
    });
    let mut tally = Tally::default();
    for exchange in &exchanges {
        let readers = ["getblock/", "named/getblock/", "getrawtransaction/", "gettxoutproof/"];
        if readers.iter().any(|reader| exchange.name.starts_with(reader)) {
            tally.add(exchange, &dsn.replay(exchange).await);
        }
    }
    tally.assert_faultless();
}
