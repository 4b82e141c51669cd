//! Decides who gets room, and which connection is closed. It does no I/O and reads no clock.
//!
//! **The bound.** A claim may grow while its pool is under the limit. The claim that fills the pool
//! may go on growing, and no other may until the pool is under the limit again. So a pool grants at
//! most its limit plus one request's needs.
//!
//! **No deadlock.** Requests such as batches ask for more while they hold some. The claim that
//! filled the pool never waits, so it ends as an answer, which is either read or stalls and is
//! closed. That takes the pool back under its limit.
//!
//! Requests and answers of up to 32 KiB need no room. `/health`, `/metrics` and `/api/v1/status`
//! never wait for it. The oldest and the newest waiting request are let in by turns, so every wait
//! ends, and a client that comes after a flood does not wait for all of it. A new connection takes
//! the place of one that is stalled or has been idle for 2 s. Failing that, it replaces the oldest
//! request in the longest queue for room, and then one that has kept the node waiting for 250 ms.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::pace::{Pace, STALLED_AFTER};

const CONNECTIONS: usize = 512;
/// A new connection has at least this long to send its request, however full the server is.
const FIRST_WORD: Duration = Duration::from_millis(250);

/// What room is for. A request claims from these in order, so pools never wait for each other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pool {
    /// Bytes of request bodies, and of what they are parsed into.
    Requests,
    /// Bytes of answers that are being built or sent.
    Answers,
    /// Range streams, counted by number: the node bounds what each reads ahead. They last for
    /// hours, and so must not keep other answers waiting.
    Ranges,
}

impl Pool {
    const ALL: [Self; 3] = [Self::Requests, Self::Answers, Self::Ranges];

    pub(super) const fn limit(self) -> usize {
        match self {
            Self::Requests => 32 << 20,
            Self::Answers => 96 << 20,
            Self::Ranges => 8,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ConnectionId(u64);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ClaimId(u64);

#[derive(Default)]
pub(super) struct Rooms {
    connections: BTreeMap<ConnectionId, Caller>,
    claims: BTreeMap<ClaimId, Holding>,
    pools: [Usage; Pool::ALL.len()],
    last_id: u64,
}

struct Caller {
    pace: Pace,
    /// A connection with no claims is between requests.
    claims: usize,
    idle_since: Instant,
    /// `None` once it has been told to close.
    close: Option<oneshot::Sender<()>>,
}

struct Holding {
    connection: ConnectionId,
    pool: Pool,
    held: usize,
}

#[derive(Default)]
struct Usage {
    held: usize,
    /// The last claim to be granted, which is the one that filled the pool if it is full.
    last_granted: Option<ClaimId>,
    /// Oldest first.
    waiting: Vec<Waiter>,
    newest_is_next: bool,
}

struct Waiter {
    claim: ClaimId,
    bytes: usize,
    granted: oneshot::Sender<()>,
}

impl Caller {
    /// For how long the node has been waiting for this client, if it is.
    fn behind(&self, now: Instant) -> Option<Duration> {
        let idle = (self.claims == 0).then(|| now.saturating_duration_since(self.idle_since));
        self.pace.behind(now).max(idle)
    }
}

impl Rooms {
    /// Adds a connection. If there is no place, it has another closed, and must be called again.
    pub(super) fn connect(
        &mut self,
        now: Instant,
    ) -> Option<(ConnectionId, oneshot::Receiver<()>)> {
        if self.connections.len() >= CONNECTIONS {
            if self.connections.values().all(|client| client.close.is_some()) {
                self.least_useful(now).into_iter().for_each(|id| self.close(id));
            }
            return None;
        }
        let (id, (close, closed)) = (ConnectionId(self.new_id()), oneshot::channel());
        let client =
            Caller { pace: Pace::default(), claims: 0, idle_since: now, close: Some(close) };
        self.connections.insert(id, client);
        Some((id, closed))
    }

    /// A stalled or idle connection, else the first in the longest queue, else one that is behind.
    fn least_useful(&self, now: Instant) -> Option<ConnectionId> {
        let slowest = self.slowest(self.connections.keys().copied(), now);
        let behind_by = |least| slowest.filter(|&(behind, _)| behind >= least).map(|(_, id)| id);
        let queued = || {
            let longest = self.pools.iter().max_by_key(|usage| usage.waiting.len())?;
            Some(self.claims.get(&longest.waiting.first()?.claim)?.connection)
        };
        behind_by(STALLED_AFTER).or_else(queued).or_else(|| behind_by(FIRST_WORD))
    }

    fn slowest(
        &self,
        among: impl Iterator<Item = ConnectionId>,
        now: Instant,
    ) -> Option<(Duration, ConnectionId)> {
        among.filter_map(|id| Some((self.connections.get(&id)?.behind(now)?, id))).max()
    }

    fn close(&mut self, id: ConnectionId) {
        if let Some(close) = self.connections.get_mut(&id).and_then(|client| client.close.take()) {
            _ = close.send(());
        }
    }

    fn is_open(&self, id: ConnectionId) -> bool {
        self.connections.get(&id).is_some_and(|client| client.close.is_some())
    }

    pub(super) fn disconnect(&mut self, id: ConnectionId) {
        self.connections.remove(&id);
    }

    pub(super) fn blocked(&mut self, id: ConnectionId, now: Instant) {
        self.connections.entry(id).and_modify(|client| client.pace.blocked(now));
    }

    pub(super) fn moved(&mut self, id: ConnectionId, bytes: usize, now: Instant) {
        self.connections.entry(id).and_modify(|client| client.pace.moved(bytes, now));
    }

    /// Closes as few stalled connections as let a waiting claim in, the furthest behind first.
    /// Returns whether any claim is waiting.
    pub(super) fn close_stalled(&mut self, now: Instant) -> bool {
        for pool in Pool::ALL {
            while let Some(id) = self.in_the_way(pool, now) {
                self.close(id);
            }
        }
        self.pools.iter().any(|usage| !usage.waiting.is_empty())
    }

    fn in_the_way(&self, pool: Pool, now: Instant) -> Option<ConnectionId> {
        self.pools[pool as usize].waiting.first()?;
        // The room of a connection that is closing is as good as free.
        let holders = self.claims.values().filter(|holding| {
            holding.pool == pool && holding.held > 0 && self.is_open(holding.connection)
        });
        let is_full = holders.clone().map(|holding| holding.held).sum::<usize>() >= pool.limit();
        let (behind, id) = self.slowest(holders.map(|holding| holding.connection), now)?;
        (is_full && behind >= STALLED_AFTER).then_some(id)
    }

    /// Starts an empty claim.
    pub(super) fn open(&mut self, connection: ConnectionId, pool: Pool) -> ClaimId {
        let id = ClaimId(self.new_id());
        self.claims.insert(id, Holding { connection, pool, held: 0 });
        self.connections.entry(connection).and_modify(|client| client.claims += 1);
        id
    }

    pub(super) fn held_by(&self, claim: ClaimId) -> usize {
        self.claims.get(&claim).map_or(0, |holding| holding.held)
    }

    /// Makes a claim `bytes` large. If it has to wait for that, the receiver says when it is done.
    pub(super) fn ask(&mut self, claim: ClaimId, bytes: usize) -> Option<oneshot::Receiver<()>> {
        let &Holding { pool, held, .. } = self.claims.get(&claim)?;
        let usage = &mut self.pools[pool as usize];
        if bytes > held {
            if usage.held >= pool.limit() && usage.last_granted != Some(claim) {
                let (granted, receiver) = oneshot::channel();
                usage.waiting.push(Waiter { claim, bytes, granted });
                return Some(receiver);
            }
            usage.last_granted = Some(claim);
        }
        self.set(claim, bytes);
        None
    }

    /// Makes a claim `bytes` large without asking, and hands out any room that this frees.
    pub(super) fn set(&mut self, claim: ClaimId, bytes: usize) {
        let Some(pool) = self.record(claim, bytes) else { return };
        while let Some(waiter) = self.pools[pool as usize].next(pool.limit()) {
            self.record(waiter.claim, waiter.bytes);
            _ = waiter.granted.send(());
        }
    }

    fn record(&mut self, claim: ClaimId, bytes: usize) -> Option<Pool> {
        let holding = self.claims.get_mut(&claim)?;
        let usage = &mut self.pools[holding.pool as usize];
        usage.held = usage.held - holding.held + bytes;
        holding.held = bytes;
        Some(holding.pool)
    }

    pub(super) fn release(&mut self, claim: ClaimId, now: Instant) {
        let Some(&Holding { connection, pool, .. }) = self.claims.get(&claim) else { return };
        self.pools[pool as usize].waiting.retain(|waiter| waiter.claim != claim);
        self.set(claim, 0);
        self.claims.remove(&claim);
        if let Some(client) = self.connections.get_mut(&connection) {
            client.claims -= 1;
            client.idle_since = now;
        }
    }

    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}

impl Usage {
    /// Takes from the two ends of the queue in turn. Nothing tells a client that will read from one
    /// that will not. The oldest end makes every wait finite, and the newest spares a client that
    /// comes after a flood from waiting until each of those has stalled.
    fn next(&mut self, limit: usize) -> Option<Waiter> {
        let newest = self.waiting.len().checked_sub(1).filter(|_| self.held < limit)?;
        self.newest_is_next = !self.newest_is_next;
        let waiter = self.waiting.remove(if self.newest_is_next { newest } else { 0 });
        self.last_granted = Some(waiter.claim);
        Some(waiter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HALF: usize = Pool::Answers.limit() / 2;

    struct Asker {
        connection: ConnectionId,
        claim: ClaimId,
        closed: oneshot::Receiver<()>,
    }

    fn ask(table: &mut Rooms, bytes: usize, now: Instant) -> Asker {
        let (connection, closed) = table.connect(now).unwrap();
        let claim = table.open(connection, Pool::Answers);
        table.ask(claim, bytes);
        Asker { connection, claim, closed }
    }

    #[test]
    fn only_the_claim_that_filled_a_pool_grows_past_it() {
        let (mut table, now) = (Rooms::default(), Instant::now());
        let [first, filler] = [(); 2].map(|()| ask(&mut table, HALF, now));
        assert!(table.ask(first.claim, 2 * HALF).is_some());
        assert!(table.ask(filler.claim, 3 * HALF).is_none());
        table.release(filler.claim, now);
        assert_eq!(table.held_by(first.claim), 2 * HALF);
        assert!(table.ask(first.claim, 3 * HALF).is_none());
    }

    #[test]
    fn the_newest_and_the_oldest_take_turns() {
        let (mut table, now) = (Rooms::default(), Instant::now());
        let askers = [(); 5].map(|()| ask(&mut table, 2 * HALF, now));
        for turn in [0, 4, 1, 3, 2] {
            assert_eq!(table.held_by(askers[turn].claim), 2 * HALF);
            assert_eq!(table.pools[Pool::Answers as usize].held, 2 * HALF);
            table.release(askers[turn].claim, now);
        }
    }

    #[test]
    fn a_stalled_client_is_closed_only_for_room_that_is_needed() {
        let (mut table, start) = (Rooms::default(), Instant::now());
        let [mut worst, mut other] = [(); 2].map(|()| ask(&mut table, HALF, start));
        table.blocked(worst.connection, start);
        table.blocked(other.connection, start + FIRST_WORD);
        let later = start + 10 * STALLED_AFTER;
        assert!(!table.close_stalled(later));
        ask(&mut table, HALF, start);
        assert!(table.close_stalled(start + STALLED_AFTER / 2));
        assert!(worst.closed.try_recv().is_err());
        table.close_stalled(later);
        assert!(worst.closed.try_recv().is_ok() && other.closed.try_recv().is_err());
    }

    #[test]
    fn a_newcomer_displaces_a_waiting_request_and_never_a_working_one() {
        let (mut table, now) = (Rooms::default(), Instant::now());
        let mut askers: Vec<_> = (0..CONNECTIONS).map(|_| ask(&mut table, HALF, now)).collect();
        assert!(table.connect(now).is_none() && table.connect(now).is_none());
        let closed = (0..CONNECTIONS).filter(|&at| askers[at].closed.try_recv().is_ok());
        assert_eq!(closed.collect::<Vec<_>>(), [2]);
        table.disconnect(askers[2].connection);
        assert!(table.connect(now).is_some());
    }
}
