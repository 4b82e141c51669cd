//! The flags for Electrum servers, and the room that their tables need.

use crate::harness::{Node, fail, problem, succeed};

const MINED: &str = "--network regtest --archive --mine 0 --report-unpruned --full-index";

fn ask_for_spent_outputs(node: &Node) -> String {
    let tip = node.wait(|it| it["synced"] == true)["tip"]["hash"].take();
    node.get(&format!("/rest/spenttxouts/{}.json", tip.as_str().unwrap())).unwrap()
}

#[test]
fn neither_table_takes_the_last_of_a_drive_and_both_go_on_when_there_is_room() {
    let mut node = Node::on_drive(1 << 30);
    node.drive().fill(400 << 20);
    node.restart(MINED);
    let refusal = ask_for_spent_outputs(&node);
    assert!(refusal.contains("not ready yet") && refusal.contains("make room"), "{refusal}");
    node.wait(|it| {
        ["replay-stalled", "index-stalled"]
            .iter()
            .all(|code| problem(it, code)["message"].to_string().contains("make room"))
    });
    assert!(!node.dir().join("replay").exists() && !node.dir().join("full-index").exists());

    node.drive().make_room();
    let answer = ask_for_spent_outputs(&node);
    assert!(answer.starts_with("[[],[{\"value\":"), "{answer}");
    let tip = node.wait(|it| it["full_index"]["ready"] == true)["tip"]["height"].take();

    // A stop saves the replay, and the index stays on without its flag.
    node.stop();
    node.restart("");
    node.wait(|it| it["replays"][0]["height"] == tip && it["full_index"]["ready"] == true);
    let status = succeed(node.command("status"));
    for line in
        [format!("Replay     at block {tip};"), format!("Full index ready, at block {tip};")]
    {
        assert!(status.contains(&line), "{status}");
    }
}

#[test]
fn flags_that_cannot_work_are_refused_with_the_reason() {
    let checkpoint = format!("--full-index --checkpoint 5:{}", "0".repeat(63) + "1");
    for (flags, reason) in [
        (&*checkpoint, "needs every block since genesis"),
        ("--wait-for-indexer", "needs --bitcoind-prune"),
        ("--block-cache lots", "expected a number of bytes"),
    ] {
        let error = fail(Node::new().node_command(&format!("--network regtest {flags}")));
        assert!(error.contains(reason), "{error}");
    }
}
