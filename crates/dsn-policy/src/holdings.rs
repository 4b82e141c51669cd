//! What a peer says that it holds.

use std::ops::RangeInclusive;

use crate::{SectorSet, keeper::Layer, parity::PieceSet};

/// The contents of an advert: what a peer claims to hold, by height on the best chain.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holdings {
    /// Sets of sectors, each with the heights at which it is held. Entries may overlap.
    pub sectors: Vec<(SectorSet, RangeInclusive<u32>)>,
    /// The heights of whole blocks.
    pub whole: Vec<RangeInclusive<u32>>,
    /// The heights at which a soliton draw and the manifest are held.
    pub drawn: Option<RangeInclusive<u32>>,
    /// Sets of parity pieces, each with the heights at which it is held.
    #[doc(hidden)]
    pub pieces: Vec<(PieceSet, RangeInclusive<u32>)>,
}

impl Holdings {
    /// Adds `sectors` of the blocks at `heights`.
    #[must_use]
    pub fn with_sectors(mut self, sectors: SectorSet, heights: RangeInclusive<u32>) -> Self {
        self.sectors.push((sectors, heights));
        self
    }

    /// Adds the whole blocks at `heights`.
    #[must_use]
    pub fn with_whole(mut self, heights: RangeInclusive<u32>) -> Self {
        self.whole.push(heights);
        self
    }

    /// The sectors held at `height`, not counting a whole block.
    pub fn sectors_at(&self, height: u32) -> SectorSet {
        held_at(self.share_entries(), height)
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
        self.through(Layer::Sectors, heights)
    }

    /// Whether there are such `heights`, and the block at every one is held whole.
    pub fn whole_through(&self, heights: RangeInclusive<u32>) -> bool {
        !held_through(self.whole_entries(), heights).is_empty()
    }

    /// Like [`sectors_through`](Self::sectors_through), with a whole block counting as every sector.
    pub fn obtainable_through(&self, heights: RangeInclusive<u32>) -> SectorSet {
        held_through(self.share_entries().chain(self.whole_entries()), heights)
    }

    /// The parity pieces held at `height`.
    #[doc(hidden)]
    pub fn pieces_at(&self, height: u32) -> PieceSet {
        held_at(self.piece_entries(), height)
    }

    /// The parity pieces held at every one of `heights`.
    #[doc(hidden)]
    pub fn pieces_through(&self, heights: RangeInclusive<u32>) -> PieceSet {
        self.through(Layer::Parity, heights)
    }

    /// The sectors or the pieces, each set with its heights.
    #[doc(hidden)]
    pub fn spans(&self, layer: Layer) -> &[(SectorSet, RangeInclusive<u32>)] {
        match layer {
            Layer::Sectors => &self.sectors,
            Layer::Parity => &self.pieces,
        }
    }

    /// The sectors or the pieces held at every one of `heights`.
    #[doc(hidden)]
    pub fn through(&self, layer: Layer, heights: RangeInclusive<u32>) -> SectorSet {
        held_through(self.spans(layer).iter().map(|(set, held)| (*set, held)), heights)
    }

    /// Whether anything at all is held of the block at `height`.
    #[doc(hidden)]
    pub fn anything_at(&self, height: u32) -> bool {
        let sets = self.sectors_at(height) | self.pieces_at(height);
        self.whole_at(height) || self.drawn_at(height) || !sets.is_empty()
    }

    fn piece_entries(&self) -> impl Iterator<Item = Entry<'_>> + Clone {
        self.pieces.iter().map(|(pieces, held)| (*pieces, held))
    }

    fn whole_entries(&self) -> impl Iterator<Item = Entry<'_>> + Clone {
        self.whole.iter().map(|held| (SectorSet::ALL, held))
    }

    fn share_entries(&self) -> impl Iterator<Item = Entry<'_>> + Clone {
        self.sectors.iter().map(|(sectors, held)| (*sectors, held))
    }
}

type Entry<'a> = (SectorSet, &'a RangeInclusive<u32>);

fn held_at<'a>(entries: impl Iterator<Item = Entry<'a>>, height: u32) -> SectorSet {
    let covering = entries.filter(|(_, held)| held.contains(&height));
    covering.fold(SectorSet::EMPTY, |all, (sectors, _)| all | sectors)
}

fn held_through<'a>(
    entries: impl Iterator<Item = Entry<'a>> + Clone,
    heights: RangeInclusive<u32>,
) -> SectorSet {
    if heights.is_empty() {
        return SectorSet::EMPTY;
    }
    // What is held can shrink only just past the end of an entry.
    let edges = entries.clone().filter_map(|(_, held)| held.end().checked_add(1));
    let at = |height| held_at(entries.clone(), height);
    edges
        .filter(|height| heights.contains(height))
        .fold(at(*heights.start()), |all, height| all & at(height))
}
