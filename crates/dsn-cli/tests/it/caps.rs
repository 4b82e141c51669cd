//! Monthly caps.

use serde_json::Value;

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, Swarm, fail, json_lines, padded::Padded, problem, succeed, wait_for},
};

fn used(status: &Value, direction: &str) -> u64 {
    status["month"][direction]["used_bytes"].as_u64().unwrap()
}

#[test]
fn near_its_download_cap_a_node_stops_syncing_follows_the_tip_and_remembers() {
    let chain = Padded::large(100);
    let swarm = Swarm::seed(REGTEST, &chain.file(99), 99);
    let via = format!("--bootstrap {}", swarm.archive.address());
    let mut node = Node::start(&format!("{REGTEST} --archive --monthly-download 20MB {via}"));
    node.wait(|it| problem(it, "monthly-cap").is_object());

    swarm.archive.import(chain.file(100));
    let source = || json_lines(&succeed(node.command("recover 100 --json")))[0]["source"].clone();
    node.wait(|it| it["tip"]["height"] == 100 && source() == "local");
    let before = node.status();
    assert!(
        before["missing_blocks"].as_u64() > Some(0) && used(&before, "download") < 20_000_000,
        "{before}"
    );
    let mut export = node.command("export 1..");
    assert!(fail(export.arg("--out").arg(node.scratch("all"))).contains("monthly cap"));

    node.stop();
    node.restart(&via);
    let after = node.wait(|it| problem(it, "monthly-cap").is_object());
    assert!(used(&after, "download") >= used(&before, "download"));
    assert!(succeed(node.command("status")).contains("of 20.00 MB"));

    node.stop();
    node.restart(&format!("--forget monthly-download {via}"));
    node.wait_synced(chain.tip());
}

#[test]
fn peers_neither_wait_for_a_node_near_its_upload_cap_nor_repair_around_it() {
    let chain = Chain::new(246, 20, 100);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    let keeps = "--factor 2 --window 1 --min-copies 1 --repair-delay 1";
    swarm.join(2, |seat| format!("{keeps} --seat {seat} {}", ["", "--monthly-upload 18MB"][seat]));
    swarm.wait_covered(chain.tip(), 1);
    swarm.archive.kill();
    let ([free, capped], out) = ([0, 1].map(|at| &swarm.dsns[at]), tempfile::tempdir().unwrap());
    let all = format!("1..{} --json", chain.tip());
    wait_for(|| {
        let said = String::from_utf8(swarm.client(&all).output().unwrap().stderr).unwrap();
        problem(&capped.status(), "monthly-cap").is_object().then_some(()).ok_or(said)
    });
    free.wait(|_| succeed(free.command("peers")).contains("near its cap"));

    fail(swarm.client(&all).arg("--out").arg(out.path()));
    let old = chain.tip() - 15;
    assert!(
        swarm.client(&old.to_string()).output().unwrap().stdout == chain.blocks[old as usize - 1]
    );
    free.wait_audits(3);
    let status = free.status();
    assert!(
        status["coverage"]["min_copies"] == 1
            && status["repair_sectors"].as_array().unwrap().is_empty()
    );
    assert!(used(&capped.status(), "upload") < 18_000_000);
}

#[test]
fn a_cap_too_small_for_the_tip_or_an_endless_name_changes_nothing() {
    let node = Node::new();
    let error = fail(node.node_command("--monthly-download 5GB"));
    assert!(error.contains("at least 12.4 GB"), "{error}");
    let error = fail(node.node_command(&format!("{REGTEST} --name {}", "x".repeat(100_000))));
    assert!(error.contains("a name has 1 to 32") && error.len() < 1000, "{error:.200}");
    assert!(!node.dir().exists());
}
