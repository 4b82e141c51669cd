//! What a newcomer learns from its first peer.

use dsn_chain::Network;
use dsn_node::Node;
use dsn_recovery::Strategy;
use dsn_testchain::Generator;

use crate::harness::{address, archive};

#[tokio::test(flavor = "multi_thread")]
async fn a_client_recovers_a_block_whose_advert_is_not_yet_published() {
    let dir = tempfile::tempdir().unwrap();
    let (archive, mut generator) = (archive(dir.path()).await, Generator::new(2));
    for _ in 0..20 {
        // The first block uses up the archive's turn to publish, so the second has to wait.
        let mut newest = None;
        for _ in 0..2 {
            let block = bitcoin::consensus::serialize(&generator.mine(0));
            newest = Some((archive.add_block(block.clone().into()).await.unwrap(), block));
            archive.synced().await;
        }
        let (id, block) = newest.unwrap();

        let client = Node::connect(Network::Regtest, vec![address(&archive)], None).await.unwrap();
        assert_eq!(client.headers(|chain| chain.tip()), Some(id));
        let recovered = client.recover(id, Strategy::Whole).finish().await.unwrap();
        assert!(*recovered.block.bytes() == block);
        client.shutdown().await;
    }
    archive.shutdown().await;
}
