//! How fast to send: Cubic, told of congestion by the queue as well as by losses.
//!
//! Cubic takes every loss for a full link, so at 1% loss and 100 ms it is held near 1.4 Mbit/s. But a
//! link that is full has a queue, which shows in the round trip, or else it drops many packets. So
//! Cubic is not told of a few losses on a path with no queue. In return it is told of a long queue
//! before any loss, which keeps a router with a deep buffer from delaying the whole household.

use std::{
    any::Any,
    sync::Arc,
    time::{Duration, Instant},
};

use quinn::congestion::{Controller, ControllerFactory, CubicConfig};
use quinn_proto::RttEstimator;

/// About half of a holder's part of a block at factor 16. quinn spreads it over a round trip.
const FIRST_WINDOW_BYTES: u64 = 64_000;
/// With less of a queue than this, a loss may be the radio's.
const SOME_QUEUE: Duration = Duration::from_millis(30);
/// This much is congestion even if nothing is lost.
const LONG_QUEUE: Duration = Duration::from_millis(50);
/// A queue alone does not shrink a window that is this small. Otherwise a flow that heeds only
/// losses, and so keeps the queue long, would starve the node.
const YIELDS_ABOVE_BYTES: u64 = 48_000;
/// Beyond this part of the bytes, losses are congestion whatever the queue: the buffer is shallow.
const HEAVY_LOSS: f64 = 0.05;
/// The part that is lost is an average over about this many bytes.
const LOSS_MEMORY_BYTES: f64 = 200_000.0;
/// The shortest round trip is that of the last one or two such periods, since a route can change.
const ROUTE_MEMORY: Duration = Duration::from_secs(60);

pub(super) struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        let mut cubic = CubicConfig::default();
        cubic.initial_window(FIRST_WINDOW_BYTES);
        Box::new(QueueAware { cubic: Arc::new(cubic).build(now, mtu), path: Path::new(now) })
    }
}

/// What acknowledgements and losses have shown of the way to a peer.
#[derive(Clone)]
struct Path {
    /// The shortest round trips of this period and of the one before.
    shortest: [Duration; 2],
    period_began: Instant,
    /// A round ends when a packet that was sent in it is acknowledged.
    round_began: Instant,
    shortest_of_round: Duration,
    /// The delay that every packet of the last round had, beyond the shortest round trip. Taking the
    /// least leaves out jitter and acknowledgements that were held back.
    queue: Duration,
    lost_part: f64,
}

impl Path {
    fn new(now: Instant) -> Self {
        Self {
            shortest: [Duration::MAX; 2],
            period_began: now,
            round_began: now,
            shortest_of_round: Duration::MAX,
            queue: Duration::ZERO,
            lost_part: 0.0,
        }
    }

    /// Notes a packet that arrived. Returns whether it ends a round in which the queue was long.
    fn delivered(&mut self, now: Instant, sent: Instant, bytes: u64) -> bool {
        self.average_in(bytes, 0.0);
        if now >= self.period_began + ROUTE_MEMORY {
            (self.shortest, self.period_began) = ([Duration::MAX, self.shortest[0]], now);
        }
        let round_trip = now.saturating_duration_since(sent);
        self.shortest[0] = self.shortest[0].min(round_trip);
        self.shortest_of_round = self.shortest_of_round.min(round_trip);
        if sent < self.round_began {
            return false;
        }
        self.queue = self.shortest_of_round.saturating_sub(self.shortest[0].min(self.shortest[1]));
        (self.round_began, self.shortest_of_round) = (now, Duration::MAX);
        self.queue > LONG_QUEUE
    }

    /// Notes a loss. Returns whether it is a sign of congestion.
    fn lost(&mut self, bytes: u64) -> bool {
        self.average_in(bytes, 1.0);
        self.queue > SOME_QUEUE || self.lost_part > HEAVY_LOSS
    }

    fn average_in(&mut self, bytes: u64, lost: f64) {
        self.lost_part += (lost - self.lost_part) * (bytes as f64 / LOSS_MEMORY_BYTES).min(1.0);
    }
}

struct QueueAware {
    cubic: Box<dyn Controller>,
    path: Path,
}

impl Controller for QueueAware {
    fn on_ack(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        is_idle: bool,
        rtt: &RttEstimator,
    ) {
        self.cubic.on_ack(now, sent, bytes, is_idle, rtt);
        let is_queue_long = self.path.delivered(now, sent, bytes);
        // A sender that has run out of data did not make the queue, or has stopped adding to it.
        if is_queue_long && !is_idle && self.cubic.window() > YIELDS_ABOVE_BYTES {
            self.cubic.on_congestion_event(now, sent, false, 0);
        }
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, is_persistent: bool, lost: u64) {
        // With no bytes lost, a router has marked a packet to say that it is congested.
        if self.path.lost(lost) || lost == 0 || is_persistent {
            self.cubic.on_congestion_event(now, sent, is_persistent, lost);
        }
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window()
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), path: self.path.clone() })
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PACKET: u64 = 1400;

    /// A path, and the time. Packets arrive a millisecond apart.
    struct Flow(Path, Instant);

    impl Flow {
        /// One that has seen round trips of 100 ms.
        fn new() -> Self {
            let now = Instant::now();
            let mut flow = Self(Path::new(now), now + Duration::from_secs(1));
            flow.deliver(500, |_| 100);
            flow
        }

        /// Returns how many rounds ended with a long queue.
        fn deliver(&mut self, packets: u64, millis: impl Fn(u64) -> u64) -> usize {
            let is_long = |packet: &u64| {
                self.1 += Duration::from_millis(1);
                self.0.delivered(self.1, self.1 - Duration::from_millis(millis(*packet)), PACKET)
            };
            (0..packets).filter(is_long).count()
        }

        /// Loses one packet in `every`, 20 times. Returns how many of those counted as congestion.
        fn lose(&mut self, every: u64, millis: u64) -> usize {
            let counts = |_: &u32| {
                self.deliver(every - 1, |_| millis);
                self.0.lost(PACKET)
            };
            (0..20).filter(counts).count()
        }
    }

    #[test]
    fn a_few_losses_are_congestion_only_behind_a_queue() {
        let mut flow = Flow::new();
        assert_eq!(flow.lose(100, 110), 0);
        assert_eq!(flow.deliver(500, |_| 140), 0);
        assert_eq!(flow.lose(100, 140), 20);
    }

    #[test]
    fn many_losses_are_congestion_without_a_queue_until_they_stop() {
        let mut flow = Flow::new();
        assert!(flow.lose(5, 100) >= 10);
        flow.deliver(500, |_| 100);
        assert_eq!(flow.lose(100, 100), 0);
    }

    #[test]
    fn a_long_queue_is_congestion_in_each_round_but_jitter_is_not() {
        let mut flow = Flow::new();
        assert_eq!(flow.deliver(2000, |packet| if packet % 20 == 0 { 100 } else { 300 }), 0);
        assert!((9..=10).contains(&flow.deliver(2000, |_| 200)));
    }

    #[test]
    fn a_longer_route_is_soon_no_longer_taken_for_a_queue() {
        let mut flow = Flow::new();
        assert!(flow.deliver(2 * ROUTE_MEMORY.as_millis() as u64, |_| 250) > 0);
        assert_eq!(flow.deliver(2000, |_| 250), 0);
        assert_eq!(flow.lose(100, 250), 0);
    }

    #[test]
    fn one_loss_leaves_the_window_alone_and_a_mark_or_a_dead_path_does_not() {
        let now = Instant::now();
        let window_after = |is_persistent, lost| {
            let mut controller = Arc::new(Factory).build(now, 1200);
            controller.on_congestion_event(now, now, is_persistent, lost);
            controller.window()
        };
        assert_eq!(window_after(false, PACKET), FIRST_WINDOW_BYTES);
        for (is_persistent, lost) in [(false, 0), (true, PACKET), (false, 20 * PACKET)] {
            assert!(window_after(is_persistent, lost) < FIRST_WINDOW_BYTES);
        }
    }
}
