//! How fast the store is read in the background, to find rot that nobody would come across.
//!
//! On regtest the scrub follows `--repair-delay` as audits do: it reads 450 MB in the time between
//! two audits, at most 32 MB a second, and rests for four times that time.

use std::time::Duration;

use crate::keeper::Patience;

/// What is read in the time between two routine audits. By default that is 250 kB a second.
const BYTES_PER_AUDIT: f64 = 450e6;
const FASTEST: f64 = 32e6;

/// The timing of the scrub.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScrubPace {
    /// The rate of reading during a pass.
    pub bytes_per_second: u64,
    /// The rest between two passes.
    pub between_passes: Duration,
    /// The rest after the node's start, which has enough to read.
    pub after_start: Duration,
}

impl ScrubPace {
    /// What one step reads. The disk's other work waits meanwhile.
    pub const STEP_BYTES: u64 = 4 << 20;

    /// The pace that goes with the keeper's timers.
    pub fn new(patience: &Patience) -> Self {
        let rate = (BYTES_PER_AUDIT / patience.audit_every.as_secs_f64()).min(FASTEST);
        Self {
            bytes_per_second: rate as u64,
            between_passes: patience.scrub_rest,
            after_start: patience.audit_every,
        }
    }

    /// The rest after a step that read `bytes`.
    pub fn rest_after(&self, bytes: u64) -> Duration {
        Duration::from_secs_f64(bytes as f64 / self.bytes_per_second as f64)
    }
}
