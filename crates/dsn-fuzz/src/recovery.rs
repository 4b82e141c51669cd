//! Both sides of a recovery.

use std::time::Duration;

use bitcoin::hashes::Hash;
use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_policy::{Factor, Holdings, Placement, SectorSet, transaction_sector};
use dsn_recovery::{
    Goal, Holder, Kept, Library, MAX_RESPONSE_BYTES, Output, Strategy, liar, serve,
};
use dsn_wire::RecoveryResponse;
use prost::Message;

use crate::drive::drive;
use crate::{pieces, sample::large_block};

/// Peer 0 has the whole block and may lie. The others are honest, and have half of it each.
const LIAR: u32 = 0;
const GOALS: usize = 9;

struct Peer(u32);

impl Peer {
    fn sectors(&self) -> SectorSet {
        // Alternate sectors, since the block is too short to span two runs.
        (0..1024).filter(|sector| self.0 == LIAR || u32::from(*sector) % 2 == self.0 % 2).collect()
    }
}

impl Library for Peer {
    fn get(&self, id: BlockId) -> Option<Kept> {
        let (block, sectors, hash) = (large_block(), self.sectors(), id.hash.to_byte_array());
        let (keeps, with_manifest) =
            Placement::Sectors.selection(sectors, &[0; 32], hash, block.transaction_count());
        (id == block.id()).then(|| match self.0 {
            LIAR => Kept::Block(block.clone()),
            _ => Kept::Share { sectors, share: block.share(keeps, with_manifest) },
        })
    }
}

fn goals() -> [Goal; GOALS] {
    let hash = large_block().id().hash;
    [
        Goal::Share((9..14).map(|index| transaction_sector(hash.as_ref(), index)).collect()),
        Goal::Block(Strategy::Fountain),
        Goal::Block(Strategy::Direct),
        Goal::Sectors(Factor::ONE.run(0)),
        Goal::Draw([3; 32]),
        Goal::Manifest,
        Goal::Transaction(large_block().txid(7).unwrap()),
        Goal::Block(Strategy::OneShot),
        Goal::Block(Strategy::Whole),
    ]
}

/// Runs the recovery that `scenario` selects. `tamper` gets each request to the liar with its
/// honest answer, and gives the answer to send.
fn recover(scenario: u8, mut tamper: impl FnMut(&Bytes, Bytes) -> Bytes) {
    let (place, with_honest) = (usize::from(scenario >> 2) % GOALS, scenario & 1 != 0);
    let (block, goal) = (large_block(), goals()[place]);
    // The honest peers can finish the job, but not under the last two strategies.
    let must_succeed = with_honest && place < GOALS - 2;
    let holder = |peer: u32| {
        let holdings = Holdings::default().with_sectors(Peer(peer).sectors(), 0..=u32::MAX);
        let mut holder = Holder::new(peer, holdings);
        holder.holdings.whole.extend((peer == LIAR && scenario & 2 != 0).then_some(0..=u32::MAX));
        holder.latency = Some(Duration::from_millis(u64::from(peer) * 10 + 1));
        holder
    };
    let holders = (0..if with_honest { 3 } else { 1 }).map(holder).collect();
    let answer = |peer, request: Bytes| {
        let honest = serve(request.clone(), &Peer(peer)).unwrap();
        if peer == LIAR { tamper(&request, honest) } else { honest }
    };
    match drive(block, goal, holders, |peer| peer == LIAR, answer) {
        Ok(output) => check(goal, output),
        Err(failure) => assert!(!must_succeed, "one liar made it fail: {failure}"),
    }
}

fn check(goal: Goal, output: Output) {
    let block = large_block();
    match output {
        Output::Share(share) if matches!(goal, Goal::Share(_)) => {
            assert_eq!(share, block.share(|index| (9..14).contains(&index), false))
        }
        Output::Block(found) => assert_eq!(found.bytes(), block.bytes()),
        Output::Share(share) => {
            assert_eq!(share, block.share(|i| share.transaction(i).is_some(), true))
        }
        Output::Transaction { index, bytes } => {
            assert_eq!((index, Some(bytes)), (7, block.transaction(7)))
        }
        _ => panic!("an output that is not checked"),
    }
}

/// The input is a request, to a holder of the whole block, to one of a share and to one of pieces.
pub(crate) fn request(input: &[u8]) {
    let request = || Bytes::copy_from_slice(input);
    let uncoded = [LIAR, 1].map(|peer| serve(request(), &Peer(peer)));
    for response in uncoded.into_iter().chain([serve(request(), &pieces::Seat::new(2, 0))]) {
        assert!(response.map_or(0, |response| response.len()) <= MAX_RESPONSE_BYTES);
    }
}

/// The input is a scenario, a bit for each of the liar's turns, and its answer at those turns.
pub(crate) fn response(input: &[u8]) {
    let &[scenario, turns, ref answer @ ..] = input else { return };
    let mut turn = 0;
    recover(scenario, |_, honest| {
        turn += 1;
        if turns >> ((turn - 1) % 8) & 1 == 1 { Bytes::copy_from_slice(answer) } else { honest }
    });
}

/// What `record` makes of the first exchanges with an honest peer 0, in every scenario.
fn exchanges(record: impl Fn(u8, u8, &[u8], &[u8]) -> Vec<u8>) -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for scenario in 0..4 * GOALS as u8 {
        let mut turns = 0..4;
        recover(scenario, |request, response| {
            seeds.extend(turns.next().map(|turn| record(scenario, turn, request, &response)));
            response
        });
    }
    seeds
}

pub(crate) fn request_seeds() -> Vec<Vec<u8>> {
    [exchanges(|_, _, request, _| request.to_vec()), pieces::requests()].concat()
}

pub(crate) fn response_seeds() -> Vec<Vec<u8>> {
    let bombs = [false, true].map(|owns_up| {
        let response = RecoveryResponse { answers: vec![liar::bomb(owns_up)], busy: false };
        [&[3, 1], &response.encode_to_vec()[..]].concat()
    });
    let honest =
        exchanges(|scenario, turn, _, response| [&[scenario, 1 << turn], response].concat());
    [honest, bombs.into()].concat()
}
