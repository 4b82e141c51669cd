//! How each holder stands within one recovery: whom to prefer, and how long to wait.
//!
//! A request is late after the sum of:
//!
//! - four times the usual answer time, from 0.5 to 8 s. That is the median over the last 15 peers
//!   that answered, or the peer's own latency if higher. A peer that must be dialled gets 1 s more,
//!   and so does every request until one has been answered;
//! - 1.5 times what the link needs for all the bytes then expected, at the best rate measured, so
//!   that a full link is not taken for silent peers. If it is longer, the time that 125 kB/s needs
//!   for what has come of the response counts instead, up to four times the bytes expected.
//!
//! A request for a single block is late sooner when no response at all is arriving, since a full
//! link cannot then be the reason. It gets four times its peer's latency, or twice the usual wait
//! for a first byte if that is longer, and again from 0.5 to 8 s.
//!
//! When a request is late, the client asks other holders, but still takes the late answer. It gives
//! up on a late or busy peer after 20 s in which nothing made progress, plus the link's time if the
//! peer is late. Each 16 KiB of a response is progress. A busy peer is asked again after 50 ms,
//! doubling up to 2 s. A peer is dropped after three transport failures in a row.
//!
//! Once someone has lied, peers that have delivered go first. The others share each stretch of
//! sectors, so that up to eight are tested for the price of one.

use std::{
    collections::{BTreeSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use dsn_policy::Holdings;
use rand::{RngExt, rngs::SmallRng};

use crate::Holder;

/// How long a peer may be waited for while nothing else makes progress.
pub(super) const DEADLINE: Duration = Duration::from_secs(20);

const MIN_PATIENCE: Duration = Duration::from_millis(500);
const MAX_PATIENCE: Duration = Duration::from_secs(8);
/// Extra patience for a peer that must be dialled, and while no answer has been timed.
const COLD_START: Duration = Duration::from_secs(1);

/// How many peers' answer times set the patience.
const TIMED_PEERS: usize = 15;

// A peer's cost is roughly when its answer can be expected, plus a penalty for each let-down.
const UNDIALLED_COST: Duration = Duration::from_millis(100);
const BYTE_COST: Duration = Duration::from_nanos(20);
const MISS_COST: Duration = Duration::from_secs(2);
const REFUSAL_COST: Duration = Duration::from_millis(250);
/// Keeps window and archive holders for what share holders lack.
pub(super) const WHOLE_COST: Duration = Duration::from_secs(1);
/// Once someone has lied or been silent, peers that have done neither go first.
const UNPROVEN_COST: Duration = Duration::from_millis(500);

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(2);
/// A peer is given up after this many transport failures in a row.
const MAX_FAILURES: u32 = 3;

/// Whether a peer can be asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Standing {
    Ready,
    /// Late or backing off. What it holds is not lost yet.
    Paused,
    Gone,
}

#[derive(Debug, Default)]
struct Peer {
    gone: bool,
    /// It has delivered transactions that passed their check.
    proven: bool,
    overdue_requests: u32,
    paused_until: Option<Duration>,
    /// Pauses since its last answer, and when the first began.
    refusals: u32,
    refusing_since: Option<Duration>,
    failures: u32,
    penalty: Duration,
    /// Bytes expected from it.
    load: usize,
    last_heard: Option<Duration>,
    answer_time: Option<Duration>,
}

impl Peer {
    fn new<P>(holder: &Holder<P>, rng: &mut SmallRng) -> Self {
        // Breaks ties, so that clients do not all turn to the same peers.
        let jitter = Duration::from_micros(rng.random_range(0..2000));
        Self { penalty: jitter + MISS_COST * holder.misses.min(1000), ..Self::default() }
    }
}

#[derive(Debug)]
pub(super) struct Peers<P> {
    holders: Arc<[Holder<P>]>,
    peers: Vec<Peer>,
    paused: BTreeSet<(Duration, usize)>,
    liars: BTreeSet<usize>,
    /// The latest answer time of the peers that answered last. Liars cannot move their median far.
    timed: VecDeque<(usize, Duration)>,
    median: Option<Duration>,
    /// How long the first few responses took to begin, in ascending order.
    first_bytes: Vec<Duration>,
    anyone_silent: bool,
    /// Bytes expected from all of them.
    load: usize,
    /// Counts changes of standing, after which waiting jobs must plan again.
    epoch: u64,
}

impl<P: Copy> Peers<P> {
    pub(super) fn new(holders: Arc<[Holder<P>]>, rng: &mut SmallRng) -> Self {
        Self {
            peers: holders.iter().map(|holder| Peer::new(holder, rng)).collect(),
            holders,
            paused: BTreeSet::new(),
            liars: BTreeSet::new(),
            timed: VecDeque::new(),
            median: None,
            first_bytes: Vec::new(),
            anyone_silent: false,
            load: 0,
            epoch: 0,
        }
    }

    /// Takes a holder's new claim. How it has behaved so far still counts.
    pub(super) fn update(&mut self, holder: Holder<P>, rng: &mut SmallRng)
    where
        P: PartialEq,
    {
        match self.holders.iter().position(|known| known.peer == holder.peer) {
            Some(place) => Arc::make_mut(&mut self.holders)[place] = holder,
            None => {
                self.peers.push(Peer::new(&holder, rng));
                self.holders = self.holders.iter().cloned().chain([holder]).collect();
            }
        }
        self.epoch += 1;
    }

    pub(super) fn name(&self, peer: usize) -> P {
        self.holders[peer].peer
    }

    pub(super) fn latency(&self, peer: usize) -> Option<Duration> {
        self.holders[peer].latency.map(|latency| latency.min(DEADLINE))
    }

    /// Whether a peer that is not gone has a request that is late.
    pub(super) fn is_anyone_late(&self) -> bool {
        self.anyone_silent && self.peers.iter().any(|it| !it.gone && it.overdue_requests > 0)
    }

    pub(super) fn epoch(&self) -> u64 {
        self.epoch
    }

    /// The peers that are not gone.
    pub(super) fn remaining(&self) -> impl Iterator<Item = (usize, &Holdings)> {
        let holdings = self.holders.iter().map(|holder| &holder.holdings).enumerate();
        holdings.filter(|(peer, _)| !self.peers[*peer].gone)
    }

    pub(super) fn standing(&self, peer: usize) -> Standing {
        match &self.peers[peer] {
            Peer { gone: true, .. } => Standing::Gone,
            Peer { overdue_requests: 0, paused_until: None, .. } => Standing::Ready,
            _ => Standing::Paused,
        }
    }

    /// Whether someone has lied and this peer has yet to deliver.
    pub(super) fn is_suspect(&self, peer: usize) -> bool {
        !self.liars.is_empty() && !self.peers[peer].proven
    }

    /// Whether someone has been silent and this peer has yet to answer.
    pub(super) fn is_unheard(&self, peer: usize) -> bool {
        self.anyone_silent && self.peers[peer].last_heard.is_none()
    }

    /// The lower, the sooner the peer is asked.
    pub(super) fn cost(&self, peer: usize) -> Duration {
        let Peer { answer_time, penalty, load, .. } = self.peers[peer];
        let latency = answer_time.or(self.holders[peer].latency).unwrap_or(UNDIALLED_COST);
        let doubt = UNPROVEN_COST * u32::from(self.is_suspect(peer) || self.is_unheard(peer));
        latency.min(DEADLINE) + penalty + doubt + BYTE_COST * load as u32
    }

    /// When a request with a short answer counts as late. Requests to one peer queue up, so the
    /// wait starts afresh with each of its answers.
    pub(super) fn due(&self, peer: usize, sent: Duration) -> Duration {
        let (latency, last_heard) = (self.holders[peer].latency, self.peers[peer].last_heard);
        let usual = self.median.max(latency).unwrap_or_default().min(MAX_PATIENCE);
        let cold = self.median.is_none() || latency.or(last_heard).is_none();
        let patience = (4 * usual).max(MIN_PATIENCE) + COLD_START * u32::from(cold);
        sent.max(last_heard.unwrap_or_default()) + patience.min(MAX_PATIENCE)
    }

    /// When a request counts as late if nothing of its response has come, and the link has carried
    /// nothing else since `idle_since`. A full link cannot be the reason then, so the time that whole
    /// answers take matters less. `None` until somebody has answered.
    pub(super) fn due_on_idle_link(
        &self,
        peer: usize,
        sent: Duration,
        idle_since: Duration,
    ) -> Option<Duration> {
        let usual = self.first_bytes.get(self.first_bytes.len() / 2)?;
        let patience = (4 * self.latency(peer)?).max(2 * *usual).clamp(MIN_PATIENCE, MAX_PATIENCE);
        Some((sent + patience).max(idle_since + self.median? / 2))
    }

    pub(super) fn load(&self) -> usize {
        self.load
    }

    pub(super) fn add_load(&mut self, peer: usize, bytes: usize) {
        self.peers[peer].load += bytes;
        self.load += bytes;
    }

    pub(super) fn remove_load(&mut self, peer: usize, bytes: usize) {
        self.peers[peer].load -= bytes;
        self.load -= bytes;
    }

    /// A response has begun to arrive, `after` its request was sent.
    pub(super) fn began(&mut self, after: Duration) {
        if self.first_bytes.len() < TIMED_PEERS {
            self.first_bytes.insert(self.first_bytes.partition_point(|it| *it < after), after);
        }
    }

    pub(super) fn answered(&mut self, peer: usize, sent: Duration, now: Duration) {
        let state = &mut self.peers[peer];
        let time = now.saturating_sub(sent);
        (state.last_heard, state.answer_time) = (Some(now), Some(time));
        (state.refusals, state.refusing_since, state.failures) = (0, None, 0);
        self.timed.retain(|&(timed, _)| timed != peer);
        self.timed.truncate(TIMED_PEERS - 1);
        self.timed.push_front((peer, time));
        let mut times: Vec<_> = self.timed.iter().map(|&(_, time)| time).collect();
        times.sort_unstable();
        self.median = Some(times[times.len() / 2]);
    }

    pub(super) fn delivered(&mut self, peer: usize) {
        self.peers[peer].proven = true;
    }

    /// It answered, but not with all that its advert promised or that was asked.
    pub(super) fn fell_short(&mut self, peer: usize) {
        self.peers[peer].penalty += REFUSAL_COST;
    }

    /// One of its requests became late. Returns whether it is the only one.
    pub(super) fn fell_silent(&mut self, peer: usize) -> bool {
        let state = &mut self.peers[peer];
        state.overdue_requests += 1;
        state.penalty += MISS_COST;
        self.anyone_silent = true;
        self.epoch += 1;
        state.overdue_requests == 1
    }

    /// One of its late requests ended, one way or another.
    pub(super) fn caught_up(&mut self, peer: usize) {
        self.peers[peer].overdue_requests -= 1;
        self.epoch += 1;
    }

    /// It said that it is busy. It may do so until the deadline.
    pub(super) fn refused(&mut self, peer: usize, now: Duration, last_progress: Duration) {
        let state = &mut self.peers[peer];
        let since = *state.refusing_since.get_or_insert(now);
        if now >= since.max(last_progress) + DEADLINE {
            self.give_up(peer);
        } else if state.paused_until.is_none() {
            let until = now + (FIRST_PAUSE * (1 << state.refusals.min(8))).min(MAX_PAUSE);
            state.refusals += 1;
            state.penalty += REFUSAL_COST;
            state.paused_until = Some(until);
            self.paused.insert((until, peer));
            self.epoch += 1;
        }
    }

    /// The transport failed. Requests that fail together, during one pause, count once.
    pub(super) fn failed(&mut self, peer: usize, now: Duration, last_progress: Duration) {
        let state = &mut self.peers[peer];
        if state.paused_until.is_none() {
            state.failures += 1;
            state.penalty += MISS_COST;
        }
        if state.failures >= MAX_FAILURES {
            self.give_up(peer);
        } else {
            self.refused(peer, now, last_progress);
        }
    }

    pub(super) fn give_up(&mut self, peer: usize) {
        self.peers[peer].gone = true;
        self.epoch += 1;
    }

    /// Returns whether this is news.
    pub(super) fn lied(&mut self, peer: usize) -> bool {
        self.give_up(peer);
        self.liars.insert(peer)
    }

    pub(super) fn next_resume(&self) -> Option<Duration> {
        self.paused.first().map(|&(until, _)| until)
    }

    pub(super) fn resume(&mut self, now: Duration) {
        while self.next_resume().is_some_and(|until| until <= now)
            && let Some((_, peer)) = self.paused.pop_first()
        {
            self.peers[peer].paused_until = None;
            self.epoch += 1;
        }
    }
}
