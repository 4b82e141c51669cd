//! Telling a slow holder of pieces early, by comparing it with the others.

use std::time::Duration;

use crate::client::outbox::SentRequest;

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
    pub(super) fn slow_at(
        &self,
        request: &SentRequest,
        latency: Option<Duration>,
    ) -> Option<Duration> {
        let latency = latency.unwrap_or(UNDIALLED);
        let usual = match request.begun {
            false => (latency + median(&self.delays)?).mul_f64(1.1),
            true => (latency + median(&self.times_per_megabyte)?.mul_f64(megabytes(request))) * 2,
        };
        Some(request.sent + usual + SLACK)
    }
}
