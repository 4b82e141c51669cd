//! The paper's entropy model (section IV), from a fitted distribution of state durations.

use std::ops::RangeInclusive;

/// The function `scale` · e^(−`rate` · x).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Exponential {
    /// Its value at 0. Never negative.
    pub scale: f64,
    /// Its decay per block. Always positive.
    pub rate: f64,
}

/// N(x), the number of outputs that are spent x blocks after they were made, as the sum of two
/// exponentials. The paper calls x the state duration.
///
/// Depths count from 1 at the tip.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct DurationCurve(pub(crate) [Exponential; 2]);

impl DurationCurve {
    /// The paper's fit to Bitcoin in April 2018.
    ///
    /// It has no long tail, so it promises far more than real blocks give. Predict accuracy from
    /// [`SpendAges`](crate::SpendAges).
    pub const PAPER: Self = Self([
        Exponential { scale: 115_000.0, rate: 2.005 },
        Exponential { scale: 38_850.0, rate: 0.1302 },
    ]);

    /// The two terms, the faster first.
    pub fn terms(&self) -> [Exponential; 2] {
        self.0
    }

    /// N(x).
    pub fn count(&self, duration: f64) -> f64 {
        self.tail(0, duration)
    }

    /// f(x), the probability density of the state duration.
    pub fn density(&self, duration: f64) -> f64 {
        self.tail(0, duration) / self.tail(1, 0.0)
    }

    /// The survival function: the probability that an output lasts longer than `duration`.
    pub fn survival(&self, duration: f64) -> f64 {
        self.tail(1, duration) / self.tail(1, 0.0)
    }

    /// u(d), the density of unspent outputs over depth: the survival function, normalised.
    pub fn usage(&self, depth: u32) -> f64 {
        self.tail(1, depth.into()) / self.tail(2, 0.0)
    }

    /// H(d) = −u(d) log₂ u(d).
    pub fn entropy(&self, depth: u32) -> f64 {
        entropy(self.usage(depth))
    }

    /// The depths of the `blocks` blocks of highest entropy.
    ///
    /// They are always the newest. u(d) is a weighted mean of terms r·e^(−rd), each of which falls
    /// with d and is at most 1/e from d = 1 on. Below 1/e, −u log u rises with u.
    pub fn highest_entropy(&self, blocks: u32) -> RangeInclusive<u32> {
        1..=blocks
    }

    /// φ, the broadcast accuracy of a window of `blocks` blocks: the integral of u(d) over it.
    pub fn accuracy(&self, blocks: u32) -> f64 {
        1.0 - self.tail(2, blocks.into()) / self.tail(2, 0.0)
    }

    /// N, integrated `times` times from `from` to infinity.
    fn tail(&self, times: i32, from: f64) -> f64 {
        self.0
            .iter()
            .map(|term| term.scale * (-term.rate * from).exp() / term.rate.powi(times))
            .sum()
    }
}

pub(crate) fn entropy(usage: f64) -> f64 {
    if usage > 0.0 { -usage * usage.log2() } else { 0.0 }
}
