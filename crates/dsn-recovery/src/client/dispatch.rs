//! Letting jobs plan within the memory limit, and turning their queries into requests.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use prost::Message;
use rand::{RngExt, rngs::SmallRng};

use super::{
    ask::Position,
    estimates::{Estimates, MAX_WORKING_SET},
    jobs::Jobs,
    outbox::{JobQuery, Outbox, SentRequest},
    parity::{self, stragglers::Stragglers},
    peers::{Peers, Standing},
    plan,
};
use crate::{Event, Failure, MAX_REQUEST_BYTES, Output, limits::MAX_QUERIES, pack};

/// A request takes no more queries once this much is expected back. That leaves room for blocks
/// far larger than expected, and lets several requests overlap.
const REQUEST_WEIGHT: usize = 512 << 10;

/// One turn of planning and sending, with the parts of the recovery that it works on.
pub(super) struct Dispatch<'a, P> {
    pub(super) jobs: &'a mut Jobs,
    pub(super) estimates: &'a Estimates,
    pub(super) peers: &'a mut Peers<P>,
    pub(super) outbox: &'a mut Outbox,
    pub(super) stragglers: &'a mut Stragglers,
    pub(super) events: &'a mut VecDeque<Event<P>>,
    pub(super) rng: &'a mut SmallRng,
}

impl<P: Copy> Dispatch<'_, P> {
    pub(super) fn run(mut self, now: Duration) {
        // Queries queued for a peer that cannot take them now go back, to be planned afresh.
        for peer in self.outbox.queued_peers() {
            if self.peers.standing(peer) != Standing::Ready {
                self.outbox.take_queue(peer).iter().for_each(|queued| self.recall(queued));
            }
        }
        let horizon = self.plan();
        for peer in self.outbox.queued_peers() {
            let mut queue = self.outbox.take_queue(peer);
            while !queue.is_empty() && self.outbox.has_room(peer) {
                self.send(peer, &mut queue, horizon, now);
            }
            self.outbox.restore_queue(peer, queue);
        }
    }

    /// Lets the earliest jobs plan, as far as memory allows. The very first always may. Returns the
    /// horizon: the place from which jobs must wait for memory.
    fn plan(&mut self) -> usize {
        // Blocks can be far larger than expected, and jobs beyond the horizon keep what they got.
        let held: usize = self.jobs.open().map(|job| job.memory()).sum();
        let mut used = held.saturating_sub(MAX_WORKING_SET);
        let room = self.estimates.working_set();
        let mut horizon = self.jobs.first();
        while horizon < self.jobs.len() && (used < room || horizon <= self.jobs.first()) {
            let place = horizon;
            horizon += 1;
            if let Some(result) = self.plan_job(place) {
                self.finish(place, result);
            } else if let Some(job) = self.jobs.get_mut(place) {
                used += job.expected_memory(self.estimates);
            }
        }
        horizon
    }

    /// Returns the job's result, if it has come to one.
    fn plan_job(&mut self, place: usize) -> Option<Result<Output, Failure>> {
        let position = match place {
            _ if self.jobs.len() == 1 => Position::Only,
            _ if place == self.jobs.first() => Position::First,
            _ => Position::Later,
        };
        let epoch = Some(self.peers.epoch());
        let job = self.jobs.get_mut(place).filter(|job| job.planned != epoch)?;
        job.planned = epoch;
        job.use_known_manifest();
        parity::use_rebuilt_block(job);
        if let Some(result) = job.outcome() {
            return Some(result);
        }
        let asks = match plan::next_asks(job, self.peers, self.estimates, position) {
            Ok(asks) => asks,
            Err(failure) => return Some(Err(failure)),
        };
        for ask in asks {
            self.peers.add_load(ask.peer, ask.expected_bytes);
            self.outbox.push(JobQuery { job: place, ask });
        }
        None
    }

    fn finish(&mut self, place: usize, result: Result<Output, Failure>) {
        let Some(mut job) = self.jobs.end(place) else { return };
        self.stragglers.expect(place, &mut job, self.outbox);
        // So that the next recovery does not have to find out again.
        let unheard = self.outbox.requests().filter(|(_, it)| it.slow && !it.begun && !it.late);
        let unheard: BTreeSet<_> = unheard.map(|(_, request)| request.peer).collect();
        let silent = |peer| Event::Silent { peer: self.peers.name(peer) };
        self.events.extend(unheard.into_iter().map(silent));
        let report = job.tally.report(job.known(), |peer| self.peers.name(peer));
        self.events.push_back(Event::Done { id: job.target.id, result, report });
    }

    /// Hands a query that was never sent back to its job.
    fn recall(&mut self, JobQuery { job, ask }: &JobQuery) {
        self.peers.remove_load(ask.peer, ask.expected_bytes);
        if let Some(job) = self.jobs.get_mut(*job) {
            job.stop_awaiting(ask);
            job.take_back(ask);
        }
    }

    /// Sends one request, with as many queries from the front of `queue` as go well together.
    fn send(&mut self, peer: usize, queue: &mut VecDeque<JobQuery>, horizon: usize, now: Duration) {
        let (mut request, mut queries) = (Vec::new(), Vec::<JobQuery>::new());
        let (mut expected_bytes, mut weight, is_urgent) = (0, 0, self.jobs.is_urgent());
        while queries.len() < MAX_QUERIES
            && let Some(queued) = queue.pop_front()
        {
            let sibling = queries.last().filter(|last| last.job == queued.job);
            if sibling.map_or(weight >= REQUEST_WEIGHT, |last| last.ask.apart) {
                queue.push_front(queued);
                break;
            }
            let Some(job) = self.jobs.get_mut(queued.job).filter(|_| queued.job < horizon) else {
                self.recall(&queued);
                continue;
            };
            let query = job.query(&queued.ask, self.rng.random(), is_urgent);
            if request.len() + pack::entry_len(query.encoded_len()) > MAX_REQUEST_BYTES {
                queue.push_front(queued);
                break;
            }
            job.tally.add_bytes(Some(peer), pack::append_entry(&mut request, &query));
            expected_bytes += queued.ask.expected_bytes;
            // However small the answer, the peer may have to read the whole block for it.
            let reading = if sibling.is_some() { 0 } else { self.estimates.typical_block() / 32 };
            weight += queued.ask.expected_bytes.max(reading);
            queries.push(queued);
        }
        if !queries.is_empty() {
            let sent = SentRequest {
                watched: is_urgent && queries.iter().all(|queued| queued.ask.span.is_some()),
                begun: false,
                slow: false,
                peer,
                queries,
                sent: now,
                expected_bytes,
                backlog: self.peers.load(),
                received_before: self.estimates.received(),
                arrived: 0,
                late: false,
            };
            let (id, peer) = (self.outbox.add_request(sent), self.peers.name(peer));
            self.events.push_back(Event::Send { id, peer, request: request.into() });
        }
    }
}
