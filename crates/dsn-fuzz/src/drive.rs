//! Running a recovery to its end, against peers that answer at once.

use crate::sample::NETWORK;
use bytes::Bytes;
use dsn_chain::Block;
use dsn_recovery::{Event, Failure, Goal, Holder, Output, Recovery, Target};
use std::time::Duration;

const MAX_EVENTS: usize = 2000;

/// Runs a recovery to its end, and panics if it has none or blames a peer that may not lie.
pub(crate) fn drive(
    block: &Block,
    goal: Goal,
    holders: Vec<Holder<u32>>,
    may_lie: impl Fn(u32) -> bool,
    mut answer: impl FnMut(u32, Bytes) -> Bytes,
) -> Result<Output, Failure> {
    let (target, mut now) = (Target::new(block.id(), block.header(), goal), Duration::ZERO);
    let mut recovery = Recovery::new(NETWORK, vec![target], holders.into(), 1, now);
    for _ in 0..MAX_EVENTS {
        match recovery.poll(now) {
            Some(Event::Send { id, peer, request, .. }) => {
                recovery.handle_response(id, answer(peer, request), now);
            }
            Some(Event::Liar { peer, lie, .. }) => assert!(may_lie(peer), "blamed for: {lie}"),
            Some(Event::Done { result, .. }) => return result,
            Some(_) => {}
            None => now = recovery.next_timeout().expect("stalled").max(now),
        }
    }
    panic!("the recovery does not end");
}
