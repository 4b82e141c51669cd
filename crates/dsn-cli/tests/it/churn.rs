//! Nodes that come, go and change their settings.

use std::fs;

use dsn_wire::HeaderAnnouncement;
use prost::Message;
use serde_json::{Value, json};

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, Swarm, assert_recovers, fail, wait_for},
    impostor::{HEADERS, Impostor},
};

const TAKING: &str = "taking on sectors";

fn holds(status: &Value, sector: u64) -> bool {
    let runs =
        ["sectors", "repair_sectors"].into_iter().flat_map(|key| status[key].as_array().unwrap());
    runs.into_iter().any(|run| (run[0].as_u64()..=run[1].as_u64()).contains(&Some(sector)))
}

fn assert_all_come_back(swarm: &Swarm, chain: &Chain) {
    assert_recovers(swarm.client(&format!("1..{}", chain.tip())), 1, &chain.blocks);
}

#[test]
fn sixteen_dsns_that_start_together_settle_at_four_copies() {
    let chain = Chain::new(11, 2, 100);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join(16, |_| "--factor 4 --window 1".into());
    swarm.wait_covered(chain.tip(), 4);
    // Whoever moved has also let go of the run that it left.
    for dsn in &swarm.dsns {
        dsn.wait(|status| {
            status["leaving_sectors"] == json!([]) && status["repair_sectors"] == json!([])
        });
    }
    swarm.wait_covered(chain.tip(), 4);
}

#[test]
fn a_sector_survives_eight_of_its_holders_dying_in_turn() {
    let chain = Chain::new(12, 2, 1100);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join(16, |seat| format!("--factor 4 --window 1 --seat {seat} --repair-delay 1"));
    swarm.wait_covered(chain.tip(), 4);
    swarm.archive.kill();

    for _ in 0..8 {
        let takes = |swarm: &Swarm| {
            swarm.dsns.iter().map(|it| it.log().matches(TAKING).count()).sum::<usize>()
        };
        let before = takes(&swarm);
        let holder = swarm.dsns.iter_mut().find(|dsn| dsn.is_running() && holds(&dsn.status(), 0));
        let holder = holder.unwrap();
        let runs_lost = holder.metric("dsn_sectors") as usize / 256;
        holder.kill();
        let alive = swarm.live().count();
        for dsn in swarm.live() {
            dsn.wait(|it| {
                it["coverage"]["holders"] == alive
                    && it["coverage"]["min_copies"].as_u64() >= Some(3)
            });
        }
        // No stampede: the shortage was one copy.
        wait_for(|| {
            let holders = swarm.live().filter(|dsn| holds(&dsn.status(), 0)).count();
            (holders == 3).then_some(()).ok_or(format!("{holders} holders"))
        });
        // Nor one that was given back.
        assert!(takes(&swarm) - before <= runs_lost, "{} for {runs_lost}", takes(&swarm) - before);
    }
    assert!(swarm.live().all(|dsn| dsn.metric("dsn_sectors") <= 512.0));
    assert_all_come_back(&swarm, &chain);
}

#[test]
fn repairs_are_given_back_when_the_holder_returns() {
    let chain = Chain::new(13, 3, 600);
    let own_shares = |dsn: &Node| {
        let file = fs::metadata(dsn.dir().join("shares/00000.dat")).unwrap();
        (file.len(), file.modified().unwrap())
    };
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join(4, |seat| {
        format!("--factor 2 --window 1 --seat {seat} --min-copies 2 --repair-delay 3")
    });
    swarm.wait_covered(chain.tip(), 2);
    swarm.archive.kill();

    let untouched: Vec<_> = swarm.dsns.iter().map(own_shares).collect();
    swarm.dsns[0].stop();
    let thin = swarm.dsns[2].wait(|status| status["coverage"]["min_copies"] == 1);
    assert!(thin["warnings"].to_string().contains("thin: sectors 0-511 have 1 of the 2"), "{thin}");
    swarm.wait_covered(chain.tip(), 2);
    let repairing = |dsn: &&Node| dsn.status()["repair_sectors"] == json!([[0, 511]]);
    let repairer = [1, 3].into_iter().find(|seat| repairing(&&swarm.dsns[*seat])).unwrap();
    let before = swarm.dsns[repairer].status()["disk_bytes"].as_u64().unwrap();

    swarm.dsns[0].restart("--min-copies 2");
    swarm.dsns[repairer].wait(|it| {
        it["repair_sectors"] == json!([]) && it["disk_bytes"].as_u64().unwrap() < before * 9 / 10
    });
    assert_eq!(own_shares(&swarm.dsns[repairer]), untouched[repairer]);
    swarm.wait_covered(chain.tip(), 2);
    assert_all_come_back(&swarm, &chain);
}

#[test]
fn a_header_whose_block_never_comes_is_no_hole_and_holds_up_no_repair() {
    let mut chain = Chain::new(15, 2, 100);
    let old_tip = chain.tip();
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), old_tip);
    swarm.join(4, |seat| {
        format!("--factor 2 --window 1 --seat {seat} --min-copies 2 --repair-delay 3")
    });
    swarm.wait_covered(old_tip, 2);
    swarm.archive.kill();

    chain.mine(7, 1);
    let source = Impostor::new().joining(&swarm.dsns[2]);
    let announce = |block: &Vec<u8>| {
        let header = block[..80].to_vec().into();
        assert!(source.publish(HEADERS, HeaderAnnouncement { header }.encode_to_vec()));
    };
    let (first, later) = chain.blocks[old_tip as usize..].split_first().unwrap();
    announce(first);
    let status = swarm.dsns[2].wait(|it| it["warnings"] != json!([]));
    let warning = format!("No live peer has block {}, only its header", old_tip + 1);
    assert!(status["warnings"].to_string().contains(&warning), "{status}");
    assert_eq!(status["coverage"]["min_copies"], 2, "{status}");

    swarm.dsns[0].kill();
    swarm.dsns[2].wait(|it| it["coverage"]["holders"] == 3 && it["coverage"]["min_copies"] == 2);

    // So many are a stretch of history that the swarm lacks.
    later.iter().for_each(announce);
    swarm.dsns[2]
        .wait(|it| it["tip"]["height"] == chain.tip() && it["coverage"]["min_copies"] == 0);

    swarm.archive.restart(&format!("--bootstrap {}", swarm.dsns[2].address()));
    swarm.archive.import(chain.file().path());
    swarm.wait_covered(chain.tip(), 2);
    assert_all_come_back(&swarm, &chain);
}

#[test]
fn a_changed_factor_or_window_never_drops_the_last_copy_unasked() {
    let chain = Chain::new(14, 4, 600);
    let (tip, one_copy) = (chain.tip(), "--min-copies 1");
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), tip);
    swarm.join_seated(2, 2, tip);
    swarm.archive.kill();
    swarm.dsns[0].wait(|status| status["coverage"]["archives"] == 0);

    swarm.dsns[0].stop();
    let error = fail(swarm.dsns[0].node_command("--factor 4 --seat 0"));
    assert!(
        error.contains("last known copy of sectors 256-511") && error.contains("--force"),
        "{error}"
    );

    // Growing is always allowed. The new part comes from the other DSN.
    swarm.dsns[0].restart(&format!("--factor 1 --window 3 {one_copy}"));
    let grown = swarm.dsns[0].wait_synced(tip);
    assert_eq!(
        (&grown["sectors"], &grown["window"]["first"]),
        (&json!([[0, 1023]]), &json!(tip - 2))
    );
    swarm.dsns[1].wait(|status| status["coverage"]["holders"] == 2);

    // The old half stays for as long as its other holder cannot show it.
    swarm.dsns[0].stop();
    swarm.dsns[1].stop();
    swarm.dsns[0].restart(&format!("--factor 2 --seat 0 --window 1 {one_copy}"));
    assert_eq!(swarm.dsns[0].wait_synced(tip)["leaving_sectors"], json!([[512, 1023]]));
    assert_all_come_back(&swarm, &chain);

    let bootstrap = format!("--bootstrap {} {one_copy}", swarm.dsns[0].address());
    swarm.dsns[1].restart(&bootstrap);
    swarm.dsns[0].wait(|status| status["leaving_sectors"] == json!([]) && status["synced"] == true);
    swarm.wait_covered(tip, 1);
    assert_all_come_back(&swarm, &chain);

    swarm.dsns[0].restart("--factor 4 --seat 0 --force");
    swarm.dsns[0].wait(|status| {
        status["sectors"] == json!([[0, 255]]) && status["leaving_sectors"] == json!([])
    });
}
