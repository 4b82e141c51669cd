//! Manifests, proofs, transactions and blocks: only what a header commits to may pass.

use bytes::Bytes;
use dsn_chain::{Block, Manifest, SLICES, check_proof, check_slice, cut_slice, prove};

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

/// The transactions of the large sample that `mask` selects, the coinbase aside.
fn selection(mask: u64) -> Vec<(u32, Bytes)> {
    large_block().share(|index| index > 0 && mask >> index & 1 == 1, false).transactions
}

fn true_proof(mask: u64) -> Vec<u8> {
    let indices = selection(mask).into_iter().map(|(index, _)| index);
    prove(large_block().manifest().bytes(), indices).unwrap()
}

/// The input is a mask of transactions and a proof of them. It is also tried as a stored manifest.
pub(crate) fn proof(input: &[u8]) {
    let Some((mask, proof)) = input.split_first_chunk() else { return };
    let (block, mask) = (large_block(), u64::from_le_bytes(*mask));
    let checked = check_proof(proof, &block.header(), block.id().height, NETWORK, selection(mask));
    assert_eq!(checked.is_ok(), proof == true_proof(mask));
    drop(prove(proof, (0..64).filter(|index| mask >> index & 1 == 1)));
}

pub(crate) fn proof_seeds() -> Vec<Vec<u8>> {
    let masks = [0, 0b110, 0xff00_0ff0, 1 << 60, u64::MAX];
    masks.map(|mask: u64| [&mask.to_le_bytes()[..], &true_proof(mask)].concat()).into()
}

/// The input is a slice's number, the length of its proof, the proof and the transactions.
pub(crate) fn slice(input: &[u8]) {
    let Some(([number, low, high], rest)) = input.split_first_chunk() else { return };
    let Some((proof, raw)) = rest.split_at_checked(u16::from_le_bytes([*low, *high]).into()) else {
        return;
    };
    let (block, number) = (large_block(), u32::from(*number) % SLICES);
    let checked = check_slice(
        number,
        (proof, Bytes::copy_from_slice(raw)),
        &block.header(),
        block.id().height,
        NETWORK,
    );
    assert_eq!(checked.is_ok(), cut_slice(block, number) == Some((proof.into(), raw.into())));
}

pub(crate) fn slice_seeds() -> Vec<Vec<u8>> {
    let seed = |number: u8| {
        let (proof, raw) = cut_slice(large_block(), number.into()).unwrap();
        [&[number][..], &(proof.len() as u16).to_le_bytes(), &proof, &raw].concat()
    };
    [0, 1, 15].map(seed).into()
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
