//! How many blocks to fetch together: small ones should share a request, and large ones not pile up.

use std::time::Duration;

const BYTES: u64 = 2 << 20;
const BLOCKS: u64 = 1024;
/// One block's bytes lie unevenly among its holders, and the one with the most sets its pace. It
/// takes about ten blocks to keep every uplink busy.
const BYTES_FROM_SLOW_HOLDERS: u64 = 16 << 20;
/// In bytes a second, for one batch. Above this a larger batch would cost memory for little gain.
const SLOW: f64 = 10e6;

#[derive(Clone, Copy)]
pub(crate) struct BatchSize(u64);

impl Default for BatchSize {
    fn default() -> Self {
        Self(1)
    }
}

impl BatchSize {
    pub(crate) fn blocks(self) -> usize {
        self.0 as usize
    }

    /// Takes the size of a batch that has ended.
    pub(crate) fn observe(&mut self, blocks: usize, bytes: u64) {
        self.aim_at(BYTES, blocks, bytes);
    }

    /// The same for whole blocks that somebody is waiting for, which took `time` to fetch.
    pub(crate) fn observe_timed(&mut self, blocks: usize, bytes: u64, time: Duration) {
        let is_slow = (bytes as f64) < SLOW * time.as_secs_f64();
        self.aim_at(if is_slow { BYTES_FROM_SLOW_HOLDERS } else { BYTES }, blocks, bytes);
    }

    fn aim_at(&mut self, aim: u64, blocks: usize, bytes: u64) {
        if let Some(fitting) = (aim * blocks as u64).checked_div(bytes) {
            self.0 = fitting.min(self.0 * 4).clamp(1, BLOCKS);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_grow_by_steps_and_shrink_at_once() {
        let mut batch_size = BatchSize::default();
        let sizes = [250, 250, 250, 250, 250, 250, 1_500_000].map(|block_bytes| {
            batch_size.observe(batch_size.blocks(), batch_size.blocks() as u64 * block_bytes);
            batch_size.blocks()
        });
        assert_eq!(sizes, [4, 16, 64, 256, 1024, 1024, 1]);
    }

    #[test]
    fn batches_are_large_only_while_holders_are_slow() {
        let mut batch_size = BatchSize::default();
        let sizes = [50e6, 3e6, 3e6, 3e6, 50e6].map(|rate| {
            let (blocks, bytes) = (batch_size.blocks(), batch_size.blocks() as u64 * 1_700_000);
            batch_size.observe_timed(blocks, bytes, Duration::from_secs_f64(bytes as f64 / rate));
            batch_size.blocks()
        });
        assert_eq!(sizes, [1, 4, 9, 9, 1]);
    }
}
