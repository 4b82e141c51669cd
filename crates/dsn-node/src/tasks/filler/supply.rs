//! What the swarm offers at each height.

use std::ops::Range;

use dsn_policy::SectorSet;
use dsn_recovery::Holder;

use crate::swarm::Holders;

/// What all holders together claim at one height.
#[derive(Clone, Copy, Default)]
pub(super) struct Offer {
    pub sectors: SectorSet,
    pub whole: bool,
    /// Whole, by a holder that has not been late.
    pub promptly_whole: bool,
    pub drawn: bool,
}

/// Works out [`Offer`]s once for each stretch of heights over which no advert changes.
pub(super) struct Supply {
    holders: Holders,
    edges: Vec<u32>,
    last: (Range<u32>, Offer),
}

impl Supply {
    pub(super) fn new(holders: Holders) -> Self {
        let ranges = holders.iter().map(|it| &it.holdings).flat_map(|held| {
            held.sectors.iter().map(|(_, range)| range).chain(&held.whole).chain(&held.drawn)
        });
        let mut edges: Vec<u32> =
            ranges.flat_map(|it| [*it.start(), it.end().saturating_add(1)]).collect();
        edges.extend([0, u32::MAX]);
        edges.sort_unstable();
        Self { holders, edges, last: Default::default() }
    }

    pub(super) fn at(&mut self, height: u32) -> Offer {
        if !self.last.0.contains(&height) {
            let next = self.edges.partition_point(|edge| *edge <= height).min(self.edges.len() - 1);
            let offer = self.holders.iter().fold(
                Offer::default(),
                |all, Holder { holdings: held, misses, .. }| Offer {
                    sectors: all.sectors | held.sectors_at(height),
                    whole: all.whole || held.whole_at(height),
                    promptly_whole: all.promptly_whole || (*misses == 0 && held.whole_at(height)),
                    drawn: all.drawn || held.drawn_at(height),
                },
            );
            self.last = (self.edges[next - 1]..self.edges[next], offer);
        }
        self.last.1
    }
}
