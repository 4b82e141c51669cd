//! How far a peer may trail the tip, and still count as synced.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use dsn_chain::Network;

/// The newest blocks, this many, may still be on their way. Lacking them is no cause for repair.
pub(crate) const LAG: u32 = 6;
/// How long peers have to fetch a new block before they stop counting as synced.
const GRACE: Duration = Duration::from_secs(120);
const REGTEST_GRACE: Duration = Duration::from_secs(10);

pub(super) struct Horizon {
    grace: Duration,
    /// From which heights and when the tip last advanced by single blocks, oldest first.
    steps: VecDeque<(u32, Instant)>,
}

impl Horizon {
    pub(super) fn new(network: Network) -> Self {
        let grace = if network == Network::Regtest { REGTEST_GRACE } else { GRACE };
        Self { grace, steps: VecDeque::new() }
    }

    /// Notes a new `tip`. Only a single new block gets any grace.
    pub(super) fn moved(&mut self, tip: u32, by_one_block: bool, now: Instant) {
        self.steps.retain(|(from, _)| by_one_block && from + LAG >= tip);
        self.steps.extend(by_one_block.then(|| (tip - 1, now)));
    }

    /// The height up to which a peer must hold its sectors.
    pub(super) fn at(&self, tip: u32, now: Instant) -> u32 {
        let recent = self.steps.iter().find(|(_, at)| now < *at + self.grace);
        recent.map_or(tip, |(from, _)| tip.min(*from))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_trails_single_new_blocks_for_a_while_and_by_no_more_than_the_lag() {
        let (mut horizon, now, mut tip) = (Horizon::new(Network::Mainnet), Instant::now(), 0);
        let mut grow = |count| {
            tip += count;
            horizon.moved(tip, count == 1, now);
            horizon.at(tip, now)
        };
        assert_eq!([grow(1), grow(2), grow(1), grow(1)], [0, 3, 3, 3]);
        assert_eq!((0..LAG).map(|_| grow(1)).last(), Some(5));
        assert_eq!(horizon.at(tip, now + GRACE), tip);
    }
}
