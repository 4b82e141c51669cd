//! How much peers may ask of this node, together and one by one.

use std::{
    collections::HashMap,
    num::NonZeroU64,
    sync::Arc,
    time::{Duration, Instant},
};

use libp2p::{PeerId, gossipsub::TopicHash};
use parking_lot::Mutex;

use crate::{
    limits::{
        GOSSIP_PER_PEER_PER_SECOND, OPEN_REQUESTS, OPEN_REQUESTS_PER_PEER,
        REQUESTS_PER_PEER_PER_SECOND, UNSENT_BYTES, UNSENT_BYTES_PER_PEER, UPLOAD_BACKLOG_PEERS,
        UPLOAD_BACKLOG_SECONDS,
    },
    protocol::Service,
};

/// A rate may be exceeded by this many seconds' worth at once.
const BURST_SECONDS: f64 = 2.0;

pub(crate) struct Budget {
    upload: Option<NonZeroU64>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    peers: HashMap<PeerId, Account>,
    total: Load,
    /// When everything paced so far will have gone out.
    upload_free_at: Option<Instant>,
}

#[derive(Default)]
struct Account {
    load: Load,
    requests: Meter,
    /// Only the topics that this node subscribes to get here.
    gossip: HashMap<TopicHash, Meter>,
}

#[derive(Default)]
struct Load {
    open: usize,
    unsent: usize,
}

/// A leaky bucket.
#[derive(Default)]
struct Meter {
    level: f64,
    at: Option<Instant>,
}

impl Meter {
    fn admit(&mut self, per_second: f64, now: Instant) -> bool {
        let drained = self.at.replace(now).map_or(0.0, |at| (now - at).as_secs_f64() * per_second);
        self.level = (self.level - drained).max(0.0);
        let room = self.level < per_second * BURST_SECONDS;
        self.level += f64::from(u8::from(room));
        room
    }
}

/// An admitted request. It counts against its peer until it is dropped.
pub(crate) struct Ticket {
    budget: Arc<Budget>,
    peer: PeerId,
    unsent: usize,
}

impl Budget {
    pub(crate) fn new(upload: Option<NonZeroU64>) -> Self {
        Self { upload, state: Mutex::default() }
    }

    pub(crate) fn admit(self: &Arc<Self>, peer: PeerId, now: Instant) -> Option<Ticket> {
        let State { peers, total, .. } = &mut *self.state.lock();
        let account = peers.entry(peer).or_default();
        let room = account.requests.admit(REQUESTS_PER_PEER_PER_SECOND, now)
            && account.load.open < OPEN_REQUESTS_PER_PEER
            && total.open < OPEN_REQUESTS;
        room.then(|| {
            account.load.open += 1;
            total.open += 1;
            Ticket { budget: self.clone(), peer, unsent: 0 }
        })
    }

    pub(crate) fn admit_gossip(&self, peer: PeerId, topic: &TopicHash, now: Instant) -> bool {
        let peers = &mut self.state.lock().peers;
        let meter = peers.entry(peer).or_default().gossip.entry(topic.clone()).or_default();
        meter.admit(GOSSIP_PER_PEER_PER_SECOND, now)
    }

    /// Drops the accounts that have nothing left to remember. Reconnecting does not reset one.
    pub(crate) fn sweep(&self, now: Instant) {
        let recent =
            |meter: &Meter| meter.at.is_some_and(|at| (now - at).as_secs_f64() < BURST_SECONDS);
        let peers = &mut self.state.lock().peers;
        peers.retain(|_, it| {
            it.load.open > 0 || recent(&it.requests) || it.gossip.values().any(recent)
        });
    }

    /// How long to wait before sending `bytes` more, if there is an upload limit.
    pub(crate) fn pace(&self, bytes: usize, now: Instant) -> Option<Duration> {
        let cost = Duration::from_secs_f64(bytes as f64 / self.upload?.get() as f64);
        let free_at = &mut self.state.lock().upload_free_at;
        // A timer fires late, and the slack keeps that from lowering the rate.
        let earliest = now.checked_sub(Duration::from_millis(20)).unwrap_or(now);
        let start = free_at.map_or(now, |at| at.max(earliest));
        *free_at = Some(start + cost);
        Some(start.saturating_duration_since(now))
    }
}

impl Ticket {
    /// Whether another response may be made. Asked just before the work, so that the limit is
    /// overshot by no more than one response a serving thread.
    pub(crate) fn has_room(&self, service: Service) -> bool {
        let state = self.budget.state.lock();
        let own = state.peers.get(&self.peer).map_or(0, |it| it.load.unsent);
        let within_backlog = |rate: NonZeroU64| {
            let most = rate.get().saturating_mul(UPLOAD_BACKLOG_SECONDS);
            let part =
                |it: &Account| (it.load.unsent as u64).min(most.div_ceil(UPLOAD_BACKLOG_PEERS));
            // Only blocks wait for other peers: a node that is busy uploading can still be joined.
            (own as u64) < most
                && (service != Service::Recovery
                    || state.peers.values().map(part).sum::<u64>() < most)
        };
        state.total.unsent < UNSENT_BYTES
            && own < UNSENT_BYTES_PER_PEER
            && self.budget.upload.is_none_or(within_backlog)
    }

    /// Counts a response until it has been sent.
    pub(crate) fn charge(&mut self, bytes: usize) {
        self.unsent += bytes;
        self.adjust(|load| load.unsent += bytes);
    }

    fn adjust(&self, change: impl Fn(&mut Load)) {
        let State { peers, total, .. } = &mut *self.budget.state.lock();
        change(total);
        change(&mut peers.entry(self.peer).or_default().load);
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.adjust(|load| {
            load.open -= 1;
            load.unsent -= self.unsent;
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_peer_cannot_use_up_the_room_of_another() {
        let (budget, now) = (Arc::new(Budget::new(None)), Instant::now());
        let (greedy, modest) = (PeerId::random(), PeerId::random());
        let mut open: Vec<_> = std::iter::from_fn(|| budget.admit(greedy, now)).collect();
        assert_eq!(open.len(), OPEN_REQUESTS_PER_PEER);
        open[0].charge(UNSENT_BYTES_PER_PEER);
        assert!(!open[1].has_room(Service::Recovery));
        assert!(budget.admit(modest, now).unwrap().has_room(Service::Recovery));

        open.clear();
        assert!(budget.admit(greedy, now).unwrap().has_room(Service::Recovery));
    }

    #[test]
    fn a_burst_is_followed_by_the_steady_rate() {
        let (budget, peer, now) = (Arc::new(Budget::new(None)), PeerId::random(), Instant::now());
        let admitted = |at| (0..10_000).filter(|_| budget.admit(peer, at).is_some()).count();
        assert_eq!(admitted(now), 2000);
        assert_eq!(admitted(now + Duration::from_millis(500)), 500);
    }

    #[test]
    fn uploads_are_spread_out_and_a_backlog_is_refused() {
        let (budget, now) = (Arc::new(Budget::new(NonZeroU64::new(1000))), Instant::now());
        let waits = [500, 500, 500].map(|bytes| budget.pace(bytes, now).unwrap().as_millis());
        assert_eq!(waits, [0, 500, 1000]);

        let newcomer = || budget.admit(PeerId::random(), now).unwrap();
        let mut queued = Vec::new();
        for _ in 0..UPLOAD_BACKLOG_PEERS {
            let mut ticket = newcomer();
            assert!(ticket.has_room(Service::Recovery));
            ticket.charge(1 << 20);
            assert!(!ticket.has_room(Service::Recovery) && !ticket.has_room(Service::Headers));
            queued.push(ticket);
        }
        assert!(!newcomer().has_room(Service::Recovery));
        assert!(newcomer().has_room(Service::Hello) && newcomer().has_room(Service::Headers));
    }

    #[test]
    fn a_flood_on_one_topic_leaves_the_others_open() {
        let (budget, peer, now) = (Budget::new(None), PeerId::random(), Instant::now());
        let [flooded, quiet] = ["adverts", "headers"].map(TopicHash::from_raw);
        assert_eq!((0..5000).filter(|_| budget.admit_gossip(peer, &flooded, now)).count(), 1000);
        assert!(budget.admit_gossip(peer, &quiet, now));
    }
}
