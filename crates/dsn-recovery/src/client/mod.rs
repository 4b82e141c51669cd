//! The side that asks. [`Recovery`] runs one *job* for each target, over a shared set of peers.
//!
//! A job decides which queries to put to whom (`plan`, `early`, `parity`). Queries to one peer are
//! packed into requests (`dispatch`, `outbox`), and each answer is checked and handed to its job
//! (`absorb`). A request that takes too long becomes *late*: its jobs ask others, though its
//! response is still used if it comes.
//!
//! The state comes in layers, each of which knows only those before it: a query (`ask`), the parts
//! of a job (`parked`, `parity::collected`), the job (`job`), the list of them (`jobs`), and the
//! recovery.

mod absorb;
mod ask;
mod availability;
mod dispatch;
mod early;
mod estimates;
mod job;
mod jobs;
mod outbox;
mod parity;
mod parked;
mod peers;
mod plan;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use bytes::Bytes;
use dsn_chain::{BlockId, Network};
use dsn_wire::{RecoveryAnswer, recovery_query::Want};
use prost::Message;
use rand::{SeedableRng, rngs::SmallRng};

use self::{
    ask::{Ask, TRANSACTION_BYTES, Verdict},
    dispatch::Dispatch,
    estimates::Estimates,
    job::Job,
    jobs::Jobs,
    outbox::{Outbox, SentRequest},
    parity::{spares::watch_for_slow_holders, stragglers::Stragglers, timings::Timings},
    peers::{DEADLINE, Peers, Standing},
};
use crate::{
    Event, Holder, Lie, MAX_RESPONSE_BYTES, Progress, Report, RequestId, Target,
    compression::expand_answer, pack,
};

/// Any answer can change when every other request is due. They are looked at again this much later,
/// and not at once, as `one-shot` can have thousands in flight.
const REVIEW_DELAY: Duration = Duration::from_millis(50);

/// A response counts as progress each time this much more of it has come, so a trickle does not.
const PROGRESS_BYTES: usize = 16 << 10;

/// Gets blocks, or parts of them, from peers.
///
/// Call [`poll`](Self::poll) until it returns `None`: at the start, after every input, and at
/// [`next_timeout`](Self::next_timeout). Times are measured from any fixed origin.
///
/// Targets are worked on in order, as many at once as fit in a fixed amount of memory, and their
/// queries to one peer share requests.
#[derive(Debug)]
pub struct Recovery<P> {
    jobs: Jobs,
    estimates: Estimates,
    timings: Timings,
    peers: Peers<P>,
    outbox: Outbox,
    events: VecDeque<Event<P>>,
    last_progress: Duration,
    /// Whether the caller says when a response begins. Without that, no link is known to be idle.
    hears_of_progress: bool,
    /// When to look for requests that have expired.
    review_at: Option<Duration>,
    stragglers: Stragglers,
    rng: SmallRng,
}

impl<P: Copy> Recovery<P> {
    /// Starts recovering `targets` from `holders`. Up to about 1,024 targets work well.
    ///
    /// Equal arguments and inputs give equal events.
    pub fn new(
        network: Network,
        targets: Vec<Target>,
        holders: Arc<[Holder<P>]>,
        seed: u64,
        now: Duration,
    ) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        Self {
            jobs: Jobs::new(targets.into_iter().map(|target| Job::new(network, target))),
            estimates: Estimates::default(),
            timings: Timings::default(),
            peers: Peers::new(holders, &mut rng),
            outbox: Outbox::default(),
            events: VecDeque::new(),
            last_progress: now,
            hears_of_progress: false,
            review_at: None,
            stragglers: Stragglers::default(),
            rng,
        }
    }

    /// The next thing to do or know, if there is one.
    pub fn poll(&mut self, now: Duration) -> Option<Event<P>> {
        if self.events.is_empty() && !self.jobs.have_all_ended() {
            self.expire(now);
            let Self { jobs, estimates, peers, outbox, stragglers, events, rng, .. } = self;
            Dispatch { jobs, estimates, peers, outbox, stragglers, events, rng }.run(now);
            if self.events.iter().any(|it| matches!(it, Event::Send { .. })) {
                self.review_soon(now);
            }
        }
        self.events.pop_front()
    }

    /// Takes the response to a request, however late. An unknown `id` is ignored.
    pub fn handle_response(&mut self, id: RequestId, response: Bytes, now: Duration) {
        self.note_first_byte(id, now);
        let Some(request) = self.end_request(id) else { return };
        self.review_soon(now);
        let peer = request.peer;
        self.estimates.add_response(
            response.len(),
            request.received_before,
            now.saturating_sub(request.sent),
        );
        let mut unattributed = response.len();
        let mut answered = 0;
        let mut lies = Vec::new();
        match read_answers(&response, request.queries.len()) {
            Err(lie) => lies.push((peer, lie)),
            Ok(answers) if answers.is_empty() => self.peers.refused(peer, now, self.last_progress),
            Ok(answers) => {
                self.peers.answered(peer, request.sent, now);
                if request.watched {
                    self.timings.ended(&request, self.peers.latency(peer), now);
                }
                let mut short = answers.len() < request.queries.len();
                for (queued, (answer, len)) in request.queries.iter().zip(answers) {
                    if lies.iter().any(|(liar, _)| *liar == peer) {
                        break;
                    }
                    answered += 1;
                    let Some(job) = self.jobs.get_mut(queued.job) else {
                        let lie = self.stragglers.lie_in(queued, &answer);
                        lies.extend(lie.map(|lie| (peer, lie)));
                        continue;
                    };
                    job.tally.add_bytes(Some(peer), len);
                    unattributed = unattributed.saturating_sub(len);
                    short |= self.absorb(queued.job, &queued.ask, &answer, now, &mut lies)
                        == Verdict::Short;
                }
                if short {
                    self.peers.fell_short(peer);
                }
            }
        }
        self.take_back(&request, answered);
        if let Some(job) = self.jobs.get_mut(self.jobs.first()) {
            job.tally.add_bytes(None, unattributed);
        }
        lies.into_iter().for_each(|(liar, lie)| self.expose(liar, lie));
    }

    /// Takes the news that the first `bytes` of a response have arrived. A slow holder is then not
    /// taken for a silent one. Calling this is optional, and an unknown `id` is ignored. A caller
    /// that reports every open request, even with 0 bytes, has a silent holder replaced sooner.
    pub fn handle_progress(&mut self, id: RequestId, bytes: usize, now: Duration) {
        self.hears_of_progress = true;
        if bytes > 0 {
            self.note_first_byte(id, now);
        }
        if let Some(request) = self.outbox.request_mut(id)
            && (request.arrived + PROGRESS_BYTES..=MAX_RESPONSE_BYTES).contains(&bytes)
        {
            (request.arrived, self.last_progress) = (bytes, now);
        }
    }

    /// Takes the news that a request will get no response. An unknown `id` is ignored.
    pub fn handle_failure(&mut self, id: RequestId, now: Duration) {
        let Some(request) = self.end_request(id) else { return };
        self.take_back(&request, 0);
        self.peers.failed(request.peer, now, self.last_progress);
    }

    /// Adds a holder, or replaces what is known of one. A peer that was given up stays so.
    pub fn update_holder(&mut self, holder: Holder<P>)
    where
        P: PartialEq,
    {
        self.peers.update(holder, &mut self.rng);
    }

    /// When [`poll`](Self::poll) must be called again, even without input. After `poll` has
    /// returned `None`, this is `None` only if the recovery is finished.
    pub fn next_timeout(&self) -> Option<Duration> {
        self.review_at
            .into_iter()
            .chain(self.peers.next_resume())
            .min()
            .filter(|_| !self.is_finished())
    }

    /// Whether every target's `Done` has been polled.
    pub fn is_finished(&self) -> bool {
        self.jobs.have_all_ended() && self.events.is_empty()
    }

    /// Whether pieces are still on their way for a target that is done. They are of no more use, but
    /// a caller that goes on handing in responses, and polling, hears of the liars among them.
    pub fn has_stragglers(&self) -> bool {
        self.stragglers.are_on_their_way(&self.outbox)
    }

    /// How far the recovery is.
    pub fn progress(&self) -> Progress {
        self.jobs.progress()
    }

    /// The figures so far of a target that is not done.
    pub fn report(&self, id: BlockId) -> Option<Report<P>> {
        let job = self.jobs.open().find(|job| job.target.id == id)?;
        Some(job.tally.report(job.known(), |peer| self.peers.name(peer)))
    }

    fn note_first_byte(&mut self, id: RequestId, now: Duration) {
        if let Some(request) = self.outbox.request_mut(id)
            && !std::mem::replace(&mut request.begun, true)
        {
            self.peers.began(now.saturating_sub(request.sent));
            if request.watched {
                self.timings.began(request, self.peers.latency(request.peer), now);
            }
        }
    }

    fn absorb(
        &mut self,
        place: usize,
        ask: &Ask,
        answer: &RecoveryAnswer,
        now: Duration,
        lies: &mut Vec<(usize, Lie)>,
    ) -> Verdict {
        let Some(job) = self.jobs.get_mut(place) else { return Verdict::Useful };
        let (count_was_known, was_rebuilt) =
            (job.transaction_count().is_some(), job.rebuilt.is_some());
        let verdict = absorb::absorb(job, ask, answer, lies).unwrap_or_else(|lie| {
            lies.push((ask.peer, lie));
            Verdict::Short
        });
        if verdict == Verdict::Short {
            return verdict;
        }
        self.last_progress = now;
        if verdict == Verdict::Proven {
            self.peers.delivered(ask.peer);
        }
        if let Some(block) = job.rebuilt.as_ref().filter(|_| !was_rebuilt) {
            self.estimates.add_block(block.bytes().len());
        } else if ask.want == Want::Block {
            self.estimates.add_block(answer.data.len());
        } else if let Some(count) = job.transaction_count().filter(|_| !count_was_known) {
            self.estimates.add_block(count as usize * TRANSACTION_BYTES);
            self.release_parked(place, now, lies);
        }
        verdict
    }

    /// Deals with the answers that waited for the manifest or the proof that has now come.
    fn release_parked(&mut self, place: usize, now: Duration, lies: &mut Vec<(usize, Lie)>) {
        let Some(job) = self.jobs.get_mut(place) else { return };
        let proven = job.body.is_none();
        for (ask, answer) in job.early.take_parked() {
            if proven {
                self.peers.delivered(ask.peer);
            } else if self.absorb(place, &ask, &answer, now, lies) == Verdict::Short {
                self.peers.fell_short(ask.peer);
            }
        }
    }

    /// Ends a request, whatever became of it.
    fn end_request(&mut self, id: RequestId) -> Option<SentRequest> {
        let request = self.outbox.end_request(id)?;
        self.peers.remove_load(request.peer, request.expected_bytes);
        if request.late {
            self.peers.caught_up(request.peer);
        } else {
            self.jobs.stop_awaiting(&request.queries);
        }
        Some(request)
    }

    /// Hands the queries of a request back to their jobs, but for the first `answered`.
    fn take_back(&mut self, request: &SentRequest, answered: usize) {
        for queued in request.queries[answered..].iter().filter(|_| !request.late) {
            if let Some(job) = self.jobs.get_mut(queued.job) {
                job.take_back(&queued.ask);
            }
        }
    }

    fn expose(&mut self, liar: usize, lie: Lie) {
        if !self.peers.lied(liar) {
            return;
        }
        self.jobs.open_mut().for_each(|job| job.forget_liar(liar));
        self.abandon(liar);
        self.events.push_back(Event::Liar { peer: self.peers.name(liar), lie });
    }

    /// Stops listening to a peer that is gone.
    fn abandon(&mut self, peer: usize) {
        let requests = self.outbox.requests().filter(|(_, request)| request.peer == peer);
        for id in requests.map(|(id, _)| id).collect::<Vec<_>>() {
            if let Some(request) = self.end_request(id) {
                self.take_back(&request, 0);
            }
        }
    }

    /// When a request becomes late, or when a late one is given up.
    fn expiry(&self, request: &SentRequest) -> Duration {
        let transfer = self.estimates.transfer_time(request.backlog).min(DEADLINE);
        if request.late {
            return request.sent.max(self.last_progress) + DEADLINE + transfer;
        }
        let earned = Estimates::time_earned(request.arrived, request.expected_bytes);
        let due = self.peers.due(request.peer, request.sent) + transfer.max(earned);
        // Holders of pieces have spares, which are asked sooner still.
        let may_hurry = self.hears_of_progress && self.jobs.is_urgent() && !request.watched;
        if !may_hurry || self.outbox.requests().any(|(_, it)| it.begun) {
            return due;
        }
        let sooner = self.peers.due_on_idle_link(request.peer, request.sent, self.last_progress);
        sooner.map_or(due, |at| at.min(due))
    }

    fn review_soon(&mut self, now: Duration) {
        let soon = now + REVIEW_DELAY;
        self.review_at = Some(self.review_at.map_or(soon, |at| at.min(soon)));
    }

    fn expire(&mut self, now: Duration) {
        self.peers.resume(now);
        if self.review_at.is_none_or(|at| now < at) {
            return;
        }
        let expired = self.outbox.requests().filter(|(_, request)| self.expiry(request) <= now);
        for id in expired.map(|(id, _)| id).collect::<Vec<_>>() {
            let Some(request) = self.outbox.request_mut(id) else { continue };
            let peer = request.peer;
            if std::mem::replace(&mut request.late, true) {
                self.peers.give_up(peer);
                self.abandon(peer);
                continue;
            }
            self.jobs.stop_awaiting(&request.queries);
            if self.peers.fell_silent(peer) && self.peers.standing(peer) != Standing::Gone {
                self.events.push_back(Event::Silent { peer: self.peers.name(peer) });
            }
        }
        let Self { jobs, outbox, peers, timings, .. } = self;
        let only = (jobs.len() == 1).then(|| jobs.get_mut(0)).flatten();
        let watch = only.and_then(|job| watch_for_slow_holders(job, outbox, peers, timings, now));
        self.review_at =
            self.outbox.requests().map(|(_, request)| self.expiry(request)).chain(watch).min();
    }
}

/// The answers in a response, each with the bytes that it took.
fn read_answers(response: &Bytes, queries: usize) -> Result<Vec<(RecoveryAnswer, usize)>, Lie> {
    if response.len() > MAX_RESPONSE_BYTES {
        return Err(Lie::Excess("bytes"));
    }
    let mut room = MAX_RESPONSE_BYTES;
    let read = |entry: Bytes| {
        let len = pack::entry_len(entry.len());
        let mut answer =
            RecoveryAnswer::decode(entry).map_err(|e| Lie::Malformed(e.to_string()))?;
        expand_answer(&mut answer, &mut room)?;
        Ok((answer, len))
    };
    pack::split_list(response, queries)?.into_iter().map(read).collect()
}
