//! This build beside a release: in one swarm, and on the directories that the release wrote.
//!
//! `.ci/release-check` builds each release in turn, and names it in `DSN_RELEASED_BINARY`.

use std::path::{Path, PathBuf};

use bitcoin::consensus::{deserialize, encode::serialize_hex};
use dsn_policy::{SectorSet, transaction_sector};
use serde_json::Value;

use crate::{
    chains::{Chain, REGTEST},
    contents::{Contents, copy_tree, upper_half},
    harness::{Node, assert_recovers, binary, dsn_at, footprint::size_of, succeed, wait_for},
    impostor::Blocks,
};

fn released() -> PathBuf {
    std::env::var_os("DSN_RELEASED_BINARY").expect("DSN_RELEASED_BINARY is not set").into()
}

/// Starts `binary` on a new directory, and waits until it is synced to the tip of `chain`.
#[track_caller]
fn synced(binary: &Path, flags: &str, chain: &Chain) -> Node {
    let mut node = Node::new();
    node.binary = binary.into();
    node.restart(&format!("{REGTEST} {flags}"));
    node.wait_synced(chain.tip());
    node
}

/// Likewise, with the blocks from a file.
#[track_caller]
fn seeded(binary: &Path, flags: &str, chain: &Chain) -> Node {
    let file = chain.file();
    synced(binary, &format!("{flags} --import {}", file.path().display()), chain)
}

/// Two DSNs that together hold all of history, filled through `peer`.
#[track_caller]
fn pair(binary: &Path, peer: &Node, chain: &Chain) -> [Node; 2] {
    let flags =
        format!("--factor 2 --window 3 --txindex --min-copies 1 --bootstrap {}", peer.address());
    [0, 1].map(|seat| synced(binary, &format!("{flags} --seat {seat}"), chain))
}

#[track_caller]
fn wait_copies(nodes: &[Node], copies: usize) {
    for node in nodes {
        node.wait(|it| it["coverage"]["archives"] == 0 && it["coverage"]["min_copies"] == copies);
    }
}

/// A new client of `binary` gets every block from the swarm of `peer`.
#[track_caller]
fn assert_client_recovers(binary: &Path, peer: &Node, strategy: &str, chain: &Chain) {
    let mut client = dsn_at(binary);
    let range = format!("recover 1..{} {REGTEST} --strategy {strategy}", chain.tip());
    client.args(range.split(' ')).args(["--bootstrap", &peer.address()]);
    client.arg("--data-dir").arg(peer.scratch("client"));
    assert_recovers(client, 1, &chain.blocks);
}

/// Nodes of `first` start a swarm, and nodes of `second` join it, work in it and take it over.
fn hand_over(first: &Path, second: &Path) {
    let mut chain = Chain::new(171, 2, 1100);
    let cut_down = chain.tip();
    chain.mine(4, 20);
    let archive = seeded(first, "--archive", &chain);
    let founders = pair(first, &archive, &chain);
    assert_client_recovers(second, &archive, "whole", &chain);
    drop(archive);
    wait_copies(&founders, 1);
    for strategy in ["fountain", "one-shot", "direct"] {
        assert_client_recovers(second, &founders[0], strategy, &chain);
    }

    // With no index of its own and next to no share, it has to ask the founders.
    let flags =
        format!("--factor 1024 --window 1 --min-copies 1 --bootstrap {}", founders[0].address());
    let asker = synced(second, &flags, &chain);
    let block: bitcoin::Block = deserialize(&chain.blocks[cut_down as usize - 1]).unwrap();
    founders.iter().for_each(|node| _ = node.wait(|it| it["txindex"]["ready"] == true));
    for transaction in [&block.txdata[1], &block.txdata[513]] {
        let found = succeed(asker.command(&format!("tx {}", transaction.compute_txid())));
        assert_eq!(found.trim(), serialize_hex(transaction));
    }
    drop(asker);

    let joiners = pair(second, &founders[0], &chain);
    wait_copies(&founders, 2);
    wait_copies(&joiners, 2);

    // A block and a transaction cross from one release to the other.
    chain.mine(3, 200);
    founders[0].import(chain.file().path());
    for node in founders.iter().chain(&joiners) {
        node.wait_synced(chain.tip());
        node.wait(|it| it["ledger"]["ready"] == true);
    }
    succeed(founders[0].command("send").arg(serialize_hex(&chain.generator.payment())));
    joiners[1].wait(|it| it["ledger"]["mempool_transactions"] == 1);

    // So does a command, as when the binary has been replaced and the node not yet restarted.
    let mut status = dsn_at(second);
    succeed(status.args(["status", "--check", "--data-dir"]).arg(founders[0].dir()));

    drop(founders);
    wait_copies(&joiners, 1);
    assert_client_recovers(first, &joiners[0], "fountain", &chain);
}

#[test]
#[ignore = "needs DSN_RELEASED_BINARY"]
fn new_nodes_take_over_a_swarm_of_released_ones() {
    hand_over(&released(), &binary());
}

#[test]
#[ignore = "needs DSN_RELEASED_BINARY"]
fn released_nodes_take_over_a_swarm_of_new_ones() {
    hand_over(&binary(), &released());
}

#[test]
#[ignore = "needs DSN_RELEASED_BINARY"]
fn released_nodes_work_beside_parity_nodes() {
    let (mut chain, old, new) = (Chain::new(174, 2, 1100), released(), binary());
    let archive = seeded(&old, "--archive", &chain);
    let founders = pair(&old, &archive, &chain);
    drop(archive);
    let flags =
        format!("--placement parity --factor 2 --window 1 --bootstrap {}", founders[0].address());
    let parity = [0, 1].map(|seat| synced(&new, &format!("{flags} --seat {seat}"), &chain));

    chain.mine(1, 200);
    parity[0].import(chain.file().path());
    founders.iter().chain(&parity).for_each(|node| _ = node.wait_synced(chain.tip()));
    wait_copies(&founders, 1);
    parity[1].wait(|it| it["coverage"]["tolerates"] == 1);
    assert_client_recovers(&old, &parity[0], "fountain", &chain);
    assert_client_recovers(&new, &founders[0], "parity", &chain);
    assert!(founders.iter().chain(&parity).all(|node| node.metric("dsn_banned_peers") == 0.0));
}

/// What a node is and holds, which an upgrade must not change.
fn settings(status: &Value) -> Vec<(&str, &Value)> {
    let keys = ["peer_id", "network", "role", "factor", "placement", "sectors", "window", "tip"];
    keys.into_iter().map(|key| (key, &status[key])).collect()
}

#[test]
#[ignore = "needs DSN_RELEASED_BINARY"]
fn released_directories_open_whole_and_fetch_nothing() {
    let mut chain = Chain::new(172, 1, 1100);
    chain.mine(6, 20);
    chain.mine(1, 1100);
    let blocks = Blocks::of(&chain);
    let source = seeded(&released(), "--archive", &chain);
    // It is there throughout, so a node that had lost something would fetch it. So would a
    // repair, for which these lone nodes therefore have no room.
    let joining = format!("--max-share 1/2 --bootstrap {}", source.address());

    let [stop, kill]: [fn(&mut Node); 2] = [Node::stop, Node::kill];
    for (flags, end, sectors) in [
        ("--factor 2 --seat 1 --txindex", stop, Some(upper_half())),
        ("--factor 2 --seat 1 --txindex", kill, Some(upper_half())),
        ("--archive", kill, Some(SectorSet::ALL)),
        ("--placement soliton", stop, None),
    ] {
        let mut node = synced(&released(), &format!("{flags} --window 3 {joining}"), &chain);
        let before = node.wait(|it| it["ledger"]["ready"] == true);
        end(&mut node);

        node.binary = binary();
        node.restart(&format!("--txindex {joining}"));
        let after = node.wait(|it| {
            let ready = [&it["synced"], &it["ledger"]["ready"], &it["txindex"]["ready"]];
            ready == [true; 3] && it["peers"] != 0
        });
        assert_eq!(settings(&after), settings(&before), "{flags}");
        assert_eq!(after["ledger"]["outputs"], before["ledger"]["outputs"], "{flags}");
        assert_eq!(after["downloaded_bytes"], 0, "{flags}");
        assert!(succeed(node.command("verify")).contains(" 0 damaged"), "{flags}");
        node.stop();
        if let Some(sectors) = sectors {
            Contents::of(&node.dir(), &[&blocks]).assert_complete(&blocks, sectors, 3);
        }
    }
}

#[test]
#[ignore = "needs DSN_RELEASED_BINARY"]
fn a_repair_that_the_release_was_killed_in_goes_on_where_it_was() {
    const LARGE_BLOCKS: usize = 40;
    let mut chain = Chain::new(173, LARGE_BLOCKS, 100);
    chain.mine(1, 1);
    let blocks = Blocks::of(&chain);
    let mut source = seeded(&released(), "--factor 1 --window 1", &chain);
    let joining = |source: &Node| format!("--min-copies 2 --bootstrap {}", source.address());
    // It gets room for the repair only once the source is slow.
    let flags = format!("--factor 2 --seat 1 --window 1 --max-share 1/2 {}", joining(&source));
    let mut node = synced(&released(), &flags, &chain);
    node.stop();

    // The lower half has one holder, so the node repairs it. The slow source leaves time to kill it.
    let dir = node.dir();
    let stored = || size_of(&dir.join("shares")) + size_of(&dir.join("extras"));
    let before = stored();
    source.restart("--max-upload 100kB");
    node.restart(&format!("--repair-delay 1 {}", joining(&source)));
    // Enough that fetching it again would exceed the allowance below.
    wait_for(|| (stored() > before + 300_000).then_some(()).ok_or(node.log()));
    node.kill();

    // The release's own count is the measure, since this build might be the one to lose shares.
    let [theirs, ours] = [released(), binary()].map(|binary| {
        let (copy, mut verify) = (tempfile::tempdir().unwrap(), dsn_at(&binary));
        copy_tree(&node.dir(), copy.path());
        let report = succeed(verify.args(["verify", "--json", "--data-dir"]).arg(copy.path()));
        let report: Value = serde_json::from_str(&report).unwrap();
        ["records", "bytes"].map(|field| report[field].as_u64().unwrap())
    });
    assert_eq!(ours, theirs);
    let found = Contents::of(&node.dir(), &[&blocks]);
    let lacking: Vec<_> = blocks.ids.iter().filter(|id| !found.has(**id, SectorSet::ALL)).collect();
    let large = lacking.iter().filter(|id| blocks.at(id.height).transaction(50).is_some()).count();
    assert!((1..LARGE_BLOCKS).contains(&large), "not in mid-repair: {large} large blocks lack it");

    source.restart("");
    node.binary = binary();
    node.restart(&format!("--repair-delay 1 {}", joining(&source)));
    let status = node.wait(|it| it["coverage"]["min_copies"] == 2 && it["missing_blocks"] == 0);
    node.stop();
    Contents::of(&node.dir(), &[&blocks]).assert_complete(&blocks, SectorSet::ALL, 1);

    // It may fetch the lower half of each block that lacked it, with the manifest and the framing.
    let cost = |id: &&dsn_chain::BlockId| {
        let block = blocks.at(id.height);
        let lower = (0..).map_while(|index| Some((index, block.transaction(index)?)));
        let lower = lower.filter(|(index, _)| transaction_sector(id.hash.as_ref(), *index) < 512);
        let bytes: usize = lower.map(|(_, transaction)| transaction.len() + 8).sum();
        bytes + block.manifest().bytes().len() + 300
    };
    let most: usize = lacking.iter().map(cost).sum();
    let fetched = status["downloaded_bytes"].as_u64().unwrap() as usize;
    println!("{} blocks lacked the repair: {most} bytes at most, {fetched} fetched", lacking.len());
    assert!(fetched <= most);
}
