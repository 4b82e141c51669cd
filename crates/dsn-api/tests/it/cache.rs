//! The blocks that a wallet has looked up are not asked of the swarm again.

use bitcoin::Block;
use bitcoin::consensus::serialize;

use crate::support::{Dsn, chain, until};

/// Whether the node gives a part of the block, as electrs asks for a wallet's transaction.
async fn gives(dsn: &Dsn, block: &Block) -> bool {
    let answer =
        dsn.get(&format!("/rest/blockpart/{}.bin?offset=81&size=90", block.block_hash())).await;
    assert!(answer.status == 404 || answer.body == serialize(block)[81..171], "{answer:?}");
    answer.status == 200
}

#[tokio::test(flavor = "multi_thread")]
async fn the_blocks_last_looked_up_outlast_a_restart_and_are_kept_from_peers() {
    let (blocks, archive) = (chain(12, 10).1, Dsn::archive().start().await);
    let [oldest, first, second, third] = [11, 14, 17, 20].map(|back| &blocks[blocks.len() - back]);
    let pages = |block: &Block| (block.total_size() as u64).next_multiple_of(4096);
    let limit = pages(first) + pages(second) + pages(third).max(pages(oldest));
    archive.add(&blocks).await;
    let dsn = Dsn::seat(0, 16).with(|it| it.block_cache = limit).joining(&archive).start().await;
    dsn.synced_to(blocks.last().unwrap()).await;
    for block in [first, oldest, second, first, third] {
        assert!(gives(&dsn, block).await);
    }
    assert_eq!(dsn.node.status().cache_bytes, pages(first) + pages(second) + pages(third));

    archive.stop().await;
    let (folder, setup) = (dsn.path("cache"), dsn.stop().await);
    let files = Vec::from_iter(std::fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()));
    let rotten =
        files.iter().find(|it| it.to_string_lossy().contains(&second.block_hash().to_string()));
    let mut bytes = serialize(second);
    bytes[100] ^= 1;
    std::fs::write(rotten.unwrap(), bytes).unwrap();
    let dsn = setup.start().await;
    for (block, is_kept) in [(first, true), (third, true), (second, false), (oldest, false)] {
        assert_eq!(gives(&dsn, block).await, is_kept);
    }
    assert_eq!(dsn.node.status().cache_bytes, pages(first) + pages(third));

    let peer = Dsn::seat(0, 16).joining(&dsn).start().await;
    peer.knows(blocks.last().unwrap()).await;
    assert!(!gives(&peer, first).await);

    let dsn = dsn.stop().await.with(|it| it.block_cache = 0).start().await;
    until("an empty cache", async || std::fs::read_dir(dsn.path("cache")).unwrap().count() == 0)
        .await;
}
