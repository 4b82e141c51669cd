//! The clock that the drivers give the protocol's state machines.

use std::time::{Duration, SystemTime};
use tokio::time::Interval;

const TICK: Duration = Duration::from_millis(250);

pub(crate) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The beat on which time limits are checked and transactions announced.
pub(crate) fn ticker() -> Interval {
    let mut ticker = tokio::time::interval(TICK);
    ticker.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    ticker
}
