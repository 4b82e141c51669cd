//! A large new block spreads in slices, whatever some of the neighbours do.

use bytes::Bytes;
use dsn_chain::{Block, cut_slice};
use dsn_wire::{Advert, BlockName, HeaderAnnouncement, Slice, SliceRequest, SliceResponse};
use prost::Message;

use crate::{
    harness::{Node, padded::Padded},
    impostor::{Blocks, Frame, HEADERS, Impostor, SLICES, advert, banned, peer_id},
};

const ALL: u32 = 0xffff;

/// An archive with the first block of a chain, and the second block.
fn archive() -> (Node, Padded, Block) {
    let chain = Padded::large(2);
    let blocks = Blocks::after_genesis(&[chain.block(1).into(), chain.block(2).into()]);
    (chain.load(Node::new(), "--archive", 1), chain, blocks.at(2).clone())
}

fn trader(node: &Node) -> Impostor {
    let advert = Advert { slices: true, ..advert(dsn_chain::Network::Regtest.genesis()) };
    Impostor::new().advertising(advert).joining(node)
}

/// A trader that offers every slice, and gives what `spoil` leaves of the one that is asked for.
fn giver(node: &Node, block: &Block, spoil: fn(&mut Slice)) -> Impostor {
    let block = block.clone();
    trader(node).answering(move |protocol, request| {
        let Some(request) = SliceRequest::decode(request).ok().filter(|_| protocol == SLICES)
        else {
            return Frame::Silence;
        };
        let mut slice = (request.wanted != 0).then(|| {
            let number = request.wanted.trailing_zeros();
            let (proof, raw) = cut_slice(&block, number).unwrap();
            Slice { number, proof: proof.into(), transactions: raw.into(), expanded_length: 0 }
        });
        slice.iter_mut().for_each(spoil);
        Frame::Whole(SliceResponse { offered: ALL, slice }.encode_to_vec().into())
    })
}

fn ask(asker: &Impostor, node: &Node, block: &Block, wanted: u32) -> SliceResponse {
    let name = BlockName { height: block.id().height, hash: block.id().hash[..].to_vec().into() };
    let request = SliceRequest { block: Some(name), wanted, known: 0 };
    SliceResponse::decode(asker.ask(peer_id(node), SLICES, &request.encode_to_vec()).unwrap())
        .unwrap()
}

#[test]
fn every_kind_of_false_slice_is_banned_and_true_ones_are_passed_on() {
    let (node, _chain, block) = archive();
    let lies: [fn(&mut Slice); 5] = [
        |it| {
            it.transactions =
                [&it.transactions[..it.transactions.len() - 1], &[0xaa]].concat().into()
        },
        |it| it.transactions = Bytes::new(),
        |it| it.number ^= 1,
        |it| it.number = 40,
        // A zstd frame of 10 bytes that gives 1,000, and claims 4 GB.
        |it| {
            (it.transactions, it.expanded_length) =
                (vec![0x28, 0xb5, 0x2f, 0xfd, 0, 0, 0x43, 0x1f, 0, 0].into(), u32::MAX)
        },
    ];
    let (liars, silent) = (lies.map(|lie| giver(&node, &block, lie)), trader(&node));
    let header = HeaderAnnouncement { header: block.bytes().slice(..80) };
    assert!(silent.publish(HEADERS, header.encode_to_vec()));
    for liar in &liars {
        let reason = liar.wait_banned(&node);
        assert!(reason.contains("a bad slice of block 2"), "{reason}");
    }

    // Nobody advertises the whole block, so it can only have come in slices.
    let _honest = giver(&node, &block, |_| ());
    node.wait_synced(2);
    assert_eq!(banned(&node).len(), liars.len());
    for _ in 0..2 {
        let SliceResponse { offered, slice } = ask(&silent, &node, &block, 1 << 3);
        assert_eq!(
            (offered, slice.unwrap().transactions),
            (ALL, cut_slice(&block, 3).unwrap().1.into())
        );
    }
}

#[test]
fn peers_that_take_every_slice_and_pass_none_on_only_delay_the_block() {
    let (source, chain, block) = archive();
    let dsn =
        Node::start(&format!("--network regtest --window 2 --bootstrap {}", source.address()));
    dsn.wait_synced(1);
    let takers = [(); 4].map(|()| trader(&source));
    dsn.signal("STOP");
    source.import(chain.file(2));

    // The slice that has waited longest goes first, so each goes once before any goes twice.
    let given =
        (0..16).map(|turn| ask(&takers[turn % 4], &source, &block, ALL).slice.unwrap().number);
    assert_eq!(given.fold(0, |all, number| all | 1 << number), ALL);
    dsn.signal("CONT");
    dsn.wait_synced(2);
    assert!(banned(&dsn).is_empty());
}
