//! Which blocks a node keeps whole.

use std::ops::RangeInclusive;

use crate::{DurationCurve, Factor};

/// The heights that a node keeps whole when its history runs from `base` to `tip`.
///
/// They are the blocks of highest entropy (the paper's "Entropy Based Downsampling").
/// Their number δ is `blocks`, or else the paper's height / M, and at least 1.
pub fn window(base: u32, tip: u32, factor: Factor, blocks: Option<u32>) -> RangeInclusive<u32> {
    let delta = blocks.unwrap_or(tip / factor.get()).max(1);
    let (newest, oldest) = DurationCurve::PAPER.highest_entropy(delta).into_inner();
    let height = |depth: u32| tip.saturating_sub(depth - 1);
    height(oldest).max(base)..=height(newest)
}
