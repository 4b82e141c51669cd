//! Telling a slow holder of pieces early, by comparing it with the others.
//!
//! Any holder can stand in for any other, so there is no need to wait until one is late. Asking a
//! spare proves nothing against the first holder, and whichever pieces come first are used.

use std::time::Duration;

use crate::client::{Recovery, outbox::Flight};

/// How often to look whether responses have begun. A caller may report that only when it is woken.
const WATCH_EVERY: Duration = Duration::from_millis(10);
/// A holder may be this much behind the others: a few seeks of a spinning disk.
const SLACK: Duration = Duration::from_millis(40);
/// The time to dial a peer and ask it.
const UNDIALLED: Duration = Duration::from_millis(400);

/// How the holders have done so far, beyond their round-trip times.
#[derive(Debug, Default)]
pub(in crate::client) struct Timings {
    /// The time until the first byte.
    delays: Vec<Duration>,
    /// The time until the last, for each megabyte that was expected.
    paces: Vec<Duration>,
}

fn insert(sorted: &mut Vec<Duration>, time: Duration) {
    sorted.insert(sorted.partition_point(|it| *it < time), time);
}

fn median(sorted: &[Duration]) -> Option<Duration> {
    sorted.get(sorted.len() / 2).copied()
}

fn megabytes(flight: &Flight) -> f64 {
    flight.expected_bytes.max(1) as f64 / 1e6
}

impl Timings {
    pub(in crate::client) fn began(
        &mut self,
        flight: &Flight,
        latency: Option<Duration>,
        now: Duration,
    ) {
        insert(&mut self.delays, now.saturating_sub(flight.sent + latency.unwrap_or(UNDIALLED)));
    }

    pub(in crate::client) fn ended(
        &mut self,
        flight: &Flight,
        latency: Option<Duration>,
        now: Duration,
    ) {
        let time = now.saturating_sub(flight.sent + latency.unwrap_or_default());
        insert(&mut self.paces, time.div_f64(megabytes(flight)));
    }

    /// When the flight counts as slow, once there is another to compare it with.
    fn slow_at(&self, flight: &Flight, latency: Option<Duration>) -> Option<Duration> {
        let latency = latency.unwrap_or(UNDIALLED);
        let usual = match flight.begun {
            false => (latency + median(&self.delays)?).mul_f64(1.1),
            true => (latency + median(&self.paces)?.mul_f64(megabytes(flight))) * 2,
        };
        Some(flight.sent + usual + SLACK)
    }
}

impl<P: Copy> Recovery<P> {
    /// Lets the job ask spares in the place of slow holders. Returns when to look again.
    pub(in crate::client) fn watch_for_slow_holders(&mut self, now: Duration) -> Option<Duration> {
        let [Some(job)] = &mut self.jobs[..] else { return None };
        let mut next = None;
        for flight in self.outbox.flights_mut().filter(|it| it.watched && !it.slow && !it.late) {
            let slow_at = self.timings.slow_at(flight, self.peers.latency(flight.peer));
            if slow_at.is_some_and(|at| at <= now) {
                flight.slow = true;
                job.parity.stop_counting_on(flight.peer);
                job.planned = None;
            } else {
                let watch = (!flight.begun).then_some(now + WATCH_EVERY);
                next = [next, slow_at, watch].into_iter().flatten().min();
            }
        }
        next
    }
}
