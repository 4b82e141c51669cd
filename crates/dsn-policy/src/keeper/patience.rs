//! How long the keeper waits before it acts.

use std::time::Duration;

const MINUTE: Duration = Duration::from_secs(60);

/// The keeper's timers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Patience {
    /// How long a sector may have too few claims before it is repaired.
    pub repair_delay: Duration,
    /// The same for a sector with one claim or none.
    pub last_copy_delay: Duration,
    /// How long a repair must have been needless before it is given back.
    pub linger: Duration,
    /// The time between two routine audits.
    pub audit_every: Duration,
    /// The rest between two passes of the scrub over the node's own disk.
    pub scrub_rest: Duration,
}

impl Patience {
    /// For peers that reboot and sleep, and shares that take hours to fetch. A night is no
    /// shortage, and a repair that is needed on some nights stays.
    pub const LONG: Self = Self {
        repair_delay: Duration::from_secs(12 * 3600),
        last_copy_delay: Duration::from_secs(600),
        // Less than a week, so that a node which reboots weekly still gives repairs back.
        linger: Duration::from_secs(6 * 24 * 3600),
        audit_every: Duration::from_secs(1800),
        scrub_rest: Duration::from_secs(7 * 24 * 3600),
    };

    /// For trials, in which someone is watching. Repairs are given back at once.
    pub fn short(delay: Duration) -> Self {
        let audit_every = (delay / 2).clamp(Duration::from_secs(1), Self::LONG.audit_every);
        let scrub_rest = audit_every * 4;
        Self { linger: Duration::ZERO, audit_every, scrub_rest, ..Self::LONG.with_delay(delay) }
    }

    /// With one delay for every shortage.
    #[must_use]
    pub fn with_delay(self, delay: Duration) -> Self {
        Self { repair_delay: delay, last_copy_delay: delay, ..self }
    }

    /// Long enough for an advert to get round and be acted on. The lesser timers are multiples.
    pub(super) fn round(&self) -> Duration {
        self.last_copy_delay.clamp(Duration::from_secs(1), 10 * MINUTE)
    }

    /// How late the keeper may notice that one of its timers has run out.
    pub fn resolution(&self) -> Duration {
        (self.round().min(self.audit_every) / 20).max(Duration::from_millis(400))
    }

    /// A claim that is not being fetched stops counting after this long.
    pub(super) fn idle_claim(&self) -> Duration {
        (self.round() * 15).max(MINUTE)
    }
}
