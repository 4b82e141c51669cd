//! A group of friends, from its plan to the day that one of them leaves.

use std::fs;

use serde_json::Value;

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, Swarm, assert_recovers, dsn, fail, problem, succeed, wait_for},
};

const NAMES: [&str; 4] = ["ann", "ben", "cleo", "dev"];
/// Long enough for an alarm to be seen and logged before a repair ends it.
const PATIENCE: &str = "--repair-delay 8";

/// A part of the chain's size, as `--disk` takes it.
fn disk(chain: &Chain, percent: usize) -> String {
    format!("{}kB", chain.blocks.iter().map(Vec::len).sum::<usize>() * percent / 100_000)
}

fn plan(chain: &Chain, percents: &[usize], more: &str) -> std::process::Command {
    let (size, newest) = (disk(chain, 100), chain.blocks.last().unwrap().len());
    let sizes = format!("--chain-size {size} --block-size {newest} --chain-height {}", chain.tip());
    let mut command = dsn();
    command.arg("plan").args(percents.iter().map(|it| disk(chain, *it)));
    command.args(format!("{REGTEST} {sizes} {more}").split_whitespace());
    command
}

/// The flags of the commands that a plan prints.
fn printed(plan: &str) -> Vec<String> {
    plan.lines().filter_map(|it| it.strip_prefix("dsn node ")).map(String::from).collect()
}

fn via(node: &Node) -> String {
    format!("{PATIENCE} --bootstrap {}", node.address())
}

/// Waits until every running node sees the tolerance among exactly the running nodes, and then gets
/// every block through one of them.
#[track_caller]
fn assert_safe(chain: &Chain, nodes: &[Node]) {
    let running = Vec::from_iter(nodes.iter().filter(|it| it.is_running()));
    for node in &running {
        node.wait(|it| {
            let count = |field: &str| it["coverage"][field].as_u64().unwrap() as usize;
            let is_calm = it["problems"].as_array().unwrap().is_empty() && it["synced"] == true;
            is_calm
                && count("holders") + count("parity_holders") == running.len()
                && count("tolerates") >= 1
        });
    }
    wait_for(|| {
        let check = running[0].command("status --check --tolerates 1").output().unwrap();
        check.status.success().then_some(()).ok_or(String::from_utf8_lossy(&check.stderr).into())
    });
    assert_all_blocks(chain, running[0]);
}

#[track_caller]
fn assert_all_blocks(chain: &Chain, node: &Node) {
    assert_recovers(node.command(&format!("recover 1..{}", chain.tip())), 1, &chain.blocks);
}

fn factor(status: &Value) -> u64 {
    status["factor"].as_u64().unwrap()
}

fn live_the_story(placement: &str, expected: &str) {
    let chain = Chain::new(241, 24, 700);
    let commands =
        printed(&succeed(plan(&chain, &[200, 170, 140, 120], &format!("--survive 1 {placement}"))));
    let mut source = Swarm::seed(REGTEST, chain.file().path(), chain.tip()).archive;
    let start = |at: usize, peer: &Node| {
        Node::start(&format!("{} --name {} {}", commands[at], NAMES[at], via(peer)))
    };
    let mut nodes = [0, 1, 2, 3].map(|at| start(at, &source));
    for node in &nodes {
        assert_eq!(node.wait_synced(chain.tip())["placement"], expected);
    }
    source.kill();
    assert_safe(&chain, &nodes);
    assert!(fail(nodes[0].command("status --check --tolerates 2")).contains("not 2"));

    // Ben's disk dies, and he replaces it.
    nodes[1].kill();
    let status = nodes[0].wait(|it| problem(it, "at-risk").is_object());
    let message = problem(&status, "at-risk")["message"].as_str().unwrap();
    assert!(message.contains("blocks 1-") && message.contains("dev"), "{message}");
    assert!(nodes[0].metric("dsn_at_risk_blocks") > 0.0);
    assert!(fail(nodes[0].command("status --check --tolerates 1")).contains("tolerates 0"));
    wait_for(|| {
        nodes[0].log().contains("One failure would lose").then_some(()).ok_or(nodes[0].log())
    });
    assert_all_blocks(&chain, &nodes[0]);
    nodes[1] = start(1, &nodes[0]);
    assert_safe(&chain, &nodes);

    // Ann needs her disk for something else. Nothing goes before the others have it.
    nodes[0].stop();
    let (before, flags) = (nodes[1].status()["factor"].clone(), via(&nodes[1]));
    nodes[0].restart(&format!("--disk {} {flags}", disk(&chain, 50)));
    nodes[0].wait(|it| {
        let is_settled = it["hand_over"].is_null() && factor(it) > before.as_u64().unwrap();
        is_settled && it["disk_bytes"].as_u64() < it["disk_budget_bytes"].as_u64()
    });
    assert_safe(&chain, &nodes);

    // Cleo buys a larger one.
    let (before, flags) = (factor(&nodes[2].status()), via(&nodes[1]));
    nodes[2].stop();
    nodes[2].restart(&format!("--disk {} {flags}", disk(&chain, 300)));
    assert!(factor(&nodes[2].wait_synced(chain.tip())) < before);
    assert_safe(&chain, &nodes);

    // Dev leaves.
    assert!(succeed(nodes[3].command("leave")).contains("can be switched off"));
    nodes[3].stop();
    assert_safe(&chain, &nodes);

    // Ben loses his disk again, but this time he has a backup.
    let (settings, was) = (succeed(nodes[1].command("config")), nodes[1].status());
    let key = fs::read(nodes[1].dir().join("identity.key")).unwrap();
    nodes[1] = Node::new();
    fs::create_dir(nodes[1].dir()).unwrap();
    fs::write(nodes[1].dir().join("config.toml"), settings).unwrap();
    fs::write(nodes[1].dir().join("identity.key"), key).unwrap();
    let flags = via(&nodes[2]);
    nodes[1].restart(&flags);
    let restored = nodes[1].wait_synced(chain.tip());
    for field in ["peer_id", "name", "placement", "factor", "disk_budget_bytes"] {
        assert_eq!(restored[field], was[field], "{field}");
    }
    assert_safe(&chain, &nodes);

    let out = nodes[0].scratch("chain.dat");
    succeed(nodes[0].command("export 1..").arg("--out").arg(&out));
    assert!(fs::read(out).unwrap() == fs::read(chain.file()).unwrap());
}

#[test]
fn a_group_lives_its_whole_life_on_the_cheapest_plan() {
    live_the_story("", "parity");
}

#[test]
fn a_group_lives_its_whole_life_on_sectors() {
    live_the_story("--placement sectors", "sectors");
}

#[test]
fn a_plan_that_cannot_be_kept_says_what_would_do() {
    let chain = Chain::new(242, 4, 700);
    assert!(fail(plan(&chain, &[200, 200], "--survive 2")).contains("no layout of 2 disk(s)"));
    let error = fail(plan(&chain, &[70, 70, 70], "--survive 2"));
    let least =
        error.split("smaller than ").nth(1).and_then(|it| it.split(',').next()).expect(&error);
    let mut again = plan(&chain, &[], "--survive 2");
    assert_eq!(printed(&succeed(again.args([least; 3]))).len(), 3);

    let single = printed(&succeed(plan(&chain, &[150], "--min-copies 2")));
    let status = Node::start(&single[0]).status();
    assert_eq!((factor(&status), &status["coverage"]["wanted_copies"]), (2, &2.into()));
}

#[test]
fn nobody_may_leave_a_group_without_room_and_a_lost_holder_is_named() {
    let chain = Chain::new(243, 4, 300);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join(2, |seat| {
        let name = NAMES[seat];
        format!("--factor 2 --window 1 --seat {seat} --min-copies 1 --max-share 1/2 --repair-delay 2 --name {name}")
    });
    swarm.wait_covered(chain.tip(), 1);
    swarm.archive.kill();
    let [ann, ben] = &mut swarm.dsns[..] else { unreachable!() };

    let error = fail(ben.command("leave"));
    assert!(error.contains("B of room") && error.contains("would be lost"), "{error}");
    wait_for(|| {
        let peers = succeed(ann.command("peers"));
        peers.contains("handing over").then_some(()).ok_or(peers)
    });
    succeed(ben.command("leave --cancel"));
    ben.wait(|it| it["hand_over"].is_null());
    assert_all_blocks(&chain, ann);

    ben.kill();
    let status = ann.wait(|it| problem(it, "unrecoverable").is_object());
    assert!(
        problem(&status, "unrecoverable")["message"].as_str().unwrap().contains("ben ("),
        "{status}"
    );
    assert!(ann.metric("dsn_unrecoverable_blocks") > 0.0);
    assert!(fail(ann.command("status --check --tolerates 0")).contains("cannot be recovered"));
    succeed(ann.command("status --check"));
    assert_eq!(ann.get("/health").unwrap(), "ok\n");
}

#[test]
fn a_higher_factor_keeps_the_tolerance_while_others_have_room() {
    let chain = Chain::new(244, 4, 300);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    // With this delay only the hand-over can start a repair.
    swarm.join(4, |seat| {
        format!("--factor 2 --window 1 --seat {seat} --min-copies 2 --repair-delay 3600")
    });
    swarm.wait_covered(chain.tip(), 2);
    swarm.archive.kill();
    let flags = format!("--factor 4 --repair-delay 2 --bootstrap {}", swarm.dsns[1].address());
    swarm.dsns[0].stop();
    swarm.dsns[0].restart(&flags);
    swarm.dsns[0].wait(|it| it["leaving_sectors"].as_array().unwrap().is_empty());
    let has_taken = |node: &Node| {
        let status = node.status();
        status["synced"] == true && !status["repair_sectors"].as_array().unwrap().is_empty()
    };
    assert!(swarm.dsns[1..].iter().any(has_taken), "it deleted before anyone had taken over");
    assert_safe(&chain, &swarm.dsns);
}
