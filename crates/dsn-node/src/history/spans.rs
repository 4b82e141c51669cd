//! Describing what is held at each height in the few spans that an advert has room for.

use std::{cmp::Reverse, ops::RangeInclusive};

use dsn_policy::SectorSet;

type Span = (SectorSet, RangeInclusive<u32>);

/// The `most` longest stretches over which some sectors are held without a break. `held` must
/// ascend.
///
/// Each sector's stretches depend on that sector alone. So a run that is complete stays one span,
/// and comes first, however ragged a repair beside it is.
pub(super) fn longest(held: impl Iterator<Item = Span>, most: usize) -> Vec<Span> {
    let (mut open, mut closed): (Vec<Span>, Vec<Span>) = (Vec::new(), Vec::new());
    for (sectors, heights) in held {
        let mut new = sectors;
        open.retain_mut(|(old, span)| {
            let adjoins = span.end() + 1 == *heights.start();
            let going_on = if adjoins { *old & sectors } else { SectorSet::EMPTY };
            closed.extend((going_on != *old).then(|| (*old - going_on, span.clone())));
            (*old, *span) = (going_on, *span.start()..=*heights.end());
            new -= going_on;
            !going_on.is_empty()
        });
        open.extend((!new.is_empty()).then_some((new, heights)));
    }
    closed.append(&mut open);
    closed.sort_by_key(|(sectors, span)| Reverse((span.end() - span.start(), sectors.len())));
    closed.truncate(most);
    closed
}

#[cfg(test)]
mod tests {
    use dsn_policy::Holdings;
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn a_ragged_repair_does_not_hide_a_complete_run() {
        let (own, repair): (SectorSet, SectorSet) = ((0..4).collect(), (4..1024).collect());
        let held = (0..1000).map(|at| (if at % 4 == 0 { own } else { own | repair }, at..=at));
        assert_eq!(longest(held, 32)[0], (own, 0..=999));
    }

    #[test]
    fn with_room_for_all_the_spans_say_exactly_what_is_held() {
        for seed in 0..50 {
            let mut rng = SmallRng::seed_from_u64(seed);
            let held: Vec<SectorSet> =
                (0..40).map(|_| (0..3).filter(|_| rng.random_ratio(2, 3)).collect()).collect();
            let present = held.iter().zip(0..).filter(|(sectors, _)| !sectors.is_empty());
            let mut holdings = Holdings::default();
            holdings.sectors = longest(present.map(|(it, at)| (*it, at..=at)), usize::MAX);
            let read: Vec<_> = (0..40).map(|at| holdings.sectors_at(at)).collect();
            assert_eq!(read, held, "seed {seed}");
        }
    }
}
