//! bitcoind decides what is valid.

use bitcoin::Block;
use dsn_node::Ruling;
use serde_json::json;

use crate::bitcoind::Core;
use crate::made::{Made, anyone, coin, pay};
use crate::support::{Dsn, Setup, until};

fn hash(block: &Block) -> String {
    block.block_hash().to_string()
}

fn follower(core: &Core) -> Setup {
    Dsn::seat(0, 2).proxying(core.client()).with(|config| config.validator = true)
}

async fn rest_height(dsn: &Dsn) -> u64 {
    dsn.get("/rest/chaininfo.json").await.json()["blocks"].as_u64().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_node_goes_back_with_bitcoind_and_stays_there_across_a_restart() {
    let (mut chain, mut core) = (Made::new(), Core::start().await);
    chain.grow_to(32);
    core.submit(&chain.blocks).await;
    let dsn = follower(&core).start().await;
    dsn.follow(core.limited_client());
    dsn.synced_to(chain.tip()).await;
    let peer = Dsn::archive().joining(&dsn).start().await;
    peer.synced_to(chain.tip()).await;

    core.call("invalidateblock", json!([hash(chain.at(28))])).await;
    dsn.synced_to(chain.at(27)).await;
    let mut rival = chain.fork(27);
    rival.grow_to(29);
    core.submit(&rival.blocks[27..]).await;
    dsn.synced_to(rival.tip()).await;
    dsn.warns_of("bitcoind has rejected it").await;
    assert_eq!(rest_height(&dsn).await, 29);
    assert_eq!(dsn.get("/rest/blockhashbyheight/30.hex").await.status, 404);

    // More work on the rejected branch changes nothing, even with nobody to ask.
    core.stop().await;
    chain.grow_to(34);
    peer.add(&chain.blocks[32..]).await;
    let dsn = dsn.stop().await.joining(&peer).start().await;
    dsn.knows(chain.tip()).await;
    assert_eq!(dsn.node.status().tip.unwrap().hash, hash(rival.tip()));
    let stale = dsn.call("getblock", json!([hash(chain.at(30))])).await.unwrap();
    assert_eq!(stale["confirmations"], -1);

    core.resume().await;
    dsn.follow(core.limited_client());
    core.call("reconsiderblock", json!([hash(chain.at(28))])).await;
    dsn.synced_to(chain.tip()).await;
    dsn.is_content_with_bitcoind().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_payment_in_a_rejected_branch_is_never_confirmed() {
    let (mut chain, mut core) = (Made::new(), Core::start().await);
    chain.grow_to(20);
    core.submit(&chain.blocks).await;
    let dsn = follower(&core).with(|config| config.txindex = true).start().await;
    dsn.follow(core.limited_client());
    dsn.synced_to(chain.tip()).await;

    let mut forged = chain.fork(20);
    forged.excess = 10_000_000_000;
    forged.mine(Vec::new());
    let verdict = core.call("submitblock", json!([crate::bitcoind::hex(forged.tip())])).await;
    assert_eq!(verdict, "bad-cb-amount");
    let payment = pay(coin(&forged.tip().txdata[0], 0), &[(1_000_000, anyone())]);
    forged.mine(vec![payment.clone()]);
    forged.grow_to(27);
    let peer = Dsn::archive().with(|config| config.txindex = true).joining(&dsn).start().await;
    peer.add(&forged.blocks).await;

    // The tip is watched all the while that the branch arrives and is judged.
    let stays = |dsn: &Dsn| assert_eq!(dsn.node.status().tip.unwrap().hash, hash(chain.tip()));
    until("the verdict", async || {
        stays(&dsn);
        dsn.node.ruling().unwrap().rejected == [forged.at(21).block_hash()]
    })
    .await;
    dsn.warns_of("bitcoind has rejected it").await;
    let txid = payment.compute_txid().to_string();
    assert_eq!(dsn.call("getrawtransaction", json!([txid, 1])).await.unwrap_err().0, -5);

    core.stop().await;
    dsn.warns_of("cannot connect").await;
    stays(&dsn);
    let dsn = dsn.stop().await.joining(&peer).start().await;
    dsn.follow(core.limited_client());
    dsn.knows(forged.tip()).await;
    dsn.warns_of("bitcoind has rejected it").await;
    stays(&dsn);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_swarm_may_be_ahead_but_confirmations_are_bitcoinds() {
    let (mut chain, mut core) = (Made::new(), Core::start().await);
    chain.grow_to(30);
    core.submit(&chain.blocks[..10]).await;
    let peer = Dsn::archive().start().await;
    peer.add(&chain.blocks).await;
    let dsn = follower(&core).joining(&peer).start().await;
    dsn.synced_to(chain.tip()).await;
    // With no word from bitcoind yet, nothing has a position.
    assert_eq!(dsn.get("/rest/chaininfo.json").await.status, 503);

    // First it has not heard of the later blocks, and then it has only their headers.
    dsn.follow(core.limited_client());
    until("bitcoind's tip", async || dsn.node.validated_tip() == Some(dsn.id_at(10))).await;
    core.submit_headers(&chain.blocks[10..]).await;
    core.submit(&chain.blocks[10..12]).await;
    until("bitcoind's tip", async || dsn.node.validated_tip() == Some(dsn.id_at(12))).await;
    assert_eq!(dsn.node.status().tip.unwrap().height, 30);

    let (block, txid) = (hash(chain.at(25)), chain.at(25).txdata[0].compute_txid().to_string());
    let found = dsn.call("getrawtransaction", json!([txid, 1, block])).await.unwrap();
    assert_eq!((&found["confirmations"], &found["in_active_chain"]), (&json!(0), &json!(false)));
    let native = json!({ "txid": txid, "block": "25" }).to_string();
    assert_eq!(dsn.post("/api/v1/transaction", &native).await.json()["confirmations"], 0);

    core.stop().await;
    dsn.warns_of("cannot connect").await;
    chain.grow_to(31);
    peer.add(&chain.blocks[30..]).await;
    dsn.synced_to(chain.tip()).await;
    assert_eq!(rest_height(&dsn).await, 12);
    for (height, confirmations) in [(11, 2), (12, 1), (13, -1)] {
        let block = dsn.call("getblock", json!([hash(chain.at(height))])).await.unwrap();
        assert_eq!(block["confirmations"], confirmations);
        assert_eq!(block.get("nextblockhash").is_some(), height == 11);
    }
    let headers = dsn.get(&format!("/rest/headers/{}.bin?count=9", hash(chain.at(11)))).await;
    assert_eq!(headers.body.len(), 2 * 80);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_serves_bitcoin_hands_bitcoind_the_branches_that_it_has_not_seen() {
    let (mut chain, core) = (Made::new(), Core::start().await);
    chain.grow_to(20);
    core.submit(&chain.blocks).await;
    let dsn = follower(&core).start().await;
    dsn.follow(core.client());
    dsn.synced_to(chain.tip()).await;

    // Each branch has a peer of its own, and the heaviest is invalid.
    let (mut rival, mut forged) = (chain.fork(18), chain.fork(17));
    forged.excess = 10_000_000_000;
    rival.grow_to(21);
    forged.grow_to(25);
    let mut peers = Vec::new();
    for branch in [&rival, &forged] {
        let peer = Dsn::archive().with(|config| config.validator = true).start().await;
        peer.add(&branch.blocks).await;
        let tip = Ruling::new(branch.tip().block_hash(), &[], Vec::new());
        peer.node.set_ruling(Vec::new(), tip).await.unwrap();
        peers.push(peer.stop().await.joining(&dsn).start().await);
        dsn.knows(branch.tip()).await;
    }
    let polls = core.asked("getblockchaininfo").len();
    until("more polls", async || core.asked("getblockchaininfo").len() > polls + 2).await;
    assert!(core.asked("submitblock").is_empty(), "it is no peer of bitcoind's yet");

    let mut config = dsn_bitcoin_p2p::Config::default();
    config.listen = Some("127.0.0.1:0".parse().unwrap());
    let _peering = dsn_bitcoin_p2p::Peering::start(&dsn.node, config).await.unwrap();
    dsn.synced_to(rival.tip()).await;
    assert_eq!(core.call("getblockchaininfo", json!([])).await["bestblockhash"], hash(rival.tip()));
    assert!(core.asked("submitblock").contains(&json!([crate::bitcoind::hex(forged.at(18))])));
    dsn.warns_of("bitcoind has rejected it").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn work_decides_again_once_a_program_stops_following() {
    let (mut chain, core) = (Made::new(), Core::start().await);
    chain.grow_to(5);
    core.submit(&chain.blocks[..3]).await;
    let dsn = Dsn::seat(0, 2).start().await;
    let following = tokio::spawn(core.client().follow(dsn.node.clone()));
    dsn.synced_to(chain.at(3)).await;
    following.abort();
    following.await.unwrap_err();
    dsn.add(&chain.blocks[3..]).await;
    dsn.synced_to(chain.tip()).await;
}
