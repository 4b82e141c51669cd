//! Rot is found though nobody reads it, and hides nothing that is intact.

use std::{thread, time::UNIX_EPOCH};

use serde_json::{Value, json};

use crate::{
    chains::REGTEST,
    contents::rot_records,
    harness::{Node, is_untroubled, padded::Padded, problem, succeed, wait_for},
};

const HALF: &str = "--factor 2 --window 1 --repair-delay 2";

/// Flips a bit in the body of each record at one of `heights`, in the files under `dir`.
fn rot(node: &Node, dir: &str, heights: &[u32]) {
    // A running node could replace the file between two of the writes.
    node.signal("STOP");
    let flipped = rot_records(&node.dir().join(dir), heights);
    node.signal("CONT");
    assert_eq!(flipped, heights.len());
}

/// Two nodes, each with the last copy of a half of every block. Some shares of the lower half are
/// rotten, and their holder knows it.
struct Halves {
    chain: Padded,
    lower: Node,
    upper: Node,
    rotten: Vec<u32>,
}

impl Halves {
    /// Of the old blocks that cannot be rebuilt without the lower half, `count` rot. They are evenly
    /// spread, with an intact one between any two.
    fn new(blocks: usize, count: usize) -> Self {
        let chain = Padded::tiny(blocks);
        let tip = chain.tip();
        let lower = chain.load(Node::new(), &format!("{HALF} --min-copies 1 --seat 0"), tip);
        let mut upper = chain.load(Node::new(), &format!("{HALF} --min-copies 1 --seat 1"), tip);
        upper.restart(&format!("{HALF} --min-copies 1 --bootstrap {}", lower.address()));
        upper.wait(|it| it["coverage"]["min_copies"] == 1);

        let is_lower = |at: &u32| dsn_policy::transaction_sector(chain.hash(*at).as_ref(), 0) < 512;
        let candidates: Vec<_> = (1..tip).filter(is_lower).collect();
        let step = candidates.len() / count;
        assert!(step >= 2, "the chain is too short");
        let rotten: Vec<_> =
            candidates.into_iter().skip(step / 2).step_by(step).take(count).collect();
        rot(&lower, "shares", &rotten);
        // The scrub may have been first, so this need not find anything.
        lower.command("verify").output().unwrap();
        lower.wait(|it| it["missing_blocks"] == count);
        Self { chain, lower, upper, rotten }
    }

    /// Waits until the upper node has given every block that is not rotten.
    fn assert_intact_blocks_recover(&self) {
        let is_lost = |height: &u32| {
            let body = self.upper.get(&format!("/rest/block/{}.hex", self.chain.hash(*height)));
            !body.is_ok_and(|it| it.trim() == hex::encode(self.chain.block(*height)))
        };
        let mut lost: Vec<_> =
            (1..=self.chain.tip()).filter(|it| !self.rotten.contains(it)).collect();
        let intact = lost.len();
        wait_for(|| {
            // A block that cannot be had takes a while to fail.
            lost = thread::scope(|scope| {
                let ask =
                    |part: Vec<u32>| scope.spawn(|| part.into_iter().filter(is_lost).collect());
                let parts = lost.chunks(lost.len().div_ceil(8)).map(<[_]>::to_vec);
                let askers: Vec<_> = parts.map(ask).collect();
                askers.into_iter().flat_map(|it| -> Vec<_> { it.join().unwrap() }).collect()
            });
            let count = lost.len();
            (count == 0).then_some(()).ok_or(format!("{count} of {intact} intact blocks are lost"))
        });
    }

    /// Has the upper node want a second copy, and then takes the lower one away. Returns the last
    /// status of the lower.
    fn assert_intact_shares_are_repaired(&mut self) -> Value {
        self.upper.restart(&format!("{HALF} --min-copies 2 --bootstrap {}", self.lower.address()));
        self.upper.wait(|it| {
            it["repair_sectors"] == json!([[0, 511]]) && it["missing_blocks"] == self.rotten.len()
        });
        let status = self.lower.status();
        self.lower.kill();
        self.assert_intact_blocks_recover();
        status
    }
}

#[test]
fn one_rotten_share_does_not_stop_the_repair_of_the_others() {
    Halves::new(200, 1).assert_intact_shares_are_repaired();
}

#[test]
fn scattered_rotten_shares_do_not_stop_the_repair_of_the_others() {
    let status = Halves::new(560, 120).assert_intact_shares_are_repaired();
    assert_eq!(problem(&status, "damaged")["severe"], true, "{status}");
}

#[test]
fn blocks_between_scattered_rotten_shares_are_recovered() {
    let mut halves = Halves::new(560, 120);
    // A new process has none of the adverts from before the rot.
    halves.upper.restart(&format!("{HALF} --min-copies 1 --bootstrap {}", halves.lower.address()));
    halves.upper.wait(|it| it["peers"] == 1);
    halves.assert_intact_blocks_recover();
}

#[test]
fn the_holder_of_a_rotten_last_copy_is_unhealthy_until_it_is_mended() {
    let Halves { chain, lower, upper, rotten } = Halves::new(40, 1);
    let status = lower.wait(|it| it["healthy"] == false);
    assert_eq!(problem(&status, "damaged")["severe"], true, "{status}");
    let incomplete = json!([{ "first": rotten[0], "last": rotten[0] }]);
    upper.wait(|it| it["incomplete_heights"] == incomplete);

    lower.import(chain.file(chain.tip()));
    lower.wait(|it| it["healthy"] == true && is_untroubled(it));
    upper.wait(|it| it["incomplete_heights"] == json!([]));
}

/// The node has no peer while the rot is to be found, so no audit can come across it.
fn scrub_mends(chain: &Padded, flags: &str, dir: &str) {
    let (flags, tip) = (format!("{flags} --window 1 --repair-delay 1"), chain.tip());
    let node = chain.load(Node::new(), &flags, tip);
    node.wait(|it| it["ledger"]["ready"] == true);
    rot(&node, dir, &[3]);
    let found = node.wait(|it| it["missing_blocks"] == 1);

    let source = chain.load(Node::new(), &format!("--archive --bootstrap {}", node.address()), tip);
    node.wait(|it| it["synced"] == true && it["healthy"] == true);
    drop(source);
    chain.assert_served(&node, 1..=tip);
    // The first check also reports what the node has found by itself.
    node.command("verify").output().unwrap();
    assert!(succeed(node.command("verify")).contains(" 0 damaged"));
    assert_eq!(problem(&found, "damaged")["severe"], true, "{found}");
}

#[test]
fn a_rotten_share_that_nobody_reads_is_found_and_mended() {
    scrub_mends(&Padded::tiny(12), "--factor 1 --seat 0", "shares");
}

#[test]
fn rotten_pieces_that_nobody_reads_are_found_and_mended() {
    scrub_mends(&Padded::large(5), "--placement parity --factor 1 --seat 0", "pieces");
}

#[test]
fn a_rotten_small_block_that_nobody_reads_is_found_and_mended() {
    scrub_mends(&Padded::tiny(12), "--archive", "small");
}

#[test]
fn a_rotten_large_block_that_nobody_reads_is_found_and_mended() {
    scrub_mends(&Padded::large(5), "--archive", "large");
}

#[test]
fn the_scrub_shows_its_last_pass_and_its_rate_follows_the_repair_delay() {
    let chain = Padded::large(4);
    let mut node = chain.load(Node::new(), "--archive --repair-delay 1", 4);
    let bytes = 4 * chain.block(1).len() as u64 * 9 / 10;
    let first = node.wait(|it| it["scrub"]["last_pass"]["bytes"].as_u64() >= Some(bytes));
    let ended = |status: &Value| status["scrub"]["last_pass"]["ended_at"].as_u64().unwrap();
    let next = node.wait(|it| ended(it) > ended(&first));
    let pass = &next["scrub"]["last_pass"];
    assert!(pass["damaged"] == 0 && pass["seconds"].is_number(), "{pass}");
    assert!(ended(&next).abs_diff(UNIX_EPOCH.elapsed().unwrap().as_secs()) < 120, "{pass}");

    node.restart(&format!("{REGTEST} --repair-delay 43200"));
    let rate = |status: &Value| status["scrub"]["bytes_per_second"].as_f64().unwrap();
    let (patient, brisk) = (rate(&node.wait_synced(4)), rate(&next));
    assert!(0.0 < patient && patient < brisk, "{patient} and {brisk} bytes a second");
}
