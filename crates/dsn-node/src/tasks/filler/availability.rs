//! What the swarm has at each height.

use std::ops::Range;

use dsn_policy::{
    SectorSet,
    parity::{NEEDED, PieceSet},
};
use dsn_recovery::Holder;

use crate::swarm::Holders;

/// What all holders together claim at one height.
#[derive(Clone, Copy, Default)]
pub(super) struct Available {
    /// All of them, if someone has the block whole or there are enough pieces to rebuild it.
    pub sectors: SectorSet,
    /// A holder that has not been late has it whole.
    pub promptly_whole: bool,
}

/// Works out what is [`Available`] once for each stretch of heights over which no advert changes.
pub(super) struct Availability {
    holders: Holders,
    edges: Vec<u32>,
    last: (Range<u32>, Available),
}

impl Availability {
    pub(super) fn new(holders: Holders) -> Self {
        let ranges = holders.iter().map(|it| &it.holdings).flat_map(|held| {
            let spans = held.sectors.iter().chain(&held.pieces).map(|(_, range)| range);
            spans.chain(&held.whole).chain(&held.drawn)
        });
        let mut edges: Vec<u32> =
            ranges.flat_map(|it| [*it.start(), it.end().saturating_add(1)]).collect();
        edges.extend([0, u32::MAX]);
        edges.sort_unstable();
        Self { holders, edges, last: Default::default() }
    }

    pub(super) fn at(&mut self, height: u32) -> Available {
        if !self.last.0.contains(&height) {
            let next = self.edges.partition_point(|edge| *edge <= height).min(self.edges.len() - 1);
            let (mut all, mut pieces) = (Available::default(), PieceSet::EMPTY);
            for Holder { holdings: held, misses, .. } in self.holders.iter() {
                pieces |= held.pieces_at(height);
                all.sectors |= held.sectors_at(height);
                all.promptly_whole |= *misses == 0 && held.whole_at(height);
                if held.whole_at(height) || held.drawn_at(height) || pieces.len() >= NEEDED {
                    all.sectors = SectorSet::ALL;
                }
            }
            self.last = (self.edges[next - 1]..self.edges[next], all);
        }
        self.last.1
    }
}
