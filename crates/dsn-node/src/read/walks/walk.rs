//! One reader's way through the chain: what it will want, and what has been read for it.
//!
//! A range says what it wants. A walker, such as a wallet or a Bitcoin peer, has to be guessed at:
//! each block that it takes in order earns it two guesses. So no more is read in vain than about
//! what it has really taken.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use dsn_chain::MAX_BLOCK_BYTES;
use dsn_recovery::Strategy;
use tokio_util::sync::CancellationToken;

use crate::read::{BatchSize, LANES};

/// A client with several calls open asks out of order, by up to this many blocks.
const NEAR: i64 = 16;
/// Four of the largest batches.
const MOST_GUESSES: i64 = 4096;
/// What a block counts for beside its own bytes.
const OVERHEAD_BYTES: usize = 1 << 10;

/// Guesses are kept as *places*, which are heights times `step`, so that they always count up.
pub(in crate::read) struct Walk<T> {
    pub strategy: Strategy,
    pub is_range: bool,
    /// When its reader last took a block or waited for one.
    pub used: Instant,
    /// 1 up, -1 down, and 0 until a walker has asked for two neighbours.
    step: i64,
    /// The furthest height that a walker has asked for.
    last: u32,
    /// How many blocks a walker has asked for in order.
    streak: i64,
    /// The places from `next` up to `end` are still to be read.
    next: i64,
    end: i64,
    /// Heights to read before those: a walker has named them, or a range had to give them up.
    first: BTreeSet<u32>,
    /// With the bytes that each counts for, which are an estimate until it has come.
    coming: BTreeMap<u32, usize>,
    ready: BTreeMap<u32, (T, usize)>,
    bytes: usize,
    batches: usize,
    /// Ends the batches under way.
    stop: CancellationToken,
    batch_size: BatchSize,
    block_bytes: usize,
}

impl<T> Walk<T> {
    /// A walker that has asked for `height`, and named the heights that it wants `then`.
    pub(super) fn walker(height: u32, then: &[u32], now: Instant) -> Self {
        Self {
            strategy: Strategy::default(),
            is_range: false,
            used: now,
            step: 0,
            last: height,
            streak: 0,
            next: 0,
            end: 0,
            first: then.iter().copied().collect(),
            coming: BTreeMap::new(),
            ready: BTreeMap::new(),
            bytes: 0,
            batches: 0,
            stop: CancellationToken::new(),
            batch_size: BatchSize::default(),
            block_bytes: MAX_BLOCK_BYTES / 2,
        }
    }

    pub(in crate::read) fn range(
        heights: RangeInclusive<u32>,
        strategy: Strategy,
        now: Instant,
    ) -> Self {
        let mut walk = Self::walker(0, &[], now);
        (walk.strategy, walk.is_range, walk.step) = (strategy, true, 1);
        (walk.next, walk.end) = (i64::from(*heights.start()), i64::from(*heights.end()) + 1);
        walk
    }

    /// What it counts for against the shared limit.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn batches(&self) -> usize {
        self.batches
    }

    pub(super) fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Whether it goes through the chain, as an indexer does, rather than look at a few neighbours.
    pub(in crate::read) fn is_long(&self) -> bool {
        self.streak > NEAR
    }

    pub(in crate::read) fn is_coming(&self, height: u32) -> bool {
        self.coming.contains_key(&height)
    }

    fn has(&self, height: u32) -> bool {
        self.is_coming(height) || self.ready.contains_key(&height)
    }

    fn place(&self, height: u32) -> i64 {
        self.step * i64::from(height)
    }

    fn is_on_the_way(&self, height: u32) -> bool {
        let (place, last) = (self.place(height), self.place(self.last));
        self.step != 0 && (last - NEAR..=self.end.min(last + NEAR)).contains(&place)
    }

    /// Whether a request for `height` is likely to be this walker's. Only one that names what it
    /// wants next, or has named this, may jump to a block that was read for it.
    pub(super) fn leads_to(&self, height: u32, then: &[u32]) -> bool {
        let is_named = self.first.contains(&height)
            || (self.has(height) && (self.step == 0 || !then.is_empty()));
        !self.is_range && (is_named || self.is_on_the_way(height) || self.begins(height))
    }

    fn begins(&self, height: u32) -> bool {
        self.step == 0 && self.last.abs_diff(height) == 1
    }

    /// The walker asks for `height`, and will want `then`. `chain` has the heights that exist.
    pub(super) fn follow(&mut self, height: u32, then: &[u32], chain: RangeInclusive<u32>) {
        if self.begins(height) {
            self.step = i64::from(height) - i64::from(self.last);
            (self.next, self.end) = (self.place(height), self.place(height));
        }
        let (place, step) = (self.place(height), self.step);
        if !self.is_on_the_way(height) {
            (self.step, self.last, self.next, self.end) = (0, height, 0, 0);
            self.streak = 0;
            self.forget(|it| it != height && !then.contains(&it));
        } else if place > self.place(self.last) || self.has(height) {
            let edge = self.place(*chain.start()).max(self.place(*chain.end())) + 1;
            self.end = (self.end.max(place + 1) + 2).min(place + MOST_GUESSES).min(edge);
            self.next = self.next.max(place + 1);
            if place > self.place(self.last) {
                (self.last, self.streak) = (height, self.streak + 1);
            }
            // Looking at all that is held for each block would cost more than a small block does.
            let is_passed = |it: u32| step * i64::from(it) < place - NEAR && !then.contains(&it);
            let ends = [self.ready.keys().next(), self.ready.keys().next_back()];
            if ends.into_iter().flatten().any(|it| is_passed(*it)) {
                self.forget(is_passed);
            }
        }
        self.first = then.iter().copied().filter(|it| *it != height && !self.has(*it)).collect();
    }

    fn forget(&mut self, is_unwanted: impl Fn(u32) -> bool) {
        self.coming.retain(|height, _| !is_unwanted(*height));
        self.ready.retain(|height, _| !is_unwanted(*height));
        self.bytes = self.coming.values().chain(self.ready.values().map(|(_, bytes)| bytes)).sum();
    }

    /// Hands over the block at `height`, or the lowest that has come.
    pub(in crate::read) fn take(&mut self, height: Option<u32>) -> Option<T> {
        let height = height.or_else(|| self.ready.keys().next().copied())?;
        let (block, bytes) = self.ready.remove(&height)?;
        self.bytes -= bytes;
        Some(block)
    }

    /// The blocks and the bytes of the batch that it would start now, holding at most `share`.
    pub(super) fn wanted(&self, share: usize) -> Option<(usize, usize)> {
        let each = self.block_bytes + OVERHEAD_BYTES;
        let full = self.batch_size.blocks().min(share / LANES / each).max(1);
        let left = self.first.len() + (self.end - self.next).max(0) as usize;
        // Towards a range's end the batches shrink, so that the lanes finish together.
        let blocks = full.min(if self.is_range { left.div_ceil(LANES) } else { left });
        // Waiting until a walker has earned a whole batch keeps batches from shrinking to a block.
        let lead = (self.end - self.place(self.last)).max(0) as usize;
        let is_due = self.is_range || !self.first.is_empty() || blocks >= full.min(lead / 2);
        let has_lane =
            self.batches < LANES && self.coming.len() + self.ready.len() + blocks <= LANES * full;
        let fits = self.bytes == 0 || self.bytes + blocks * each <= share;
        (blocks > 0 && is_due && has_lane && fits).then_some((blocks, blocks * each))
    }

    /// Starts a batch of up to `blocks`, and returns its heights and what ends it.
    pub(super) fn start(&mut self, blocks: usize) -> (Vec<u32>, CancellationToken) {
        let (each, mut heights) = (self.block_bytes + OVERHEAD_BYTES, Vec::new());
        while heights.len() < blocks
            && let Some(height) = self.first.pop_first().or_else(|| self.guess())
        {
            if !self.has(height) {
                self.coming.insert(height, each);
                self.bytes += each;
                heights.push(height);
            }
        }
        self.batches += 1;
        (heights, self.stop.clone())
    }

    fn guess(&mut self) -> Option<u32> {
        let place = (self.next..self.end).next()?;
        self.next += 1;
        u32::try_from(place * self.step).ok()
    }

    /// A block of `length` has come. If it passes its estimate by more than is `free`, the estimate
    /// was far off, and the batches are ended.
    pub(super) fn arrived(&mut self, height: u32, block: T, length: usize, free: usize) {
        let Some(&estimate) = self.coming.get(&height) else { return };
        let bytes = length + OVERHEAD_BYTES;
        if bytes > estimate + free {
            return self.end_batches();
        }
        self.coming.remove(&height);
        self.ready.insert(height, (block, bytes));
        self.bytes = self.bytes - estimate + bytes;
    }

    /// A batch has ended, and brought `blocks` of `bytes` in all.
    pub(in crate::read) fn ended(&mut self, blocks: usize, bytes: usize, time: Duration) {
        self.batches -= 1;
        self.batch_size.observe_timed(blocks, bytes as u64, time);
        self.block_bytes = bytes.checked_div(blocks).unwrap_or(self.block_bytes);
    }

    /// It begins again with small batches, so that one which loses its room often wastes little.
    fn end_batches(&mut self) {
        std::mem::take(&mut self.stop).cancel();
        (self.batches, self.batch_size) = (0, BatchSize::default());
        self.block_bytes = MAX_BLOCK_BYTES / 2;
        let coming = std::mem::take(&mut self.coming);
        self.bytes -= coming.values().sum::<usize>();
        if self.is_range {
            self.first.extend(coming.into_keys());
        } else {
            self.next = self.place(self.last) + self.step.abs();
            self.end = self.next;
        }
    }

    /// Lets go of all that it holds. A range reads it again, and a walker earns it again.
    pub(super) fn give_up(&mut self) {
        self.end_batches();
        if self.is_range {
            self.first.extend(self.ready.keys());
        }
        self.forget(|_| true);
    }
}

impl<T> Drop for Walk<T> {
    fn drop(&mut self) {
        self.stop.cancel();
    }
}
