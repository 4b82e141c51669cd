//! Letting jobs plan within the memory limit, and turning their queries into requests.

use std::{
    collections::{BTreeSet, VecDeque},
    time::Duration,
};

use prost::Message;
use rand::RngExt;

use super::{
    Recovery,
    ask::Position,
    estimates::MAX_WORKING_SET,
    outbox::{JobQuery, SentRequest},
    peers::Standing,
};
use crate::{Event, Failure, MAX_REQUEST_BYTES, Output, limits::MAX_QUERIES, pack};

/// A request takes no more queries once this much is expected back. That leaves room for blocks
/// far larger than expected, and lets several requests overlap.
const REQUEST_WEIGHT: usize = 512 << 10;

impl<P: Copy> Recovery<P> {
    pub(super) fn dispatch(&mut self, now: Duration) {
        // Queries queued for a peer that cannot take them now go back, to be planned afresh.
        for peer in self.outbox.queued_peers() {
            if self.peers.standing(peer) != Standing::Ready {
                self.outbox.take_queue(peer).iter().for_each(|queued| self.recall(queued));
            }
        }
        self.plan();
        for peer in self.outbox.queued_peers() {
            let mut queue = self.outbox.take_queue(peer);
            while !queue.is_empty() && self.outbox.has_room(peer) {
                self.send(peer, &mut queue, now);
            }
            self.outbox.restore_queue(peer, queue);
        }
    }

    /// Lets the earliest jobs plan, as far as memory allows. The very first always may.
    fn plan(&mut self) {
        // Blocks can be far larger than expected, and jobs beyond the horizon keep what they got.
        let held: usize = self.jobs[self.first..].iter().flatten().map(|job| job.memory()).sum();
        let mut used = held.saturating_sub(MAX_WORKING_SET);
        let room = self.estimates.working_set();
        self.horizon = self.first;
        while self.horizon < self.jobs.len() && (used < room || self.horizon <= self.first) {
            let place = self.horizon;
            self.horizon += 1;
            if let Some(result) = self.plan_job(place) {
                self.finish(place, result);
            } else if let Some(job) = &self.jobs[place] {
                used += job.expected_memory(&self.estimates);
            }
        }
    }

    /// Returns the job's result, if it has come to one.
    fn plan_job(&mut self, place: usize) -> Option<Result<Output, Failure>> {
        let position = match place {
            _ if self.jobs.len() == 1 => Position::Only,
            _ if place == self.first => Position::First,
            _ => Position::Later,
        };
        let epoch = Some(self.peers.epoch());
        let job = self.jobs[place].as_mut().filter(|job| job.planned != epoch)?;
        job.planned = epoch;
        job.use_known_manifest();
        job.use_rebuilt_block();
        if let Some(result) = job.outcome() {
            return Some(result);
        }
        let asks = match job.plan(&self.peers, &self.estimates, position) {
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
        let Some(mut job) = self.jobs[place].take() else { return };
        self.expect_stragglers(place, &mut job);
        job.add_progress(&mut self.done);
        // So that the next recovery does not have to find out again.
        let unheard = self.outbox.requests().filter(|(_, it)| it.slow && !it.begun && !it.late);
        let unheard: BTreeSet<_> = unheard.map(|(_, request)| request.peer).collect();
        let silent = |peer| Event::Silent { peer: self.peers.name(peer) };
        self.events.extend(unheard.into_iter().map(silent));
        let report = job.tally.report(job.known(), |peer| self.peers.name(peer));
        self.events.push_back(Event::Done { id: job.target.id, result, report });
        while self.jobs.get(self.first).is_some_and(Option::is_none) {
            self.first += 1;
        }
    }

    /// Hands a query that was never sent back to its job.
    fn recall(&mut self, JobQuery { job, ask }: &JobQuery) {
        self.peers.remove_load(ask.peer, ask.expected_bytes);
        if let Some(job) = &mut self.jobs[*job] {
            job.stop_awaiting(ask);
            job.take_back(ask);
        }
    }

    /// Sends one request, with as many queries from the front of `queue` as go well together.
    fn send(&mut self, peer: usize, queue: &mut VecDeque<JobQuery>, now: Duration) {
        let (mut request, mut queries) = (Vec::new(), Vec::<JobQuery>::new());
        let (mut expected_bytes, mut weight, is_urgent) = (0, 0, self.is_urgent());
        while queries.len() < MAX_QUERIES
            && let Some(queued) = queue.pop_front()
        {
            let sibling = queries.last().filter(|last| last.job == queued.job);
            if sibling.map_or(weight >= REQUEST_WEIGHT, |last| last.ask.apart) {
                queue.push_front(queued);
                break;
            }
            let Some(job) = self.jobs[queued.job].as_mut().filter(|_| queued.job < self.horizon)
            else {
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
            self.review_soon(now);
        }
    }
}
