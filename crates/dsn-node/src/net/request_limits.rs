//! How much peers may ask of this node, together and one by one.

use std::{collections::HashMap, sync::Arc, time::Instant};

use libp2p::{PeerId, gossipsub::TopicHash};
use parking_lot::Mutex;

use super::uplink::Uplink;
use crate::limits::{
    GOSSIP_PER_PEER_PER_SECOND, OPEN_REQUESTS, OPEN_REQUESTS_PER_PEER, REQUESTS_PER_PEER_PER_SECOND,
};

/// A rate may be exceeded by this many seconds' worth at once.
const BURST_SECONDS: f64 = 2.0;

pub(super) struct RequestLimits {
    uplink: Arc<Uplink>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    peers: HashMap<PeerId, Account>,
    open: usize,
}

#[derive(Default)]
struct Account {
    open: usize,
    requests: Bucket,
    /// Only the topics that this node subscribes to get here.
    gossip: HashMap<TopicHash, Bucket>,
}

/// A leaky bucket.
#[derive(Default)]
struct Bucket {
    level: f64,
    at: Option<Instant>,
}

impl Bucket {
    fn admit(&mut self, per_second: f64, now: Instant) -> bool {
        let drained = self.at.replace(now).map_or(0.0, |at| (now - at).as_secs_f64() * per_second);
        self.level = (self.level - drained).max(0.0);
        let room = self.level < per_second * BURST_SECONDS;
        self.level += f64::from(u8::from(room));
        room
    }
}

/// An admitted request. It counts against its peer until it is dropped.
pub(super) struct Ticket {
    request_limits: Arc<RequestLimits>,
    peer: PeerId,
}

impl RequestLimits {
    pub(super) fn new(uplink: Arc<Uplink>) -> Self {
        Self { uplink, state: Mutex::default() }
    }

    pub(super) fn admit(self: &Arc<Self>, peer: PeerId, now: Instant) -> Option<Ticket> {
        let State { peers, open } = &mut *self.state.lock();
        let account = peers.entry(peer).or_default();
        let room = account.requests.admit(REQUESTS_PER_PEER_PER_SECOND, now)
            && account.open < OPEN_REQUESTS_PER_PEER
            && (*open < OPEN_REQUESTS || self.uplink.drop_stalled(now));
        room.then(|| {
            account.open += 1;
            *open += 1;
            Ticket { request_limits: self.clone(), peer }
        })
    }

    pub(super) fn admit_gossip(&self, peer: PeerId, topic: &TopicHash, now: Instant) -> bool {
        let peers = &mut self.state.lock().peers;
        let meter = peers.entry(peer).or_default().gossip.entry(topic.clone()).or_default();
        meter.admit(GOSSIP_PER_PEER_PER_SECOND, now)
    }

    /// Drops the accounts that have nothing left to remember. Reconnecting does not reset one.
    pub(super) fn sweep(&self, now: Instant) {
        let recent =
            |meter: &Bucket| meter.at.is_some_and(|at| (now - at).as_secs_f64() < BURST_SECONDS);
        let peers = &mut self.state.lock().peers;
        peers.retain(|_, it| it.open > 0 || recent(&it.requests) || it.gossip.values().any(recent));
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        let State { peers, open } = &mut *self.request_limits.state.lock();
        *open -= 1;
        peers.entry(self.peer).or_default().open -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::{limits::STALL, protocol::Service};

    fn request_limits() -> Arc<RequestLimits> {
        Arc::new(RequestLimits::new(Arc::new(Uplink::new(None))))
    }

    #[test]
    fn open_requests_are_limited_and_a_stalled_one_makes_way() {
        let (request_limits, greedy, now) = (request_limits(), PeerId::random(), Instant::now());
        let mut open: Vec<_> = std::iter::from_fn(|| request_limits.admit(greedy, now)).collect();
        assert_eq!(open.len(), OPEN_REQUESTS_PER_PEER);
        open.extend(std::iter::from_fn(|| request_limits.admit(PeerId::random(), now)));
        assert_eq!(open.len(), OPEN_REQUESTS);

        let unread = request_limits.uplink.start(greedy, Service::Recovery, 100, now).unwrap();
        unread.set_blocked(true, now);
        assert!(request_limits.admit(PeerId::random(), now + STALL).is_some());
        assert!(unread.dropped.is_cancelled());
    }

    #[test]
    fn a_burst_is_followed_by_the_steady_rate() {
        let (request_limits, peer, now) = (request_limits(), PeerId::random(), Instant::now());
        let admitted =
            |at| (0..10_000).filter(|_| request_limits.admit(peer, at).is_some()).count();
        assert_eq!(admitted(now), 2000);
        assert_eq!(admitted(now + Duration::from_millis(500)), 500);
    }

    #[test]
    fn a_flood_on_one_topic_leaves_the_others_open() {
        let (request_limits, peer, now) = (request_limits(), PeerId::random(), Instant::now());
        let [flooded, quiet] = ["adverts", "headers"].map(TopicHash::from_raw);
        assert_eq!(
            (0..5000).filter(|_| request_limits.admit_gossip(peer, &flooded, now)).count(),
            1000
        );
        assert!(request_limits.admit_gossip(peer, &quiet, now));
    }
}
