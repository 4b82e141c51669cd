//! Whether a client keeps up with what it has asked for.
//!
//! A client falls behind while the node waits for it to read an answer or send a body, and each 256
//! KiB that it moves makes up for a second. It is *stalled* once it is 2 s behind. When a request
//! waits for room, stalled clients that hold that room are disconnected, the furthest behind first
//! and no more than needed. While nobody needs its room or its connection, a client may pause for
//! as long as it likes.

use std::time::{Duration, Instant};

/// A client that moves less than this each second falls behind.
const BYTES_A_SECOND: f64 = 256.0 * 1024.0;
/// A client that is this far behind is stalled.
pub(super) const STALLED_AFTER: Duration = Duration::from_secs(2);

/// The time that the node has waited for a client, less the time that its bytes have earned.
///
/// A client cannot get ahead, so a fast start buys no pause, and a trickle does not reset the count.
#[derive(Default)]
pub(super) struct Pace {
    behind: Duration,
    blocked_since: Option<Instant>,
}

impl Pace {
    pub(super) fn blocked(&mut self, now: Instant) {
        self.blocked_since.get_or_insert(now);
    }

    pub(super) fn moved(&mut self, bytes: usize, now: Instant) {
        // The cap lets a client that comes back from a long pause catch up.
        let behind = self.behind(now).unwrap_or(self.behind).min(2 * STALLED_AFTER);
        self.behind = behind.saturating_sub(Duration::from_secs_f64(bytes as f64 / BYTES_A_SECOND));
        self.blocked_since = None;
    }

    /// `None` unless the node is waiting for the client now.
    pub(super) fn behind(&self, now: Instant) -> Option<Duration> {
        Some(self.behind + now.saturating_duration_since(self.blocked_since?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether a client is stalled after moving each amount in turn, a second apart.
    fn stalls(amounts: &[usize]) -> bool {
        let (mut pace, mut now) = (Pace::default(), Instant::now());
        for &bytes in amounts {
            now += Duration::from_secs(1);
            pace.moved(bytes, now);
            pace.blocked(now);
        }
        pace.behind(now) >= Some(STALLED_AFTER)
    }

    #[test]
    fn a_trickle_is_a_stall_until_the_client_catches_up() {
        assert!(!stalls(&[300_000; 100]));
        assert!(stalls(&[100_000_000, 1000, 1000, 1000]));
        assert!(!stalls(&[&[0; 100][..], &[1_000_000]].concat()));
    }
}
