//! Queries on their way: queued for a peer, then batched into requests.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use super::ask::Ask;
use crate::RequestId;

/// Requests in flight to one peer: enough to keep its link and its disk busy together.
pub(super) const MAX_OPEN_REQUESTS: usize = 4;

/// A query, and the place of the job that it is for.
#[derive(Debug)]
pub(super) struct JobQuery {
    pub(super) job: usize,
    pub(super) ask: Ask,
}

/// A request that has been sent.
#[derive(Debug)]
pub(super) struct SentRequest {
    pub(super) peer: usize,
    pub(super) queries: Vec<JobQuery>,
    pub(super) sent: Duration,
    pub(super) expected_bytes: usize,
    /// The bytes expected from all peers when it was sent. Its response shares the link with them.
    pub(super) backlog: usize,
    /// The bytes received from all peers when it was sent.
    pub(super) received_before: u64,
    /// The bytes of its response that are known to have arrived.
    pub(super) arrived: usize,
    /// Its jobs have stopped waiting for it.
    pub(super) late: bool,
    /// Some of its response has arrived.
    pub(super) begun: bool,
    /// It is for the pieces of a block that somebody is waiting for.
    pub(super) watched: bool,
    /// It is not late yet, but spare holders have been asked.
    pub(super) slow: bool,
}

#[derive(Debug, Default)]
pub(super) struct Outbox {
    /// No queue is empty.
    queues: BTreeMap<usize, VecDeque<JobQuery>>,
    requests: BTreeMap<RequestId, SentRequest>,
    open_by_peer: BTreeMap<usize, usize>,
    sent: u64,
}

impl Outbox {
    pub(super) fn push(&mut self, queued: JobQuery) {
        self.queues.entry(queued.ask.peer).or_default().push_back(queued);
    }

    /// The peers that have queries queued.
    pub(super) fn queued_peers(&self) -> Vec<usize> {
        self.queues.keys().copied().collect()
    }

    pub(super) fn has_room(&self, peer: usize) -> bool {
        self.open_by_peer.get(&peer).is_none_or(|&requests| requests < MAX_OPEN_REQUESTS)
    }

    pub(super) fn take_queue(&mut self, peer: usize) -> VecDeque<JobQuery> {
        self.queues.remove(&peer).unwrap_or_default()
    }

    pub(super) fn restore_queue(&mut self, peer: usize, queue: VecDeque<JobQuery>) {
        if !queue.is_empty() {
            self.queues.insert(peer, queue);
        }
    }

    pub(super) fn add_request(&mut self, request: SentRequest) -> RequestId {
        self.sent += 1;
        *self.open_by_peer.entry(request.peer).or_default() += 1;
        self.requests.insert(RequestId(self.sent), request);
        RequestId(self.sent)
    }

    pub(super) fn end_request(&mut self, id: RequestId) -> Option<SentRequest> {
        let request = self.requests.remove(&id)?;
        self.open_by_peer.entry(request.peer).and_modify(|requests| *requests -= 1);
        Some(request)
    }

    pub(super) fn requests(&self) -> impl Iterator<Item = (RequestId, &SentRequest)> {
        self.requests.iter().map(|(&id, request)| (id, request))
    }

    pub(super) fn requests_mut(&mut self) -> impl Iterator<Item = &mut SentRequest> {
        self.requests.values_mut()
    }

    pub(super) fn request_mut(&mut self, id: RequestId) -> Option<&mut SentRequest> {
        self.requests.get_mut(&id)
    }
}
