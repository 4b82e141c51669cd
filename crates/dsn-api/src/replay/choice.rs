//! Which table serves a request. It does no I/O and reads no clock.

use super::table::KEPT_RESULTS;

/// An indexer that goes through the chain never asks further than this past its last request.
const STEP: u32 = 1024;

/// Where one table's replay stands.
#[derive(Clone, Copy, Debug)]
pub(super) struct Standing {
    pub(super) height: u32,
    pub(super) goal: u32,
    /// Nobody has asked it for anything for a good while.
    pub(super) is_idle: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Choice {
    /// That table has the result, or will come to it.
    Use(usize),
    /// That table must start again from genesis.
    Restart(usize),
}

/// `None` if every table is at work for another client.
///
/// A table only goes forward. So one that is in use is not sent far ahead by a stray request, which
/// would make its own client start again from genesis.
pub(super) fn choose(tables: &[Standing], height: u32) -> Option<Choice> {
    let tables = || tables.iter().enumerate();
    let can_reach = |it: &Standing| height + KEPT_RESULTS > it.height;
    let is_on_the_way = |it: &Standing| height <= it.goal.max(it.height) + STEP;
    let able = tables().filter(|(_, it)| can_reach(it) && (it.is_idle || is_on_the_way(it)));
    // Of equals the first, so that one indexer keeps to one table.
    let nearest = able.rev().max_by_key(|(_, it)| (it.height, !it.is_idle));
    let least_lost = || tables().filter(|(_, it)| it.is_idle).min_by_key(|(_, it)| it.height);
    nearest
        .map(|(at, _)| Choice::Use(at))
        .or_else(|| least_lost().map(|(at, _)| Choice::Restart(at)))
}

#[cfg(test)]
mod tests {
    use super::{Choice::*, *};

    fn idle(height: u32) -> Standing {
        Standing { height, goal: 0, is_idle: true }
    }

    fn busy(height: u32, goal: u32) -> Standing {
        Standing { height, goal, is_idle: false }
    }

    #[test]
    fn one_indexer_keeps_to_one_table() {
        assert_eq!(choose(&[idle(0), idle(0)], 1), Some(Use(0)));
        assert_eq!(choose(&[idle(0), busy(0, 1)], 9), Some(Use(1)));
        for height in [499_000, 500_000, 500_010] {
            assert_eq!(choose(&[busy(500_100, 500_000), idle(0)], height), Some(Use(0)));
        }
        // It was away while bitcoind went on pruning.
        assert_eq!(choose(&[idle(100), idle(500_000)], 600_000), Some(Use(1)));
    }

    #[test]
    fn another_client_does_not_disturb_it() {
        for height in [1, 800_000] {
            assert_eq!(choose(&[busy(500_100, 500_000), idle(0)], height), Some(Use(1)));
            assert_eq!(choose(&[busy(500_100, 500_000), busy(9_000, 9_000)], height), None);
        }
    }

    #[test]
    fn a_table_starts_again_only_when_none_can_serve() {
        assert_eq!(choose(&[idle(500_000), idle(9_000)], 1), Some(Restart(1)));
        assert_eq!(choose(&[idle(500_000), busy(9_000, 9_000)], 1), Some(Restart(0)));
        assert_eq!(choose(&[idle(KEPT_RESULTS), idle(9_000)], 1), Some(Use(0)));
        assert_eq!(choose(&[idle(KEPT_RESULTS + 1), idle(9_000)], 1), Some(Restart(0)));
    }
}
