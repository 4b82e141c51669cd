//! What this node means to keep.

use std::ops::RangeInclusive;

use dsn_policy::{
    Factor, Placement, SectorSet,
    budget::Budget,
    keeper::{Layer, Sectors},
    parity,
};
use dsn_store::Held;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    pub archive: bool,
    pub window: Option<u32>,
    pub placement: Placement,
    /// What the keeper decides on. Under parity these are pieces, and the factor is that of runs.
    pub sectors: Sectors,
    pub budget: Option<Budget>,
    /// The `--seat` that the run came from. The run may have been halved since.
    pub seat: Option<u32>,
}

impl Plan {
    /// The layer in which the node has a seat, or is to have one.
    pub(crate) fn layer(&self) -> Option<Layer> {
        self.placement.layer().filter(|_| !self.archive)
    }

    pub(crate) fn is_parity(&self) -> bool {
        self.placement.layer() == Some(Layer::Parity)
    }

    /// The node keeps one part in this many of old blocks.
    pub(crate) fn factor(&self) -> Factor {
        let runs = self.sectors.factor;
        if self.is_parity() { parity::factor_of_runs(runs) } else { runs }
    }

    /// Whether it is known what a share consists of.
    pub(crate) fn is_seated(&self) -> bool {
        self.layer().is_none() || !self.sectors.own.is_empty()
    }

    /// The sectors to fetch.
    pub(crate) fn claimed(&self) -> SectorSet {
        self.sectors.claimed()
    }

    /// The sectors not to drop.
    pub(crate) fn kept(&self) -> SectorSet {
        self.sectors.kept()
    }

    /// The sectors, or under parity the pieces, that the store has of a block beside the whole.
    pub(crate) fn share_in(&self, held: &Held) -> Option<SectorSet> {
        if self.is_parity() { held.pieces } else { held.share }
    }

    pub(crate) fn window(&self, base: u32, tip: u32) -> RangeInclusive<u32> {
        dsn_policy::window(base, tip, self.factor(), self.window)
    }

    /// The lowest height that is kept whole.
    pub(crate) fn whole_from(&self, base: u32, tip: u32) -> u32 {
        if self.archive { base } else { *self.window(base, tip).start() }
    }
}
