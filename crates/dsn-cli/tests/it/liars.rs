//! Recovering and syncing among peers that lie, stall or claim what they lack.

use std::{
    sync::atomic::{AtomicU64, Ordering},
    time::{SystemTime, UNIX_EPOCH},
};

use dsn_chain::BlockId;
use dsn_recovery::liar::{self, Lying};
use dsn_wire::Heights;
use tokio::sync::watch;

use crate::{
    chains::{Chain, REGTEST},
    contents::Contents,
    harness::{Node, Swarm, assert_recovers, total, wait_for},
    impostor::{Blocks, Frame, HEADERS, Impostor, RECOVERY, advert, advert_of, banned, peer_id},
};

#[derive(Clone, Copy, Debug)]
enum Kind {
    Lies(Lying),
    Drips,
    HangsUp,
}

use Kind::{Drips, HangsUp, Lies};

impl Kind {
    fn is_provable(self) -> bool {
        matches!(self, Lies(lying) if lying.is_provable())
    }

    /// A peer that claims every sector, and does this with every request.
    fn peer(self, blocks: &Blocks) -> Impostor {
        let (library, seed) = (blocks.clone(), AtomicU64::new(0));
        Impostor::new().advertising(advert_of(0..=1023, blocks.tip())).answering(
            move |protocol, request| match self {
                _ if protocol != RECOVERY => Frame::Silence,
                Lies(lying) => {
                    liar::serve(lying, request, &library, seed.fetch_add(1, Ordering::Relaxed))
                        .map_or(Frame::Silence, Frame::Whole)
                }
                Drips => Frame::Dripped(dsn_recovery::serve(request, &library).unwrap()),
                HangsUp => Frame::Cut(dsn_recovery::serve(request, &library).unwrap()),
            },
        )
    }
}

/// Four DSNs and no archive, so that each sector has one honest holder.
fn one_copy(chain: &Chain) -> Swarm {
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join_seated(4, 4, chain.tip());
    swarm.archive.kill();
    swarm
}

#[test]
fn with_a_third_lying_in_any_way_recovery_is_exact_and_only_proven_liars_are_banned() {
    let mut chain = Chain::new(51, 6, 1100);
    chain.mine(1, 1);
    let (swarm, blocks) = (one_copy(&chain), Blocks::of(&chain));
    let (asker, first, last) = (&swarm.dsns[0], chain.tip() - 6, chain.tip() - 1);
    let recover = || {
        let expected = &chain.blocks[first as usize - 1..last as usize];
        let command = asker.command(&format!("recover {first}..{last}"));
        total(&assert_recovers(command, first, expected), "wire_bytes")
    };
    let honest = recover();

    let mut provable = Vec::new();
    // Only a share is asked for with a proof.
    let lies = Lying::ALL.into_iter().filter(|lying| *lying != Lying::ForgedProof);
    for kind in lies.map(Lies).chain([Drips, HangsUp]) {
        // A liar that happens to look slow is not asked, which would show nothing.
        wait_for(|| {
            let liars = [(); 2].map(|()| kind.peer(&blocks).joining(asker));
            provable.extend(liars.iter().map(Impostor::id).filter(|_| kind.is_provable()));
            let ratio = recover() / honest;
            println!("{kind:?}: {ratio:.2} times the honest bytes");
            assert!(ratio <= 3.0, "{kind:?} cost {ratio:.2} times the honest bytes");

            let banned = banned(asker);
            assert!(banned.iter().all(|id| provable.contains(id)), "{kind:?}: {}", asker.log());
            let met = |liar: &Impostor| match kind.is_provable() {
                true => banned.contains(&liar.id()),
                false => liar.asked(RECOVERY) > 0,
            };
            liars.iter().any(met).then_some(()).ok_or(format!("{kind:?} went unnoticed"))
        });
    }
    assert!(swarm.dsns[1..].iter().all(|dsn| banned(dsn).is_empty()));
}

#[test]
fn a_dsn_fills_an_exact_share_among_liars() {
    let chain = Chain::new(52, 6, 1100);
    let (swarm, blocks) = (one_copy(&chain), Blocks::of(&chain));
    let entry = &swarm.dsns[0];
    let fill = |liars: &[Impostor]| {
        let addresses: String = liars.iter().map(|it| format!(",{}", it.address())).collect();
        let mut node = Node::start(&format!(
            "{REGTEST} --factor 2 --seat 1 --window 3 --min-copies 1 --bootstrap {}{addresses}",
            entry.address()
        ));
        let bytes = node.wait_synced(chain.tip())["downloaded_bytes"].as_f64().unwrap();
        let banned = banned(&node);
        assert!(banned.iter().all(|id| liars.iter().any(|it| it.id() == *id)), "{}", node.log());
        node.stop();
        Contents::of(&node.dir(), &[&blocks]).assert_complete(&blocks, (512..1024).collect(), 3);
        bytes
    };
    let honest = fill(&[]);

    for kinds in [
        [Lies(Lying::WrongPayload), Lies(Lying::ForgedManifest)],
        [Lies(Lying::StrippedWitnesses), Lies(Lying::NeverPeels)],
        [Lies(Lying::FalseAdvert), Lies(Lying::Silent)],
        [Lies(Lying::Oversize), Drips],
    ] {
        wait_for(|| {
            let liars = kinds.map(|kind| {
                // They are the only ones to offer the older part of the window whole.
                let whole = vec![Heights { first: 0, last: chain.tip() }];
                let claim = dsn_wire::Advert { whole, ..advert_of(0..=1023, blocks.tip()) };
                kind.peer(&blocks).advertising(claim)
            });
            let ratio = fill(&liars) / honest;
            println!("{kinds:?}: {ratio:.2} times the honest bytes");
            assert!(ratio <= 3.0, "{kinds:?} cost {ratio:.2} times the honest bytes");
            let asked = liars.iter().any(|liar| liar.asked(RECOVERY) > 0);
            asked.then_some(()).ok_or(format!("{kinds:?} were never asked"))
        });
    }
}

#[test]
fn a_forged_multiproof_gets_its_sender_banned_and_spoils_no_share() {
    let mut chain = Chain::new(59, 4, 1100);
    chain.mine(1, 0);
    let (swarm, blocks) =
        (Swarm::seed(REGTEST, chain.file().path(), chain.tip()), Blocks::of(&chain));
    // The archive is asked only for what share holders lack, once the node has heard of those.
    wait_for(|| {
        let forger = Lies(Lying::ForgedProof).peer(&blocks);
        // It is the only DSN, and must end with exactly its share, so it has no room for repairs.
        let mut node = Node::start(&format!(
            "{REGTEST} --factor 64 --seat 1 --window 1 --max-share 1/64 --bootstrap {},{}",
            forger.address(),
            swarm.archive.address()
        ));
        node.wait_synced(chain.tip());
        let (seen, banned) = (forger.as_seen_by(&node), banned(&node));
        assert!(banned.iter().all(|id| *id == forger.id()), "{}", node.log());
        node.stop();
        Contents::of(&node.dir(), &[&blocks]).assert_complete(&blocks, (16..32).collect(), 1);
        let reason = seen["ban_reason"].as_str().ok_or(format!("not banned: {seen}"))?;
        assert!(reason.contains("proof"), "{reason}");
        Ok(())
    });
}

/// A DSN that holds sectors 0-511 and knows no other holder. It has no room for repairs, so it must
/// ask for the other half each time that it recovers a block.
fn half_a_chain(chain: &Chain, flags: &str) -> Node {
    let file = chain.file();
    let node = Node::start(&format!(
        "{REGTEST} --factor 2 --seat 0 --window 1 --max-share 1/2 {flags} --import {}",
        file.path().display()
    ));
    node.wait_synced(chain.tip());
    node
}

fn honest_peer(
    blocks: &Blocks,
    frame: impl Fn(bytes::Bytes) -> Frame + Send + Sync + 'static,
) -> Impostor {
    let library = blocks.clone();
    Impostor::new()
        .advertising(advert_of(0..=1023, blocks.tip()))
        .answering(move |_, request| frame(dsn_recovery::serve(request, &library).unwrap()))
}

#[track_caller]
fn assert_recovers_one(node: &Node, chain: &Chain, height: u32) {
    let command = node.command(&format!("recover {height}..{height}"));
    assert_recovers(command, height, &chain.blocks[height as usize - 1..height as usize]);
}

#[test]
fn a_ban_outlives_a_crash_and_a_failed_recovery_can_be_retried_at_once() {
    let chain = Chain::new(53, 2, 1100);
    let (mut node, blocks, height) =
        (half_a_chain(&chain, ""), Blocks::of(&chain), chain.tip() - 1);
    let liar = Lies(Lying::WrongPayload).peer(&blocks).joining(&node);
    let error = crate::harness::fail(node.command(&format!("recover {height}")));
    assert!(error.contains("512-1023"), "{error}");
    assert!(liar.wait_banned(&node).contains("wrong codeword"));

    let honest = honest_peer(&blocks, Frame::Whole).joining(&node);
    assert_recovers_one(&node, &chain, height);

    // The line is logged once the ban is on disk.
    wait_for(|| node.log().contains("banned").then_some(()).ok_or(node.log()));
    let before = liar.as_seen_by(&node);
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    assert!(before["banned_until"].as_u64().unwrap().abs_diff(now + 86_400) < 600, "{before}");
    node.restart("");
    assert_eq!(liar.as_seen_by(&node), before);

    liar.dial(&node);
    let _honest = honest.joining(&node);
    let refused = "libp2p_swarm_connections_incoming_error_total{error=\"Denied\"";
    wait_for(|| node.get("/metrics")?.contains(refused).then_some(()).ok_or("no refusal".into()));
    assert!(!liar.is_greeted_by(peer_id(&node)));
}

#[test]
fn a_ban_expires() {
    let chain = Chain::new(54, 2, 1100);
    let (mut node, blocks) = (half_a_chain(&chain, "--ban-time 1"), Blocks::of(&chain));
    let height = chain.tip() - 1;
    let liar = Lies(Lying::DirtyPadding).peer(&blocks).joining(&node);
    crate::harness::fail(node.command(&format!("recover {height}")));
    wait_for(|| {
        let log = node.log();
        (log.contains("banned") && log.contains("ban lifted")).then_some(()).ok_or(log)
    });

    let reformed = liar
        .answering(move |_, request| Frame::Whole(dsn_recovery::serve(request, &blocks).unwrap()));
    let reformed = reformed.joining(&node);
    assert_recovers_one(&node, &chain, height);
    assert!(reformed.is_greeted_by(peer_id(&node)));
    node.stop();
    node.restart("");
    assert_eq!(banned(&node), []);
}

#[test]
fn a_slow_peer_is_asked_less_and_is_still_used_when_nobody_else_is_left() {
    let chain = Chain::new(55, 2, 1100);
    let (node, blocks, height) = (half_a_chain(&chain, ""), Blocks::of(&chain), chain.tip() - 1);
    let (open, gate) = watch::channel(false);
    let slow = honest_peer(&blocks, move |it| Frame::Gated(it, gate.clone())).joining(&node);
    // The same peer would win or lose every time, so a new one competes until the slow one is tried.
    let quick = wait_for(|| {
        let quick = honest_peer(&blocks, Frame::Whole).joining(&node);
        assert_recovers_one(&node, &chain, height);
        (slow.asked(RECOVERY) > 0).then_some(quick).ok_or("the slow peer was never asked".into())
    });

    let before = [&slow, &quick].map(|peer| peer.asked(RECOVERY));
    (0..10).for_each(|_| assert_recovers_one(&node, &chain, height));
    let [slow_asked, quick_asked] = [&slow, &quick].map(|peer| peer.asked(RECOVERY));
    assert!(slow_asked - before[0] < (quick_asked - before[1]) / 2, "{slow_asked} {quick_asked}");

    drop(quick);
    open.send_replace(true);
    assert_recovers_one(&node, &chain, height);
    assert_eq!(banned(&node), []);
}

#[test]
fn two_requests_for_one_block_share_the_work() {
    let chain = Chain::new(56, 2, 1100);
    let (node, blocks, height) = (half_a_chain(&chain, ""), Blocks::of(&chain), chain.tip() - 1);
    let (open, gate) = watch::channel(false);
    let _holder = honest_peer(&blocks, move |it| Frame::Gated(it, gate.clone())).joining(&node);

    let wire_bytes = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let client = dsn_api::Client::connect(&node.dir()).await.unwrap();
        let ask = || client.recover(height.to_string().parse().unwrap(), Default::default());
        let both = [ask().await.unwrap(), ask().await.unwrap()];
        open.send_replace(true);
        let mut wire_bytes = 0;
        for mut recovery in both {
            let (report, block) = recovery.next().await.unwrap().unwrap();
            assert!(block == chain.blocks[height as usize - 1]);
            wire_bytes = report.wire_bytes;
        }
        wire_bytes
    });
    assert_eq!(node.metric("dsn_recovered_blocks_total"), 1.0);
    assert_eq!(node.metric("dsn_recovery_wire_bytes_total"), wire_bytes as f64);
}

/// A tip that nobody can supply.
fn mirage() -> BlockId {
    format!("1000000:{}", "ab".repeat(32)).parse().unwrap()
}

#[test]
fn peers_that_stall_header_sync_are_passed_over() {
    let chain = Chain::new(57, 2, 50);
    let swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    let node = Node::start(&format!("{REGTEST} --archive --no-discovery"));
    let stallers: Vec<_> =
        (0..2).map(|_| Impostor::new().advertising(advert(mirage())).joining(&node)).collect();
    wait_for(|| {
        let asked: usize = stallers.iter().map(|it| it.asked(HEADERS)).sum();
        (asked > 0).then_some(()).ok_or("no staller was asked".into())
    });

    let _source = {
        let flags = format!("{REGTEST} --archive --no-discovery --bootstrap {}", node.address());
        let mut source = swarm.archive;
        source.restart(&flags);
        source
    };
    node.wait_synced(chain.tip());
    assert_eq!(banned(&node), []);
    // A request that had timed out would soon have been sent again.
    assert!(stallers.iter().all(|it| it.asked(HEADERS) <= 1));

    // A client hears of the stallers from the node, and does not take their word for the tip.
    let swarm = Swarm { archive: node, dsns: Vec::new(), chain_flags: REGTEST.into() };
    assert_recovers(swarm.client(&format!("1..{}", chain.tip())), 1, &chain.blocks);
}

#[test]
fn a_silent_peer_that_claims_future_blocks_does_not_hold_up_the_tip() {
    let mut chain = Chain::new(58, 1, 50);
    let mut archive = Swarm::seed(REGTEST, chain.file().path(), chain.tip()).archive;
    let node = Node::start(&format!("{REGTEST} --archive --bootstrap {}", archive.address()));
    node.wait_synced(chain.tip());
    archive.stop();

    let whole = vec![Heights { first: 0, last: u32::MAX }];
    let silent = Impostor::new().advertising(dsn_wire::Advert { whole, ..advert(mirage()) });
    let silent = silent.joining(&node);
    chain.mine(1, 50);
    let header = chain.blocks.last().unwrap()[..80].to_vec().into();
    let announcement = prost::Message::encode_to_vec(&dsn_wire::HeaderAnnouncement { header });
    assert!(silent.publish(HEADERS, announcement));
    wait_for(|| (silent.asked(RECOVERY) > 0).then_some(()).ok_or("it was never asked".into()));

    let _holder = honest_peer(&Blocks::of(&chain), Frame::Whole).joining(&node);
    node.wait_synced(chain.tip());
    // Had the node waited for the silent peer's deadline, it would then have asked it for parts.
    assert_eq!(silent.asked(RECOVERY), 1);
}
