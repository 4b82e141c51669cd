//! What a peer says that it holds.

use std::ops::RangeInclusive;

use crate::SectorSet;

/// The contents of an advert: what a peer claims to hold, by height on the best chain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Holdings {
    /// Sets of sectors, each with the heights at which it is held. Entries may overlap.
    pub sectors: Vec<(SectorSet, RangeInclusive<u32>)>,
    /// The heights of whole blocks.
    pub whole: Vec<RangeInclusive<u32>>,
    /// The heights at which a soliton draw and the manifest are held.
    pub drawn: Option<RangeInclusive<u32>>,
}

impl Holdings {
    /// The sectors held at `height`, not counting a whole block.
    pub fn sectors_at(&self, height: u32) -> SectorSet {
        self.sectors
            .iter()
            .filter(|(_, heights)| heights.contains(&height))
            .fold(SectorSet::EMPTY, |all, (sectors, _)| all | *sectors)
    }

    /// Whether the block at `height` is held whole.
    pub fn whole_at(&self, height: u32) -> bool {
        self.whole.iter().any(|heights| heights.contains(&height))
    }

    /// Whether a soliton draw of the block at `height` is held.
    pub fn drawn_at(&self, height: u32) -> bool {
        self.drawn.as_ref().is_some_and(|heights| heights.contains(&height))
    }

    /// The sectors held at every one of `heights`, not counting whole blocks. None if there is no
    /// such height.
    pub fn sectors_through(&self, heights: RangeInclusive<u32>) -> SectorSet {
        if heights.is_empty() {
            return SectorSet::EMPTY;
        }
        // What is held can shrink only just past the end of an entry.
        self.sectors
            .iter()
            .filter_map(|(_, held)| held.end().checked_add(1))
            .filter(|height| heights.contains(height))
            .fold(self.sectors_at(*heights.start()), |all, height| all & self.sectors_at(height))
    }
}
