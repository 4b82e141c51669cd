//! How much peers may ask of this node, together and one by one.

use std::{
    collections::HashMap,
    num::NonZeroU64,
    sync::Arc,
    time::{Duration, Instant},
};

use libp2p::PeerId;
use parking_lot::Mutex;

use crate::limits::{
    GOSSIP_PER_PEER_PER_SECOND, OPEN_REQUESTS, OPEN_REQUESTS_PER_PEER,
    REQUESTS_PER_PEER_PER_SECOND, UNSENT_BYTES, UNSENT_BYTES_PER_PEER,
};

/// A rate may be exceeded by this many seconds' worth at once.
const BURST_SECONDS: f64 = 2.0;
/// Under an upload limit, a request is refused rather than queued for longer than this.
const UPLOAD_BACKLOG_SECONDS: u64 = 3;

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
    gossip: Meter,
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

    pub(crate) fn admit_gossip(&self, peer: PeerId, now: Instant) -> bool {
        self.state
            .lock()
            .peers
            .entry(peer)
            .or_default()
            .gossip
            .admit(GOSSIP_PER_PEER_PER_SECOND, now)
    }

    /// Drops the accounts that have nothing left to remember. Reconnecting does not reset one.
    pub(crate) fn sweep(&self, now: Instant) {
        let recent =
            |meter: &Meter| meter.at.is_some_and(|at| (now - at).as_secs_f64() < BURST_SECONDS);
        let peers = &mut self.state.lock().peers;
        peers.retain(|_, it| it.load.open > 0 || recent(&it.requests) || recent(&it.gossip));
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
    pub(crate) fn has_room(&self) -> bool {
        let state = self.budget.state.lock();
        let backlog =
            self.budget.upload.map(|rate| rate.get().saturating_mul(UPLOAD_BACKLOG_SECONDS));
        state.total.unsent < UNSENT_BYTES
            && backlog.is_none_or(|most| (state.total.unsent as u64) < most)
            && state.peers.get(&self.peer).is_none_or(|it| it.load.unsent < UNSENT_BYTES_PER_PEER)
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
        assert!(!open[1].has_room());
        assert!(budget.admit(modest, now).unwrap().has_room());

        open.clear();
        assert!(budget.admit(greedy, now).unwrap().has_room());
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

        let mut ticket = budget.admit(PeerId::random(), now).unwrap();
        ticket.charge(3000);
        assert!(!budget.admit(PeerId::random(), now).unwrap().has_room());
    }
}
