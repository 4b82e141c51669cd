//! The client's download link, which the responses on their way share equally.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use dsn_recovery::RequestId;

#[derive(Debug)]
pub(crate) struct Link {
    bytes_per_second: f64,
    /// How many bytes a transfer that had run since time zero would have had by `clock`.
    served: f64,
    clock: Duration,
    /// By the value of `served` at which they end.
    transfers: BTreeMap<(u64, RequestId), Bytes>,
}

impl Link {
    pub(crate) fn new(bytes_per_second: f64) -> Self {
        Self { bytes_per_second, served: 0.0, clock: Duration::ZERO, transfers: BTreeMap::new() }
    }

    pub(crate) fn start(&mut self, id: RequestId, response: Bytes, now: Duration) {
        self.advance(now);
        self.transfers.insert((self.served as u64 + response.len() as u64, id), response);
    }

    /// When the next transfer ends, unless another starts first.
    pub(crate) fn next_end(&self) -> Option<Duration> {
        let (&(end, _), _) = self.transfers.first_key_value()?;
        let left = (end as f64 - self.served).max(0.0);
        Some(self.clock + Duration::from_secs_f64(left / self.rate_each()))
    }

    /// Ends the next transfer. `now` must be [`Self::next_end`].
    pub(crate) fn end(&mut self, now: Duration) -> Option<(RequestId, Bytes)> {
        self.advance(now);
        self.transfers.pop_first().map(|((_, id), response)| (id, response))
    }

    fn advance(&mut self, now: Duration) {
        self.served += (now - self.clock).as_secs_f64() * self.rate_each();
        self.clock = now;
    }

    fn rate_each(&self) -> f64 {
        self.bytes_per_second / self.transfers.len().max(1) as f64
    }
}
