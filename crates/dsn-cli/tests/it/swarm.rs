//! Swarms on generated chains: joining, following the tip, and recovering.

use serde_json::json;

use crate::{
    chains::{Chain, REGTEST},
    harness::{Node, Swarm, assert_recovers, dsn, fail, succeed, total},
};

#[test]
fn the_demo_recovers_its_blocks() {
    let text = succeed(dsn().args(["demo", "--blocks", "3", "--transactions", "300"]));
    assert!(text.contains("All 2 blocks are byte for byte the originals"), "{text}");
    assert!(text.contains("parity pieces") && !text.contains("from 0 parity"), "{text}");
}

#[test]
fn a_new_block_is_gossiped_and_a_deep_reorganisation_converges() {
    let mut chain = Chain::new(1, 2, 60);
    let mut rival = chain.fork(2);
    chain.mine(4, 60);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join_seated(8, 4, chain.tip());

    // It enters at a DSN, so even the archive has to hear of it and fetch it.
    chain.mine(1, 60);
    swarm.dsns[3].import(chain.file().path());
    swarm.wait_covered(chain.tip(), 2);
    let gossiped: f64 = swarm.live().map(|node| node.metric("dsn_gossiped_headers_total")).sum();
    assert!(gossiped >= 4.0, "{gossiped} of 8 nodes had the header by gossip before they asked");

    // Five blocks are undone, and the window is one.
    rival.mine(7, 60);
    swarm.archive.import(rival.file().path());
    swarm.wait_covered(rival.tip(), 2);
    let tip = swarm.archive.status()["tip"].clone();
    assert!(swarm.dsns.iter().all(|dsn| dsn.status()["tip"] == tip));

    swarm.archive.kill();
    assert_recovers(swarm.client(&format!("1..{}", rival.tip())), 1, &rival.blocks);
}

#[test]
fn gossip_crosses_nodes_that_are_not_connected() {
    let mut chain = Chain::new(3, 1, 10);
    let mut line = vec![Node::start(&format!("{REGTEST} --archive --no-discovery"))];
    line[0].import(chain.file().path());
    for _ in 0..3 {
        let before = line.last().unwrap().address();
        line.push(Node::start(&format!("{REGTEST} --archive --no-discovery --bootstrap {before}")));
        line.last().unwrap().wait_synced(chain.tip());
    }
    // A mesh link takes a heartbeat to form, so the first blocks may come by request.
    crate::harness::wait_for(|| {
        chain.mine(1, 1);
        line[0].import(chain.file().path());
        line[3].wait_synced(chain.tip());
        (line[3].metric("dsn_gossiped_headers_total") > 0.0).then_some(()).ok_or("no gossip".into())
    });
}

#[test]
fn a_block_that_leaves_the_window_is_cut_down() {
    let mut chain = Chain::new(4, 1, 1500);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join(1, |_| "--factor 16 --window 1 --min-copies 1 --max-share 1/16".into());
    let before = swarm.dsns[0].wait_synced(chain.tip())["disk_bytes"].as_u64().unwrap();

    let large = chain.blocks.last().unwrap().len() as u64;
    chain.mine(1, 0);
    swarm.archive.import(chain.file().path());
    swarm.dsns[0].wait_synced(chain.tip());
    swarm.dsns[0].wait(|status| status["disk_bytes"].as_u64().unwrap() < before - large / 2);
}

#[test]
fn a_restart_keeps_the_identity_and_fetches_nothing_again() {
    let chain = Chain::new(5, 3, 100);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join_seated(2, 2, chain.tip());
    let before = swarm.dsns[0].status();
    swarm.dsns[0].stop();
    swarm.archive.kill();

    // No flags: the directory remembers the network, the settings and the peers.
    swarm.dsns[0].restart("");
    let after = swarm.dsns[0].wait(|it| it["synced"] == true && it["coverage"]["min_copies"] == 1);
    for field in ["peer_id", "network", "factor", "window", "sectors", "tip"] {
        assert_eq!(after[field], before[field], "{field}");
    }
    assert_eq!(after["downloaded_bytes"], 0);
    assert_recovers(
        swarm.dsns[0].command(&format!("recover 1..{}", chain.tip())),
        1,
        &chain.blocks,
    );
}

#[test]
fn peers_meet_over_quic_and_by_name() {
    let chain = Chain::new(6, 2, 200);
    let archive =
        Node::start(&format!("{REGTEST} --archive --listen /ip4/127.0.0.1/udp/0/quic-v1"));
    archive.import(chain.file().path());
    // A bootstrap address needs no peer id.
    let address = archive.address().replace("/ip4/127.0.0.1", "/dns4/localhost");
    let (address, _) = address.split_once("/p2p/").unwrap();
    let node = Node::start(&format!("{REGTEST} --factor 4 --bootstrap {address}"));
    node.wait_synced(chain.tip());
    assert_recovers(node.command("recover 1..40"), 1, &chain.blocks[..40]);
}

#[test]
fn a_missing_sector_is_named_and_leaves_no_file() {
    let chain = Chain::new(7, 2, 1100);
    let height = chain.tip() - 1;
    let block = &chain.blocks[height as usize - 1];
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    swarm.join_seated(4, 4, chain.tip());
    swarm.archive.kill();

    let hash = bitcoin::consensus::deserialize::<bitcoin::Block>(block).unwrap().block_hash();
    let manifest = dsn_policy::manifest_sector(hash.as_ref());
    let (asker, lost) = (usize::from(manifest / 256), usize::from(manifest / 256 + 1) % 4);
    let (flags, address) =
        (format!("--bootstrap {}", swarm.dsns[asker].address()), swarm.dsns[lost].address());
    swarm.dsns[lost].kill();
    let status = swarm.dsns[asker].wait(|status| status["coverage"]["min_copies"] == 0);
    let sectors = format!("{}-{}", lost * 256, lost * 256 + 255);
    assert!(
        status["warnings"]
            .to_string()
            .contains(&format!("hole: no live DSN holds sectors {sectors}")),
        "{status}"
    );

    let out = swarm.archive.scratch("out/block.bin");
    let error = fail(swarm.dsns[asker].command(&format!("recover {hash} --out {}", out.display())));
    let missing = (0..1101).filter(|i| {
        usize::from(dsn_policy::transaction_sector(hash.as_ref(), *i) / 256) == lost && *i > 0
    });
    assert!(error.contains(&sectors) && error.contains(&missing.count().to_string()), "{error}");
    assert!(!swarm.archive.scratch("out").exists());

    // The failure is not remembered: with the holder back, the same request works.
    swarm.dsns[lost].restart(&flags);
    assert_eq!(swarm.dsns[lost].status()["peer_id"], json!(address.rsplit('/').next()));
    swarm.wait_covered(chain.tip(), 1);
    let recover = swarm.dsns[asker].command(&format!("recover {height}..{height}"));
    assert!(total(&assert_recovers(recover, height, std::slice::from_ref(block)), "coded") > 0.0);
}
