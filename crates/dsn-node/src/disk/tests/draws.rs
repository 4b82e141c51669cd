//! Random settings and peers.

use std::num::NonZeroU32;

use dsn_policy::{Factor, Placement, keeper::Layer};
use rand::{RngExt, rngs::ChaCha8Rng, seq::IndexedRandom};

use super::swarm::Peer;
use crate::{Retention, Window};

pub(super) fn factor(rng: &mut ChaCha8Rng, among: &[u32]) -> Factor {
    Factor::new(*among.choose(rng).unwrap()).unwrap()
}

/// Settings for a start. Every budget has room for the window, and some not for half the chain.
pub(super) fn wish(
    rng: &mut ChaCha8Rng,
    placement: Placement,
    has_large_blocks: bool,
) -> Retention {
    let archive = rng.random_ratio(1, 7);
    // A soliton node has no run to halve.
    let has_budget = placement != Placement::Soliton && !has_large_blocks && rng.random_ratio(2, 5);
    let blocks = NonZeroU32::new(rng.random_range(1..if has_budget { 4 } else { 10 })).unwrap();
    let is_auto = !has_budget && rng.random_ratio(1, 6);
    Retention {
        archive,
        factor: Some(factor(rng, &[1, 2, 2, 4, 4, 8])),
        disk: has_budget.then(|| rng.random_range(60_000..160_000).try_into().unwrap()),
        end_budget: !has_budget,
        window: Some(if is_auto { Window::Auto } else { Window::Blocks(blocks) }),
        seat: rng.random_ratio(1, 2).then(|| rng.random_range(0..8)),
        placement: Some(placement),
        auto_placement: false,
        force: false,
    }
}

/// A peer with the blocks below `end`, but for any `common_gap`.
pub(super) fn peer(rng: &mut ChaCha8Rng, end: u32, common_gap: Option<u32>) -> Peer {
    let seat = match rng.random_range(0..8) {
        0 => None,
        1 => Some((Layer::Parity, factor(rng, &[4, 8]).run(rng.random()))),
        _ => Some((Layer::Sectors, factor(rng, &[1, 1, 2, 2, 4]).run(rng.random()))),
    };
    Peer {
        gap: common_gap.or(rng.random_ratio(1, 4).then(|| rng.random_range(1..end))),
        is_stalled: rng.random_ratio(1, 5),
        is_liar: rng.random_ratio(1, 5),
        ..Peer::new(rng.random(), seat, end)
    }
}

/// One of `peers` stalls or goes on, loses a block below `end`, halves its run, or leaves.
pub(super) fn change_peer(rng: &mut ChaCha8Rng, peers: &mut Vec<Peer>, end: u32) {
    let at = rng.random_range(0..peers.len().max(1));
    match (rng.random_range(0..5), peers.get_mut(at)) {
        (_, None) => {}
        (0, Some(peer)) => peer.is_stalled ^= true,
        (1, Some(peer)) => peer.gap = Some(rng.random_range(1..end)),
        (2, Some(Peer { seat: Some((_, run)), .. })) => {
            *run = run.iter().take(run.len().div_ceil(2).into()).collect();
        }
        _ => drop(peers.remove(at)),
    }
}
