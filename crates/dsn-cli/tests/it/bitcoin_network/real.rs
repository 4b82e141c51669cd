//! Against an unmodified Bitcoin Core: `BITCOIND_EXE=… cargo test -- --ignored bitcoin_network`.

use dsn_testchain::Generator;
use serde_json::json;

use super::{
    bitcoind::{Bitcoind, executable, free_port},
    *,
};
use crate::{
    chains::Chain,
    harness::{assert_recovers, data, is_untroubled, wait_for},
};

const CORE_TIP: &str = "01dd9d7729551cab2f64feb59b40c0ff2f010c991167cbe813a1dade8a736d78";

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn bitcoind_validates_a_chain_from_a_swarm_that_has_lost_its_archive_and_a_dsn() {
    let Some(executable) = executable() else { return };
    let mut swarm = Swarm::seed(REGTEST, &data("core/blocks"), 409);
    outlive_archive(&mut swarm, 409);
    swarm.dsns[3].kill();
    let port = port_of(&swarm.dsns[0]);

    let core = Bitcoind::start(&executable, &format!("-connect={port} -prune=1 -fastprune"));
    core.wait("getbestblockhash", json!([]), CORE_TIP);
    let coins = core.call("gettxoutsetinfo", json!([]));
    assert_eq!((&coins["txouts"], &coins["total_amount"]), (&8287.into(), &12574.99975269.into()));
    let peer = core.call("getpeerinfo", json!([]))[0].take();
    assert_eq!(peer["transport_protocol_type"], "v2");

    // New blocks enter the swarm at another DSN.
    let generator = Generator::on(1, 409, CORE_TIP.parse().unwrap(), now() - 3600);
    let mut new = Chain { generator, blocks: Vec::new() };
    for _ in 0..3 {
        new.mine(1, 0);
        swarm.dsns[1].import(new.file().path());
        core.wait("getbestblockhash", json!([]), new.generator.tip().to_string());
    }

    // This is how Core Lightning gets a block that its bitcoind has pruned.
    let hash = core.call("getblockhash", json!([105]));
    let block = core.call("getblock", json!([hash, 0]));
    core.call("pruneblockchain", json!([124]));
    assert!(core.try_call("getblock", json!([hash, 0])).unwrap_err().contains("pruned data"));
    core.call("getblockfrompeer", json!([hash, peer["id"]]));
    core.wait("getblock", json!([hash, 0]), block);
    assert_eq!(core.call("getpeerinfo", json!([]))[0]["id"], peer["id"], "it had to reconnect");
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn a_lone_node_syncs_from_bitcoind_follows_a_reorganisation_and_relays_to_it() {
    let Some(executable) = executable() else { return };
    let port = format!("127.0.0.1:{}", free_port());
    let core = Bitcoind::start(&executable, &format!("-connect=0 -listen -bind={port}"));
    // More than one message of headers, and a tip so recent that Core takes transactions.
    let mut chain = Chain::new(1, 2000, 0);
    chain.generator.set_clock(now() - 3600);
    chain.mine(12, 40);
    core.submit(&chain.blocks);
    let node = Node::start(&format!("{REGTEST} --factor 4 --window 6 --bitcoin-peer {port}"));
    node.wait_synced(chain.tip());

    let mut fork = chain.fork(2);
    chain.mine(2, 40);
    fork.mine(3, 40);
    for branch in [&chain, &fork] {
        core.submit(&branch.blocks[2113..]);
        assert_eq!(
            node.wait_synced(branch.tip())["tip"]["hash"],
            branch.generator.tip().to_string()
        );
    }
    let reports = assert_recovers(node.command("recover 2105..2116"), 2105, &fork.blocks[2104..]);
    assert_eq!(sources(&reports), ["bitcoin-peer", "local"].into());

    let payment = fork.generator.payment();
    send(&node, &payment);
    // The stale branch's transactions are in the mempool too.
    wait_for(|| core.try_call("getmempoolentry", json!([payment.compute_txid().to_string()])));
    let alone = recover_alone(&node, &format!("170..170 --bitcoin-peer {port}"));
    assert_recovers(alone, 170, &fork.blocks[169..170]);
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn a_pruned_bitcoind_gets_everything_through_the_node_that_follows_it() {
    let Some(executable) = executable() else { return };
    let [outside, inside] = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
    let full = Bitcoind::start(&executable, &format!("-connect=0 -listen -bind={outside}"));
    let mut chain = Chain::new(2, 30, 40);
    chain.mine(289, 0);
    // Core announces no block until it has a recent one.
    chain.generator.set_clock(now() - 3600);
    chain.mine(1, 0);
    full.submit(&chain.blocks);
    let pruned = Bitcoind::start(&executable, &format!("-connect={inside} -prune=1 -fastprune"));

    // The swarm has half of history, so old blocks have to come from the Bitcoin peer.
    let flags = format!("{REGTEST} --factor 4 --window 6 --min-copies 0 --bitcoin-peer {outside}");
    let neighbour = Node::start(&format!("{flags} --seat 1"));
    let node = Node::start(&format!(
        "{flags} --seat 0 --bootstrap {} --bitcoin-listen {inside} --bitcoind-prune 288 {}",
        neighbour.address(),
        pruned.flag()
    ));
    pruned.wait("getbestblockhash", json!([]), chain.generator.tip().to_string());
    let old = &chain.blocks[104];
    wait_for(|| match pruned.try_call("getblock", json!([hash_of(old).to_string(), 0])) {
        Err(error) if error.contains("pruned data") => Ok(()),
        _ => Err(node.log()),
    });
    let by_rest = node.get(&format!("/rest/block/{}.hex", hash_of(old))).unwrap();
    assert!(by_rest.trim() == hex::encode(old));

    let block: bitcoin::Block = bitcoin::consensus::deserialize(old).unwrap();
    let (payment, txid) = (&block.txdata[1], json!([block.txdata[1].compute_txid().to_string()]));
    let script = json!([format!("raw({:x})", payment.output[0].script_pubkey)]);
    let descriptor = pruned.call("getdescriptorinfo", script)["descriptor"].take();
    pruned.call("createwallet", json!(["old", true, true]));
    pruned.call("importdescriptors", json!([[{"desc": descriptor, "timestamp": "now"}]]));
    pruned.try_call("gettransaction", txid.clone()).unwrap_err();
    let told = succeed(node.command("rescan --wallet old --from 100 --slice 100kB"));
    assert!(told.contains("Rescanned blocks 100 to 421."), "{told}");
    assert_eq!(pruned.call("gettransaction", txid)["blockheight"], 105);

    // Its only peer serves its own chain back to it, so a rival branch has to be handed over.
    let mut fork = chain.fork(3);
    chain.mine(1, 5);
    fork.mine(2, 5);
    for branch in [&chain, &fork] {
        full.submit(&branch.blocks[421..]);
        pruned.wait("getbestblockhash", json!([]), branch.generator.tip().to_string());
    }
    node.wait(|it| it["tip"]["height"] == 423 && is_untroubled(it));
}

#[test]
#[ignore = "needs BITCOIND_EXE"]
fn a_bitcoind_whose_only_peer_is_the_node_broadcasts_over_either_transport() {
    let Some(executable) = executable() else { return };
    for (flag, transport) in [("-v2transport=1", "v2"), ("-v2transport=0", "v1")] {
        let [outside, inside] = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
        let world =
            Bitcoind::start(&executable, &format!("{flag} -connect=0 -listen -bind={outside}"));
        let mut chain = Chain::new(1, 0, 0);
        chain.generator.set_clock(now() - 3600);
        chain.mine(2, 5);
        world.submit(&chain.blocks);
        let own = Bitcoind::start(&executable, &format!("{flag} -connect=0"));
        let node = Node::start(&format!(
            "{REGTEST} --archive --bitcoin-peer {outside} --bitcoin-listen {inside} {}",
            own.flag()
        ));
        node.wait(|it| it["tip"]["height"] == chain.tip() && it["synced"] == true);
        own.call("addnode", json!([port_of(&node), "onetry"]));
        own.wait("getbestblockhash", json!([]), chain.generator.tip().to_string());

        let payment = bitcoin::consensus::encode::serialize_hex(&chain.generator.payment());
        let txid = own.call("sendrawtransaction", json!([payment]));
        wait_for(|| world.try_call("getmempoolentry", json!([txid])));
        for core in [&own, &world] {
            assert_eq!(
                core.call("getpeerinfo", json!([]))[0]["transport_protocol_type"],
                transport
            );
        }
    }
}
