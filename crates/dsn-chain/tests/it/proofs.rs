//! Multiproofs: every true one passes, and nothing else does.

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::{Hash, sha256d};
use bytes::Bytes;
use dsn_chain::{
    Block, BodyError, ManifestError, Network, SLICES, Share, check_proof, check_slice, cut_slice,
    join_slices, prove,
};

use crate::bodies::{check, damaged, legacy, stripped, with_repeated_tail, witnessed};
use crate::data;
use crate::made::reseal;

const REGTEST: Network = Network::Regtest;

type Given = Vec<(u32, Bytes)>;

fn proof_of(block: &Block, indices: &[u32]) -> Vec<u8> {
    prove(block.manifest().bytes(), indices.iter().copied()).unwrap()
}

fn transactions(block: &Block, indices: &[u32]) -> Given {
    block.share(|index| indices.contains(&index), false).transactions
}

fn verdict(block: &Block, proof: &[u8], given: Given) -> Result<Share, ManifestError> {
    check_proof(proof, &block.header(), block.id().height, block.network(), given)
}

#[track_caller]
fn assert_proves(block: &Block, indices: &[u32]) {
    let share = verdict(block, &proof_of(block, indices), transactions(block, indices));
    assert_eq!(share, Ok(block.share(|index| index == 0 || indices.contains(&index), false)));
}

#[test]
fn every_subset_of_a_small_block_is_proven() {
    for count in 1..=9 {
        for block in [witnessed(count), legacy(count)] {
            let block = check(&block, 1, REGTEST).unwrap();
            // One bit more than the block has transactions: an index past its end is ignored.
            for subset in 0..1 << count {
                let indices: Vec<_> = (1..=count).filter(|i| subset >> (i - 1) & 1 == 1).collect();
                assert_proves(&block, &indices);
            }
        }
    }
}

#[test]
fn no_damaged_proof_or_transaction_passes() {
    let indices = [3, 4, 8];
    for block in [witnessed(11), legacy(11)] {
        let block = check(&block, 1, REGTEST).unwrap();
        let (proof, honest) = (proof_of(&block, &indices), transactions(&block, &indices));
        let longer = [&proof[..], &[7; 32]].concat();
        for copy in damaged(&proof, 0).chain([longer]) {
            assert!(verdict(&block, &copy, honest.clone()).is_err());
        }
        let refuses = |change: &dyn Fn(&mut Given)| {
            let mut given = honest.clone();
            change(&mut given);
            verdict(&block, &proof, given).is_err()
        };
        assert!(
            damaged(&honest[1].1, 0).all(|it| refuses(&|given| given[1].1 = it.clone().into()))
        );
        assert!((0..20).filter(|&i| i != 8).all(|index| refuses(&|given| given[2].0 = index)));
        assert!(refuses(&|given| drop(given.pop())));
        assert!(refuses(&|given| given.push((8, honest[0].1.clone()))));
        assert!(refuses(&|given| given.push((11, honest[0].1.clone()))));
    }
}

#[test]
fn a_transaction_without_its_witness_is_not_proven() {
    let block = check(&witnessed(9), 1, REGTEST).unwrap();
    let bare = serialize(&stripped(witnessed(9)).txdata[3]);
    assert!(verdict(&block, &proof_of(&block, &[3]), vec![(3, bare.into())]).is_err());
}

#[test]
fn a_repeated_tail_cannot_raise_the_count() {
    for block in [witnessed(5), witnessed(6), legacy(5), legacy(12)] {
        let forged = serialize(&with_repeated_tail(&block).unwrap());
        let forged = Block::parse(forged.into(), 1, REGTEST).unwrap();
        // It is caught even where the proven transactions lie far from the tail.
        for indices in [[1], [forged.transaction_count() - 1]] {
            let refusal =
                verdict(&forged, &proof_of(&forged, &indices), transactions(&forged, &indices));
            assert_eq!(refusal, Err(BodyError::Repeated.into()));
        }
    }
}

#[test]
fn no_other_count_passes() {
    for block in [witnessed(13), legacy(13), legacy(16)] {
        let block = check(&block, 1, REGTEST).unwrap();
        for count in (2..40).filter(|&count| u32::from(count) != block.transaction_count()) {
            let mut proof = proof_of(&block, &[1]);
            proof[0] = count;
            assert!(verdict(&block, &proof, transactions(&block, &[1])).is_err(), "{count}");
        }
    }
}

#[test]
fn an_inner_node_cannot_pass_for_a_transaction() {
    // The last transaction is 64 bytes long, so it reads as a node above two leaves.
    let mut block = legacy(2);
    block.txdata[1].output[0].script_pubkey = vec![0x51; 4].into();
    reseal(&mut block);
    let block = check(&block, 1, REGTEST).unwrap();
    let (coinbase, tiny) = (block.transaction(0).unwrap(), block.transaction(1).unwrap());
    assert_proves(&block, &[1]);
    let deeper = [&[4], &coinbase[..], &tiny[32..], &[0; 32], &tiny[..32]].concat();
    assert_eq!(verdict(&block, &deeper, Vec::new()), Err(BodyError::MerkleRoot.into()));

    // Under a count of 2, the right half of four leaves would be one leaf.
    let block = check(&witnessed(4), 1, REGTEST).unwrap();
    let manifest = block.manifest();
    let (front, ids) = manifest.bytes().split_at(manifest.bytes().len() - 3 * 32);
    let half = sha256d::Hash::hash(&ids[32..]);
    for branch_end in [front.len(), front.len() - 32] {
        let shallower = [&[2], &front[1..branch_end], half.as_ref()].concat();
        assert!(verdict(&block, &shallower, Vec::new()).is_err());
    }
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn runs_of_real_blocks_are_proven() {
    for stem in data::stems("blocks") {
        println!("block {stem}");
        let block: bitcoin::Block =
            deserialize(&data::read(&format!("blocks/{stem}.bin"))).unwrap();
        let block = check(&block, stem.parse().unwrap(), Network::Mainnet).unwrap();
        assert_proves(&block, &(1..9000).filter(|index| index % 1024 < 16).collect::<Vec<_>>());
    }
}

#[test]
fn slices_join_to_their_block_and_none_passes_for_another_or_with_a_part_missing() {
    for count in [1, 16, 17, 255, 256, 257, 600] {
        for block in [witnessed(count), legacy(count)] {
            let block = check(&block, 1, REGTEST).unwrap();
            let passes = |number, proof: &[u8], raw: &[u8]| {
                check_slice(
                    number,
                    (proof, Bytes::copy_from_slice(raw)),
                    &block.header(),
                    1,
                    REGTEST,
                )
            };
            let mut slices = Vec::new();
            for number in (0..SLICES).rev() {
                let (proof, raw) = cut_slice(&block, number).unwrap();
                let slice = passes(number, &proof, &raw).unwrap();
                assert!(passes(number, &proof, &[&raw[..], &[0]].concat()).is_err());
                if let [_, others @ .., (_, last)] = &slice.transactions[..] {
                    assert!(passes((number + 1) % SLICES, &proof, &raw).is_err());
                    // These are true transactions with a true proof, and only not all of them.
                    let fewer = proof_of(&block, &Vec::from_iter(others.iter().map(|it| it.0)));
                    assert!(passes(number, &fewer, &raw[..raw.len() - last.len()]).is_err());
                }
                slices.push(slice);
            }
            assert_eq!(join_slices(&block.header(), slices), block.bytes());
        }
    }
}
