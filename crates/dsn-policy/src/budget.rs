//! What fits into an amount of disk.
//!
//! A budget picks a window of a sixteenth of the budget, at most 2,016 blocks, and the lowest
//! power-of-two factor that leaves half as much again for growth and repairs. A tenth stays free.

use std::ops::RangeInclusive;

use crate::{Factor, SECTORS, keeper::Layer};

/// Manifests and indices, as a part of the transactions that they go with.
pub const SHARE_OVERHEAD: f64 = 0.07;
/// What zstd leaves of mainnet's blocks and shares. It is a little high, so that plans fit.
#[doc(hidden)]
pub const COMPRESSED_PART: f64 = 0.8;
/// A logged header, and the frame and index entry of a share.
pub const BYTES_PER_HEIGHT: u64 = 84 + 80;
/// The mean length of a recent mainnet block.
pub const RECENT_BLOCK_BYTES: u64 = 1_700_000;
/// The height to size a mainnet node for, before it has any header.
pub const MAINNET_HEIGHT: u32 = 920_000;

/// The length of all mainnet blocks below each height, in round figures.
const MAINNET_MEGABYTES: [(u32, u64); 10] = [
    (0, 0),
    (100_000, 60),
    (200_000, 3_000),
    (300_000, 18_000),
    (400_000, 60_000),
    (500_000, 150_000),
    (600_000, 245_000),
    (700_000, 365_000),
    (800_000, 500_000),
    (MAINNET_HEIGHT, 700_000),
];

/// Two weeks of blocks. Their UTXO pool takes about 300 MB of memory.
const LONGEST_WINDOW: u64 = 2016;

/// A rough length for the mainnet blocks at `heights`.
pub fn mainnet_bytes(heights: RangeInclusive<u32>) -> u64 {
    let below = |height: u32| {
        let next = MAINNET_MEGABYTES.partition_point(|(from, _)| *from <= height);
        let (from, megabytes) = MAINNET_MEGABYTES[next - 1];
        let each = MAINNET_MEGABYTES.get(next).map_or(RECENT_BLOCK_BYTES, |(to, more)| {
            (more - megabytes) * 1_000_000 / u64::from(to - from)
        });
        megabytes * 1_000_000 + each * u64::from(height - from)
    };
    below(heights.end().saturating_add(1)).saturating_sub(below(*heights.start()))
}

/// What one copy of mainnet blocks of `raw_bytes` takes on disk in `layer`. Parity does not compress.
#[doc(hidden)]
pub fn stored_bytes(raw_bytes: u64, layer: Layer) -> f64 {
    raw_bytes as f64 * (SHARE_OVERHEAD + if layer == Layer::Parity { 1.0 } else { COMPRESSED_PART })
}

/// The bytes that a data directory may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget(pub u64);

impl Budget {
    /// The window: a sixteenth of the budget in full blocks, and at most two weeks.
    pub fn window(self) -> u32 {
        (self.0 / 16 / RECENT_BLOCK_BYTES).clamp(1, LONGEST_WINDOW) as u32
    }

    /// What a node plans with. A tenth is left free. On mainnet that is about a year of growth, so
    /// a node starts to shrink, or warns that it cannot, long before it is full.
    pub fn usable(self) -> u64 {
        self.0 - self.0 / 10
    }

    /// Whether `bytes` are within what is [usable](Self::usable).
    pub fn has_room_for(self, bytes: u64) -> bool {
        bytes <= self.usable()
    }

    /// How many sectors of `sector_bytes` are [usable](Self::usable) beside `fixed_bytes`.
    pub fn sectors(self, fixed_bytes: u64, sector_bytes: u64) -> u16 {
        let free = self.usable().saturating_sub(fixed_bytes);
        free.checked_div(sector_bytes).map_or(SECTORS, |count| count.min(SECTORS.into()) as u16)
    }

    /// The lowest power of two whose run fits, and leaves half as much again for growth and
    /// repairs. `None` if not even one sector fits.
    pub fn factor(self, fixed_bytes: u64, sector_bytes: u64) -> Option<Factor> {
        let fitting = self.sectors(fixed_bytes, sector_bytes + sector_bytes / 2);
        let fitting = fitting.max(self.sectors(fixed_bytes, sector_bytes).min(1));
        Factor::all().find(|factor| factor.get().is_power_of_two() && factor.run_len() <= fitting)
    }

    /// The factor for a chain of `heights` blocks and `chain_bytes`, with a window of
    /// `window_bytes`. Both are raw lengths, and are taken to compress as mainnet does. Parity does
    /// not, but fits in the room that is left for growth.
    pub fn factor_for(self, heights: u32, chain_bytes: u64, window_bytes: u64) -> Option<Factor> {
        let sector_bytes = stored_bytes(chain_bytes, Layer::Sectors) / f64::from(SECTORS);
        // The saved UTXO pool adds a few percent to the window.
        let blocks = (window_bytes.min(chain_bytes) as f64 * COMPRESSED_PART) as u64;
        let window_bytes = blocks.saturating_add(window_bytes / 32);
        let fixed_bytes = window_bytes.saturating_add(u64::from(heights) * BYTES_PER_HEIGHT);
        self.factor(fixed_bytes, sector_bytes as u64)
    }

    /// The factor for mainnet from the first of `heights` to the last or to [`MAINNET_HEIGHT`],
    /// whichever is higher, with a window of so many `blocks` or else this budget's own.
    pub fn mainnet_factor(
        self,
        heights: RangeInclusive<u32>,
        blocks: Option<u32>,
    ) -> Option<Factor> {
        let (base, tip) = (*heights.start(), MAINNET_HEIGHT.max(*heights.end()));
        let window_bytes = u64::from(blocks.unwrap_or(self.window())) * RECENT_BLOCK_BYTES;
        self.factor_for(tip.saturating_sub(base), mainnet_bytes(base..=tip), window_bytes)
    }

    /// Whether `used_bytes` leave room only for new blocks.
    pub fn is_full(self, used_bytes: u64) -> bool {
        used_bytes >= self.0 - self.0 / 20
    }

    /// Whether `used_bytes` leave room for nothing. The rest of the way to 1.1 times the budget is
    /// for the block that is being written, and for cutting blocks down.
    pub fn is_spent(self, used_bytes: u64) -> bool {
        used_bytes >= self.0
    }
}
