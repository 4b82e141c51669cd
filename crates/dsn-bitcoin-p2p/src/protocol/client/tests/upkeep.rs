use bitcoin::hashes::Hash;

use super::*;

fn tip(height: u32) -> BlockId {
    BlockId { height, hash: BlockHash::all_zeros() }
}

fn at(peer: PeerId, height: u32) -> Standing {
    Standing { peer, height: Some(height), brought: None }
}

#[test]
fn a_peer_that_is_stuck_loses_its_place_and_one_that_only_lags_does_not() {
    let (mut upkeep, late) = (Upkeep::default(), BEHIND_TIMEOUT + millis(1));
    assert_eq!(upkeep.review(tip(10), &[at(1, 9), at(2, 9)], Duration::ZERO), None);
    assert_eq!(upkeep.review(tip(11), &[at(1, 10), at(2, 9)], late), Some((2, Fault::Behind)));
    assert_eq!(upkeep.review(tip(11), &[at(1, 10)], late), None);
}

#[test]
fn while_the_tip_stands_still_an_extra_peer_is_tried_and_stays_only_if_it_brings_news() {
    let (mut upkeep, mut peers) = (Upkeep::default(), Vec::from_iter((1..=8).map(|it| at(it, 10))));
    upkeep.review(tip(10), &peers, Duration::ZERO);
    assert!(!upkeep.wants_extra(STALE_AFTER - millis(1)) && upkeep.wants_extra(STALE_AFTER));
    peers.push(at(9, 10));
    assert_eq!(upkeep.review(tip(10), &peers, STALE_AFTER), Some((9, Fault::Replaced)));

    let later = STALE_AFTER + EXTRA_PEER_EVERY;
    assert!(!upkeep.wants_extra(later - millis(1)) && upkeep.wants_extra(later));
    peers[8] = Standing { brought: Some(later), ..at(10, 11) };
    assert_eq!(upkeep.review(tip(11), &peers, later), Some((8, Fault::Replaced)));
}
