//! How far back the node can get every block.

use std::ops::RangeInclusive;

use dsn_policy::{Holdings, SECTORS, SectorSet, parity::NEEDED};

use super::View;
use crate::history::LAG;

impl View {
    /// The lowest height from which this node, its sources and its live peers together have every
    /// block, but for the few newest.
    pub(crate) fn obtainable_from(&self) -> Option<u32> {
        let (history, neighbours) = (&self.history, self.neighbours());
        let (base, tip) = (history.base.height, history.tip()?.height);
        let own = history.stock.borrow().holdings.clone();
        let own = history.sources.heights(true).fold(own, Holdings::with_whole);
        let live = neighbours.iter().filter(|it| it.is_live()).map(|it| &it.holdings);
        // Genesis is built in, so having that alone says nothing.
        let first = base.max(1);
        let top = tip.saturating_sub(LAG).max(first);
        let from = unbroken_from(&live.chain([&own]).collect::<Vec<_>>(), top)?;
        Some(if from <= first { base } else { from })
    }
}

/// The lowest height from which every block up to `top` is held whole, in all its sectors, or in enough pieces.
fn unbroken_from(holdings: &[&Holdings], top: u32) -> Option<u32> {
    let whole = holdings.iter().flat_map(|it| &it.whole).map(|span| (SectorSet::ALL, span));
    let shares = holdings.iter().flat_map(|it| &it.sectors).map(|(sectors, span)| (*sectors, span));
    let mut spans: Vec<_> = whole.chain(shares).collect();
    spans.sort_by_key(|(_, span)| *span.start());
    let mut pieces: Vec<_> =
        holdings.iter().flat_map(|it| &it.pieces).map(|(set, span)| (*set, span)).collect();
    pieces.sort_by_key(|(_, span)| *span.start());
    // Each step goes down as far as the spans that contain one height are still enough.
    let step = |height: u32| {
        let reach = |(spans, enough): (&Vec<(SectorSet, &RangeInclusive<u32>)>, u16)| {
            let mut covered = SectorSet::EMPTY;
            spans.iter().filter(|(_, span)| span.contains(&height)).find_map(|(set, span)| {
                covered |= *set;
                (covered.len() >= enough).then_some(*span.start())
            })
        };
        [(&spans, SECTORS), (&pieces, NEEDED)].into_iter().filter_map(reach).min()
    };
    std::iter::successors(step(top), |from| step(from.checked_sub(1)?)).last()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_height_at_which_one_sector_is_lacking_breaks_history() {
        let (low, high): (SectorSet, SectorSet) = ((0..1023).collect(), (1023..1024).collect());
        let most = Holdings::default().with_sectors(low, 0..=100).with_whole(90..=100);
        let rest = Holdings::default().with_sectors(high, 0..=40).with_sectors(high, 42..=95);
        let patch = Holdings::default().with_whole(41..=41);
        assert_eq!(unbroken_from(&[&rest], 94), None);
        assert_eq!(unbroken_from(&[&most], 94), Some(90));
        assert_eq!(unbroken_from(&[&most, &rest], 94), Some(42));
        assert_eq!(unbroken_from(&[&most, &rest, &patch], 94), Some(0));
        let mut parity = Holdings::default();
        parity.pieces = vec![((0..255).collect(), 0..=100), ((600..601).collect(), 20..=50)];
        assert_eq!(unbroken_from(&[&most, &parity], 45), Some(20));
    }
}
