//! Responses that take long to arrive, and holders that appear meanwhile.

use std::time::Duration;

use dsn_chain::{Block, BlockId, Network};
use dsn_policy::Holdings;
use dsn_recovery::{Event, Goal, Holder, Kept, Library, Recovery, Strategy, Target, serve};

use crate::support::*;

struct Archive(&'static Block);

impl Library for Archive {
    fn get(&self, _: BlockId) -> Option<Kept> {
        Some(Kept::Block(self.0.clone()))
    }
}

fn holder(peer: u32) -> Holder<u32> {
    let height = large()[0].id().height;
    Holder::new(peer, Holdings::default().with_whole(height..=height))
}

fn start(holders: Vec<Holder<u32>>) -> Recovery<u32> {
    let target = Target::new(large()[0].id(), large()[0].header(), Goal::Block(Strategy::Whole));
    Recovery::new(Network::Regtest, vec![target], holders.into(), 1, Duration::ZERO)
}

/// Asks `holders` archives for a block, which each takes `seconds` to send at an even rate. Returns
/// whether it came, and the number of requests.
fn fetch(holders: u32, seconds: f64) -> (bool, usize) {
    let (block, mut recovery) = (&large()[0], start((0..holders).map(holder).collect()));
    let (mut flights, mut now) = (Vec::new(), Duration::ZERO);
    loop {
        while let Some(event) = recovery.poll(now) {
            match event {
                Event::Send { id, request, .. } => {
                    flights.push((id, now, serve(request, &Archive(block)).unwrap()));
                }
                Event::Done { result, .. } => return (result.is_ok(), flights.len()),
                _ => {}
            }
        }
        now += millis(100);
        for (id, sent, response) in &flights {
            match (now - *sent).as_secs_f64() / seconds {
                1.0.. => recovery.handle_response(*id, response.clone(), now),
                part => recovery.handle_progress(*id, (part * response.len() as f64) as usize, now),
            }
        }
    }
}

fn seconds_at(bytes_per_second: f64) -> f64 {
    size(large()) / bytes_per_second
}

#[test]
fn the_only_holder_is_waited_for_while_its_bytes_arrive_but_not_for_a_trickle() {
    assert!(seconds_at(5e3) > 60.0);
    assert_eq!(fetch(1, seconds_at(5e3)), (true, 1));
    assert_eq!(fetch(1, seconds_at(100.0)), (false, 1));
}

#[test]
fn another_holder_is_asked_only_if_the_bytes_arrive_slowly() {
    // Silence would have made the request late after 3.1 s.
    assert!(seconds_at(130e3) > 3.5);
    assert_eq!(fetch(2, seconds_at(130e3)), (true, 1));
    assert_eq!(fetch(2, seconds_at(20e3)), (true, 2));
}

#[test]
fn a_peer_that_gets_the_block_meanwhile_is_asked_in_place_of_a_busy_one() {
    // Peer 1 is known from the start, without the block, and peer 2 is not.
    for later in [1, 2] {
        let mut recovery = start(vec![holder(0), Holder::new(1, Holdings::default())]);
        let Some(Event::Send { id, peer: 0, .. }) = recovery.poll(millis(0)) else { panic!() };
        recovery.handle_response(id, dsn_recovery::busy(), millis(1));
        assert!(recovery.poll(millis(1)).is_none());
        recovery.update_holder(holder(later));
        assert!(
            matches!(recovery.poll(millis(1)), Some(Event::Send { peer, .. }) if peer == later)
        );
    }
}
