//! What a peer says that it holds.

use std::ops::RangeInclusive;

use crate::{HeightSet, SectorSet, keeper::Layer, parity::PieceSet};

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
        held_at(self.spans(Layer::Sectors), height)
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
        held_through(self.spans(Layer::Sectors).chain(self.whole_entries()), heights)
    }

    /// The parity pieces held at `height`.
    #[doc(hidden)]
    pub fn pieces_at(&self, height: u32) -> PieceSet {
        PieceSet::numbered(held_at(self.spans(Layer::Parity), height))
    }

    /// The parity pieces held at every one of `heights`.
    #[doc(hidden)]
    pub fn pieces_through(&self, heights: RangeInclusive<u32>) -> PieceSet {
        PieceSet::numbered(self.through(Layer::Parity, heights))
    }

    /// The sectors or the numbers of the pieces, each set with its heights.
    #[doc(hidden)]
    pub fn spans(&self, layer: Layer) -> impl Iterator<Item = Entry<'_>> + Clone {
        let (sectors, pieces): (&[_], &[_]) = match layer {
            Layer::Sectors => (&self.sectors, &[]),
            Layer::Parity => (&[], &self.pieces),
        };
        let pieces = pieces.iter().map(|(pieces, held)| (pieces.numbers(), held));
        sectors.iter().map(|(sectors, held)| (*sectors, held)).chain(pieces)
    }

    /// The same holdings, with only these `numbers` of the sectors and the pieces.
    #[doc(hidden)]
    #[must_use]
    pub fn within(&self, numbers: SectorSet) -> Self {
        let mut rest = self.clone();
        rest.sectors.iter_mut().for_each(|(sectors, _)| *sectors &= numbers);
        rest.pieces.iter_mut().for_each(|(it, _)| *it = *it & PieceSet::numbered(numbers));
        rest
    }

    /// Adds all that `other` holds. Two draws become one span that stretches over both.
    #[doc(hidden)]
    #[must_use]
    pub fn with_all(mut self, other: &Self) -> Self {
        self.sectors.extend_from_slice(&other.sectors);
        self.pieces.extend_from_slice(&other.pieces);
        self.whole.extend_from_slice(&other.whole);
        self.drawn = self
            .drawn
            .into_iter()
            .chain(other.drawn.clone())
            .reduce(|a, b| *a.start().min(b.start())..=*a.end().max(b.end()));
        self
    }

    /// The heights at which all of these sectors or pieces are held.
    pub(crate) fn heights_with(&self, layer: Layer, numbers: SectorSet) -> HeightSet {
        let ends = self.spans(layer).filter_map(|(_, held)| held.end().checked_add(1));
        let mut edges: Vec<u32> =
            self.spans(layer).map(|(_, held)| *held.start()).chain(ends).collect();
        edges.sort_unstable();
        edges.dedup();
        let lasts = edges.iter().skip(1).map(|next| next - 1).chain([u32::MAX]);
        let runs = edges.iter().zip(lasts).map(|(first, last)| *first..=last);
        runs.filter(|run| held_at(self.spans(layer), *run.start()).is_superset(&numbers)).collect()
    }

    /// The sectors or the pieces held at every one of `heights`.
    #[doc(hidden)]
    pub fn through(&self, layer: Layer, heights: RangeInclusive<u32>) -> SectorSet {
        held_through(self.spans(layer), heights)
    }

    /// Whether anything at all is held of the block at `height`.
    #[doc(hidden)]
    pub fn anything_at(&self, height: u32) -> bool {
        let sets = self.sectors_at(height) | self.pieces_at(height).numbers();
        self.whole_at(height) || self.drawn_at(height) || !sets.is_empty()
    }

    fn whole_entries(&self) -> impl Iterator<Item = Entry<'_>> + Clone {
        self.whole.iter().map(|held| (SectorSet::ALL, held))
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
    let (first, last) = heights.into_inner();
    let at = |height| held_at(entries.clone(), height);
    let (mut sure, mut pieced) = (SectorSet::EMPTY, None);
    for (sectors, held) in entries.clone() {
        match held.contains(&first) {
            true if *held.end() >= last => sure |= sectors,
            true => *pieced.get_or_insert(SectorSet::EMPTY) |= sectors,
            false => {}
        }
    }
    let Some(mut pieced) = pieced.map(|it| it - sure) else { return sure };
    // What is held can shrink only just past the end of an entry.
    for (sectors, held) in entries.clone().filter(|(_, held)| (first..last).contains(held.end())) {
        if !(sectors & pieced).is_empty() {
            pieced &= at(held.end() + 1);
        }
    }
    sure | pieced
}
