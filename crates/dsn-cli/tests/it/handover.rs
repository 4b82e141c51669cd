//! A new block stays whole until its peers have their shares, and what was lost anyway is named.

use serde_json::{Value, json};

use crate::{
    contents::files,
    harness::{Node, padded::Padded, problem},
};

const HALF: &str = "--factor 2 --window 1 --min-copies 1 --repair-delay 2";

/// A node on the lower half and a peer with `flags`. Both are synced to height 1, and each counts
/// the other.
fn pair(chain: &Padded, flags: &str) -> (Node, Node) {
    let importer = chain.load(Node::new(), &format!("{HALF} --seat 0"), 1);
    let flags = format!("{HALF} {flags} --bootstrap {}", importer.address());
    let peer = chain.load(Node::new(), &flags, 1);
    for node in [&importer, &peer] {
        node.wait(|it| {
            let count = |field: &str| it["coverage"][field].as_u64().unwrap();
            count("holders") + count("parity_holders") == 2
        });
    }
    (importer, peer)
}

/// Waits until only the tip is whole.
#[track_caller]
fn wait_cut_down(node: &Node, tip: u32) {
    node.wait(|it| it["tip"]["height"] == tip && files(&node.dir().join("large")).len() == 1);
}

#[test]
fn imported_blocks_stay_whole_until_the_holder_of_the_other_half_has_its_shares() {
    let chain = Padded::large(5);
    let (importer, peer) = pair(&chain, "--seat 1");
    importer.import(chain.file(5));
    peer.wait_synced(5);
    wait_cut_down(&importer, 5);
    chain.assert_served(&peer, 1..=5);
}

#[test]
fn imported_blocks_stay_whole_until_a_parity_peer_has_its_pieces() {
    let chain = Padded::large(5);
    let (importer, peer) = pair(&chain, "--placement parity --seat 0");
    importer.import(chain.file(5));
    peer.wait_synced(5);
    wait_cut_down(&importer, 5);
}

#[test]
fn heights_that_the_swarm_cannot_rebuild_are_named_until_an_import_cures_them() {
    let chain = Padded::large(5);
    let (importer, mut peer) = pair(&chain, "--seat 1");
    // Nobody waits for a peer that is gone, so the upper half of blocks 2 to 4 is lost.
    peer.stop();
    importer.wait(|it| it["peers"] == 0 && it["coverage"]["holders"] == 1);
    importer.import(chain.file(5));
    wait_cut_down(&importer, 5);

    peer.restart(&format!("{HALF} --bootstrap {}", importer.address()));
    let is_named = |it: &Value| it["incomplete_heights"] == json!([{ "first": 2, "last": 4 }]);
    peer.wait(|it| it["missing_blocks"] == 3 && (it["progress"].is_object() || is_named(it)));
    peer.wait(|it| it["progress"]["seconds_left"].is_null());
    for node in [&peer, &importer] {
        let status = node.wait(is_named);
        let found = problem(&status, "unrecoverable");
        assert!(
            found["severe"] == false && status["progress"]["seconds_left"].is_null(),
            "{status}"
        );
        let message = found["message"].as_str().unwrap();
        assert!(["2", "4", "import"].iter().all(|it| message.contains(it)), "{message}");
    }

    peer.import(chain.file(5));
    for node in [&peer, &importer] {
        node.wait(|it| {
            it["incomplete_heights"] == json!([]) && problem(it, "unrecoverable").is_null()
        });
    }
    chain.assert_served(&importer, 1..=5);
}
