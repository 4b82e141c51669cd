//! Recovering a peer's blocks before their turn, in runs, so that small ones share requests.
//!
//! A peer that has taken N blocks in order is expected to take N more. So what is recovered in
//! vain never exceeds what the peer has really downloaded.

use std::{collections::BTreeMap, ops::RangeInclusive};

use dsn_chain::{Block, BlockId, MAX_BLOCK_BYTES};

use crate::protocol::limits::{READ_AHEAD_BYTES, RUN_RECOVERIES};

/// What one run should come to. Its driver gives up at twice this, when the guess was far off.
pub(crate) const RUN_BYTES: usize = 4 << 20;
const RUN_BLOCKS: usize = 1024;

pub(crate) struct ReadAhead {
    slots: BTreeMap<u32, Slot>,
    running: usize,
    /// Near the largest of the last few blocks.
    block_bytes: usize,
    /// The height that would continue the streak, and the streak's length.
    next: u32,
    streak: u32,
}

enum Slot {
    Coming,
    Ready(Block),
    Failed,
}

/// Where the block that is due stands.
#[derive(Debug)]
pub(crate) enum Found {
    Ready(Block),
    Coming,
    /// It has to be fetched by itself.
    Absent,
}

impl Default for ReadAhead {
    fn default() -> Self {
        let block_bytes = MAX_BLOCK_BYTES / 2;
        Self { slots: BTreeMap::new(), running: 0, block_bytes, next: 0, streak: 0 }
    }
}

impl ReadAhead {
    /// Whether the peer wants more than the odd block.
    pub(crate) fn is_worthwhile(&self, requested: &[u32]) -> bool {
        requested.len() > 1 || self.streak > 1
    }

    pub(crate) fn find(&self, id: BlockId) -> Found {
        match self.slots.get(&id.height) {
            Some(Slot::Ready(block)) if block.id() == id => Found::Ready(block.clone()),
            Some(Slot::Coming) => Found::Coming,
            _ => Found::Absent,
        }
    }

    /// The block has gone out, and `requested` are still due.
    pub(crate) fn sent(&mut self, block: &Block, requested: &[u32]) {
        let height = block.id().height;
        if self.slots.remove(&height).is_none() {
            self.measure(block);
        }
        if height != self.next {
            self.streak = 0;
            self.slots.retain(|height, _| requested.contains(height));
        }
        (self.next, self.streak) = (height + 1, self.streak + 1);
    }

    /// Lets go of what a peer that has stopped asking did not take.
    pub(crate) fn clear(&mut self) {
        self.slots.clear();
        self.streak = 0;
    }

    /// The next run to recover, if there is room for one.
    pub(crate) fn plan(&mut self, requested: &[u32], tip: u32) -> Option<RangeInclusive<u32>> {
        let size = |slot: &Slot| match slot {
            Slot::Ready(block) => block.bytes().len(),
            _ => self.block_bytes,
        };
        if self.running >= RUN_RECOVERIES
            || self.slots.len() >= RUN_RECOVERIES * RUN_BLOCKS
            || self.slots.values().map(size).sum::<usize>() + RUN_BYTES > READ_AHEAD_BYTES
        {
            return None;
        }
        let longest = (RUN_BYTES / self.block_bytes).clamp(1, RUN_BLOCKS);
        let guessed = self.next..self.next.saturating_add(self.streak).min(tip + 1);
        let is_free = |height: &u32| !self.slots.contains_key(height);
        let first = requested.iter().copied().find(is_free).or_else(|| {
            let after = self.slots.last_key_value().map_or(0, |(height, _)| height + 1);
            let first = after.max(guessed.start);
            // Waiting for room for a whole run keeps runs from shrinking to one block each.
            let room = guessed.end.saturating_sub(first) as usize;
            (room >= longest.min(self.streak as usize / 2).max(1)).then_some(first)
        })?;
        let is_wanted = |height: &u32| guessed.contains(height) || requested.contains(height);
        let last = (first..).take(longest).take_while(|it| is_free(it) && is_wanted(it)).last()?;
        self.slots.extend((first..=last).map(|height| (height, Slot::Coming)));
        self.running += 1;
        Some(first..=last)
    }

    /// A run has ended. If it was `cut_short`, the blocks that it lacks were never tried.
    pub(crate) fn recovered(
        &mut self,
        run: RangeInclusive<u32>,
        blocks: Vec<Block>,
        cut_short: bool,
    ) {
        self.running -= 1;
        for block in blocks {
            self.measure(&block);
            self.slots.entry(block.id().height).and_modify(|slot| *slot = Slot::Ready(block));
        }
        self.slots.retain(|height, slot| {
            let lacking = run.contains(height) && matches!(slot, Slot::Coming);
            if lacking {
                *slot = Slot::Failed;
            }
            !(lacking && cut_short)
        });
    }

    fn measure(&mut self, block: &Block) {
        self.block_bytes = block.bytes().len().max(self.block_bytes * 3 / 4);
    }
}
