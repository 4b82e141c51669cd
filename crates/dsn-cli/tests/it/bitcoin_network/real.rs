//! Against an unmodified Bitcoin Core: `BITCOIND_EXE=… cargo test -- --ignored bitcoin_network`.

use std::time::SystemTime;

use dsn_testchain::Generator;
use serde_json::json;

use super::{
    bitcoind::{Bitcoind, executable, free_port},
    *,
};
use crate::{
    chains::Chain,
    harness::{assert_recovers, data},
};

const CORE_TIP: &str = "01dd9d7729551cab2f64feb59b40c0ff2f010c991167cbe813a1dade8a736d78";

fn now() -> u32 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as u32
}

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
    assert_eq!(peer["transport_protocol_type"], "v1");
    assert!(core.log().contains("retrying with v1 transport protocol"));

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
    let submit = |blocks: &[Vec<u8>]| {
        blocks.iter().for_each(|it| drop(core.call("submitblock", json!([hex::encode(it)]))));
    };
    // More than one message of headers, and a tip so recent that Core takes transactions.
    let mut chain = Chain::new(1, 2000, 0);
    chain.generator.set_clock(now() - 3600);
    chain.mine(12, 40);
    submit(&chain.blocks);
    let node = Node::start(&format!("{REGTEST} --factor 4 --window 6 --bitcoin-peer {port}"));
    node.wait_synced(chain.tip());

    let mut fork = chain.fork(2);
    chain.mine(2, 40);
    fork.mine(3, 40);
    for branch in [&chain, &fork] {
        submit(&branch.blocks[2113..]);
        assert_eq!(
            node.wait_synced(branch.tip())["tip"]["hash"],
            branch.generator.tip().to_string()
        );
    }
    let reports = assert_recovers(node.command("recover 2105..2116"), 2105, &fork.blocks[2104..]);
    assert_eq!(sources(&reports), ["bitcoin-peer", "local"].into());

    let payment = fork.generator.payment();
    send(&node, &payment);
    core.wait("getrawmempool", json!([]), json!([payment.compute_txid().to_string()]));
    let alone = recover_alone(&node, &format!("170..170 --bitcoin-peer {port}"));
    assert_recovers(alone, 170, &fork.blocks[169..170]);
}
