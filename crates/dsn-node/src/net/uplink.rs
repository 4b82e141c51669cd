//! The responses on their way out: how many there may be, how fast they go, and which are dropped
//! because nobody reads them.
//!
//! A response of up to 64 KiB is sent whatever other peers have queued. A larger one is made before
//! its size is known; if there is then no room, its peer is refused for 5 s without the work.
//! libp2p's own buffers come on top: 256 KiB or more for each stream that a peer fills.
//!
//! A response whose stream takes nothing for 2 s is *stalled*. It no longer counts as waiting for
//! the uplink, its peer gets no more blocks meanwhile, and it is dropped as soon as a peer that
//! reads needs its room.
//!
//! Under `--max-upload` a peer is refused while 3 s of the rate is queued for it. The same 3 s are
//! the backlog of all peers, with each counted for a quarter at most. So it takes four peers to
//! keep a fifth waiting, and hellos and headers still get through.

use std::{
    collections::HashMap,
    num::{NonZeroU64, NonZeroUsize},
    sync::Arc,
    time::{Duration, Instant},
};

use libp2p::PeerId;
use lru::LruCache;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::{
    limits::{
        BACKLOG_BYTES, BACKLOG_PEERS, BACKLOG_SECONDS, FIRST_WINDOW_BYTES, IDLE_STREAM_TIMEOUT,
        SMALL_RESPONSE_BYTES, STALL, UNSENT_BYTES, UNSENT_BYTES_PER_PEER,
    },
    protocol::Service,
};

/// A response that its stream has held up for this long in all is slow on its reader's account. It
/// leaves the backlog, or a few slow readers would keep a fast uplink idle.
const SLOW_READER: Duration = Duration::from_secs(8);
/// For this long after a stall, a peer is expected to stall again, unless it reads a response.
const STALL_MEMORY: Duration = Duration::from_secs(600);
/// For this long after a response was made in vain, its peer is refused before the work.
const REFUSAL_MEMORY: Duration = Duration::from_secs(5);
const PEERS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(super) struct Uplink {
    /// `--max-upload`, in bytes a second.
    rate: Option<NonZeroU64>,
    state: Mutex<State>,
}

struct State {
    unsent: HashMap<u64, Unsent>,
    next_id: u64,
    /// When each peer last had a response stall.
    stalls: LruCache<PeerId, Instant>,
    /// When each peer last had a response made for which there was no room, and its size.
    refusals: LruCache<PeerId, (Instant, usize)>,
    /// When everything paced so far will have gone out.
    free_at: Option<Instant>,
}

struct Unsent {
    peer: PeerId,
    bytes: usize,
    /// Since when its stream has taken nothing. Waiting for the rate does not count.
    blocked_since: Option<Instant>,
    /// How long it was blocked before that.
    blocked_for: Duration,
    dropped: CancellationToken,
}

impl Unsent {
    fn blocked(&self, now: Instant) -> Duration {
        self.blocked_since.map_or(Duration::ZERO, |at| now.saturating_duration_since(at))
    }

    fn is_stalled(&self, now: Instant) -> bool {
        self.blocked(now) >= STALL
    }
}

/// A response that may be sent. It takes up room until this is dropped.
pub(super) struct Upload {
    uplink: Arc<Uplink>,
    id: u64,
    /// Fires if the response is to be abandoned.
    pub dropped: CancellationToken,
}

impl Uplink {
    pub(super) fn new(rate: Option<NonZeroU64>) -> Self {
        let state = State {
            unsent: HashMap::new(),
            next_id: 0,
            stalls: LruCache::new(PEERS_REMEMBERED),
            refusals: LruCache::new(PEERS_REMEMBERED),
            free_at: None,
        };
        Self { rate, state: Mutex::new(state) }
    }

    /// Whether it is worth making a response for `peer`. Its size is not known until it is made.
    pub(super) fn may_answer(&self, peer: PeerId, service: Service, now: Instant) -> bool {
        let state = &mut *self.state.lock();
        state.note_stalls(now);
        let own = || state.unsent.values().filter(|it| it.peer == peer);
        let most = self.rate.map_or(usize::MAX, |_| self.backlog()).min(UNSENT_BYTES_PER_PEER);
        let refused = state.refusals.peek(&peer).filter(|(at, _)| now < *at + REFUSAL_MEMORY);
        own().map(|it| it.bytes).sum::<usize>() < most
            && (service != Service::Recovery
                || (!own().any(|it| it.is_stalled(now))
                    && refused
                        .is_none_or(|(_, bytes)| self.fits(state, peer, service, *bytes, now))))
    }

    /// Takes on a response if there is room for it, dropping stalled ones if that makes room.
    pub(super) fn start(
        self: &Arc<Self>,
        peer: PeerId,
        service: Service,
        bytes: usize,
        now: Instant,
    ) -> Option<Upload> {
        let state = &mut *self.state.lock();
        state.note_stalls(now);
        if bytes > SMALL_RESPONSE_BYTES {
            if !self.fits(state, peer, service, bytes, now) {
                state.refusals.put(peer, (now, bytes));
                return None;
            }
            while state.bytes(|_| true) + bytes > UNSENT_BYTES && state.drop_stalled(now) {}
        }
        let (id, dropped) = (state.next_id, CancellationToken::new());
        state.next_id += 1;
        let (blocked_since, blocked_for) = (None, Duration::ZERO);
        let unsent = Unsent { peer, bytes, blocked_since, blocked_for, dropped: dropped.clone() };
        state.unsent.insert(id, unsent);
        Some(Upload { uplink: self.clone(), id, dropped })
    }

    /// Whether there is room for a large response, in memory and in the backlog.
    fn fits(
        &self,
        state: &State,
        peer: PeerId,
        service: Service,
        bytes: usize,
        now: Instant,
    ) -> bool {
        // Peers that stall must not keep the disk busy by pushing each other's responses out.
        let displaces = !state.has_stalled(peer, now);
        let staying = state.bytes(|it| !(displaces && it.is_stalled(now)));

        let mut queued = HashMap::<PeerId, usize>::new();
        for it in state.unsent.values().filter(|it| state.uses_uplink(it, now)) {
            *queued.entry(it.peer).or_default() += it.bytes;
        }
        let (most, part) = (self.backlog(), self.backlog().div_ceil(BACKLOG_PEERS));
        let backlog = queued.into_values().map(|bytes| bytes.min(part)).sum::<usize>();
        // Only blocks wait for other peers: a node that is busy uploading can still be joined.
        staying + bytes <= UNSENT_BYTES && (service != Service::Recovery || backlog < most)
    }

    fn backlog(&self) -> usize {
        self.rate.map_or(BACKLOG_BYTES, |rate| {
            rate.get().saturating_mul(BACKLOG_SECONDS).min(UNSENT_BYTES as u64) as usize
        })
    }

    /// Whether a large response to `peer` is on its way, and moving.
    pub(super) fn is_sending_to(&self, peer: PeerId, now: Instant) -> bool {
        let state = self.state.lock();
        let mut own = state.unsent.values().filter(|it| it.peer == peer);
        own.any(|it| it.bytes > SMALL_RESPONSE_BYTES && state.uses_uplink(it, now))
    }

    /// The peers that are reading a large response, however slowly.
    pub(super) fn readers(&self, now: Instant) -> Vec<PeerId> {
        let state = self.state.lock();
        let large = state.unsent.values().filter(|it| it.bytes > SMALL_RESPONSE_BYTES);
        large.filter(|it| !it.is_stalled(now)).map(|it| it.peer).collect()
    }

    /// Drops the response that has been stalled longest, and says whether there was one.
    pub(super) fn drop_stalled(&self, now: Instant) -> bool {
        let state = &mut *self.state.lock();
        state.note_stalls(now);
        state.drop_stalled(now)
    }

    /// Drops the responses that have been stalled for too long, even if nobody needs their room.
    pub(super) fn sweep(&self, now: Instant) {
        let state = &mut *self.state.lock();
        state.note_stalls(now);
        let expired = state.unsent.extract_if(|_, it| it.blocked(now) >= IDLE_STREAM_TIMEOUT);
        expired.for_each(|(_, it)| it.dropped.cancel());
    }

    /// How long to wait before sending `bytes` more, if there is an upload limit.
    pub(super) fn pace(&self, bytes: usize, now: Instant) -> Option<Duration> {
        let cost = Duration::from_secs_f64(bytes as f64 / self.rate?.get() as f64);
        let free_at = &mut self.state.lock().free_at;
        // A timer fires late, and the slack keeps that from lowering the rate.
        let earliest = now.checked_sub(Duration::from_millis(20)).unwrap_or(now);
        let start = free_at.map_or(now, |at| at.max(earliest));
        *free_at = Some(start + cost);
        Some(start.saturating_duration_since(now))
    }
}

impl State {
    fn bytes(&self, counts: impl Fn(&Unsent) -> bool) -> usize {
        self.unsent.values().filter(|it| counts(it)).map(|it| it.bytes).sum()
    }

    fn note_stalls(&mut self, now: Instant) {
        for it in self.unsent.values().filter(|it| it.is_stalled(now)) {
            self.stalls.put(it.peer, now);
        }
    }

    fn has_stalled(&self, peer: PeerId, now: Instant) -> bool {
        self.stalls.peek(&peer).is_some_and(|at| now < *at + STALL_MEMORY)
    }

    /// Whether it is the uplink that the response waits for, and not its reader.
    fn uses_uplink(&self, unsent: &Unsent, now: Instant) -> bool {
        !unsent.is_stalled(now)
            && !self.has_stalled(unsent.peer, now)
            && unsent.blocked_for + unsent.blocked(now) < SLOW_READER
    }

    fn drop_stalled(&mut self, now: Instant) -> bool {
        let stalled = self.unsent.iter().filter(|(_, it)| it.is_stalled(now));
        let longest = stalled.min_by_key(|(_, it)| it.blocked_since).map(|(id, _)| *id);
        longest.and_then(|id| self.unsent.remove(&id)).map(|it| it.dropped.cancel()).is_some()
    }
}

impl Upload {
    pub(super) fn pace(&self, bytes: usize, now: Instant) -> Option<Duration> {
        self.uplink.pace(bytes, now)
    }

    /// Notes that the response now waits for its stream, or no longer does.
    pub(super) fn set_blocked(&self, blocked: bool, now: Instant) {
        if let Some(unsent) = self.uplink.state.lock().unsent.get_mut(&self.id) {
            unsent.blocked_for += unsent.blocked(now);
            unsent.blocked_since = blocked.then_some(now);
        }
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        let state = &mut *self.uplink.state.lock();
        let read = |it: &Unsent| it.bytes > FIRST_WINDOW_BYTES && it.blocked_since.is_none();
        if let Some(sent) = state.unsent.remove(&self.id).filter(read) {
            state.stalls.pop(&sent.peer);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LARGE: usize = 4 << 20;

    fn start(uplink: &Arc<Uplink>, peer: PeerId, bytes: usize, now: Instant) -> Option<Upload> {
        let wanted = uplink.may_answer(peer, Service::Recovery, now);
        wanted.then(|| uplink.start(peer, Service::Recovery, bytes, now))?
    }

    fn fill_backlog(uplink: &Arc<Uplink>, now: Instant) -> Vec<Upload> {
        std::iter::from_fn(|| start(uplink, PeerId::random(), LARGE, now)).collect()
    }

    #[test]
    fn one_peer_cannot_use_up_the_room_of_another() {
        let (uplink, greedy, now) = (Arc::new(Uplink::new(None)), PeerId::random(), Instant::now());
        let held: Vec<_> = std::iter::from_fn(|| start(&uplink, greedy, LARGE, now)).collect();
        assert_eq!(held.len(), UNSENT_BYTES_PER_PEER / LARGE);
        assert!(start(&uplink, PeerId::random(), LARGE, now).is_some());
        drop(held);
        assert!(start(&uplink, greedy, LARGE, now).is_some());
    }

    #[test]
    fn a_full_backlog_refuses_only_large_recovery_responses() {
        for rate in [None, NonZeroU64::new(1000)] {
            let (uplink, now) = (Arc::new(Uplink::new(rate)), Instant::now());
            let (mut queued, peer) = (fill_backlog(&uplink, now), PeerId::random());
            assert_eq!(queued.len(), BACKLOG_PEERS);
            assert!(start(&uplink, peer, SMALL_RESPONSE_BYTES, now).is_some());
            assert!(uplink.start(peer, Service::Headers, 320_000, now).is_some());

            assert!(start(&uplink, peer, LARGE, now).is_none());
            assert!(!uplink.may_answer(peer, Service::Recovery, now), "the work is not repeated");
            queued.pop();
            assert!(start(&uplink, peer, LARGE, now).is_some());
        }
    }

    #[test]
    fn slow_readers_leave_the_backlog() {
        let (uplink, mut now) = (Arc::new(Uplink::new(None)), Instant::now());
        let slow = fill_backlog(&uplink, now);
        for _ in 0..SLOW_READER.as_secs() {
            assert!(start(&uplink, PeerId::random(), LARGE, now).is_none());
            slow.iter().for_each(|it| it.set_blocked(true, now));
            now += Duration::from_secs(1);
            slow.iter().for_each(|it| it.set_blocked(false, now));
        }
        assert!(start(&uplink, PeerId::random(), LARGE, now).is_some());
    }

    #[test]
    fn peers_that_never_read_lose_their_room_to_one_that_does() {
        let (uplink, began) = (Arc::new(Uplink::new(None)), Instant::now());
        let (deaf, bystander) = ([(); 32].map(|()| PeerId::random()), PeerId::random());
        let (mut unread, mut served) = (Vec::<Upload>::new(), 0);
        for now in (0..1440).map(|step| began + Duration::from_millis(250) * step) {
            uplink.sweep(now);
            for upload in deaf.iter().filter_map(|peer| start(&uplink, *peer, LARGE, now)) {
                upload.set_blocked(true, now);
                unread.push(upload);
            }
            served += usize::from(start(&uplink, bystander, LARGE, now).is_some());
            unread.retain(|it| !it.dropped.is_cancelled());
            assert!(unread.len() * LARGE <= UNSENT_BYTES);
        }
        assert!(served >= 1440 * 95 / 100, "{served}");
    }

    #[test]
    fn uploads_are_spread_out() {
        let (uplink, now) = (Uplink::new(NonZeroU64::new(1000)), Instant::now());
        let waits = [500, 500, 500].map(|bytes| uplink.pace(bytes, now).unwrap().as_millis());
        assert_eq!(waits, [0, 500, 1000]);
    }
}
