//! When a node turns to a source of blocks, and what it does if that fails.

use std::{
    ops::RangeInclusive,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use dsn_chain::{BlockId, Network};
use dsn_node::{BlockSource, Config, Node};
use dsn_recovery::Strategy;
use dsn_testchain::Generator;

use crate::harness::{address, archive, config};

/// Blocks from height 1, and how many have been asked for.
struct Remote {
    blocks: Vec<bitcoin::Block>,
    asked: AtomicUsize,
}

impl Remote {
    fn new() -> Arc<Self> {
        let mut generator = Generator::new(3);
        let mut blocks = generator.fund();
        blocks.extend((0..10).map(|_| generator.mine(20)));
        Arc::new(Self { blocks, asked: AtomicUsize::new(0) })
    }

    fn raw(&self, height: u32) -> Bytes {
        bitcoin::consensus::serialize(&self.blocks[height as usize - 1]).into()
    }

    fn tip(&self) -> u32 {
        self.blocks.len() as u32
    }
}

impl BlockSource for Remote {
    fn heights(&self) -> Option<RangeInclusive<u32>> {
        Some(1..=self.tip())
    }

    fn block(&self, id: BlockId) -> Option<Bytes> {
        self.asked.fetch_add(1, Ordering::SeqCst);
        Some(self.raw(id.height))
    }

    fn is_remote(&self) -> bool {
        true
    }
}

async fn synced(node: &Node) {
    tokio::time::timeout(Duration::from_secs(120), node.synced()).await.unwrap();
}

async fn start(config: Config, remote: &Arc<Remote>) -> Node {
    let node = Node::start(config).await.unwrap();
    node.add_source(remote.clone());
    node
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lone_node_fills_and_recovers_from_a_remote_source_but_does_not_lend_it() {
    let (dir, remote) = (tempfile::tempdir().unwrap(), Remote::new());
    let node = start(config(dir.path(), "lone"), &remote).await;
    node.add_headers(remote.blocks.iter().map(|block| block.header).collect()).await.unwrap();
    synced(&node).await;

    let old = node.id_at(remote.tip() - 5).unwrap();
    let recovered = node.recover(old, Strategy::default()).finish().await.unwrap();
    assert_eq!((recovered.source, recovered.block.bytes()), ("remote", &remote.raw(old.height)));
    for (index, transaction) in (0..).zip(&remote.blocks[old.height as usize - 1].txdata) {
        let found = node.find_transaction(transaction.compute_txid(), Some(old)).await;
        assert_eq!(found.unwrap().index, index);
    }

    let client = Node::connect(Network::Regtest, vec![address(&node)], None).await.unwrap();
    assert!(client.block(old).await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn what_the_swarm_has_is_not_asked_of_a_remote_source() {
    let (dir, remote) = (tempfile::tempdir().unwrap(), Remote::new());
    let archive = archive(dir.path()).await;
    for height in 1..=remote.tip() {
        archive.add_block(remote.raw(height)).await.unwrap();
    }
    synced(&archive).await;

    let mut config = config(dir.path(), "member");
    config.bootstrap = vec![address(&archive)];
    let node = start(config, &remote).await;
    synced(&node).await;
    let old = node.id_at(remote.tip() - 5).unwrap();
    assert_eq!(node.recover(old, Strategy::default()).finish().await.unwrap().source, "swarm");
    assert_eq!(remote.asked.load(Ordering::SeqCst), 0);
}

/// A local source that claims the blocks up to a height, and gives none.
struct Unreadable(u32);

impl BlockSource for Unreadable {
    fn heights(&self) -> Option<RangeInclusive<u32>> {
        Some(1..=self.0)
    }

    fn block(&self, _: BlockId) -> Option<Bytes> {
        None
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failed_local_read_costs_a_share_and_not_the_block() {
    let (dir, mut generator) = (tempfile::tempdir().unwrap(), Generator::new(3));
    let mut blocks = generator.fund();
    blocks.extend([200, 200, 200, 200, 0].map(|transactions| generator.mine(transactions)));
    let archive = archive(dir.path()).await;
    for block in &blocks {
        archive.add_block(bitcoin::consensus::serialize(block).into()).await.unwrap();
    }
    synced(&archive).await;

    let mut config = config(dir.path(), "member");
    (config.bootstrap, config.min_copies) = (vec![address(&archive)], 0);
    let node = Node::start(config).await.unwrap();
    node.set_source(Arc::new(Unreadable(blocks.len() as u32)));
    synced(&node).await;
    let chain_bytes: u64 = blocks.iter().map(|block| block.total_size() as u64).sum();
    let downloaded = node.status().downloaded_bytes;
    assert!((1..chain_bytes / 2).contains(&downloaded), "{downloaded} of {chain_bytes}");
}

/// A source with a fault in its code.
struct Panicking;

impl BlockSource for Panicking {
    fn heights(&self) -> Option<RangeInclusive<u32>> {
        Some(1..=1)
    }

    fn block(&self, _: BlockId) -> Option<Bytes> {
        panic!("no such luck")
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_panic_in_a_main_loop_stops_the_whole_node_with_its_cause() {
    let dir = tempfile::tempdir().unwrap();
    let node = archive(dir.path()).await;
    node.set_source(Arc::new(Panicking));
    // The node may stop before this returns.
    drop(node.add_headers(vec![Generator::new(3).mine(0).header]).await);
    let error = tokio::time::timeout(Duration::from_secs(120), node.crashed()).await.unwrap();
    assert!(error.to_string().contains("(no such luck)"), "{error}");
    assert!(node.stop_token().is_cancelled());
}
