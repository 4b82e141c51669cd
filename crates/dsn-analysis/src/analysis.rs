//! Broadcast accuracy: the share of spends that a node could have checked from its window.

use dsn_policy::{Age, Factor, SpendAges, Tally, window};

/// The factors that trace accuracy against the factor: powers of two, and the paper's three.
const CURVE_FACTORS: [u32; 14] = [1, 2, 4, 8, 10, 16, 32, 64, 100, 128, 256, 512, 1000, 1024];

/// The accuracy of the default window at one factor, over all blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Accuracy {
    /// The window at each block is the height before it divided by this.
    pub factor: Factor,
    /// Inputs, as the paper counts.
    pub inputs: Tally,
    /// Inputs, without those that spend an output of their own block.
    pub inputs_of_earlier_blocks: Tally,
    /// Transactions. One is within the window if all its inputs are.
    pub transactions: Tally,
}

/// The accuracy at one block.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockAccuracy {
    /// Its height.
    pub height: u32,
    /// Its inputs, for each of [`Analysis::block_factors`].
    pub inputs: Vec<Tally>,
}

/// The spend ages of some blocks, and the broadcast accuracy that a node would have had on them.
#[derive(Clone, Debug)]
pub struct Analysis {
    ages: SpendAges,
    overall: Vec<Accuracy>,
    block_factors: Vec<Factor>,
    blocks: Vec<BlockAccuracy>,
}

impl Analysis {
    /// An analysis that also keeps the accuracy of each block at `block_factors`.
    pub fn new(block_factors: &[Factor]) -> Self {
        let none = Tally::default();
        let overall = Factor::all()
            .filter(|factor| {
                CURVE_FACTORS.contains(&factor.get()) || block_factors.contains(factor)
            })
            .map(|factor| Accuracy {
                factor,
                inputs: none,
                inputs_of_earlier_blocks: none,
                transactions: none,
            })
            .collect();
        let (ages, block_factors) = (SpendAges::default(), block_factors.to_vec());
        Self { ages, overall, block_factors, blocks: Vec::new() }
    }

    /// Adds the block at `height`, given the ages of the inputs of each of its transactions.
    pub fn add_block(&mut self, height: u32, transactions: &[Vec<Age>]) {
        let inputs = || transactions.iter().flatten().copied();
        if inputs().next().is_none() {
            return;
        }
        inputs().for_each(|age| self.ages.record(age));

        for accuracy in &mut self.overall {
            let blocks = window_before(height, accuracy.factor);
            for age in inputs() {
                accuracy.inputs.add(age.within(blocks), 1);
                accuracy
                    .inputs_of_earlier_blocks
                    .add(age.within(blocks), (age != Age::Exactly(0)).into());
            }
            for ages in transactions {
                let any = |answer| ages.iter().any(|age| age.within(blocks) == answer);
                let within =
                    if any(Some(false)) { Some(false) } else { (!any(None)).then_some(true) };
                accuracy.transactions.add(within, 1);
            }
        }

        let tally = |&factor: &Factor| {
            let (mut tally, blocks) = (Tally::default(), window_before(height, factor));
            inputs().for_each(|age| tally.add(age.within(blocks), 1));
            tally
        };
        self.blocks
            .push(BlockAccuracy { height, inputs: self.block_factors.iter().map(tally).collect() });
    }

    /// The ages of all inputs.
    pub fn ages(&self) -> &SpendAges {
        &self.ages
    }

    /// The accuracy over all blocks, by ascending factor.
    pub fn overall(&self) -> &[Accuracy] {
        &self.overall
    }

    /// The factors that were given to [`new`](Self::new).
    pub fn block_factors(&self) -> &[Factor] {
        &self.block_factors
    }

    /// The blocks that spend anything.
    pub fn blocks(&self) -> &[BlockAccuracy] {
        &self.blocks
    }
}

/// The length of a node's window while it waits for the block at `height`.
fn window_before(height: u32, factor: Factor) -> u32 {
    let heights = window(0, height.saturating_sub(1), factor, None);
    heights.end() - heights.start() + 1
}
