//! What a node means to keep.

use std::ops::RangeInclusive;

use crate::{
    Factor, Holdings, Placement, SECTORS, SectorSet,
    budget::Budget,
    keeper::{Layer, Sectors},
    parity::{self, PieceSet},
};

/// The operator's settings and the keeper's decisions. It outlives the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    /// It keeps every block.
    pub archive: bool,
    /// The length of the window, unless that follows from the factor.
    pub window: Option<u32>,
    /// How the share is chosen.
    pub placement: Placement,
    /// What the keeper decides on. Under parity these are pieces, and the factor is that of runs.
    pub sectors: Sectors,
    /// The bytes that the data directory may take.
    pub budget: Option<Budget>,
    /// The `--seat` that the run came from. The run may have been halved since.
    pub seat: Option<u32>,
    /// The last `--factor` that was given. A budget may have raised the factor since.
    pub given_factor: Option<Factor>,
}

impl Plan {
    /// The layer in which the node has a seat, or is to have one.
    pub fn layer(&self) -> Option<Layer> {
        self.placement.layer().filter(|_| !self.archive)
    }

    /// Whether its shares are parity pieces.
    pub fn is_parity(&self) -> bool {
        self.placement.layer() == Some(Layer::Parity)
    }

    /// How many sectors, or pieces, are as large as a whole block.
    pub fn parts_of_a_block(&self) -> u16 {
        if self.is_parity() { parity::NEEDED } else { SECTORS }
    }

    /// The node keeps one part in this many of old blocks.
    pub fn factor(&self) -> Factor {
        let runs = self.sectors.factor;
        if self.is_parity() { parity::factor_of_runs(runs) } else { runs }
    }

    /// Whether it is known what a share consists of.
    pub fn is_seated(&self) -> bool {
        self.layer().is_none() || !self.sectors.own.is_empty()
    }

    /// Whether no share has been made yet, so that it could still take parity in place of sectors.
    pub fn is_unplaced(&self) -> bool {
        self.layer() == Some(Layer::Sectors) && self.kept().is_empty()
    }

    /// The same plan on parity, if it [is unplaced](Self::is_unplaced) and its factor has seats.
    pub fn on_parity(&self) -> Option<Self> {
        let runs = parity::run_factor(self.factor()).filter(|_| self.is_unplaced())?;
        Some(Self { placement: Placement::Parity, sectors: Sectors::new(runs), ..*self })
    }

    /// The sectors to fetch.
    pub fn claimed(&self) -> SectorSet {
        self.sectors.claimed()
    }

    /// The sectors not to drop.
    pub fn kept(&self) -> SectorSet {
        self.sectors.kept()
    }

    /// The share that the node means to keep of any block, as holdings at every height.
    pub fn share(&self) -> Holdings {
        let (mut share, all) = (Holdings::default(), 0..=u32::MAX);
        match self.layer() {
            Some(Layer::Sectors) => share.sectors.push((self.claimed(), all)),
            Some(Layer::Parity) => share.pieces.push((PieceSet::numbered(self.claimed()), all)),
            None => {}
        }
        share
    }

    /// The window, when history runs from `base` to `tip`.
    pub fn window(&self, base: u32, tip: u32) -> RangeInclusive<u32> {
        crate::window(base, tip, self.factor(), self.window)
    }

    /// The lowest height that is kept whole.
    pub fn whole_from(&self, base: u32, tip: u32) -> u32 {
        if self.archive { base } else { *self.window(base, tip).start() }
    }

    /// Whether an old block is to be cut down to its share.
    ///
    /// While so much is still leaving that a share would be as large as its block, cutting would
    /// only take more room. The pieces of a former archive would take four times as much.
    pub fn cuts_blocks(&self) -> bool {
        let gains = self.sectors.leaving.is_empty() || self.kept().len() < self.parts_of_a_block();
        self.is_seated() && gains
    }
}
