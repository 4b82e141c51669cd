//! Estimates of this node's download rate and of the blocks' size, from the responses so far.
//!
//! Responses that wait their turn on a full link look just like silent peers.
//! Asking others would then fill it further. Knowing the link's rate prevents both.
//!
//! No header commits to a block's length, so the client expects 640 bytes a transaction. Where
//! blocks turn out larger and 32 MiB are held, only the earliest unfinished block asks for more.

use std::time::Duration;

/// The most memory that the jobs being worked on are expected to need together.
pub(super) const MAX_WORKING_SET: usize = 16 << 20;
/// On a slower link, only as much is worked on as arrives in this many seconds.
const WORKING_SECONDS: f64 = 4.0;

/// Bytes a second, until the rate has been measured.
const ASSUMED_RATE: f64 = 1e6;
/// One slow peer must not make the link seem slower than this.
const MIN_RATE: f64 = 125e3;
/// Fewer bytes than this measure the round trip, not the rate.
const MIN_SAMPLE: u64 = 32 << 10;
const ASSUMED_BLOCK: usize = 1 << 20;

#[derive(Debug, Default)]
pub(super) struct Estimates {
    received: u64,
    /// The best rate seen. The link is at least this fast.
    rate: Option<f64>,
    typical_block: Option<usize>,
}

impl Estimates {
    /// The bytes of all responses so far.
    pub(super) fn received(&self) -> u64 {
        self.received
    }

    /// Notes a response to a request that was sent `elapsed` ago, when `received_before` had come.
    pub(super) fn add_response(&mut self, bytes: usize, received_before: u64, elapsed: Duration) {
        self.received += bytes as u64;
        let sample = self.received - received_before;
        if sample >= MIN_SAMPLE {
            let rate = sample as f64 / elapsed.as_secs_f64().max(1e-3);
            self.rate = Some(rate.max(self.rate.unwrap_or(MIN_RATE)));
        }
    }

    pub(super) fn add_block(&mut self, bytes: usize) {
        self.typical_block = Some((3 * self.typical_block.unwrap_or(bytes) + bytes) / 4);
    }

    pub(super) fn has_seen_a_block(&self) -> bool {
        self.typical_block.is_some()
    }

    pub(super) fn knows_the_rate(&self) -> bool {
        self.rate.is_some()
    }

    /// The size to expect of a block whose manifest has not come.
    pub(super) fn typical_block(&self) -> usize {
        self.typical_block.unwrap_or(ASSUMED_BLOCK)
    }

    /// How long `bytes` may take to arrive, with a margin for their being a guess.
    pub(super) fn transfer_time(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(1.5 * bytes as f64 / self.rate.unwrap_or(ASSUMED_RATE))
    }

    /// The time that a response has earned by what has come of it. A liar can send junk as slowly,
    /// so bytes far past the `expected` ones earn nothing.
    pub(super) fn time_earned(arrived: usize, expected: usize) -> Duration {
        Duration::from_secs_f64(arrived.min(4 * expected) as f64 / MIN_RATE)
    }

    pub(super) fn working_set(&self) -> usize {
        ((self.rate.unwrap_or(ASSUMED_RATE) * WORKING_SECONDS) as usize).min(MAX_WORKING_SET)
    }
}
