//! Which sectors a node means to keep, and the ways in which that changes.

use crate::{Factor, SectorSet};

/// A node's plan for its sectors. It outlives the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sectors {
    /// What sizes the run.
    pub factor: Factor,
    /// Its run. Empty until it has chosen one.
    pub own: SectorSet,
    /// What it took on because too few others claimed it.
    pub repairs: SectorSet,
    /// No longer claimed, and kept until others are shown to hold it.
    pub leaving: SectorSet,
    /// What it has once held in full, and the operator has not told it to give up. It is
    /// remembered because a node that is behind the tip holds nothing in full, and is still a copy.
    pub vouched: SectorSet,
    /// The operator lets what is leaving, and not vouched for, go unchecked.
    pub forced: bool,
}

/// A change to [`Sectors`]. Only [`Drop`](Self::Drop) lets any data go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// Take this run, and release every other claim.
    Seat(Factor, SectorSet),
    /// Keep this part of the run at this factor, and release the rest of the run.
    Halve(Factor, SectorSet),
    /// Claim these as repairs.
    Take(SectorSet),
    /// Note that these are now held in full.
    Vouch(SectorSet),
    /// Stop claiming these repairs.
    Release(SectorSet),
    /// Release these repairs because the operator has left no room for them.
    Abandon(SectorSet),
    /// Delete these.
    Drop(SectorSet),
}

impl Sectors {
    /// The plan of a node that has no run yet.
    pub fn new(factor: Factor) -> Self {
        let none = SectorSet::EMPTY;
        Self { factor, own: none, repairs: none, leaving: none, vouched: none, forced: false }
    }

    /// The sectors to fetch.
    pub fn claimed(&self) -> SectorSet {
        self.own | self.repairs
    }

    /// The sectors not to delete.
    pub fn kept(&self) -> SectorSet {
        self.claimed() | self.leaving
    }

    /// Makes the change.
    pub fn apply(&mut self, change: Change) {
        let mut kept = self.kept();
        match change {
            Change::Seat(factor, run) => {
                (self.factor, self.own, self.repairs) = (factor, run, SectorSet::EMPTY);
            }
            Change::Halve(factor, run) => (self.factor, self.own) = (factor, run),
            Change::Take(sectors) => self.repairs |= sectors - self.own,
            Change::Vouch(sectors) => self.vouched |= sectors,
            Change::Release(sectors) => self.repairs -= sectors,
            Change::Abandon(sectors) => {
                self.repairs -= sectors;
                self.vouched -= sectors;
            }
            Change::Drop(sectors) => kept -= sectors,
        }
        self.leaving = kept - self.claimed();
        self.vouched &= self.kept();
        self.forced &= !self.leaving.is_empty();
    }
}
