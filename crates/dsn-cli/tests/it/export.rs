//! `dsn export`, and downloads that go on where they stopped.

use std::fs;

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, Swarm, fail, json_lines, succeed},
};

fn swarm(chain: &Chain) -> Swarm {
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join_seated(2, 2, chain.tip());
    swarm.archive.kill();
    swarm
}

fn recovered(node: &Node) -> f64 {
    node.metric("dsn_recovered_blocks_total")
}

#[test]
fn an_export_goes_on_from_wherever_it_was_cut_and_leaves_other_files_alone() {
    let chain = Chain::new(247, 6, 100);
    let (swarm, whole) = (swarm(&chain), fs::read(chain.file()).unwrap());
    let (node, out) = (&swarm.dsns[0], swarm.archive.scratch("out.dat"));
    let export = |range: &str| {
        let mut command = node.command(&format!("export {range}"));
        command.arg("--out").arg(&out);
        command
    };
    assert!(node.command("export 1.. --out -").output().unwrap().stdout == whole);

    let mut zeroed = whole.clone();
    zeroed[whole.len() / 2..][..4096].fill(0);
    for left in [&[][..], &whole[..3], &whole[..100], &zeroed, &whole[..whole.len() - 1], &whole] {
        fs::write(&out, left).unwrap();
        let before = recovered(node);
        succeed(export("1.."));
        assert!(fs::read(&out).unwrap() == whole, "after {} bytes", left.len());
        assert!(left.len() <= 100 || recovered(node) - before < 8.0, "it started again");
    }
    let copy = Node::new();
    succeed(copy.command(&format!("import {REGTEST} --archive")).arg(&out));

    for (content, range) in [(&b"my notes"[..], "1.."), (&whole, "5.."), (&whole, "1..50")] {
        fs::write(&out, content).unwrap();
        assert!(fail(export(range)).contains("left as it is"), "{range}");
        assert!(fs::read(&out).unwrap() == content);
    }
    for (range, cure) in [("9999..", "the chain runs"), ("5..2", "backwards"), ("..5", "120..")] {
        assert!(fail(export(range)).contains(cure), "{range}");
    }
}

#[test]
fn an_export_replaces_the_blocks_that_a_reorg_has_replaced() {
    let mut stale = Chain::new(248, 1, 10);
    let mut best = stale.fork(1);
    stale.mine(2, 10);
    best.mine(3, 10);
    let (swarm, out) = (Swarm::seed(REGTEST, best.file().path(), best.tip()), stale.file());
    let bootstrap = format!("export 1.. {REGTEST} --bootstrap {}", swarm.archive.address());
    succeed(Node::new().command(&bootstrap).arg("--out").arg(out.path()));
    assert!(fs::read(out).unwrap() == fs::read(best.file()).unwrap());
}

#[test]
fn a_range_is_recovered_again_only_where_its_files_are_missing_or_wrong() {
    let chain = Chain::new(249, 3, 50);
    let (swarm, out) = (swarm(&chain), tempfile::tempdir().unwrap());
    let file = |height: usize| out.path().join(format!("{height}.bin"));
    let fetched = || {
        let mut command = swarm.client(&format!("1..{} --json", chain.tip()));
        let lines = json_lines(&succeed(command.arg("--out").arg(out.path())));
        assert!(lines.iter().map(|it| it["height"].as_u64().unwrap()).eq(1..=chain.tip().into()));
        let fetched = lines.iter().filter(|it| it["source"] != "file");
        Vec::from_iter(fetched.map(|it| it["height"].as_u64().unwrap()))
    };
    assert_eq!(fetched().len(), chain.blocks.len());
    fs::remove_file(file(7)).unwrap();
    fs::write(file(20), &chain.blocks[19][..90]).unwrap();
    fs::write(file(40), &chain.blocks[3]).unwrap();
    assert_eq!(fetched(), [7, 20, 40]);
    assert!((1..).zip(&chain.blocks).all(|(height, it)| fs::read(file(height)).unwrap() == *it));
}
