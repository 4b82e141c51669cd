use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::{Hash, sha256d};
use bitcoin::{OutPoint, Witness};
use dsn_chain::{Block, BodyError, Manifest, ManifestError, Network, transaction_len, txid};

use crate::data;
use crate::made::{genesis, mine, reseal, spend};

const REGTEST: Network = Network::Regtest;

/// A segwit block of `count` transactions. Every other one has a witness.
pub(crate) fn witnessed(count: u32) -> bitcoin::Block {
    let transaction = |vout| {
        let mut transaction = spend(&[OutPoint { txid: Hash::all_zeros(), vout }], &[1000]);
        if vout % 2 == 0 {
            transaction.input[0].witness.clear();
        }
        transaction
    };
    mine(&genesis(), 0, &(1..count).map(transaction).collect::<Vec<_>>())
}

pub(crate) fn stripped(mut block: bitcoin::Block) -> bitcoin::Block {
    block.txdata.iter_mut().flat_map(|tx| &mut tx.input).for_each(|input| input.witness.clear());
    block
}

/// A block with no witness and no commitment.
pub(crate) fn legacy(count: u32) -> bitcoin::Block {
    let mut block = stripped(witnessed(count));
    block.txdata[0].output.pop();
    reseal(&mut block);
    block
}

pub(crate) fn check(
    block: &bitcoin::Block,
    height: u32,
    network: Network,
) -> Result<Block, BodyError> {
    Block::check(serialize(block).into(), height, network)
}

fn check_manifest(bytes: &[u8], block: &bitcoin::Block) -> Result<Manifest, ManifestError> {
    Manifest::check(bytes.to_vec().into(), &block.header, 1, REGTEST)
}

/// Repeats the last transactions so that the Merkle root stays, if the count allows it.
pub(crate) fn with_repeated_tail(block: &bitcoin::Block) -> Option<bitcoin::Block> {
    let (mut copy, count) = (block.clone(), block.txdata.len());
    copy.txdata.extend_from_within(count - (1 << count.trailing_zeros())..);
    (!count.is_power_of_two()).then(|| {
        assert!(copy.check_merkle_root());
        copy
    })
}

/// Checks a block, sends it through its manifest, and compares each step with the `bitcoin` crate.
fn round_trip(block: &bitcoin::Block, height: u32, network: Network) {
    let checked = check(block, height, network).unwrap();
    assert_eq!((checked.id().hash, checked.header()), (block.block_hash(), block.header));
    let parsed = Block::parse(checked.bytes().clone(), height, network).unwrap();
    let manifest =
        Manifest::check(parsed.manifest().bytes().clone(), &block.header, height, network);
    let manifest = manifest.unwrap();
    assert_eq!(manifest, checked.manifest());
    assert_eq!(Some(manifest.coinbase()), checked.transaction(0));

    let mut padded = Vec::new();
    for (transaction, index) in block.txdata.iter().zip(0..) {
        let raw = serialize(transaction);
        assert_eq!(checked.txid(index), Some(transaction.compute_txid()));
        padded.push([&raw[..], &[0; 9]].concat());
        assert_eq!(manifest.check_transaction(index, &padded[index as usize]), Ok(raw.len()));
    }
    assert_eq!(checked.transaction(block.txdata.len() as u32), None);
    let assemble = |skip| {
        manifest.assemble(
            &block.header,
            height,
            network,
            padded.iter().skip(skip).map(Vec::as_slice),
        )
    };
    assert_eq!(assemble(0).unwrap().bytes(), checked.bytes());
    assert_eq!(assemble(1).unwrap_err(), BodyError::Count);
}

#[test]
fn blocks_of_every_shape_come_back_through_their_manifests() {
    for count in (1..=9).chain([252, 253]) {
        round_trip(&witnessed(count), 1, REGTEST);
        round_trip(&legacy(count), 1, REGTEST);
    }
    let lone = check(&witnessed(1), 1, REGTEST).unwrap();
    assert_eq!(lone.manifest().bytes().len(), 1 + lone.transaction(0).unwrap().len());

    let block = check(&witnessed(9), 1, REGTEST).unwrap();
    let share = block.share(|index| index % 4 == 1, false);
    assert_eq!((share.transaction_count, share.transactions.len(), &share.manifest), (9, 2, &None));
    assert_eq!((share.transaction(5).cloned(), share.transaction(4)), (block.transaction(5), None));
}

/// Every truncation, one appended byte, and every flipped bit from `start` on.
pub(crate) fn damaged(bytes: &[u8], start: usize) -> impl Iterator<Item = Vec<u8>> {
    let flipped = (8 * start..8 * bytes.len()).map(|bit| {
        let mut copy = bytes.to_vec();
        copy[bit / 8] ^= 1 << (bit % 8);
        copy
    });
    (0..bytes.len()).map(|len| bytes[..len].to_vec()).chain([[bytes, &[1]].concat()]).chain(flipped)
}

#[test]
fn no_damaged_body_manifest_or_transaction_passes() {
    for block in [witnessed(1), witnessed(5), legacy(1), legacy(5)] {
        let checked = check(&block, 1, REGTEST).unwrap();
        let manifest = checked.manifest();
        for copy in damaged(checked.bytes(), 80) {
            assert!(Block::check(copy.into(), 1, REGTEST).is_err());
        }
        for copy in damaged(manifest.bytes(), 0) {
            assert!(check_manifest(&copy, &block).is_err());
        }
        for index in 0..checked.transaction_count() {
            let raw = checked.transaction(index).unwrap();
            assert!(manifest.check_transaction(index + 1, &raw).is_err());
            assert!(damaged(&raw, 0).all(|copy| manifest.check_transaction(index, &copy).is_err()));
        }
    }
}

#[test]
fn a_repeated_tail_is_refused_in_bodies_and_manifests() {
    for block in [witnessed(5), witnessed(6), legacy(5), legacy(6)] {
        let forged = with_repeated_tail(&block).unwrap();
        assert_eq!(check(&forged, 1, REGTEST).unwrap_err(), BodyError::Repeated);
        let manifest = Block::parse(serialize(&forged).into(), 1, REGTEST).unwrap().manifest();
        assert_eq!(check_manifest(manifest.bytes(), &block), Err(BodyError::Repeated.into()));
    }
}

#[test]
fn witnesses_must_be_there_exactly_when_a_commitment_binds() {
    let (block, bare) = (witnessed(4), stripped(witnessed(4)));
    assert_eq!(check(&bare, 481_824, Network::Mainnet).unwrap_err(), BodyError::MissingWitness);
    assert_eq!(check(&block, 481_823, Network::Mainnet).unwrap_err(), BodyError::UnexpectedWitness);
    round_trip(&bare, 481_823, Network::Mainnet);

    // A list of txids is no manifest of a segwit block.
    let txids = check(&bare, 481_823, Network::Mainnet).unwrap().manifest();
    assert!(check_manifest(txids.bytes(), &block).is_err());
    let manifest = check(&block, 1, REGTEST).unwrap().manifest();
    assert!(manifest.check_transaction(1, &serialize(&bare.txdata[1])).is_err());

    for index in [0, 2] {
        let mut stuffed = legacy(4);
        stuffed.txdata[index].input[0].witness = Witness::from_slice(&[[0; 32]]);
        assert_eq!(check(&stuffed, 1, REGTEST).unwrap_err(), BodyError::UnexpectedWitness);
    }
}

#[test]
fn inner_nodes_cannot_pass_for_transactions() {
    // Four wtxids have the same root as their two parents, under a count of 2.
    let block = witnessed(4);
    let manifest = check(&block, 1, REGTEST).unwrap().manifest();
    let (front, ids) = manifest.bytes().split_at(manifest.bytes().len() - 3 * 32);
    let parent = sha256d::Hash::hash(&ids[32..]);
    for branch_end in [front.len(), front.len() - 32] {
        let forged = [&[2], &front[1..branch_end], parent.as_ref()].concat();
        assert!(check_manifest(&forged, &block).is_err());
    }

    // One 64-byte transaction has the root that two txids would have.
    let mut tiny = legacy(2);
    tiny.txdata[1].output[0].script_pubkey = vec![0x51; 4].into();
    reseal(&mut tiny);
    assert_eq!(tiny.txdata[1].total_size(), 64);
    round_trip(&tiny, 1, REGTEST);
    tiny.txdata.remove(0);
    reseal(&mut tiny);
    assert_eq!(check(&tiny, 1, REGTEST).unwrap_err(), BodyError::NoCoinbase);
}

#[test]
fn a_commitment_to_other_transactions_than_the_header_has_is_caught_on_assembly() {
    let mut block = witnessed(3);
    let committed: Vec<_> = block.txdata.iter().map(serialize).collect();
    let honest = check(&block, 1, REGTEST).unwrap().manifest();
    block.txdata.swap(1, 2);
    reseal(&mut block);
    let swapped = Block::parse(serialize(&block).into(), 1, REGTEST).unwrap().manifest();
    let ids_at = honest.bytes().len() - 64;
    let mixed = [&swapped.bytes()[..ids_at], &honest.bytes()[ids_at..]].concat();
    let manifest = check_manifest(&mixed, &block).unwrap();
    let assembled =
        manifest.assemble(&block.header, 1, REGTEST, committed.iter().map(Vec::as_slice));
    assert_eq!(assembled.unwrap_err(), BodyError::MerkleRoot);
}

#[test]
fn only_the_canonical_encoding_is_read() {
    let raw = serialize(&legacy(2));
    let long_count = [&raw[..80], &[0xfd, 2, 0], &raw[81..]].concat();
    assert_eq!(Block::parse(long_count.into(), 1, REGTEST).unwrap_err(), BodyError::Count);
    let absurd_count = [&raw[..80], &[0xfe, 0xff, 0xff, 0xff, 0xff], &raw[81..]].concat();
    assert_eq!(Block::parse(absurd_count.into(), 1, REGTEST).unwrap_err(), BodyError::Count);

    let raw = serialize(&legacy(2).txdata[1]);
    let (body, lock_time) = raw[4..].split_at(raw.len() - 8);
    assert_eq!(transaction_len(&[&raw[..4], &[0xfd, 1, 0], &raw[5..]].concat()), None);
    assert_eq!(transaction_len(&[&raw[..4], &[0, 1], body, &[0], lock_time].concat()), None);
    assert_eq!(transaction_len(&[0; 100]), None);
    let padded = [&raw[..], &[0]].concat();
    assert_eq!((transaction_len(&padded), txid(&padded)), (Some(raw.len()), None));
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn real_blocks_match_their_headers_and_altered_copies_do_not() {
    let (mut repeated, mut segwit) = (0, 0);
    for stem in data::stems("blocks") {
        println!("block {stem}");
        let height = stem.parse().unwrap();
        let block: bitcoin::Block =
            deserialize(&data::read(&format!("blocks/{stem}.bin"))).unwrap();
        round_trip(&block, height, Network::Mainnet);
        let refusal = |copy: &bitcoin::Block| check(copy, height, Network::Mainnet).unwrap_err();

        if let Some(copy) = with_repeated_tail(&block) {
            assert_eq!(refusal(&copy), BodyError::Repeated);
            repeated += 1;
        }
        let mut copy = block.clone();
        let mut inputs = copy.txdata.iter_mut().flat_map(|transaction| &mut transaction.input);
        if let Some(input) = inputs.rfind(|input| !input.witness.is_empty()) {
            let mut items = input.witness.to_vec();
            items.last_mut().unwrap()[0] ^= 1;
            input.witness = items.into();
            assert_eq!(refusal(&copy), BodyError::WitnessCommitment);
            assert_eq!(refusal(&stripped(block)), BodyError::MissingWitness);
            segwit += 1;
        }
    }
    assert!(repeated >= 20 && segwit >= 9, "{repeated} repeated, {segwit} segwit");
}
