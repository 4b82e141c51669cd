//! A node that gets its blocks from Bitcoin peers.

use super::{
    fake_peer::{Conduct, FakePeer},
    *,
};
use crate::{
    chains::Chain,
    harness::{assert_recovers, fail, wait_for},
};

#[test]
fn a_lone_node_syncs_from_a_server_follows_it_and_brings_its_blocks_into_a_swarm() {
    let mut chain = Chain::new(1, 20, 30);
    let source = Node::start(&format!("{REGTEST} --archive {LISTEN}"));
    source.import(chain.file().path());
    let peer = format!("--bitcoin-peer {}", port_of(&source));
    let lone = Node::start(&format!("{REGTEST} --factor 4 --window 5 --seat 0 {peer}"));
    assert_eq!(lone.wait_synced(chain.tip())["peers"], 0);
    assert!(lone.log().contains("checks proof of work and does not validate"));

    let reports = assert_recovers(lone.command("recover 110..121"), 110, &chain.blocks[109..]);
    assert_eq!(sources(&reports), ["bitcoin-peer", "local"].into());
    let by_rest = lone.get(&format!("/rest/block/{}.hex", hash_of(&chain.blocks[104]))).unwrap();
    assert!(by_rest.trim() == hex::encode(&chain.blocks[104]));
    let alone = recover_alone(&lone, &format!("1..121 {peer}"));
    assert_recovers(alone, 1, &chain.blocks);
    let told = recover_alone(&lone, &format!("110 {peer}")).output().unwrap();
    assert!(told.stdout == chain.blocks[109]);
    assert!(String::from_utf8(told.stderr).unwrap().contains("from Bitcoin peers"));

    // It has no Bitcoin peer, so what it gets has come through the lone node.
    let member = Node::start(&format!(
        "{REGTEST} --factor 4 --window 5 --seat 0 --bootstrap {}",
        lone.address()
    ));
    // One DSN cannot supply another's share, but it can supply the window.
    let wait_for_window = |chain: &Chain| {
        let tip = chain.generator.tip().to_string();
        member.wait(|it| it["tip"]["hash"] == tip && it["ledger"]["ready"] == true);
    };
    wait_for_window(&chain);
    let mut fork = chain.fork(2);
    chain.mine(1, 30);
    fork.mine(2, 30);
    for branch in [&chain, &fork] {
        source.import(branch.file().path());
        lone.wait_synced(branch.tip());
        wait_for_window(branch);
    }
    assert_recovers(member.command("recover 122..123"), 122, &fork.blocks[121..]);

    let [outbound] = &bitcoin_peers(&lone)[..] else { panic!("not one peer") };
    assert_eq!((&outbound["inbound"], &outbound["height"]), (&false.into(), &123.into()));
    assert!(succeed(lone.command("peers")).contains("outbound"));
    assert!(succeed(source.command("status")).contains("serving all of history"));
    assert_eq!(lone.metric("dsn_bitcoin_outbound_peers"), 1.0);
    assert!(source.metric("dsn_bitcoin_served_blocks_total") > 242.0);
}

#[test]
fn a_parity_node_reads_the_chain_from_bitcoin_peers_and_from_the_swarm_only_if_they_fail() {
    let chain = Chain::new(4, 10, 30);
    let mut archive = Swarm::seed(REGTEST, chain.file().path(), chain.tip()).archive;
    let bytes = chain.blocks.iter().map(Vec::len).sum::<usize>() as u64;
    for conduct in [Conduct::Honest, Conduct::HangsUp] {
        let fake = FakePeer::start(&chain, conduct);
        // It takes no seat before it has joined, so both sources are there when it starts to fill.
        let node = Node::start(&format!(
            "{REGTEST} --factor 2 --window 1 --placement parity --bitcoin-peer {} --bootstrap {}",
            fake.address, "/ip4/127.0.0.1/tcp/1"
        ));
        wait_for(|| bitcoin_peers(&node).pop().ok_or("no Bitcoin peer".into()));
        archive.stop();
        archive.restart(&format!("--archive --bootstrap {}", node.address()));
        node.wait_synced(chain.tip());
        let served = archive.status()["uploaded_bytes"].as_u64().unwrap();
        assert_eq!(served < bytes / 2, matches!(conduct, Conduct::Honest), "{served} of {bytes}");
    }
}

#[test]
fn in_a_swarm_bitcoin_peers_supply_only_what_the_swarm_cannot_and_get_its_transactions() {
    let mut chain = Chain::new(3, 10, 30);
    let mut swarm = Swarm::seed(REGTEST, chain.file().path(), chain.tip());
    let fake = FakePeer::start(&chain, Conduct::Honest);
    // The survivor must go on lacking the other half, so it has no room to repair that.
    let survivor = format!("--max-share 1/2 --bitcoin-peer {}", fake.address);
    swarm.join(2, |seat| {
        let flags = if seat == 0 { &survivor } else { "--min-copies 1" };
        format!("--factor 2 --window 6 --seat {seat} {flags}")
    });
    swarm.wait_covered(chain.tip(), 1);
    let reports = assert_recovers(swarm.dsns[0].command("recover 1..111"), 1, &chain.blocks);
    assert_eq!(sources(&reports), ["local", "swarm"].into());
    assert_eq!(fake.seen.lock().unwrap().block_requests, 0);

    let payments = [(); 2].map(|()| chain.generator.payment());
    swarm.dsns[0].wait(|it| it["ledger"]["ready"] == true && it["peers"] == 2);
    for (node, payment) in swarm.dsns.iter().zip(&payments) {
        send(node, payment);
    }
    wait_for(|| {
        let seen = fake.seen.lock().unwrap();
        assert!(!seen.mempool_wanted);
        payments
            .iter()
            .all(|it| seen.transactions.contains(it))
            .then_some(())
            .ok_or("not relayed".into())
    });

    // Half of history is now on no disk in the swarm.
    swarm.archive.kill();
    swarm.dsns[1].kill();
    let survivor = &swarm.dsns[0];
    let reports = assert_recovers(survivor.command("recover 1..111"), 1, &chain.blocks);
    assert_eq!(sources(&reports), ["bitcoin-peer", "local"].into());
}

#[test]
fn a_hole_in_the_swarm_is_repaired_from_a_bitcoin_peer() {
    let chain = Chain::new(6, 10, 30);
    let fake = FakePeer::start(&chain, Conduct::Honest);
    let flags = format!("{REGTEST} --factor 2 --window 2 --seat 0 --repair-delay 1");
    let repairer = Node::start(&format!("{flags} --bitcoin-peer {}", fake.address));
    repairer.wait_synced(chain.tip());
    let other = Node::start(&format!("{flags} --max-share 1/2 --bootstrap {}", repairer.address()));

    // Both sit on the same half, and the other has no Bitcoin peer to fall back on.
    other.wait(|it| it["tip"]["height"] == chain.tip() && it["coverage"]["min_copies"] == 1);
    let reports = assert_recovers(other.command("recover 1..111"), 1, &chain.blocks);
    assert_eq!(sources(&reports), ["local", "swarm"].into());
    assert_eq!(repairer.status()["repair_sectors"], serde_json::json!([[512, 1023]]));
}

#[test]
fn misbehaving_peers_do_not_keep_a_node_from_syncing() {
    use Conduct::*;
    let chain = Chain::new(4, 10, 30);
    let conducts = [Mute, Withholds, HangsUp, Strips, Mutates, Oversize, ForgesHeaders, Honest];
    let peers = conducts.map(|conduct| FakePeer::start(&chain, conduct).address.to_string());
    let node = Node::start(&format!("{REGTEST} --archive --bitcoin-peer {}", peers.join(",")));
    node.wait_synced(chain.tip());
    let reports = assert_recovers(node.command("recover 1..111"), 1, &chain.blocks);
    assert_eq!(sources(&reports), ["local"].into());
    let honest = bitcoin_peers(&node).into_iter().find(|it| it["peer_id"] == peers[7]).unwrap();
    assert_eq!((&honest["connected"], &honest["agent"]), (&true.into(), &"/<b>/".into()));
}

#[test]
fn each_lie_is_named_and_earns_a_ban() {
    let chain = Chain::new(5, 1, 30);
    let lies = [
        (Conduct::Strips, "its witness data is missing"),
        (Conduct::Mutates, "do not match the header's Merkle root"),
        (Conduct::Oversize, "a message of 4294967295 bytes"),
        (Conduct::ForgesHeaders, "its target 0x207ffffe is wrong"),
    ];
    for (conduct, reason) in lies {
        let liar = FakePeer::start(&chain, conduct);
        let node = Node::start(&format!("{REGTEST} --bitcoin-peer {}", liar.address));
        wait_for(|| {
            let text = succeed(node.command("peers"));
            (text.contains("is banned") && text.contains(reason)).then_some(()).ok_or(text)
        });
        assert_eq!(node.status()["synced"], false, "{conduct:?}");
    }
}

#[test]
fn status_says_whether_bitcoin_peers_make_up_for_a_lone_node() {
    let chain = Chain::new(7, 3, 30);
    let mut source = Node::start(&format!("{REGTEST} --archive {LISTEN}"));
    source.import(chain.file().path());
    let port = port_of(&source);
    let lone = Node::start(&format!("{REGTEST} --factor 4 --window 1 --bitcoin-peer {port}"));
    assert_eq!(lone.wait_synced(chain.tip())["problems"], serde_json::json!([]));
    lone.wait(|it| it["warnings"].to_string().contains("come from Bitcoin peers"));

    source.kill();
    let status = lone.wait(|it| {
        it["problems"][0]["code"] == "no-bitcoin-peer"
            && it["warnings"].to_string().contains("cannot be recovered")
    });
    assert!(status["problems"][0]["message"].as_str().unwrap().contains(&port), "{status}");
    assert_eq!(status["healthy"], true);
}

#[test]
fn mistakes_are_explained() {
    let node = Node::start(&format!("{REGTEST} {LISTEN}"));
    let status = node.status();
    let (port, api) =
        (status["bitcoin"]["listen"].as_str().unwrap(), status["api"].as_str().unwrap());
    for (flags, cure) in [
        (format!("--bitcoin-listen {port}"), "give --bitcoin-listen a free port"),
        (format!("--bitcoin-peer {api}"), "as --bitcoind takes"),
        (format!("--bitcoin-peer {}", node.address()), "the address of a dsn peer"),
        ("--bitcoin-seeds".into(), "regtest has no DNS seeds"),
        ("--bitcoin-seed-dns 127.0.0.1".into(), "need --bitcoin-seeds"),
    ] {
        let error = fail(Node::new().node_command(&format!("{REGTEST} {flags}")));
        assert!(error.contains(cure), "{flags}: {error}");
    }
    let mut other_network =
        Node::new().command(&format!("recover 1 --network signet --bitcoin-peer {port}"));
    assert!(fail(&mut other_network).contains("check --network"));
    let rpc_port = format!("1 --bitcoin-peer {}", api.trim_start_matches("http://"));
    assert!(fail(recover_alone(&node, &rpc_port)).contains("its peer-to-peer port"));
}
