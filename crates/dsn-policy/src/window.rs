//! Which blocks a node keeps whole.

use std::ops::RangeInclusive;

use crate::Factor;

/// The heights that a node keeps whole when its history runs from `base` to `tip`.
///
/// Their number δ is `blocks`, or else the paper's height / M, and at least 1.
pub fn window(base: u32, tip: u32, factor: Factor, blocks: Option<u32>) -> RangeInclusive<u32> {
    let delta = blocks.unwrap_or(tip / factor.get()).max(1);
    tip.saturating_sub(delta - 1).max(base)..=tip
}
