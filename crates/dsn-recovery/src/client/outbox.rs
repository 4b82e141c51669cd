//! Queries on their way: queued for a peer, then batched into requests.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use super::job::Ask;
use crate::RequestId;

/// Requests in flight to one peer: enough to keep its link and its disk busy together.
pub(super) const MAX_FLIGHTS: usize = 4;

/// A job's query.
#[derive(Debug)]
pub(super) struct Order {
    pub(super) job: usize,
    pub(super) ask: Ask,
}

/// A request that has been sent.
#[derive(Debug)]
pub(super) struct Flight {
    pub(super) peer: usize,
    pub(super) orders: Vec<Order>,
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
    queues: BTreeMap<usize, VecDeque<Order>>,
    flights: BTreeMap<RequestId, Flight>,
    in_flight: BTreeMap<usize, usize>,
    sent: u64,
}

impl Outbox {
    pub(super) fn push(&mut self, order: Order) {
        self.queues.entry(order.ask.peer).or_default().push_back(order);
    }

    /// The peers that have queries queued.
    pub(super) fn queued_peers(&self) -> Vec<usize> {
        self.queues.keys().copied().collect()
    }

    pub(super) fn has_room(&self, peer: usize) -> bool {
        self.in_flight.get(&peer).is_none_or(|&flights| flights < MAX_FLIGHTS)
    }

    pub(super) fn take_queue(&mut self, peer: usize) -> VecDeque<Order> {
        self.queues.remove(&peer).unwrap_or_default()
    }

    pub(super) fn restore_queue(&mut self, peer: usize, queue: VecDeque<Order>) {
        if !queue.is_empty() {
            self.queues.insert(peer, queue);
        }
    }

    pub(super) fn launch(&mut self, flight: Flight) -> RequestId {
        self.sent += 1;
        *self.in_flight.entry(flight.peer).or_default() += 1;
        self.flights.insert(RequestId(self.sent), flight);
        RequestId(self.sent)
    }

    pub(super) fn land(&mut self, id: RequestId) -> Option<Flight> {
        let flight = self.flights.remove(&id)?;
        self.in_flight.entry(flight.peer).and_modify(|flights| *flights -= 1);
        Some(flight)
    }

    pub(super) fn flights(&self) -> impl Iterator<Item = (RequestId, &Flight)> {
        self.flights.iter().map(|(&id, flight)| (id, flight))
    }

    pub(super) fn flights_mut(&mut self) -> impl Iterator<Item = &mut Flight> {
        self.flights.values_mut()
    }

    pub(super) fn flight_mut(&mut self, id: RequestId) -> Option<&mut Flight> {
        self.flights.get_mut(&id)
    }
}
