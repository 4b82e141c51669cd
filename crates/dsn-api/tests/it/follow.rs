//! A node follows bitcoind.

use std::io::{Read, Seek};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bitcoin::consensus::serialize;
use dsn_bitcoind::{Bitcoind, Error, Login};
use dsn_chain::{BlockId, Network};
use dsn_testchain::Generator;
use serde_json::json;

use crate::bitcoind::{Core, queue_full};
use crate::fake_core::{WARMING_UP, frame};
use crate::made::{Made, anyone};
use crate::support::{Answer, Dsn, chain, until};

#[tokio::test(flavor = "multi_thread")]
async fn blocks_and_reorganisations_enter_the_swarm_and_old_blocks_are_served() {
    let (mut generator, blocks) = chain(20, 0);
    let core = Core::start().await;
    core.submit(&blocks).await;
    let seed = Dsn::seat(0, 64).start().await;
    seed.follow(core.client());
    seed.synced_to(blocks.last().unwrap()).await;

    // Most sectors have no holder, yet nothing is lost.
    seed.warns_of("a full bitcoind has them").await;

    // The seed keeps 1/64 itself, so its peer's half and the old block can only be bitcoind's.
    let peer = Dsn::seat(1, 2).joining(&seed).start().await;
    peer.synced_to(blocks.last().unwrap()).await;
    peer.warns_of("a full bitcoind has them").await;
    assert_eq!(peer.node.status().coverage.whole_copies, 1);
    let old = peer.node.block(peer.id_at(110)).await.unwrap();
    assert_eq!(old.bytes(), &serialize(&blocks[109]));

    let mut rival = generator.clone();
    rival.reseed(2);
    let stale = [generator.mine(3), generator.mine(3)];
    core.submit(&stale).await;
    peer.synced_to(&stale[1]).await;
    let best = [rival.mine(4), rival.mine(4), rival.mine(4)];
    core.submit(&best).await;
    peer.synced_to(&best[2]).await;
    let replaced = peer.node.block(peer.id_at(rival.height() - 2)).await.unwrap();
    assert_eq!(replaced.bytes(), &serialize(&best[0]));
}

/// Runs on one thread, so that its subscriber sees every line that the follower logs.
#[tokio::test]
async fn it_rides_out_faults_and_logs_no_credentials() {
    let log = Arc::new(tempfile::tempfile().unwrap());
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::TRACE);
    let _logging = tracing::subscriber::set_default(subscriber.with_writer(log.clone()).finish());
    // With one subscriber alone, `tracing` silences any line that another test's thread gets to first.
    let _second = tracing::Dispatch::new(tracing::subscriber::NoSubscriber::new());
    let logged = || {
        let mut text = String::new();
        (&*log).rewind().and_then(|()| (&*log).read_to_string(&mut text)).unwrap();
        text
    };
    let mut generator = Generator::new(1);
    let mut core = Core::start().await;
    let dsn = Dsn::seat(0, 2).start().await;
    let first_cookie = core.cookie();

    let wrong = Login::Password { user: "alice".into(), password: "hunter2".into() };
    let refused =
        tokio::spawn(Bitcoind::new(&core.url(), Some(wrong)).unwrap().follow(dsn.node.clone()));
    until("the refusal", async || logged().contains("refused the login")).await;
    refused.abort();

    dsn.follow(core.client());
    type Fault = fn(&[u8]) -> Answer;
    let faults: [(&str, Fault); 3] = [
        ("code -28", |request| frame(request, |_, _| Err(WARMING_UP))),
        ("rpcworkqueue", |_| queue_full()),
        ("not in Bitcoin Core's form", |_| {
            Answer::new(200, Some("text/html"), "<h1>It works</h1>")
        }),
    ];
    for (explanation, fault) in faults {
        core.inject(move |request| Some(fault(request)));
        until(explanation, async || logged().contains(explanation)).await;
        let block = [generator.mine(0)];
        core.submit(&block).await;
        core.recover();
        dsn.synced_to(&block[0]).await;
    }

    core.stop().await;
    until("the loss", async || logged().contains("cannot connect to bitcoind")).await;
    core.resume().await;
    assert_ne!(core.cookie(), first_cookie);
    // The header arrives at once, and the body only after the node has given up on it once.
    let refusals = AtomicUsize::new(4);
    core.inject(move |request| {
        let wants_body = String::from_utf8_lossy(request).contains("\"getblock\"");
        let left =
            || refusals.fetch_update(Ordering::SeqCst, Ordering::SeqCst, |n| n.checked_sub(1));
        (wants_body && left().is_ok()).then(queue_full)
    });
    let block = [generator.mine(0)];
    core.submit(&block).await;
    dsn.synced_to(&block[0]).await;

    let log = logged();
    for login in ["alice:hunter2", &first_cookie, &core.cookie()] {
        let encoded = base64::Engine::encode(&base64::prelude::BASE64_STANDARD, login);
        assert!(!log.contains(login.split_once(':').unwrap().1) && !log.contains(&encoded));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn it_starts_at_a_checkpoint_and_stops_at_another_chain() {
    let (_, blocks) = chain(0, 0);
    let core = Core::start().await;
    core.submit(&blocks).await;
    let at = |height, block: &bitcoin::Block| Some(BlockId { height, hash: block.block_hash() });

    let dsn = Dsn::seat(0, 2).with(|config| config.checkpoint = at(50, &blocks[49])).start().await;
    dsn.follow(core.client());
    dsn.synced_to(blocks.last().unwrap()).await;

    for (lost, cure) in [
        (Dsn::seat(0, 2).with(|config| config.checkpoint = at(50, &blocks[7])), "checkpoint"),
        (Dsn::seat(0, 2).with(|config| config.network = Network::Signet), "change the network"),
    ] {
        let lost = lost.start().await;
        let following = core.client().follow(lost.node.clone());
        let error = tokio::time::timeout(crate::support::DEADLINE, following).await.unwrap();
        assert!(matches!(&error, Error::OtherChain(why) if why.contains(cure)), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_cannot_follow_is_unhealthy_and_names_the_cause() {
    let (core, dsn) = (Core::start().await, Dsn::seat(0, 2).start().await);
    let fails = async |client: Bitcoind, cause: &str| {
        let following = tokio::spawn(client.follow(dsn.node.clone()));
        dsn.warns_of(cause).await;
        assert_eq!(dsn.get("/health").await.status, 503, "{cause}");
        following.abort();
        following.await.unwrap_err();
    };
    let cookie = |path| Bitcoind::new(&core.url(), Some(Login::Cookie(path))).unwrap();
    fails(core.client_as("nobody"), "refused the login").await;
    fails(core.client_as("blind"), "call getblock: add that to its rpcwhitelist").await;
    fails(cookie(std::env::temp_dir()), "give the file named .cookie").await;
    // Core always admits loopback, so this one has to be played.
    core.inject(|_| Some(Answer::bare(403)));
    fails(core.client(), "rpcallowip").await;

    dsn.follow(core.limited_client());
    dsn.warns_of("rpcallowip").await;
    core.recover();
    dsn.is_content_with_bitcoind().await;
    until("health", async || dsn.get("/health").await.status == 200).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_custom_signet_does_not_pass_for_the_default_one() {
    let core = Core::start().await;
    let genesis = Network::Signet.genesis().hash.to_string();
    // Versions before 29 do not give the challenge, but the first block gives it away.
    for mut info in [json!({ "blocks": 0, "signet_challenge": "51" }), json!({ "blocks": 1 })] {
        (info["chain"], info["bestblockhash"]) = ("signet".into(), genesis.clone().into());
        core.inject(move |request| {
            Some(frame(request, |method, _| match method {
                "getblockchaininfo" => Ok(info.clone()),
                _ => Ok("11".repeat(32).into()),
            }))
        });
        let dsn = Dsn::seat(0, 2).with(|config| config.network = Network::Signet).start().await;
        let following = core.client().follow(dsn.node.clone());
        let error = tokio::time::timeout(crate::support::DEADLINE, following).await.unwrap();
        assert!(error.to_string().contains("custom signet"), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_gap_below_a_snapshot_is_not_offered_until_it_has_closed() {
    // Core loads only the snapshots that it has a hash of. On regtest, one is of this chain's.
    let mut chain = Made::new();
    chain.miner = anyone().to_p2wsh();
    chain.grow_to(200);
    let (full, core) = (Core::with(&[]).await, Core::with(&[]).await);
    let snapshot = tempfile::tempdir().unwrap();
    let snapshot = snapshot.path().join("utxo.dat");
    full.submit(&chain.blocks).await;
    full.call("dumptxoutset", json!([snapshot, "latest"])).await;

    chain.grow_to(220);
    core.submit(&chain.blocks[..50]).await;
    core.submit_headers(&chain.blocks[50..]).await;
    let dsn = Dsn::seat(0, 64).start().await;
    dsn.follow(core.limited_client());
    dsn.synced_to(chain.at(50)).await;
    core.call("loadtxoutset", json!([snapshot])).await;
    core.submit(&chain.blocks[200..]).await;
    assert_eq!(core.call("getblockchaininfo", json!([])).await["pruned"], false);

    // The gap is neither read nor promised: a peer finds nobody to ask.
    until("the blocks above the gap", async || dsn.node.status().missing_blocks == 150).await;
    let peer = Dsn::seat(1, 2).joining(&dsn).start().await;
    peer.knows(chain.tip()).await;
    assert_eq!(peer.node.block(peer.id_at(201)).await.unwrap().bytes(), &serialize(chain.at(201)));
    peer.node.block(peer.id_at(200)).await.unwrap_err();
    let gap = Vec::from_iter(chain.blocks[50..200].iter().map(|it| it.block_hash().to_string()));
    assert!(core.asked("getblock").iter().all(|call| !gap.iter().any(|hash| call[0] == *hash)));

    core.submit(&chain.blocks[50..200]).await;
    peer.synced_to(chain.tip()).await;
}
