//! What holds a response up: its sender's uplink, the client's downlink and its stream's window.
//!
//! Each of the three is worked out as if the others were no limit, and the response has arrived when
//! it is through them all. That is exact wherever one of them is the bottleneck.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use bytes::Bytes;
use dsn_recovery::RequestId;

use crate::Peer;

/// A yamux stream may send this much at first. The window then doubles with each round trip.
const FIRST_WINDOW: usize = 256 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Limit {
    Downlink,
    Uplink(usize),
    Window,
}

/// The responses on their way to the client.
#[derive(Debug)]
pub(crate) struct Transit {
    downlink: Link,
    /// Those that are in use, by peer.
    uplinks: BTreeMap<usize, Link>,
    windows: BTreeSet<(Duration, RequestId)>,
    /// Each response, and how many limits it has yet to get through.
    responses: BTreeMap<RequestId, (Bytes, u8)>,
}

impl Transit {
    pub(crate) fn new(downlink_bytes_per_second: f64) -> Self {
        Self {
            downlink: Link::new(downlink_bytes_per_second),
            uplinks: BTreeMap::new(),
            windows: BTreeSet::new(),
            responses: BTreeMap::new(),
        }
    }

    /// The first byte of a response from the peer at `place` arrives `now`.
    pub(crate) fn start(
        &mut self,
        id: RequestId,
        response: Bytes,
        (place, peer): (usize, &Peer),
        now: Duration,
    ) {
        self.downlink.start(id, response.len(), now);
        let waits = response.len().div_ceil(FIRST_WINDOW).max(1).ilog2();
        self.windows.insert((now + peer.latency * waits, id));
        if let Some(rate) = peer.bytes_per_second {
            let uplink = self.uplinks.entry(place).or_insert_with(|| Link::new(rate));
            uplink.start(id, response.len(), now);
        }
        self.responses.insert(id, (response, 2 + u8::from(peer.bytes_per_second.is_some())));
    }

    /// When [`Self::step`] is next due, unless another response starts first.
    pub(crate) fn next_step(&self) -> Option<Duration> {
        self.next().map(|(at, _)| at)
    }

    /// Takes one response through one limit. Returns it if that was its last.
    pub(crate) fn step(&mut self, now: Duration) -> Option<(RequestId, Bytes)> {
        let id = match self.next()?.1 {
            Limit::Downlink => self.downlink.end(now)?,
            Limit::Window => self.windows.pop_first()?.1,
            Limit::Uplink(peer) => {
                let id = self.uplinks.get_mut(&peer)?.end(now)?;
                self.uplinks.retain(|_, link| !link.transfers.is_empty());
                id
            }
        };
        let (_, left) = self.responses.get_mut(&id)?;
        *left -= 1;
        (*left == 0).then(|| self.responses.remove(&id)).flatten().map(|(bytes, _)| (id, bytes))
    }

    fn next(&self) -> Option<(Duration, Limit)> {
        let uplinks = self.uplinks.iter().map(|(peer, it)| (it.next_end(), Limit::Uplink(*peer)));
        let window = self.windows.first().map(|(at, _)| *at);
        let all =
            uplinks.chain([(self.downlink.next_end(), Limit::Downlink), (window, Limit::Window)]);
        all.filter_map(|(at, limit)| Some((at?, limit))).min()
    }
}

/// A link that the transfers on it share equally.
#[derive(Debug)]
struct Link {
    bytes_per_second: f64,
    /// How many bytes a transfer that had run since time zero would have had by `clock`.
    served: f64,
    clock: Duration,
    /// By the value of `served` at which they end.
    transfers: BTreeSet<(u64, RequestId)>,
}

impl Link {
    fn new(bytes_per_second: f64) -> Self {
        Self { bytes_per_second, served: 0.0, clock: Duration::ZERO, transfers: BTreeSet::new() }
    }

    fn start(&mut self, id: RequestId, bytes: usize, now: Duration) {
        self.advance(now);
        self.transfers.insert((self.served as u64 + bytes as u64, id));
    }

    /// When the next transfer ends, unless another starts first.
    fn next_end(&self) -> Option<Duration> {
        let &(end, _) = self.transfers.first()?;
        let left = (end as f64 - self.served).max(0.0);
        Some(self.clock + Duration::from_secs_f64(left / self.rate_each()))
    }

    /// Ends the next transfer. `now` must be [`Self::next_end`].
    fn end(&mut self, now: Duration) -> Option<RequestId> {
        self.advance(now);
        self.transfers.pop_first().map(|(_, id)| id)
    }

    fn advance(&mut self, now: Duration) {
        self.served += (now - self.clock).as_secs_f64() * self.rate_each();
        self.clock = now;
    }

    fn rate_each(&self) -> f64 {
        self.bytes_per_second / self.transfers.len().max(1) as f64
    }
}
