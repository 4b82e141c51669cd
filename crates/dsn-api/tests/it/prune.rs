//! bitcoind is pruned behind the node, and the node says so if it was pruned ahead.

use serde_json::json;

use crate::bitcoind::Core;
use crate::fake_core::frame;
use crate::made::Made;
use crate::support::{Dsn, until};

/// Heights 101 to 160 fill many of Core's files, and the 300 after them let those be pruned.
fn chain() -> Made {
    let mut chain = Made::new();
    chain.grow_to(100);
    (0..60).for_each(|_| chain.mine_ballast(Vec::new()));
    chain.grow_to(460);
    chain
}

#[tokio::test(flavor = "multi_thread")]
async fn bitcoind_is_pruned_to_its_newest_blocks_but_never_past_an_unread_one() {
    let (chain, core) = (chain(), Core::start().await);
    core.submit(&chain.blocks).await;
    let unreadable = format!("\"getblock\",\"params\":[\"{}", chain.at(120).block_hash());
    core.inject(move |request| {
        let is_it = String::from_utf8_lossy(request).contains(&unreadable);
        is_it.then(|| frame(request, |_, _| Err((-1, "Block not found on disk"))))
    });
    let dsn = Dsn::seat(0, 1).start().await;
    tokio::spawn(core.client().follow_and_prune(dsn.node.clone(), 320));
    until("all the other blocks", async || dsn.node.status().missing_blocks == 1).await;
    until("pruning", async || core.asked("pruneblockchain").contains(&json!([119]))).await;
    let polls = core.asked("getblockchaininfo").len();
    until("more polls", async || core.asked("getblockchaininfo").len() > polls + 2).await;
    assert!((110..=120).contains(&core.first_kept().await));

    core.recover();
    dsn.synced_to(chain.tip()).await;
    until("pruning", async || core.first_kept().await > 135).await;
    assert!(core.first_kept().await <= 141);
    for block in &chain.blocks[99..150] {
        let id = dsn.node.headers(|it| it.locate(&block.block_hash())).unwrap().id;
        assert_eq!(
            dsn.node.block(id).await.unwrap().bytes(),
            &bitcoin::consensus::serialize(block)
        );
    }
    dsn.is_content_with_bitcoind().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bitcoind_that_cannot_be_pruned_behind_the_node_is_reported() {
    for (arg, why) in [("-prune=0", "does not allow pruning"), ("-prune=550", "prunes by itself")] {
        let (core, dsn) = (Core::with(&[arg]).await, Dsn::seat(0, 2).start().await);
        tokio::spawn(core.client().follow_and_prune(dsn.node.clone(), 300));
        dsn.warns_of(why).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn blocks_that_were_pruned_unread_are_explained_until_they_come() {
    let (chain, core) = (chain(), Core::start().await);
    core.submit(&chain.blocks).await;
    core.call("pruneblockchain", json!([150])).await;
    let dsn = Dsn::seat(0, 2).start().await;
    dsn.follow(core.limited_client());
    dsn.warns_of("bitcoind pruned block 1 before this node had read it").await;
    dsn.warns_of("--bitcoind-prune").await;
    dsn.add(&chain.blocks[..150]).await;
    dsn.is_content_with_bitcoind().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bitcoind_that_downloads_the_chain_again_is_pruned_again() {
    let (chain, mut core) = (chain(), Core::start().await);
    core.submit(&chain.blocks).await;
    let dsn = Dsn::seat(0, 1).start().await;
    dsn.add(&chain.blocks[..159]).await;
    // That leaves exactly one block that is old enough.
    core.call("pruneblockchain", json!([159])).await;
    tokio::spawn(core.client().follow_and_prune(dsn.node.clone(), 300));
    until("pruning", async || core.asked("pruneblockchain").contains(&json!([160]))).await;

    core.reindex().await;
    core.submit(&chain.blocks[..440]).await;
    until("pruning below the old tip", async || core.first_kept().await > 120).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn pruning_waits_for_an_indexer_and_names_one_that_stops() {
    let (mut chain, core) = (chain(), Core::with(&["-prune=1", "-rest"]).await);
    chain.grow_to(1200);
    core.submit(&chain.blocks).await;
    let bitcoind = core.client();
    let dsn = Dsn::seat(0, 1).proxying(bitcoind.clone()).reporting_unpruned().start().await;
    tokio::spawn(bitcoind.follow_and_prune_behind_indexer(dsn.node.clone(), 300));
    dsn.synced_to(chain.tip()).await;
    chain.grow_to(1202);
    core.submit(&chain.blocks[1200..1201]).await;
    dsn.warns_of("the indexer has asked this node for nothing").await;
    assert!(core.asked("pruneblockchain").is_empty());

    // It may go back 1,024 blocks.
    let read = format!("/rest/spenttxouts/{}.bin", chain.at(1164).block_hash());
    assert_eq!(dsn.get(&read).await.status, 200);
    until("pruning", async || core.first_kept().await > 130).await;
    dsn.wait(|it| it.problems.iter().all(|it| it.code != "indexer-stalled")).await;
    core.submit(&chain.blocks[1201..]).await;
    dsn.warns_of("the indexer has stopped at block 1164").await;
    assert_eq!(core.asked("pruneblockchain"), [json!([140])]);
    assert!(dsn.node.status().replays.is_empty());
}
