//! Manifests, transactions and blocks: only the true bytes may pass for what a header commits to.

use bytes::Bytes;
use dsn_chain::{Block, Manifest};

use crate::sample::{CHAIN, NETWORK, large_block, small_block};

fn samples() -> [&'static Block; 3] {
    [&CHAIN[0], small_block(), large_block()]
}

/// The input is tried as the manifest of each sample, and as each transaction of the small one.
pub(crate) fn manifest(input: &[u8]) {
    for block in samples() {
        let encoded = Bytes::copy_from_slice(input);
        let accepted =
            Manifest::check(encoded, &block.header(), block.id().height, NETWORK).is_ok();
        assert_eq!(accepted, block.manifest().bytes() == input);
    }
    let block = small_block();
    for index in 0..=block.transaction_count() {
        let is_padded = |transaction: &Bytes| {
            input.strip_prefix(&transaction[..]).is_some_and(|rest| rest.iter().all(|&b| b == 0))
        };
        let expected = block.transaction(index).filter(is_padded).map(|bytes| bytes.len());
        assert_eq!(block.manifest().check_transaction(index, input).ok(), expected);
    }
}

pub(crate) fn manifest_seeds() -> Vec<Vec<u8>> {
    let manifests = samples().map(|block| block.manifest().bytes().to_vec());
    let transactions = (0..).map_while(|index| small_block().transaction(index));
    transactions.map(|bytes| [&bytes[..], &[0; 3]].concat()).chain(manifests).collect()
}

/// The input is a block. What is read from it must agree with the `bitcoin` crate.
pub(crate) fn block(input: &[u8]) {
    let (raw, height) = (Bytes::copy_from_slice(input), small_block().id().height);
    let Ok(block) = Block::parse(raw.clone(), height, NETWORK) else { return };
    let manifest = block.manifest();
    let theirs = bitcoin::consensus::deserialize::<bitcoin::Block>(input);
    if let Ok(theirs) = &theirs {
        let txids = (0..).map_while(|index| block.txid(index));
        assert!(txids.eq(theirs.txdata.iter().map(bitcoin::Transaction::compute_txid)));
    }
    if Block::check(raw, height, NETWORK).is_ok() {
        assert!(theirs.unwrap().check_merkle_root());
        assert!(block.id() != small_block().id() || block.bytes() == small_block().bytes());
        Manifest::check(manifest.bytes().clone(), &block.header(), height, NETWORK).unwrap();
    }
}

pub(crate) fn block_seeds() -> Vec<Vec<u8>> {
    [&NETWORK.genesis_block(), CHAIN[0].bytes(), small_block().bytes()].map(|b| b.to_vec()).into()
}
