//! The paper's own scheme: independent soliton draws, and one codeword from each node.

use std::{fs, time::Duration};

use dsn_chain::Network;
use dsn_node::Node;
use dsn_policy::Placement;
use dsn_recovery::Strategy;
use dsn_testchain::Generator;
use futures::{StreamExt, future::join_all, stream};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng};

use crate::harness::{address, archive, config};

const SEED: u64 = 1;
const NODES: usize = 200;

async fn until(condition: impl Fn() -> bool) {
    let polling = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(240), polling).await.expect("timed out");
}

#[tokio::test(flavor = "multi_thread")]
async fn two_hundred_nodes_rebuild_a_block_from_one_codeword_each() {
    println!("seed {SEED}");
    rlimit::increase_nofile_limit(16_384).unwrap();
    let dir = tempfile::tempdir().unwrap();

    let archive = archive(dir.path()).await;
    let mut generator = Generator::new(SEED);
    let mut blocks = generator.fund();
    blocks.extend([generator.mine(99), generator.mine(0)]);
    let blocks: Vec<_> = blocks.iter().map(bitcoin::consensus::serialize).collect();
    let mut ids = Vec::new();
    for block in &blocks {
        ids.push(archive.add_block(block.clone().into()).await.unwrap());
    }
    let (tip, wanted) = (blocks.len() as u32, blocks.len() - 2);

    // A node's draws follow from its identity, so seeding the keys seeds the test.
    let mut rng = ChaCha8Rng::seed_from_u64(SEED);
    let starts = (0..NODES).map(|number| {
        let mut config = config(dir.path(), &number.to_string());
        config.retention.placement = Some(Placement::Soliton);
        config.checkpoint = Some(ids[wanted]);
        config.bootstrap = vec![address(&archive)];
        fs::create_dir(&config.data_dir).unwrap();
        fs::write(config.data_dir.join("identity.key"), rng.random::<[u8; 32]>()).unwrap();
        async {
            let node = Node::start(config).await.unwrap();
            node.synced().await;
            node
        }
    });
    let nodes: Vec<Node> = stream::iter(starts).buffered(16).collect().await;

    // The archive hears the last adverts a moment after their nodes have synced.
    let complete = |node: &Node| node.peers().iter().filter(|it| it.height == Some(tip)).count();
    until(|| complete(&archive) == NODES && nodes.iter().all(|node| node.status().synced)).await;
    let client = Node::connect(Network::Regtest, vec![address(&archive)], None).await.unwrap();
    archive.shutdown().await;
    until(|| client.peers().iter().all(|it| it.role != dsn_node::Role::Archive || !it.live)).await;

    let recovered = client.recover(ids[wanted], Strategy::OneShot).finish().await.unwrap();
    assert!(*recovered.block.bytes() == blocks[wanted]);
    assert_eq!(recovered.block.transaction_count(), 100);
    let report = &recovered.report;
    println!(
        "{} codewords, {} coded, from {} peers",
        report.codewords,
        report.coded,
        report.peers.len()
    );
    assert!(report.peers.iter().all(|peer| peer.codewords <= 1), "{report:?}");
    assert!(report.codewords >= 99 && report.coded * 2 > report.codewords, "{report:?}");

    join_all(nodes.iter().map(Node::shutdown)).await;
}
