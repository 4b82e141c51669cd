//! A node follows bitcoind.

use std::io::{Read, Seek};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bitcoin::consensus::serialize;
use dsn_bitcoind::{Bitcoind, Error, Login};
use dsn_chain::{BlockId, Network};
use dsn_testchain::Generator;

use crate::bitcoind::{Core, queue_full};
use crate::fake_core::{WARMING_UP, frame};
use crate::support::{Answer, Dsn, chain, until};

#[tokio::test(flavor = "multi_thread")]
async fn blocks_and_reorganisations_enter_the_swarm_and_old_blocks_are_served() {
    let (mut generator, blocks) = chain(20, 0);
    let core = Core::start().await;
    core.submit(&blocks).await;
    let seed = Dsn::seat(0, 64).start().await;
    tokio::spawn(core.client().follow(seed.node.clone()));
    seed.synced_to(blocks.last().unwrap()).await;

    // The seed keeps 1/64 itself, so its peer's half and the old block can only be bitcoind's.
    let peer = Dsn::seat(1, 2).joining(&seed).start().await;
    peer.synced_to(blocks.last().unwrap()).await;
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

    tokio::spawn(core.client().follow(dsn.node.clone()));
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
    tokio::spawn(core.client().follow(dsn.node.clone()));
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
