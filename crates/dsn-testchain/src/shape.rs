//! How large generated transactions are, and how old the coins they spend.
//!
//! Only integers are used, since floating-point functions differ between platforms.

use rand::{Rng, RngExt};

/// (Parts in 100,000, bytes): transaction sizes in mainnet blocks 831328 to 831335.
const SIZE_QUANTILES: [(u32, u32); 14] = [
    (0, 150),
    (1_000, 189),
    (10_000, 205),
    (25_000, 223),
    (50_000, 281),
    (75_000, 403),
    (90_000, 716),
    (95_000, 1_000),
    (98_000, 2_500),
    (99_000, 6_302),
    (99_700, 15_000),
    (99_900, 59_015),
    (99_980, 100_000),
    (100_000, 250_543),
];

/// What makes a transaction as large as it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    /// One input and one output.
    Smallest,
    /// As many inputs as fit in this many bytes.
    Inputs(usize),
    /// One input, and as many outputs as fit in this many bytes.
    Outputs(usize),
    /// One input with this many bytes of witness data. The transaction before commits to them.
    Reveal(usize),
}

impl Shape {
    /// The most that [`Shape::Smallest`] weighs: from P2PKH to P2TR.
    pub(crate) const SMALLEST_WEIGHT: usize = 4 * 201;

    /// Draws a shape. With `can_reveal` false it is never [`Shape::Reveal`].
    pub(crate) fn draw(can_reveal: bool, rng: &mut impl Rng) -> Self {
        /// A reveal with no data in it.
        const REVEAL_BYTES: usize = 230;
        let bytes = size(rng);
        match (bytes, rng.random_range(0..10)) {
            (10_000.., _) | (600.., 0..6) if can_reveal => Self::Reveal(bytes - REVEAL_BYTES),
            (_, 9) => Self::Outputs(bytes),
            _ => Self::Inputs(bytes),
        }
    }

    /// The most that a transaction of this shape weighs.
    pub(crate) fn max_weight(self) -> usize {
        match self {
            Self::Smallest => Self::SMALLEST_WEIGHT,
            // Room for overshooting by an input and an output, and for an input that adds value.
            Self::Inputs(bytes) | Self::Outputs(bytes) => 4 * (bytes + 350),
            Self::Reveal(bytes) => bytes + bytes / 100 + Self::SMALLEST_WEIGHT,
        }
    }
}

fn size(rng: &mut impl Rng) -> usize {
    let rank = rng.random_range(0..100_000);
    let above = SIZE_QUANTILES.partition_point(|&(quantile, _)| quantile <= rank);
    rng.random_range(SIZE_QUANTILES[above - 1].1..=SIZE_QUANTILES[above].1) as usize
}

/// Draws an age in blocks, below `2 * limit`. As on mainnet, a fifth of the inputs spend an output
/// of the same block, and the rest are about uniform in the logarithm of the age.
pub(crate) fn age(limit: u32, rng: &mut impl Rng) -> u32 {
    if rng.random_ratio(1, 5) {
        return 0;
    }
    let low = 1 << rng.random_range(0..=limit.max(1).ilog2());
    low + rng.random_range(0..low)
}
