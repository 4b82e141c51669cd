//! Compressed answers.

use std::time::Duration;

use bytes::Bytes;
use dsn_chain::{Block, BlockId, Network};
use dsn_codec::compression::{Compressed, Effort, Expanded, Packed, compress};
use dsn_policy::{Holdings, SectorSet};
use dsn_recovery::{
    Event, Goal, Holder, Kept, Library, Lie, Recovery, Strategy, Target, liar, serve,
};
use dsn_wire::{RecoveryAnswer, RecoveryRequest, RecoveryResponse};
use prost::Message;

use crate::support::*;

/// Holds the large block, whole or as a share of all but the coinbase. Its frame is made up, so that
/// an answer shows whether it was used.
struct Stored {
    is_whole: bool,
    /// How many transactions the share's frame leaves out at the end.
    left_out: usize,
}

const MADE_UP: Bytes = Bytes::from_static(b"the frame on the disk");

impl Library for Stored {
    fn get(&self, _: BlockId) -> Option<Kept> {
        Some(match self.is_whole {
            true => Kept::Block(block().clone()),
            false => {
                Kept::Share { sectors: SectorSet::ALL, share: block().share(|it| it > 0, true) }
            }
        })
    }

    fn get_with_frame(&self, id: BlockId) -> Option<(Kept, Option<Expanded>)> {
        let framed = 1..block().transaction_count() - self.left_out as u32;
        let raw =
            Bytes::from(Vec::from_iter(framed.filter_map(|it| block().transaction(it))).concat());
        let compressed = Compressed { frame: MADE_UP, expanded_len: raw.len() };
        Some((self.get(id)?, Some(Expanded { raw, compressed })))
    }

    fn packed_block(&self, _: BlockId) -> Option<Packed> {
        let compressed = Compressed { frame: MADE_UP, expanded_len: block().bytes().len() };
        self.is_whole.then_some(Packed::Compressed(compressed))
    }
}

fn block() -> &'static Block {
    &large()[0]
}

fn start(goal: Goal) -> Recovery<u32> {
    let target = Target::new(block().id(), block().header(), goal);
    let holder = Holder::new(0, Holdings::default().with_whole(0..=u32::MAX));
    Recovery::new(Network::Regtest, vec![target], [holder].into(), 1, Duration::ZERO)
}

/// The answers to a first query for the block or its transactions: from a released peer, and as it is.
fn answers(strategy: Strategy, library: &Stored) -> [RecoveryAnswer; 2] {
    let mut recovery = start(Goal::Block(strategy));
    let requests = std::iter::from_fn(|| match recovery.poll(Duration::ZERO)? {
        Event::Send { request, .. } => RecoveryRequest::decode(request).ok(),
        _ => None,
    });
    let query = requests.flat_map(|it| it.queries).find(|it| it.accepts_zstd).unwrap();
    [false, true].map(|accepts_zstd| {
        let queries = vec![dsn_wire::RecoveryQuery { accepts_zstd, ..query.clone() }];
        let response = serve(RecoveryRequest { queries }.encode_to_vec().into(), library);
        RecoveryResponse::decode(response.unwrap()).unwrap().answers.remove(0)
    })
}

#[test]
fn a_stored_frame_is_sent_as_it_is_and_a_released_peer_gets_raw_bytes() {
    let [raw, sent] = answers(Strategy::Whole, &Stored { is_whole: true, left_out: 0 });
    assert!(raw.data == block().bytes() && raw.expanded_length == 0);
    assert_eq!((sent.data, sent.expanded_length as usize), (MADE_UP, raw.data.len()));

    let [raw, sent] = answers(Strategy::Direct, &Stored { is_whole: false, left_out: 0 });
    assert_eq!((raw.expanded_length, &sent.tags), (0, &raw.tags));
    assert_eq!((sent.payloads, sent.expanded_length as usize), (MADE_UP, raw.payloads.len()));
}

#[test]
fn anything_else_is_compressed_afresh() {
    let [raw, sent] = answers(Strategy::Direct, &Stored { is_whole: false, left_out: 1 });
    let sent = Compressed { frame: sent.payloads, expanded_len: sent.expanded_length as usize };
    assert!(
        sent.frame.len() < raw.payloads.len() && sent.expand(usize::MAX).unwrap() == raw.payloads
    );
}

fn lie_in(answers: Vec<RecoveryAnswer>) -> Option<Lie> {
    // It asks for the manifest and the transactions in one request.
    let mut recovery = start(Goal::Sectors(SectorSet::ALL));
    let first =
        std::iter::from_fn(|| recovery.poll(Duration::ZERO)).find_map(|event| match event {
            Event::Send { id, request, .. } => {
                (RecoveryRequest::decode(request).unwrap().queries.len() >= answers.len())
                    .then_some(id)
            }
            _ => None,
        });
    let response = RecoveryResponse { answers, busy: false }.encode_to_vec().into();
    recovery.handle_response(first.unwrap(), response, Duration::ZERO);
    std::iter::from_fn(|| recovery.poll(Duration::ZERO)).find_map(|event| match event {
        Event::Liar { lie, .. } => Some(lie),
        _ => None,
    })
}

#[test]
fn an_answer_may_not_expand_past_its_stated_length_nor_a_response_past_the_limit() {
    assert_eq!(lie_in(vec![liar::bomb(true)]), Some(Lie::Excess("bytes")));
    assert!(matches!(lie_in(vec![liar::bomb(false)]), Some(Lie::Malformed(_))));

    let Compressed { frame, expanded_len } = compress(&vec![0; 3 << 20], Effort::Sending).unwrap();
    let answer =
        RecoveryAnswer { data: frame, expanded_length: expanded_len as u32, ..Default::default() };
    assert!(matches!(lie_in(vec![answer.clone()]), Some(Lie::Manifest(_))));
    assert_eq!(lie_in(vec![answer; 2]), Some(Lie::Excess("bytes")));
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn direct_moves_at_most_nine_tenths_of_mainnets_raw_bytes() {
    let blocks = mainnet_run();
    let run = empty(&blocks).with_seats(16, factor(16)).recover(
        &blocks,
        Goal::Block(Strategy::Direct),
        1,
    );
    assert_exact(&run, &blocks);
    assert!(
        (run.wire_bytes as f64) < 0.9 * size(&blocks),
        "{}",
        run.wire_bytes as f64 / size(&blocks)
    );
}
