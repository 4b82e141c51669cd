//! The factor and window that fit a disk. Every figure here is an estimate.
//!
//! An estimate allows 7% of a share for manifests and indices, and takes accuracy from block
//! 866342. The UTXO pool has an output for every 172 bytes of window, less those that this block's
//! ages would spend.

use dsn_policy::{
    Factor, Placement, SECTORS,
    budget::{BYTES_PER_HEIGHT, Budget, COMPRESSED_PART, stored_bytes},
    keeper::Layer,
    window,
};

/// Mainnet blocks 831328 to 831335 make 83,147 spendable outputs in 14.3 MB.
const BLOCK_BYTES_PER_OUTPUT: f64 = 172.0;
/// What an output takes in the saved UTXO pool, and the most that it takes in memory.
const POOL_DISK_BYTES: f64 = 20.0;
const POOL_MEMORY_BYTES: f64 = 64.0;
const BLOCKS_PER_YEAR: u32 = 52_560;

/// Of the 7,972 inputs of mainnet block 866342, those within windows of 1, 2, 4, … blocks.
/// A test derives these from the block.
const MAINNET_WITHIN: [u32; 20] = [
    4161, 4228, 4301, 4402, 4485, 4639, 4912, 5490, 6090, 6455, 6603, 6822, 6925, 6998, 7104, 7256,
    7317, 7406, 7751, 7972,
];

/// The share of mainnet's inputs that a window of `blocks` blocks can be expected to hold.
///
/// It is interpolated from one block of 2024, and counts spends of unconfirmed outputs.
pub fn mainnet_accuracy(blocks: u32) -> f64 {
    let last = MAINNET_WITHIN.len() - 1;
    let within = |power: usize| f64::from(MAINNET_WITHIN[power.min(last)]);
    let power = f64::from(blocks.max(1)).log2();
    let (below, above) = (within(power as usize), within(power as usize + 1));
    (below + (above - below) * power.fract()) / within(last)
}

/// The part of a window's outputs that is still unspent: the mean of the survival function.
fn unspent_share(blocks: u32) -> f64 {
    const SAMPLES: u32 = 256;
    let depth = |sample: u32| (u64::from(blocks) * u64::from(sample) / u64::from(SAMPLES)) as u32;
    (0..SAMPLES).map(|sample| 1.0 - mainnet_accuracy(depth(sample))).sum::<f64>()
        / f64::from(SAMPLES)
}

/// How large a chain is, in raw bytes. Plans take it to compress as mainnet does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ChainSize {
    /// The height of its tip.
    pub height: u32,
    /// The length of all its blocks.
    pub bytes: u64,
    /// The mean length of its recent blocks, which fill the window.
    pub recent_block_bytes: u64,
    layer: Layer,
}

impl ChainSize {
    /// A chain with these values of the fields.
    pub const fn new(height: u32, bytes: u64, recent_block_bytes: u64) -> Self {
        Self { height, bytes, recent_block_bytes, layer: Layer::Sectors }
    }

    /// The same chain for a node with this placement. Parity does not compress, so it takes more.
    #[doc(hidden)]
    #[must_use]
    pub fn kept_as(self, placement: Placement) -> Self {
        Self { layer: placement.layer().unwrap_or(Layer::Sectors), ..self }
    }

    /// After a year of blocks like the recent ones.
    pub(crate) fn a_year_later(self) -> Self {
        let added = self.recent_block_bytes.saturating_mul(BLOCKS_PER_YEAR.into());
        let height = self.height.saturating_add(BLOCKS_PER_YEAR);
        Self { height, bytes: self.bytes.saturating_add(added), ..self }
    }
}

/// A node's settings, and the disk that they take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Plan {
    /// The factor.
    pub factor: Factor,
    /// The number of whole blocks, if it must differ from the default of height / factor.
    pub fixed_window: Option<u32>,
    /// The number of whole blocks today.
    pub window: u32,
    /// Headers and indexes.
    pub header_bytes: u64,
    /// The node's own shares.
    pub share_bytes: u64,
    /// Room for repairs, which by default may be as large as its own shares.
    pub repair_bytes: u64,
    /// The window and the UTXO pool from it.
    pub window_bytes: u64,
    /// The UTXO pool in memory. It is rough, and is not part of the disk budget.
    pub pool_memory_bytes: u64,
}

impl Plan {
    /// What these settings take.
    pub fn new(chain: ChainSize, factor: Factor, fixed_window: Option<u32>) -> Self {
        let heights = window(0, chain.height, factor, fixed_window);
        let window = (heights.end() - heights.start()).saturating_add(1);
        let blocks = chain.recent_block_bytes.saturating_mul(window.into()).min(chain.bytes);
        let outputs = blocks as f64 / BLOCK_BYTES_PER_OUTPUT * unspent_share(window);
        let shares = |sectors: u16| {
            (stored_bytes(chain.bytes, chain.layer) * f64::from(sectors) / f64::from(SECTORS))
                as u64
        };
        Self {
            factor,
            fixed_window,
            window,
            header_bytes: u64::from(chain.height) * BYTES_PER_HEIGHT,
            share_bytes: shares(factor.run_len()),
            repair_bytes: shares(factor.run_len().min(SECTORS - factor.run_len())),
            window_bytes: (blocks as f64 * COMPRESSED_PART + outputs * POOL_DISK_BYTES) as u64,
            pool_memory_bytes: (outputs * POOL_MEMORY_BYTES) as u64,
        }
    }

    /// The plan that keeps the most within `budget` bytes, leaving as it is what is given.
    ///
    /// It takes the lowest power of two that fits, since those runs line up with each other. Only
    /// if no factor fits is the window made shorter than the default.
    ///
    /// # Errors
    /// The smallest plan, if even that is too large.
    pub fn within(
        budget: u64,
        chain: ChainSize,
        factor: Option<Factor>,
        fixed_window: Option<u32>,
    ) -> Result<Self, Self> {
        let fits = |plan: &Self| plan.total_bytes() <= budget;
        let mut plan = Self::new(chain, factor.unwrap_or(Factor::ONE), fixed_window);
        while factor.is_none() && !fits(&plan) {
            let Ok(next) = Factor::new(plan.factor.get() * 2) else { break };
            plan = Self::new(chain, next, fixed_window);
        }
        if !fits(&plan) && fixed_window.is_none() {
            let with = |blocks: u32| Self::new(chain, plan.factor, Some(blocks));
            let longest = (0..u32::BITS).rev().fold(0, |blocks, bit| {
                let longer = blocks | 1 << bit;
                if longer < plan.window && fits(&with(longer)) { longer } else { blocks }
            });
            plan = with(longest.max(1));
        }
        if fits(&plan) { Ok(plan) } else { Err(plan) }
    }

    /// What a node chooses when it is given `--disk budget`. Its repairs take only what is left.
    /// `None` if not even the smallest share fits.
    pub fn for_disk(budget: u64, chain: ChainSize, fixed_window: Option<u32>) -> Option<Self> {
        let blocks = fixed_window.unwrap_or(Budget(budget).window());
        let window_bytes = chain.recent_block_bytes.saturating_mul(blocks.into());
        let factor = Budget(budget).factor_for(chain.height, chain.bytes, window_bytes)?;
        let plan = Self::new(chain, factor, Some(blocks));
        let excess = plan.total_bytes().saturating_sub(Budget(budget).usable());
        Some(Self { repair_bytes: plan.repair_bytes.saturating_sub(excess), ..plan })
    }

    /// All of it, with the room for repairs.
    pub fn total_bytes(&self) -> u64 {
        let parts = [self.header_bytes, self.share_bytes, self.repair_bytes, self.window_bytes];
        parts.into_iter().fold(0, u64::saturating_add)
    }

    /// How much the total grows in a year of blocks like the recent ones.
    pub fn yearly_bytes(&self, chain: ChainSize) -> u64 {
        let later = Self::new(chain.a_year_later(), self.factor, self.fixed_window);
        later.total_bytes().saturating_sub(self.total_bytes())
    }

    /// The number of such nodes that bear as many failures as `copies` copies do, if one set of them
    /// keeps sectors and the rest keep parity. `None` if the factor has no parity seats.
    pub fn peers_with_parity_for(&self, copies: u16) -> Option<u32> {
        let parity = if copies > 1 { self.factor.get() + u32::from(copies) - 2 } else { 0 };
        dsn_policy::parity::has_seats(self.factor).then_some(self.factor.get() + parity)
    }

    /// The number of such nodes that hold `copies` copies of all history between them.
    pub fn peers_for(&self, copies: u16) -> u32 {
        self.factor.get() * u32::from(copies)
    }
}
