//! What several nodes hold between them, at each height.

use std::ops::RangeInclusive;

use crate::{
    Coverage, HeightSet, Holdings, SectorSet,
    parity::{NEEDED, PieceSet},
};

/// What is held of one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    /// The sectors of it. A whole block counts as all of them.
    pub sectors: SectorSet,
    /// Its parity pieces.
    pub pieces: PieceSet,
    /// Somebody has it whole.
    pub whole: bool,
    /// Somebody has a soliton draw of it. Only trying can tell whether the draws are enough.
    pub drawn: bool,
}

impl Offer {
    /// Whether it is certain to give the whole block.
    pub fn rebuilds(&self) -> bool {
        self.sectors == SectorSet::ALL || self.pieces.len() >= NEEDED
    }

    /// The sectors that are worth asking for.
    pub fn obtainable(&self) -> SectorSet {
        if self.rebuilds() || self.drawn { SectorSet::ALL } else { self.sectors }
    }
}

/// The [`Offer`] at every height. Its size depends on the holdings' spans, not on their length.
#[derive(Clone, Debug)]
pub struct Supply {
    /// Each offer, with the height from which it holds. The first is from 0.
    steps: Vec<(u32, Offer)>,
}

#[derive(Clone, Copy)]
enum Held<'a> {
    Sectors(&'a SectorSet),
    Pieces(&'a PieceSet),
    Whole,
    Drawn,
}

impl Supply {
    /// Adds up `holdings`.
    pub fn new<'a>(holdings: impl IntoIterator<Item = &'a Holdings>) -> Self {
        let mut spans = Vec::new();
        for it in holdings {
            let all = (it.sectors.iter().map(|(set, span)| (Held::Sectors(set), span)))
                .chain(it.pieces.iter().map(|(set, span)| (Held::Pieces(set), span)))
                .chain(it.whole.iter().map(|span| (Held::Whole, span)))
                .chain(it.drawn.iter().map(|span| (Held::Drawn, span)));
            all.filter(|(_, span)| !span.is_empty())
                .for_each(|(held, span)| spans.push(((*span.start(), *span.end()), held)));
        }
        // Most holders have the same heights, and joining sets is cheaper than counting them.
        spans.sort_unstable_by_key(|(span, _)| *span);
        let mut edges = Vec::new();
        for alike in spans.chunk_by(|a, b| a.0 == b.0) {
            let (first, last) = alike[0].0;
            edges.push((first, 1, alike));
            edges.extend(last.checked_add(1).map(|end| (end, -1, alike)));
        }
        edges.sort_unstable_by_key(|(height, ..)| *height);

        let (mut sectors, mut pieces) = (Coverage::new([]), Coverage::new([]));
        let (mut whole, mut drawn, mut steps) = (0, 0, vec![(0, Offer::default())]);
        for at_one_height in edges.chunk_by(|a, b| a.0 == b.0) {
            for &(_, by, alike) in at_one_height {
                let mut joined = Offer::default();
                for (_, held) in alike {
                    match *held {
                        Held::Sectors(set) => joined.sectors |= *set,
                        Held::Pieces(set) => joined.pieces |= *set,
                        Held::Whole => whole += i64::from(by),
                        Held::Drawn => drawn += i64::from(by),
                    }
                }
                sectors.change(joined.sectors, by);
                pieces.change(joined.pieces.numbers(), by);
            }
            let held = |copies: &Coverage| SectorSet::ALL - copies.below(1);
            let offer = Offer {
                sectors: if whole > 0 { SectorSet::ALL } else { held(&sectors) },
                pieces: PieceSet::numbered(held(&pieces)),
                whole: whole > 0,
                drawn: drawn > 0,
            };
            steps.pop_if(|(from, _)| *from == at_one_height[0].0);
            if steps.last().is_none_or(|(_, last)| *last != offer) {
                steps.push((at_one_height[0].0, offer));
            }
        }
        Self { steps }
    }

    fn place_of(&self, height: u32) -> usize {
        self.steps.partition_point(|(from, _)| *from <= height) - 1
    }

    /// What is held at `height`.
    pub fn at(&self, height: u32) -> &Offer {
        &self.steps[self.place_of(height)].1
    }

    /// Divides `heights` into runs that each have one offer, ascending.
    pub fn runs(
        &self,
        heights: RangeInclusive<u32>,
    ) -> impl Iterator<Item = (RangeInclusive<u32>, &Offer)> {
        let (low, high) = heights.into_inner();
        (self.place_of(low)..self.steps.len()).map_while(move |at| {
            let last = self.steps.get(at + 1).map_or(u32::MAX, |(next, _)| next - 1);
            let run = low.max(self.steps[at].0)..=high.min(last);
            (!run.is_empty()).then_some((run, &self.steps[at].1))
        })
    }

    /// The `heights` at which the offer passes `test`.
    pub fn heights_where(
        &self,
        heights: RangeInclusive<u32>,
        test: impl Fn(&Offer) -> bool,
    ) -> HeightSet {
        self.runs(heights).filter(|(_, offer)| test(offer)).map(|(run, _)| run).collect()
    }

    /// The sectors that `pick` gives at more than half of `heights`.
    pub(crate) fn at_most_heights(
        &self,
        heights: RangeInclusive<u32>,
        pick: impl Fn(&Offer) -> SectorSet,
    ) -> SectorSet {
        let (mut counts, mut all) = ([0_u64; crate::SECTORS as usize], 0);
        for (run, offer) in self.runs(heights) {
            let len = u64::from(run.end() - run.start()) + 1;
            all += len;
            for sectors in pick(offer).runs() {
                let counts = &mut counts[(*sectors.start()).into()..=(*sectors.end()).into()];
                counts.iter_mut().for_each(|count| *count += len);
            }
        }
        (0..).zip(counts).filter(|(_, count)| count * 2 > all).map(|(sector, _)| sector).collect()
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;
    use crate::Factor;

    #[test]
    fn it_says_at_each_height_what_the_holdings_say_together() {
        for seed in 0..100 {
            let mut rng = SmallRng::seed_from_u64(seed);
            let all = [(); 4].map(|()| {
                let run = Factor::new(4).unwrap().run(rng.random());
                let mut span = || rng.random_range(0..20)..=rng.random_range(0..30);
                let mut held = Holdings::default().with_sectors(run, span()).with_whole(span());
                held.pieces.push((PieceSet::numbered(run), span()));
                held
            });
            let supply = Supply::new(&all);
            assert!(supply.runs(3..=31).flat_map(|(run, _)| run).eq(3..=31), "seed {seed}");
            for height in 0..=31 {
                let mut offer = Offer::default();
                for it in &all {
                    offer.sectors |= it.obtainable_through(height..=height);
                    offer.pieces |= it.pieces_at(height);
                    offer.whole |= it.whole_at(height);
                }
                assert_eq!(*supply.at(height), offer, "seed {seed}");
            }
        }
    }
}
