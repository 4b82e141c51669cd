//! The link of one host, and what has crossed it.

use std::{
    sync::{Mutex, atomic::AtomicBool},
    time::Duration,
};

use tokio::time::{Instant, sleep_until};

/// No QUIC packet is longer than this either.
const SEGMENT_BYTES: usize = 1452;

/// A node's connection to the internet. Its downlink is not limited.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Link {
    /// Bytes a second, shared by all its connections.
    pub uplink: Option<u64>,
    /// A connection has the longer of its two ends' round trips.
    pub round_trip: Duration,
    /// With this the node speaks QUIC, and each packet has this chance of being lost, either way. A
    /// connection has the higher of its two ends' chances. Without it the node speaks TCP.
    pub loss: Option<f64>,
}

impl Link {
    /// 10 Mbit/s up, and 100 ms away.
    pub(crate) const HOME: Self = Self { uplink: Some(1_250_000), ..Self::distant(100) };

    /// A round trip of `millis`, at any rate.
    pub(crate) const fn distant(millis: u64) -> Self {
        Self { uplink: None, round_trip: Duration::from_millis(millis), loss: None }
    }

    /// The same link as a carrier of packets, of which it loses `percent`.
    pub(crate) const fn losing(self, percent: f64) -> Self {
        Self { loss: Some(percent / 100.0), ..self }
    }
}

/// What has crossed a node's link.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    /// TCP or UDP payload, in bytes.
    pub sent: u64,
    pub received: u64,
    /// The packets that carried both. For TCP, those that it would take on Ethernet.
    pub segments: u64,
    /// The packets that it sent and that were lost, by chance or at the end of a full queue.
    pub lost: u64,
}

impl std::ops::Sub for Traffic {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        Self {
            sent: self.sent - earlier.sent,
            received: self.received - earlier.received,
            segments: self.segments - earlier.segments,
            lost: self.lost - earlier.lost,
        }
    }
}

/// One end of connections. The default is a process that the shaper did not start, such as a client.
#[derive(Default)]
pub(super) struct Host {
    pub link: Link,
    pub muted: AtomicBool,
    pub traffic: Mutex<Traffic>,
    uplink_free_at: Mutex<Option<Instant>>,
}

impl Host {
    pub(super) fn new(link: Link) -> Self {
        Self { link, ..Self::default() }
    }

    /// How long what is booked now waits for the uplink.
    pub(super) fn queue(&self) -> Duration {
        let free_at = *self.uplink_free_at.lock().unwrap();
        free_at.map_or(Duration::ZERO, |at| at.saturating_duration_since(Instant::now()))
    }

    /// Books the uplink, and returns when the last of the bytes will have left.
    pub(super) fn book(&self, bytes: usize) -> Instant {
        let now = Instant::now();
        let Some(rate) = self.link.uplink else { return now };
        let mut free_at = self.uplink_free_at.lock().unwrap();
        let start = free_at.map_or(now, |at| at.max(now));
        *free_at.insert(start + Duration::from_secs_f64(bytes as f64 / rate as f64))
    }

    pub(super) fn count(&self, sent: usize, received: usize) {
        let mut traffic = self.traffic.lock().unwrap();
        traffic.sent += sent as u64;
        traffic.received += received as u64;
        traffic.segments += (sent + received).div_ceil(SEGMENT_BYTES) as u64;
    }
}

/// A timer takes up to a millisecond even when its time has passed.
pub(super) async fn wait_until(at: Instant) {
    if at > Instant::now() {
        sleep_until(at).await;
    }
}
