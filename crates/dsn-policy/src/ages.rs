//! The entropy model from the ages at which a chain's outputs were really spent.

use std::collections::BTreeMap;

use crate::entropy::entropy;
use crate::fit::{self, Fit};

/// The state duration of a spent output: the height that spends it less the height that made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Age {
    /// Zero for a spend within one block.
    Exactly(u32),
    /// The output comes from a block that was not seen.
    AtLeast(u32),
}

impl Age {
    /// Whether a node with a window of `blocks` blocks knew the output just before the block that
    /// spends it, or `None` if that cannot be told. At age 0 it knew it from its mempool.
    pub fn within(self, blocks: u32) -> Option<bool> {
        match self {
            Self::Exactly(age) => Some(age <= blocks),
            Self::AtLeast(age) => (age > blocks).then_some(false),
        }
    }
}

/// How many of some spends fall within a window.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tally {
    /// All of them.
    pub total: u64,
    /// Those known to be within it.
    pub within: u64,
    /// Those that may or may not be.
    pub undecided: u64,
}

impl Tally {
    /// Counts `count` spends with an answer as from [`Age::within`].
    pub fn add(&mut self, within: Option<bool>, count: u64) {
        self.total += count;
        match within {
            Some(true) => self.within += count,
            Some(false) => {}
            None => self.undecided += count,
        }
    }

    /// The lowest and highest that the broadcast accuracy can be, or `None` without spends.
    pub fn accuracy(&self) -> Option<(f64, f64)> {
        let share = |count: u64| count as f64 / self.total as f64;
        (self.total > 0).then(|| (share(self.within), share(self.within + self.undecided)))
    }
}

/// A histogram of ages.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SpendAges(BTreeMap<Age, u64>);

impl SpendAges {
    /// Counts one spend.
    pub fn record(&mut self, age: Age) {
        *self.0.entry(age).or_default() += 1;
    }

    /// The number of spends.
    pub fn total(&self) -> u64 {
        self.0.values().sum()
    }

    /// The number of spends whose age is only known to be [at least](Age::AtLeast) some number.
    pub fn unknown(&self) -> u64 {
        self.0.range(Age::AtLeast(0)..).map(|(_, count)| count).sum()
    }

    /// The same without the spends of age 0.
    pub fn without_same_block(&self) -> Self {
        Self(self.0.range(Age::Exactly(1)..).map(|(age, count)| (*age, *count)).collect())
    }

    /// The spends within a window of `blocks` blocks, which predicts its broadcast accuracy.
    pub fn within(&self, blocks: u32) -> Tally {
        let mut tally = Tally::default();
        self.0.iter().for_each(|(age, count)| tally.add(age.within(blocks), *count));
        tally
    }

    /// f(x): each age that was seen, ascending, with its share of all spends.
    ///
    /// This is the Kaplan-Meier estimate. A spend of unknown age counts for as long as it is known
    /// to have lasted, so the shares add up to less than 1 if some outlast all that were seen.
    pub fn density(&self) -> Vec<(u32, f64)> {
        let mut unknown = self.0.range(Age::AtLeast(0)..).peekable();
        let (mut at_risk, mut surviving) = (self.total(), 1.0);
        let mut shares = Vec::new();
        for (&age, &count) in &self.0 {
            let Age::Exactly(age) = age else { break };
            while let Some((_, lost)) = unknown.next_if(|(other, _)| **other <= Age::AtLeast(age)) {
                at_risk -= lost;
            }
            let share = surviving * count as f64 / at_risk as f64;
            shares.push((age, share));
            surviving -= share;
            at_risk -= count;
        }
        shares
    }

    /// The survival function: the share of spends that are older than `age`.
    pub fn survival(&self, age: u32) -> f64 {
        let younger = self.density().into_iter().take_while(|(other, _)| *other <= age);
        (1.0 - younger.map(|(_, share)| share).sum::<f64>()).max(0.0)
    }

    /// u(d): each depth that was used, ascending, with its share of the spends of earlier blocks.
    ///
    /// The paper derives it from the survival function. Here it is measured, since an output spent
    /// at age d came from the block at depth d.
    pub fn usage(&self) -> Vec<(u32, f64)> {
        self.without_same_block().density()
    }

    /// H(d) = −u(d) log₂ u(d), for each depth that was used.
    pub fn entropy(&self) -> Vec<(u32, f64)> {
        self.usage().into_iter().map(|(depth, usage)| (depth, entropy(usage))).collect()
    }

    /// The depths of the `blocks` blocks of highest entropy, ascending; fewer if fewer were used.
    ///
    /// A sample is noisy, so they need not be consecutive, as a window must be.
    pub fn highest_entropy(&self, blocks: u32) -> Vec<u32> {
        let mut ranked = self.entropy();
        ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
        let mut depths: Vec<_> = ranked.iter().take(blocks as usize).map(|(d, _)| *d).collect();
        depths.sort_unstable();
        depths
    }

    /// The least-squares fit of two exponentials to N(x), from age 0 to the highest seen.
    ///
    /// `None` unless more different ages were seen than the curve has parameters.
    pub fn fit(&self) -> Option<Fit> {
        let total = self.total() as f64;
        let counts: Vec<_> = self.density().iter().map(|&(age, f)| (age, f * total)).collect();
        fit::two_exponentials(&counts)
    }
}

impl FromIterator<Age> for SpendAges {
    fn from_iter<I: IntoIterator<Item = Age>>(ages: I) -> Self {
        let mut all = Self::default();
        ages.into_iter().for_each(|age| all.record(age));
        all
    }
}
