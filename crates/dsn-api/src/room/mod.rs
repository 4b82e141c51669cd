//! The memory that HTTP clients share. See docs/reference/limits.md.
//!
//! A request claims room before it takes memory, and waits while there is none. The claim lasts
//! until the socket has taken the answer. When somebody waits, clients that do not keep up with
//! their own answers are disconnected, which frees their room.
//!
//! Request bodies and finished answers are counted here, for every route. A route has one duty:
//! to call [`reserve`] before it builds something large. Routes that never call it, `/health`
//! among them, never wait.
//!
//! # What an answer claims
//!
//! Once an answer is built, its claim is its true size.
//!
//! | While it is built | Claim |
//! |---|---|
//! | Anything made of a block or a transaction, the dashboard's recovery, `/api/v1/mempool` | 12 MiB |
//! | REST headers, `getrawmempool` | 2 KiB for each header or transaction |
//! | A list of peers | 4 MiB |
//! | A batch | Its answer so far, and the claim of the call that is running |
//! | RPC passed to bitcoind | 1 MiB, and 12 MiB for each `getblock` or `getblocktemplate`, up to all of the room. `getrawmempool` claims all of it |
//! | REST passed to bitcoind | 12 MiB. Routes that are known to be small claim 1 MiB, and the mempool's contents all of the room |
//!
//! An answer of bitcoind's that is longer than its claim waits for room for its stated length
//! before it is read. One of over 128 MiB is not held: it claims 12 MiB and is passed on as the
//! client reads it, unchanged, so pruned blocks in such a batch are not filled in. Core always
//! states the length. If a proxy in between drops it, the answer is counted as it arrives and held
//! whole, up to 512 MiB.
//!
//! The block cache and what is read ahead come on top of these limits.

mod exchange;
mod pace;
mod socket;
mod table;

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

pub(crate) use self::exchange::{answer, keep, reserve, reserve_parsing, reserve_range};
pub(crate) use self::socket::Socket;
use self::table::{ClaimId, ConnectionId, Pool, Rooms};

/// Room for a block and an answer made of it: a full block of 2 MB has about 9 MB of JSON.
pub(crate) const BLOCK: usize = 12 << 20;
/// Room for an answer that may be of any size. No other claim is granted while it is built.
pub(crate) const ALL: usize = Pool::Answers.limit();
/// The most that is buffered for a connection in each direction, and so the longest request head.
pub(crate) const BUFFER_BYTES: usize = 32 << 10;

/// While somebody waits, the clients that hold room are looked at this often.
const REVIEW_EVERY: Duration = Duration::from_millis(100);

/// The connections of one server, and the memory that they hold.
#[derive(Default)]
pub(crate) struct Room {
    table: Mutex<Rooms>,
    claim_waits: Notify,
    connection_ended: Notify,
}

impl Room {
    /// Waits for a place for one more connection, and closes another for it if need be. The
    /// receiver says when this one must be closed in turn.
    pub(crate) async fn admit(self: &Arc<Self>) -> (Arc<Connection>, oneshot::Receiver<()>) {
        loop {
            if let Some((id, close)) = self.table.lock().connect(Instant::now()) {
                return (Arc::new(Connection { room: self.clone(), id }), close);
            }
            drop(tokio::time::timeout(REVIEW_EVERY, self.connection_ended.notified()).await);
        }
    }

    /// Closes stalled connections whenever their room is needed. It never returns.
    pub(crate) async fn close_stalled(&self) {
        loop {
            self.claim_waits.notified().await;
            while self.table.lock().close_stalled(Instant::now()) {
                tokio::time::sleep(REVIEW_EVERY).await;
            }
        }
    }
}

/// A connection's place. Dropping it frees the place.
pub(crate) struct Connection {
    room: Arc<Room>,
    id: ConnectionId,
}

impl Connection {
    /// Nothing more can move until the client reads or sends.
    fn blocked(&self) {
        self.room.table.lock().blocked(self.id, Instant::now());
    }

    fn moved(&self, bytes: usize) {
        self.room.table.lock().moved(self.id, bytes, Instant::now());
    }

    fn claim(&self, pool: Pool) -> Claim {
        Claim { room: self.room.clone(), id: self.room.table.lock().open(self.id, pool) }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.room.table.lock().disconnect(self.id);
        self.room.connection_ended.notify_one();
    }
}

/// One request's part of a pool, at first empty. Dropping it frees that part.
struct Claim {
    room: Arc<Room>,
    id: ClaimId,
}

impl Claim {
    fn bytes(&self) -> usize {
        self.room.table.lock().held_by(self.id)
    }

    /// Shrinks at once, or waits for its turn to grow.
    async fn resize(&self, bytes: usize) {
        let Some(granted) = self.room.table.lock().ask(self.id, bytes) else { return };
        self.room.claim_waits.notify_one();
        drop(granted.await);
    }

    /// Counts memory that is already in use, whether or not there is room for it.
    fn set(&self, bytes: usize) {
        self.room.table.lock().set(self.id, bytes);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.room.table.lock().release(self.id, Instant::now());
    }
}
