//! Sets of heights.

use std::{collections::BTreeMap, ops::RangeInclusive};

/// A set of heights, kept as runs, so that its cost does not depend on how long they are.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HeightSet {
    /// From the first height of each run to its last. No two runs touch.
    runs: BTreeMap<u32, u32>,
}

impl HeightSet {
    /// Adds `heights`.
    pub fn insert(&mut self, heights: RangeInclusive<u32>) {
        if heights.is_empty() {
            return;
        }
        let (mut first, mut last) = heights.into_inner();
        while let Some((&start, &end)) = self.runs.range(..=last.saturating_add(1)).next_back()
            && end.saturating_add(1) >= first
        {
            self.runs.remove(&start);
            (first, last) = (first.min(start), last.max(end));
        }
        self.runs.insert(first, last);
    }

    /// Whether it has no height.
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// Whether `height` is a member.
    pub fn contains(&self, height: u32) -> bool {
        self.within(height..=height).next().is_some()
    }

    /// The number of members.
    pub fn len(&self) -> u64 {
        self.runs.iter().map(|(first, last)| u64::from(last - first) + 1).sum()
    }

    /// The longest runs of members, ascending.
    pub fn runs(&self) -> impl DoubleEndedIterator<Item = RangeInclusive<u32>> + Clone {
        self.runs.iter().map(|(first, last)| *first..=*last)
    }

    /// The runs of members among `heights`, ascending.
    pub fn within(
        &self,
        heights: RangeInclusive<u32>,
    ) -> impl Iterator<Item = RangeInclusive<u32>> {
        let (low, high) = heights.into_inner();
        let from = self.runs.range(..=low).next_back().map_or(low, |(first, _)| *first);
        (self.runs.range(from..).take_while(move |(first, _)| **first <= high))
            .map(move |(first, last)| low.max(*first)..=high.min(*last))
            .filter(|run| !run.is_empty())
    }

    /// The runs of `heights` that are not members, ascending.
    pub fn outside(&self, heights: RangeInclusive<u32>) -> Vec<RangeInclusive<u32>> {
        let (mut from, mut gaps) = (Some(*heights.start()), Vec::new());
        for run in self.within(heights.clone()) {
            gaps.extend(from.zip(run.start().checked_sub(1)).map(|(first, last)| first..=last));
            from = run.end().checked_add(1);
        }
        gaps.extend(from.map(|first| first..=*heights.end()));
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }
}

impl Extend<RangeInclusive<u32>> for HeightSet {
    fn extend<I: IntoIterator<Item = RangeInclusive<u32>>>(&mut self, runs: I) {
        runs.into_iter().for_each(|run| self.insert(run));
    }
}

impl FromIterator<RangeInclusive<u32>> for HeightSet {
    fn from_iter<I: IntoIterator<Item = RangeInclusive<u32>>>(runs: I) -> Self {
        let mut set = Self::default();
        set.extend(runs);
        set
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn it_agrees_with_a_plain_set_at_both_ends_of_the_heights() {
        for seed in 0..400 {
            let (mut rng, low) = (SmallRng::seed_from_u64(seed), seed as u32 % 2 * (u32::MAX - 40));
            let mut run = |most| {
                let first = low + rng.random_range(0..=40);
                first..=first.saturating_add(rng.random_range(0..most))
            };
            let (runs, asked) = ([(); 6].map(|()| run(6)), run(40));
            let set = HeightSet::from_iter(runs.clone());
            let plain: BTreeSet<u32> = runs.into_iter().flatten().collect();
            let (inside, outside): (Vec<_>, Vec<_>) =
                asked.clone().partition(|it| plain.contains(it));
            assert!(set.within(asked.clone()).flatten().eq(inside), "seed {seed}");
            assert!(set.outside(asked).into_iter().flatten().eq(outside), "seed {seed}");
            assert_eq!(set.len(), plain.len() as u64, "seed {seed}");
            assert!(set.runs().is_sorted_by(|a, b| a.end() + 1 < *b.start()), "seed {seed}");
        }
    }
}
