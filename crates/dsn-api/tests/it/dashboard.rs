//! The dashboard, against a real swarm.

use std::time::Duration;

use bitcoin::consensus::serialize;
use dsn_bitcoin_p2p::Peering;
use futures::StreamExt;
use libp2p::{Multiaddr, SwarmBuilder, identify, noise, tcp, yamux};
use serde_json::{Value, json};

use crate::browser::Browser;
use crate::support::{Answer, Dsn, chain, http, swarm_without_archive, until};

const HOSTILE: &str = "<img src=x onerror=window.hacked=1>\"'></td><script>hacked=1</script>";

async fn recover(dsn: &Dsn, block: &str, strategy: &str) -> Answer {
    let request = http().post(format!("{}/dashboard/recover", dsn.url));
    Answer::read(
        request.json(&json!({ "block": block, "strategy": strategy })).send().await.unwrap(),
    )
    .await
}

fn updates(answer: &Answer) -> Vec<Value> {
    answer.text().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recovery_streams_its_progress_and_its_end() {
    let (mut generator, mut blocks) = chain(0, 0);
    blocks.push(generator.mine(400));
    let (height, block) = (blocks.len().to_string(), blocks.last().unwrap().clone());
    blocks.extend((0..10).map(|_| generator.mine(0)));
    let archive = Dsn::archive().start().await;
    archive.add(&blocks).await;
    let mut swarm = swarm_without_archive(archive).await;
    let dsn = swarm.remove(0);

    let lines = updates(&recover(&dsn, &height, "fountain").await);
    let (last, earlier) = lines.split_last().unwrap();
    assert!(!earlier.is_empty() && earlier.iter().all(|line| line.get("bytes").is_none()));
    assert!(lines.is_sorted_by_key(|line| line["peeled"].as_u64()));
    assert_eq!(last["bytes"], block.total_size());
    assert_eq!((&last["peeled"], &last["transactions"]), (&json!(401), &json!(401)));
    let by_degree = last["degrees"].as_object().unwrap().values().filter_map(Value::as_u64);
    let by_peer = last["peers"].as_array().unwrap().iter().filter_map(|p| p["codewords"].as_u64());
    assert!(last["coded"].as_u64() > Some(0));
    assert_eq!([by_degree.sum::<u64>(), by_peer.sum()], [last["codewords"].as_u64().unwrap(); 2]);

    for (block, strategy, cure) in [
        ("9999", "fountain", "the chain runs from"),
        (&"0".repeat(64), "fountain", "no block has the hash"),
        ("soon", "fountain", "by height or by hash"),
        ("1", "magic", "fountain"),
    ] {
        let refusal = recover(&dsn, block, strategy).await;
        assert!(refusal.status == 400 && refusal.text().contains(cure), "{}", refusal.text());
    }

    futures::future::join_all(swarm.into_iter().map(Dsn::stop)).await;
    let failed = updates(&recover(&dsn, &height, "direct").await).pop().unwrap();
    assert!(failed["error"].is_string() && failed.get("bytes").is_none(), "{failed}");
}

/// A peer that does nothing but introduce itself with markup.
fn introduce_hostile_peer(to: Multiaddr) {
    let identify = |key: &libp2p::identity::Keypair| {
        let config = identify::Config::new("/dsn/regtest".into(), key.public());
        identify::Behaviour::new(config.with_agent_version(format!("{HOSTILE}{}", "W".repeat(900))))
    };
    let mut swarm = SwarmBuilder::with_new_identity()
        .with_tokio()
        .with_tcp(tcp::Config::default(), noise::Config::new, yamux::Config::default)
        .unwrap()
        .with_behaviour(identify)
        .unwrap()
        .with_swarm_config(|config| config.with_idle_connection_timeout(Duration::from_secs(600)))
        .build();
    swarm.dial(to).unwrap();
    tokio::spawn(swarm.for_each(async |_| ()));
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs chromedriver"]
async fn friends_see_each_others_names_what_is_at_risk_and_who_leaves() {
    const NAME: &str = "<img src=x onerror=hacked=1>";
    let ((_, blocks), archive) = (chain(3, 10), Dsn::archive().start().await);
    archive.add(&blocks).await;
    let friend = async |seat, name: &str| {
        let setup = Dsn::seat(seat, 2).joining(&archive).with(|config| {
            (config.name, config.max_sectors) = (name.parse().ok(), Some(512));
            config.monthly_upload = 5_000_000_000.try_into().ok();
        });
        let dsn = setup.start().await;
        dsn.synced_to(blocks.last().unwrap()).await;
        dsn
    };
    let (ann, other) = (friend(0, "ann").await, friend(1, NAME).await);
    ann.covered().await;
    archive.stop().await;

    let browser = Browser::start().await;
    browser.emulate(1200, "light").await;
    browser.open(&ann.url).await;
    browser.wait_for("#role", "ann").await;
    browser.wait_for("#month", "of 5 GB").await;
    browser.wait_for("#peers", NAME).await;
    browser.wait_for("#warnings", NAME).await;
    browser.wait_for("#margin", "blocks at risk").await;
    other.node.set_leaving(true).await.unwrap();
    browser.wait_for("#other-hand-overs", NAME).await;
    ann.node.set_leaving(true).await.unwrap();
    browser.wait_for("#own-hand-over", "This node is leaving").await;
    browser.screenshot("friends").await;
    assert_eq!(browser.count("main img").await, 0);
    browser.quit().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs chromedriver"]
async fn a_person_sees_the_swarm_and_recovers_a_block() {
    let (mut generator, mut blocks) = chain(0, 0);
    blocks.push(generator.mine(1200));
    let (height, block) = (blocks.len(), serialize(blocks.last().unwrap()));
    blocks.extend((0..10).map(|_| generator.mine(20)));
    let archive = Dsn::archive().start().await;
    archive.add(&blocks).await;
    let mut swarm = swarm_without_archive(archive).await;
    let dsn = swarm.remove(0);

    let browser = Browser::start().await;
    browser.emulate(1200, "light").await;
    browser.open(&dsn.url).await;
    browser.wait_for("#state", "Synced").await;
    assert_eq!(browser.text("#tip").await, blocks.len().to_string());
    assert_eq!(browser.text("#copies").await, "1 copy");
    assert_eq!(browser.count("#sectors .copies-1").await, 1024);
    assert_eq!(browser.count("#sectors :nth-child(-n+256).own").await, 256);
    assert_eq!(browser.count("#sectors .own").await, 256);
    browser.wait_for("#peers", "Sectors 768–1023").await;
    browser.wait_for("#peers", " ms").await;
    dsn.add(&[generator.mine(20)]).await;
    browser.wait_for("#tip", &(blocks.len() + 1).to_string()).await;
    browser.wait_for("#accuracy", "%").await;

    browser.fill("#block", &height.to_string()).await;
    browser.click("#start").await;
    browser.wait_for("#outcome", "matches its header").await;
    assert!(browser.text("#totals").await.contains("1,201 of 1,201"));
    assert!(
        browser.eval("document.querySelector('.trace').points.length").await.as_u64() > Some(20)
    );
    assert_eq!((browser.count("#degrees rect").await, browser.count("#senders li").await), (7, 3));
    browser.click("#download").await;
    let saved = browser.downloads.path().join(format!("{height}.bin"));
    until("the download", async || std::fs::read(&saved).is_ok_and(|saved| saved == block)).await;

    introduce_hostile_peer(dsn.node.status().addresses[0].parse().unwrap());
    browser.wait_for("#peers", "<img src=x onerror=").await;
    assert_eq!(browser.count("main img, main script").await, 0);
    for (name, width, scheme) in
        [("phone", 360, "light"), ("dark", 1200, "dark"), ("light", 1200, "light")]
    {
        browser.emulate(width, scheme).await;
        assert_eq!(browser.eval("document.documentElement.scrollWidth").await, width, "{name}");
        browser.screenshot(name).await;
    }
    // Nobody in this swarm lies, so a real row is given a ban before it is drawn.
    let mut banned = dsn.node.peers().remove(0);
    banned.ban_reason = Some(HOSTILE.into());
    let draw = format!(
        "import('/dashboard/peers.js').then(module => {{ module.showPeers({}); \
         return document.querySelector('#peers .bad').textContent }})",
        json!([banned])
    );
    assert_eq!(browser.eval(&draw).await, format!("Banned: {HOSTILE}"));
    assert_eq!(browser.console().await, json!([]));
    // Were markup ever to get in, the page's policy would still stop it.
    let inject = "(() => { try { document.body.innerHTML = '<b>' } catch { return 'refused' } })()";
    assert_eq!(browser.eval(inject).await, "refused");

    browser.fill("#block", "99,999").await;
    browser.click("#start").await;
    browser.wait_for("#outcome", "no block at height 99999").await;
    swarm.pop().unwrap().stop().await;
    browser.wait_for("#copies", "0 copies").await;
    assert_eq!(browser.count("#sectors .copies-0").await, 256);
    browser.fill("#block", &height.to_string()).await;
    browser.click("#start").await;
    browser.wait_for("#outcome", "Cannot recover block").await;
    assert_eq!(browser.text("#download").await, "");
    browser.screenshot("failed").await;

    let again = dsn.stop().await;
    browser.wait_for("#unreachable", "The node is unreachable").await;
    browser.click("#start").await;
    browser.wait_for("#outcome", "stopped answering").await;
    browser.screenshot("unreachable").await;
    let dsn = again.start().await;
    until("the page to revive", async || browser.text("#unreachable").await.is_empty()).await;

    // The same node under a name that a stranger could have rebound.
    browser.open(&dsn.url.replace("127.0.0.1", "rebound.test")).await;
    assert!(browser.text("body").await.contains("only with a valid login"));
    browser.quit().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs chromedriver"]
async fn a_person_sees_bitcoin_peers_and_what_came_from_them() {
    let (_, blocks) = chain(2, 10);
    let (archive, lone) = (Dsn::archive().start().await, Dsn::seat(0, 4).start().await);
    archive.add(&blocks).await;
    let [mut serving, mut asking] = [(); 2].map(|()| dsn_bitcoin_p2p::Config::default());
    serving.listen = Some("127.0.0.1:0".parse().unwrap());
    let server = Peering::start(&archive.node, serving).await.unwrap();
    let address = server.listen_address().unwrap().to_string();
    asking.peers = vec![address.parse().unwrap()];
    let _client = Peering::start(&lone.node, asking).await.unwrap();
    lone.synced_to(blocks.last().unwrap()).await;

    let browser = Browser::start().await;
    browser.open(&lone.url).await;
    for text in [&address, "Bitcoin peer at height 113", "Outbound"] {
        browser.wait_for("#peers", text).await;
    }
    browser.fill("#block", "102").await;
    browser.click("#start").await;
    browser.wait_for("#outcome", "Bitcoin peer").await;
    browser.open(&archive.url).await;
    browser.wait_for("#peers", "Inbound").await;
    assert_eq!(browser.console().await, json!([]));
    browser.quit().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs chromedriver"]
async fn a_person_sees_the_pieces_and_a_recovery_from_parity() {
    let (mut generator, mut blocks) = chain(0, 0);
    blocks.push(generator.mine(200));
    let height = blocks.len();
    blocks.extend((0..10).map(|_| generator.mine(0)));
    let archive = Dsn::archive().start().await;
    archive.add(&blocks).await;
    let parity = |seat| {
        let setup = Dsn::seat(seat, 2).joining(&archive);
        setup.with(|it| it.retention.placement = "parity".parse().ok()).start()
    };
    let (_holders, dsn) =
        ([parity(0).await, parity(3).await], Dsn::seat(0, 4).joining(&archive).start().await);
    dsn.synced_to(blocks.last().unwrap()).await;
    until("the pieces", async || dsn.node.status().coverage.distinct_pieces == 256).await;

    let browser = Browser::start().await;
    browser.emulate(1200, "light").await;
    browser.open(&dsn.url).await;
    browser.wait_for("#piece-note", "256 are held").await;
    assert_eq!(browser.count("#pieces .copies-1").await, 256);
    browser.wait_for("#peers", "Parity pieces 384–511").await;
    archive.stop().await;
    browser.wait_for("#copies", "In parity").await;
    browser.fill("#block", &height.to_string()).await;
    browser.click("#start").await;
    browser.wait_for("#outcome", "matches its header").await;
    assert_eq!(browser.count("#gathered-pieces .cell:not(.awaited)").await, 256);
    browser.wait_for("#senders", "pieces").await;
    browser.screenshot("parity").await;
    assert_eq!(browser.console().await, json!([]));
    browser.quit().await;
}
