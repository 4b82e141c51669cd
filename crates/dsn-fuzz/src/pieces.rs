//! A recovery from parity pieces, in which two of the holders send whatever the fuzzer says.

use std::time::Duration;

use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_codec::parity::{Span, encode};
use dsn_policy::{Factor, Holdings, parity};
use dsn_recovery::{
    Goal, Holder, Kept, Library, Output, Strategy,
    liar::{self, Lying},
    serve,
};

use crate::{drive::drive, sample::small_block};

/// The first peers. They are nearest, so they are asked first. The two after them are honest.
const LIARS: u32 = 2;
const GOALS: u8 = 5;
const SCENARIOS: u8 = 4 * GOALS;

/// The pieces that one peer holds.
pub(crate) struct Seat(parity::PieceSet);

impl Seat {
    pub(crate) fn new(factor: u32, number: u32) -> Self {
        Self(parity::seat(Factor::new(factor).unwrap(), number))
    }
}

impl Library for Seat {
    fn get(&self, id: BlockId) -> Option<Kept> {
        let block = small_block();
        (id == block.id()).then(|| Kept::Pieces(encode(block.bytes(), parity::spans(self.0)).1))
    }
}

/// A forger of a whole encoding needs the block.
struct Whole;

impl Library for Whole {
    fn get(&self, _: BlockId) -> Option<Kept> {
        Some(Kept::Block(small_block().clone()))
    }
}

fn goal(number: u8) -> Goal {
    let block = small_block();
    match number % GOALS {
        0 => Goal::Block(Strategy::Parity),
        // Nobody holds sectors, so these three turn to parity by themselves.
        1 => Goal::Block(Strategy::Fountain),
        2 => Goal::Sectors(Factor::ONE.run(0)),
        3 => Goal::Transaction(block.txid(2).unwrap()),
        _ => Goal::Pieces(Span::new(0, 4).unwrap(), encode(block.bytes(), []).0),
    }
}

/// Runs the recovery that `scenario` selects. `tamper` gets each request to a liar with its honest
/// answer, and gives the answer to send.
fn recover(scenario: u8, mut tamper: impl FnMut(&Bytes, Bytes) -> Bytes) {
    let (block, goal, with_honest) = (small_block(), goal(scenario >> 2), scenario & 1 != 0);
    // At factor 1 a liar can make up a whole group alone. At factor 2 it takes both.
    let factor = 1 + u32::from(scenario & 2 != 0);
    let seat = |peer: u32| Seat::new(factor, peer % LIARS);
    let holder = |peer: u32| {
        let mut holder = Holder::new(peer, Holdings::default());
        holder.holdings.pieces.push((seat(peer).0, 0..=u32::MAX));
        holder.latency = Some(Duration::from_millis(u64::from(peer) * 10 + 1));
        holder
    };
    let holders = (0..if with_honest { 2 * LIARS } else { LIARS }).map(holder).collect();
    let mut last = Bytes::new();
    let answer = |peer, request: Bytes| {
        let honest = serve(request.clone(), &seat(peer)).unwrap();
        last = if peer < LIARS { tamper(&request, honest) } else { honest };
        last.clone()
    };
    match drive(block, goal, holders, |peer| peer < LIARS, answer) {
        Ok(Output::Block(found)) => assert_eq!(found.bytes(), block.bytes()),
        Ok(Output::Share(share)) => assert_eq!(share, block.share(|_| true, true)),
        Ok(Output::Transaction { index, bytes }) => {
            assert_eq!((index, Some(bytes)), (2, block.transaction(2)));
        }
        // An audit is passed only with the true pieces, or with the block itself.
        Ok(_) => {
            let pieces = encode(block.bytes(), Span::new(0, 4)).1;
            let has = |bytes: &Bytes| last.windows(bytes.len()).any(|it| it == bytes);
            assert!(has(pieces[0].data()) || has(block.bytes()));
        }
        Err(failure) => assert!(!with_honest, "the liars made it fail: {failure}"),
    }
}

/// The input is a scenario, a length, and two answers cut apart there. They are the liars' first
/// two. An empty one, and every later one, is honest.
pub(crate) fn run(input: &[u8]) {
    let &[scenario, low, high, ref answers @ ..] = input else { return };
    let cut = usize::from(u16::from_le_bytes([low, high])).min(answers.len());
    let mut forged = <[_; 2]>::from(answers.split_at(cut)).into_iter();
    recover(scenario, |_, honest| {
        forged.next().filter(|it| !it.is_empty()).map_or(honest, Bytes::copy_from_slice)
    });
}

/// Honest answers, and the lies whose parts fit together, which no mutation would find.
pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let lies = Lying::ABOUT_PARITY.into_iter().chain([Lying::WrongPayload, Lying::ForgedProof]);
    let seed = |scenario, lying: Option<Lying>| {
        let mut sent = Vec::new();
        recover(scenario, |request, honest| {
            let forged = lying.and_then(|lying| liar::serve(lying, request.clone(), &Whole, 1));
            sent.push(forged.unwrap_or(honest));
            sent[sent.len() - 1].clone()
        });
        sent.resize(2, Bytes::new());
        [&[scenario][..], &(sent[0].len() as u16).to_le_bytes(), &sent[0], &sent[1]].concat()
    };
    let kinds = lies.map(Some).chain([None]);
    kinds.flat_map(|lying| (0..SCENARIOS).map(move |scenario| seed(scenario, lying))).collect()
}

/// Requests for pieces, as seeds for the `request` target.
pub(crate) fn requests() -> Vec<Vec<u8>> {
    let mut requests = Vec::new();
    for scenario in (2..SCENARIOS).step_by(4) {
        recover(scenario, |request, honest| {
            requests.push(request.to_vec());
            honest
        });
    }
    requests
}
