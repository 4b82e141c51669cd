//! The wall clock, for the few things that outlive a process.
//!
//! It steps when someone corrects it and when the machine wakes up. So whatever is worked out from it
//! and kept has a [`Moment`] beside it, which tells whether it still holds.

use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

/// In seconds. A smaller step does no harm, and a slow correction never amounts to it.
const LEAST_STEP: u64 = 60;

/// The time since 1970.
pub(crate) fn unix_time() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}

/// The wall clock and the monotonic one at the same moment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moment {
    pub wall: Duration,
    pub at: Instant,
}

impl Moment {
    pub(crate) fn now() -> Self {
        Self { wall: unix_time(), at: Instant::now() }
    }

    /// By how many seconds the wall clock has been put forward since, or back if negative.
    pub(crate) fn step(&self) -> Option<i64> {
        self.step_to(Self::now())
    }

    /// The same, up to a `later` reading.
    pub(crate) fn step_to(&self, later: Self) -> Option<i64> {
        let expected = self.wall + (later.at - self.at);
        let step = later.wall.as_secs() as i64 - expected.as_secs() as i64;
        (step.unsigned_abs() >= LEAST_STEP).then_some(step)
    }
}
