//! One recovery from 16 DSNs and an archive, recorded so that each side can be timed alone.

use std::{hint::black_box, slice, time::Duration};

use bytes::Bytes;
use dsn_chain::{Block, BlockId, Network};
use dsn_codec::Decoder;
use dsn_policy::Factor;
use dsn_recovery::{Event, Goal, Kept, Library, Output, Report, Strategy, Target};
use dsn_sim::Swarm;
use dsn_wire::RecoveryResponse;
use prost::{Message, encoding::decode_varint};

use crate::Work;

struct One(Kept);

impl Library for One {
    fn get(&self, _: BlockId) -> Option<Kept> {
        Some(self.0.clone())
    }
}

struct Exchange {
    library: One,
    request: Bytes,
    response: Bytes,
}

pub(crate) struct Transcript<'a> {
    block: &'a Block,
    strategy: Strategy,
    swarm: Swarm,
    exchanges: Vec<Exchange>,
    pub(crate) report: Report<usize>,
}

impl<'a> Transcript<'a> {
    pub(crate) fn record(block: &'a Block, strategy: Strategy) -> Self {
        let swarm = Swarm::new(Network::Mainnet, slice::from_ref(block));
        let swarm = match strategy {
            Strategy::Parity => swarm.with_parity(16, Factor::new(4).unwrap()),
            _ => swarm.with_seats(16, Factor::new(4).unwrap()).with_archives(1),
        };
        let mut exchanges = Vec::new();
        let (got, report) = drive(&swarm, block, strategy, |peer, request| {
            let library = One(swarm.peers[peer].keeps.of(block));
            let response = dsn_recovery::serve(request.clone(), &library).unwrap();
            exchanges.push(Exchange { library, request, response: response.clone() });
            response
        });
        assert!(got.bytes() == block.bytes());
        Self { block, strategy, swarm, exchanges, report }
    }

    /// The client is deterministic, so the recorded responses fit its requests.
    pub(crate) fn replay(&self) -> Work<'_> {
        Box::new(|| {
            let mut responses = self.exchanges.iter().map(|exchange| exchange.response.clone());
            black_box(drive(&self.swarm, self.block, self.strategy, |_, _| {
                responses.next().unwrap()
            }));
        })
    }

    pub(crate) fn serve(&self) -> Work<'_> {
        Box::new(|| {
            for Exchange { library, request, .. } in &self.exchanges {
                black_box(dsn_recovery::serve(request.clone(), library).unwrap());
            }
        })
    }

    /// Peels the recorded codewords, with a table of lengths in place of the checks. For a
    /// fountain, that includes choosing the top-up.
    pub(crate) fn decode(&self) -> Work<'_> {
        let count = self.block.transaction_count();
        let transactions: Vec<_> = (0..count).filter_map(|i| self.block.transaction(i)).collect();
        let mut codewords = vec![(vec![0], transactions[0].clone())];
        let mut top_up = usize::MAX;
        for exchange in &self.exchanges {
            let answer = read_codewords(exchange.response.clone());
            let uncoded = answer.iter().all(|(members, _)| members.len() == 1);
            if self.strategy == Strategy::Fountain && uncoded && !answer.is_empty() {
                top_up = top_up.min(codewords.len());
            }
            codewords.extend(answer);
        }
        let bytes = codewords.iter().map(|(_, payload)| payload.len()).sum();
        Box::new(move || {
            let mut decoder = Decoder::new(count);
            decoder.reserve(bytes);
            for (place, (members, payload)) in codewords.iter().enumerate() {
                if place == top_up {
                    black_box(decoder.unlock(|_| true));
                }
                decoder.add(0, members, payload).unwrap();
                decoder.peel(|index, _| Some(transactions[index as usize].len())).unwrap();
            }
            assert!(decoder.is_complete() && decoder.symbol(1) == Some(&transactions[1][..]));
        })
    }
}

fn read_codewords(response: Bytes) -> Vec<(Vec<u32>, Bytes)> {
    let mut answer = RecoveryResponse::decode(response).unwrap().answers.remove(0);
    let mut codewords = Vec::new();
    while !answer.tags.is_empty() {
        let mut next = || decode_varint(&mut answer.tags).unwrap() as u32;
        let (degree, len, mut index) = (next(), next(), 0);
        let member = |_| {
            index += next();
            index
        };
        codewords.push(((0..degree).map(member).collect(), answer.payloads.split_to(len as usize)));
    }
    codewords
}

fn drive(
    swarm: &Swarm,
    block: &Block,
    strategy: Strategy,
    mut respond: impl FnMut(usize, Bytes) -> Bytes,
) -> (Block, Report<usize>) {
    let target = Target::new(block.id(), block.header(), Goal::Block(strategy));
    let mut recovery = swarm.start(vec![target], 1);
    loop {
        match recovery.poll(Duration::ZERO) {
            Some(Event::Send { id, peer, request, .. }) => {
                recovery.handle_response(id, respond(peer, request), Duration::ZERO);
            }
            Some(Event::Done { result: Ok(Output::Block(block)), report, .. }) => {
                return (block, report);
            }
            other => panic!("{other:?}"),
        }
    }
}
