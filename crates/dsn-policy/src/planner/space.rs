//! How much room there is, in the budget and on the drive.
//!
//! Blocks that are still being cut down after a change of settings count only for the shares that
//! will stay.

use super::Plan;
use crate::budget::Budget;

/// Without a budget, the most that is kept whole past the window because peers wait for it.
const MOST_AWAITED_BYTES: u64 = 1_000_000_000;
/// The most bytes that are rewritten between two flushes.
const LARGEST_LOT: u64 = 64 << 20;
const SMALLEST_LOT: u64 = 64 << 10;

/// The bytes of a data directory, by what becomes of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// All of it.
    pub total: u64,
    /// Whole blocks in the window.
    pub window: u64,
    /// Whole blocks below the window. They are on their way out, except for their shares.
    pub old_blocks: u64,
    /// Shares and pieces.
    pub shares: u64,
    /// Blocks and shares of other branches. They too are on their way out.
    pub stale: u64,
    /// What is worked out from blocks and shares: the UTXO snapshot and the transaction index.
    pub derived: u64,
    /// What the drive has left, if it says.
    pub free: Option<u64>,
}

/// What may still be stored, from the least to the most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Room {
    /// Nothing, because the drive is full.
    DriveFull,
    /// Nothing, because the budget is used up.
    BudgetSpent,
    /// Only the blocks of the window, and the newest.
    ForNewBlocks,
    /// All that the plan wants.
    #[default]
    Plenty,
}

impl Usage {
    /// How much may be rewritten before a flush has to free what it replaces.
    ///
    /// A share is written before its block goes, so this much is kept free on the drive. Otherwise
    /// a full drive could never get emptier.
    pub fn lot(&self, budget: Option<Budget>) -> u64 {
        (budget.map_or(self.total, |budget| budget.0) / 32).clamp(SMALLEST_LOT, LARGEST_LOT)
    }

    /// What may still be stored.
    pub fn room(&self, budget: Option<Budget>) -> Room {
        match budget {
            _ if self.free.is_some_and(|free| free < self.reserve()) => Room::DriveFull,
            Some(budget) if budget.is_spent(self.total) => Room::BudgetSpent,
            Some(budget) if budget.is_full(self.total) => Room::ForNewBlocks,
            _ => Room::Plenty,
        }
    }

    /// The size of all blocks since the base, if all that `plan` wants is held.
    pub fn chain_bytes(&self, plan: &Plan) -> Option<u64> {
        let older = match self.shares * u64::from(plan.parts_of_a_block()) {
            0 => 0,
            bytes => bytes.checked_div(plan.kept().len().into())?,
        };
        Some(self.window + self.old_blocks + older)
    }

    /// A lot, and as much again for headers and the plan.
    fn reserve(&self) -> u64 {
        2 * self.lot(None)
    }

    /// Whether something may be stored that frees about as much. Two lots are a sixteenth of the
    /// budget, which leaves one for cutting blocks down within 1.1 times the budget.
    pub fn may_overdraw(&self, budget: Option<Budget>) -> bool {
        self.room(budget) != Room::DriveFull
            && budget.is_none_or(|it| self.total < it.0.saturating_add(2 * self.lot(budget)))
    }

    /// Whether there is room for blocks to stay whole until peers have their shares.
    pub fn may_wait(&self, budget: Option<Budget>) -> bool {
        self.room(budget) == Room::Plenty
            && self.free.is_none_or(|free| free >= 2 * self.reserve())
            && (budget.is_some() || self.old_blocks < MOST_AWAITED_BYTES)
    }
}
