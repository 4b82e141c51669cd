//! A node never drops or hides what the swarm needs, and does not fetch what it does not.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use dsn_recovery::liar::{self, Lying};
use dsn_wire::{Advert, Claim};
use serde_json::{Value, json};

use crate::{
    chains::{Chain, REGTEST},
    contents::{Contents, upper_half},
    harness::{Node, Swarm, assert_recovers, is_untroubled, wait_for},
    impostor::{Blocks, Frame, HELLO, Impostor, RECOVERY, advert_of},
};

fn copies(node: &Node) -> [u64; 4] {
    let status: Value = serde_json::from_str(&node.get("/api/v1/status").unwrap()).unwrap();
    [0, 256, 512, 768].map(|sector| status["coverage"]["copies"][sector].as_u64().unwrap())
}

fn is_repairing(node: &Node) -> bool {
    node.is_running() && node.status()["repair_sectors"] != json!([])
}

/// The keeper audits once in a step at most, so this waits until it has had steps to act in.
fn wait_for_audits(node: &Node, more: f64) {
    let wanted = node.metric("dsn_audits_total") + more;
    wait_for(|| (node.metric("dsn_audits_total") >= wanted).then_some(()).ok_or(node.log()));
}

#[test]
fn a_finished_repair_outlives_a_restart_and_a_jump_of_the_tip() {
    let mut chain = Chain::new(121, 3, 600);
    let flags = "--factor 4 --window 60 --min-copies 2 --repair-delay 2";
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join(8, |seat| format!("{flags} --seat {seat}"));
    swarm.wait_covered(chain.tip(), 2);
    swarm.archive.kill();
    swarm.dsns[0].kill();
    let at = wait_for(|| swarm.dsns.iter().position(is_repairing).ok_or("no repair".into()));
    swarm.wait_covered(chain.tip(), 2);

    swarm.dsns[at].restart(flags);
    swarm.wait_covered(chain.tip(), 2);
    let repairer = &swarm.dsns[at];
    assert_eq!(repairer.status()["downloaded_bytes"], 0, "{}", repairer.log());
    wait_for_audits(repairer, 2.0);

    chain.mine(48, 5);
    swarm.dsns[4].import(chain.file().path());
    swarm.wait_covered(chain.tip(), 2);
    wait_for_audits(repairer, 2.0);
    assert_eq!(repairer.status()["repair_sectors"], json!([[0, 255]]));
    assert!(!repairer.log().contains("giving back"), "{}", repairer.log());
}

#[test]
fn one_hole_stays_one_hole_and_heals_when_its_holder_returns() {
    let mut chain = Chain::new(122, 1, 1100);
    chain.mine(1500 - chain.tip() as usize, 0);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), 1500);
    swarm.join(12, |seat| format!("--factor 4 --window 1 --seat {seat} --repair-delay 2"));
    swarm.wait_covered(1500, 3);
    swarm.archive.kill();
    [0, 4, 8, 1].into_iter().for_each(|seat| swarm.dsns[seat].kill());

    // The hole has the manifests of a quarter of the blocks, so the repair of seat 1 is ragged.
    let at = wait_for(|| swarm.dsns.iter().position(is_repairing).ok_or("no repair".into()));
    let repairer = &swarm.dsns[at];
    let stuck = repairer.wait(|it| (250..500).contains(&it["missing_blocks"].as_u64().unwrap()));
    assert_eq!(stuck["synced"], false);
    for dsn in [repairer, &swarm.dsns[5]] {
        wait_for(|| {
            Some(copies(dsn)).filter(|it| *it == [0, 2, 3, 3]).ok_or(format!("{:?}", copies(dsn)))
        });
    }
    assert_eq!(repairer.get("/health").unwrap(), "ok\n");
    repairer.wait(|it| it["progress"]["bytes_per_second"].is_u64());

    // A new block does not wait for the repair.
    chain.mine(1, 0);
    swarm.dsns[5].import(chain.file().path());
    repairer.wait(|it| {
        it["tip"]["height"] == 1501 && it["ledger"]["ready"] == true && it["healthy"] == true
    });

    let flags = format!("--repair-delay 2 --bootstrap {}", swarm.dsns[5].address());
    swarm.dsns[0].restart(&flags);
    swarm.wait_covered(1501, 3);
    assert_recovers(swarm.client("1..1501"), 1, &chain.blocks);
}

/// Off regtest the default delays hold. The shortage is watched for longer than regtest's 20 s.
#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn a_reboot_sets_off_no_repair() {
    let flags = format!("--network mainnet --checkpoint {}", crate::chains::MAINNET_CHECKPOINT);
    let mut swarm =
        Swarm::seed(&flags, &crate::harness::data("chains/mainnet-831328-831335.dat"), 831_335);
    swarm.join(4, |seat| format!("--factor 2 --window 1 --seat {seat} --min-copies 2"));
    swarm.wait_covered(831_335, 2);
    let downloaded = |swarm: &Swarm| -> Vec<_> {
        swarm.dsns[1..].iter().map(|it| it.status()["downloaded_bytes"].clone()).collect()
    };
    let before = downloaded(&swarm);

    swarm.dsns[0].stop();
    let noticed =
        swarm.dsns[1].wait(|it| it["coverage"]["min_copies"] == 1)["uptime_seconds"].as_u64();
    swarm.dsns[1].wait(|it| it["uptime_seconds"].as_u64() > noticed.map(|it| it + 25));
    swarm.dsns[0].restart("--min-copies 2");
    swarm.wait_covered(831_335, 2);
    assert_eq!(downloaded(&swarm), before);
}

/// A peer that claims the upper half, and shows it only while `honest` is set.
fn claimant(blocks: &Blocks, honest: Arc<AtomicBool>) -> Impostor {
    let (mut advert, library) = (advert_of(512..=1023, blocks.tip()), blocks.clone());
    let own: bytes::Bytes = upper_half().to_bytes().into();
    advert.claim = Some(Claim { claimed: own.clone(), own, max_sectors: 512, movable: false });
    Impostor::new().advertising(advert).answering(move |protocol, request| match protocol {
        RECOVERY if honest.load(Ordering::SeqCst) => {
            Frame::Whole(dsn_recovery::serve(request, &library).unwrap())
        }
        RECOVERY => Frame::Whole(liar::serve(Lying::FalseAdvert, request, &library, 0).unwrap()),
        _ => Frame::Silence,
    })
}

#[test]
fn a_false_claim_is_found_out_and_repaired_around() {
    let chain = Chain::new(123, 3, 600);
    let (tip, blocks) = (chain.tip(), Blocks::of(&chain));
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), tip);
    swarm.join(4, |seat| {
        format!("--factor 2 --window 1 --seat {seat} --min-copies 2 --repair-delay 1")
    });
    swarm.wait_covered(tip, 2);
    swarm.archive.kill();
    let honest = Arc::new(AtomicBool::new(true));
    let liar = swarm.live().fold(claimant(&blocks, honest.clone()), Impostor::joining);
    swarm.dsns[3].kill();
    swarm.dsns[0].wait(|it| it["coverage"]["holders"] == 4 && it["coverage"]["min_copies"] == 2);
    wait_for_audits(&swarm.dsns[0], 3.0);
    assert!(!swarm.dsns.iter().any(is_repairing), "a claim that holds counts");

    honest.store(false, Ordering::SeqCst);
    let at = wait_for(|| swarm.dsns.iter().position(is_repairing).ok_or("no repair".into()));
    let repairer = &mut swarm.dsns[at];
    repairer.wait(|it| it["synced"] == true && it["repair_sectors"] == json!([[512, 1023]]));
    let seen = liar.as_seen_by(repairer);
    assert_eq!((&seen["doubted"], &seen["live"]), (&json!(true), &json!(false)), "{seen}");
    assert!(repairer.metric("dsn_failed_audits_total") > 0.0);
    repairer.stop();
    Contents::of(&repairer.dir(), &[&blocks]).assert_complete(
        &blocks,
        dsn_policy::SectorSet::ALL,
        1,
    );
}

#[test]
fn a_false_claim_is_doubted_even_if_its_hellos_are_empty_or_keep_changing() {
    let chain = Chain::new(125, 3, 600);
    let swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    let flags = "--factor 2 --window 1 --seat 0 --min-copies 1 --repair-delay 1";
    let evasions: [fn(&mut Advert) -> Option<&Advert>; 2] = [
        |_| None,
        |advert| {
            advert.sequence += 1;
            advert.claim.as_mut()?.movable ^= true;
            Some(advert)
        },
    ];
    for evasion in evasions {
        let node =
            Node::start(&format!("{REGTEST} {flags} --bootstrap {}", swarm.archive.address()));
        let honest = Arc::new(AtomicBool::new(true));
        let liar = claimant(&Blocks::of(&chain), honest.clone()).joining(&node);
        node.wait(|it| {
            it["synced"] == true && it["coverage"]["min_copies"] == 1 && !is_repairing(&node)
        });
        liar.vary_hellos(evasion);
        honest.store(false, Ordering::SeqCst);
        node.wait(|_| liar.as_seen_by(&node)["doubted"] == true && is_repairing(&node));
    }
}

/// A node that has all of `chain`, and has been told to keep only the lower half.
fn shrinking(chain: &Chain) -> Node {
    let mut node = Node::start(&format!("{REGTEST} --factor 1 --window 1"));
    node.import(chain.file().path());
    node.wait_synced(chain.tip());
    let witness = claimant(&Blocks::of(chain), Arc::new(true.into())).joining(&node);
    node.stop();
    drop(witness);
    node.restart("--factor 2 --seat 0 --min-copies 1 --repair-delay 2");
    node
}

#[test]
fn nothing_is_deleted_on_the_word_of_a_holder_that_cannot_show_it() {
    let chain = Chain::new(124, 3, 600);
    let (node, blocks) = (shrinking(&chain), Blocks::of(&chain));
    let liar = claimant(&blocks, Arc::default());
    liar.dial(&node);
    wait_for(|| (liar.as_seen_by(&node)["doubted"] == true).then_some(()).ok_or(node.log()));
    assert_eq!(node.status()["leaving_sectors"], json!([[512, 1023]]));

    let _honest = claimant(&blocks, Arc::new(true.into())).joining(&node);
    node.wait(|it| it["leaving_sectors"] == json!([]));
}

#[test]
fn nothing_is_deleted_that_the_holder_has_yet_to_fetch() {
    let mut chain = Chain::new(125, 3, 600);
    let behind = Blocks::of(&chain);
    // The holder is close enough to the tip to count, but the node has cut one of these down.
    chain.mine(2, 100);
    let node = shrinking(&chain);
    let holder = claimant(&behind, Arc::new(true.into())).joining(&node);
    wait_for_audits(&node, 6.0);
    assert_eq!(node.status()["leaving_sectors"], json!([[512, 1023]]));
    // Each audit began by asking the holder itself what it claims.
    assert!(holder.asked(HELLO) >= 6, "{}", holder.asked(HELLO));
}

#[test]
fn a_node_halves_its_run_to_stay_within_its_disk_and_warns_while_it_cannot() {
    let mut chain = Chain::new(126, 4, 1100);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    let common = "--factor 1 --window 1 --min-copies 1 --repair-delay 2";
    swarm.join(1, |_| common.into());
    let used = swarm.dsns[0].wait_synced(chain.tip())["disk_bytes"].as_u64().unwrap();
    let block_bytes = chain.blocks.last().unwrap().len() as u64;
    let (budget, entry) = (used + 4 * block_bytes, swarm.archive.address());
    let flags = format!("{common} --disk {budget} --bootstrap {entry}");
    swarm.dsns[0].restart(&flags);
    assert!(is_untroubled(&swarm.dsns[0].wait_synced(chain.tip())));

    // An archive is no reason to let a copy go.
    chain.mine(4, 1100);
    swarm.archive.import(chain.file().path());
    let full = swarm.dsns[0].wait(|it| it["problems"][0]["code"] == "over-budget");
    assert_eq!(full["sectors"], json!([[0, 1023]]));

    swarm.join(1, |_| common.into());
    let is_within = |it: &Value| {
        it["synced"] == true && is_untroubled(it) && it["disk_bytes"].as_u64() < Some(budget)
    };
    assert_eq!(swarm.dsns[0].wait(is_within)["factor"], 2);
    swarm.dsns[0].restart(&flags);
    assert_eq!(swarm.dsns[0].wait(is_within)["factor"], 2);
}
