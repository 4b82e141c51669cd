//! Telling a slow holder of pieces early, by comparing it with the others.
//!
//! Any holder can stand in for any other, so there is no need to wait until one is late. Asking a
//! spare proves nothing against the first holder, and whichever pieces come first are used.

use std::time::Duration;

use crate::client::{Recovery, outbox::SentRequest};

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
    times_per_megabyte: Vec<Duration>,
}

fn insert(sorted: &mut Vec<Duration>, time: Duration) {
    sorted.insert(sorted.partition_point(|it| *it < time), time);
}

fn median(sorted: &[Duration]) -> Option<Duration> {
    sorted.get(sorted.len() / 2).copied()
}

fn megabytes(request: &SentRequest) -> f64 {
    request.expected_bytes.max(1) as f64 / 1e6
}

impl Timings {
    pub(in crate::client) fn began(
        &mut self,
        request: &SentRequest,
        latency: Option<Duration>,
        now: Duration,
    ) {
        insert(&mut self.delays, now.saturating_sub(request.sent + latency.unwrap_or(UNDIALLED)));
    }

    pub(in crate::client) fn ended(
        &mut self,
        request: &SentRequest,
        latency: Option<Duration>,
        now: Duration,
    ) {
        let time = now.saturating_sub(request.sent + latency.unwrap_or_default());
        insert(&mut self.times_per_megabyte, time.div_f64(megabytes(request)));
    }

    /// When the request counts as slow, once there is another to compare it with.
    fn slow_at(&self, request: &SentRequest, latency: Option<Duration>) -> Option<Duration> {
        let latency = latency.unwrap_or(UNDIALLED);
        let usual = match request.begun {
            false => (latency + median(&self.delays)?).mul_f64(1.1),
            true => (latency + median(&self.times_per_megabyte)?.mul_f64(megabytes(request))) * 2,
        };
        Some(request.sent + usual + SLACK)
    }
}

impl<P: Copy> Recovery<P> {
    /// Lets the job ask spares in the place of slow holders. Returns when to look again.
    pub(in crate::client) fn watch_for_slow_holders(&mut self, now: Duration) -> Option<Duration> {
        let [Some(job)] = &mut self.jobs[..] else { return None };
        let mut next = None;
        for request in self.outbox.requests_mut().filter(|it| it.watched && !it.slow && !it.late) {
            let slow_at = self.timings.slow_at(request, self.peers.latency(request.peer));
            if slow_at.is_some_and(|at| at <= now) {
                request.slow = true;
                job.parity.stop_counting_on(request.peer);
                job.planned = None;
            } else {
                let watch = (!request.begun).then_some(now + WATCH_EVERY);
                next = [next, slow_at, watch].into_iter().flatten().min();
            }
        }
        next
    }
}
