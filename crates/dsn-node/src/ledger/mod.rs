//! Transactions: judging them from the window, relaying the valid ones, and finding old ones.

mod chain;
mod find;
mod follower;
mod gossip;
pub(crate) mod index;
mod status;

use std::{sync::Arc, time::Duration};

use bitcoin::{OutPoint, Txid};
use bytes::Bytes;
use dsn_chain::{
    CoinState, Invalid, Judgement, Ledger, Mempool, MempoolLimits, Network, Unknown, Verdict,
};
use dsn_wire::TransactionAnnouncement;
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, watch},
    time::Instant,
};

use self::chain::Pinned;
pub(crate) use self::follower::save_at_shutdown;
pub use self::{
    find::{FindError, Found},
    status::{AccuracyStatus, IndexStatus, LedgerStatus},
};
use crate::{Node, clock::unix_time, limits, net::Topic, shared::Shared};

/// A header comes before its body. A verdict waits this long for the window to be whole again,
/// which is less than gossipsub holds a message for.
const PATIENCE: Duration = Duration::from_secs(3);

/// What the node's tasks share about transactions.
pub(crate) struct Books {
    /// Script checks and snapshots hold it for long, so waiting for it must not block a thread.
    ledger: Arc<tokio::sync::Mutex<Ledger>>,
    /// What `status` shows, and the tip that it was true of.
    summary: Mutex<status::Summary>,
    /// Fires when the pool has caught up.
    followed: watch::Sender<()>,
    snapshot: Mutex<follower::Snapshot>,
    index: Mutex<index::Progress>,
    lookups: Semaphore,
}

impl Books {
    pub(crate) fn new(network: Network) -> Self {
        let ledger = Ledger::new(network, rand::random(), MempoolLimits::default());
        Self {
            ledger: Arc::new(ledger.into()),
            summary: Mutex::default(),
            followed: watch::Sender::default(),
            snapshot: Mutex::default(),
            index: Mutex::default(),
            lookups: Semaphore::new(limits::LOOKUPS),
        }
    }
}

pub(crate) fn start(shared: &Arc<Shared>) {
    shared.spawn(follower::run(shared.clone()));
    shared.spawn(gossip::receive(shared.clone()));
    if shared.config.txindex {
        shared.spawn(index::run(shared.clone()));
    }
}

/// Works on the ledger, off the async threads. `None` if the node is stopping.
async fn with_ledger<T: Send + 'static>(
    shared: &Arc<Shared>,
    work: impl FnOnce(&mut Ledger, &Shared) -> T + Send + 'static,
) -> Option<T> {
    let mut ledger = shared.books.ledger.clone().lock_owned().await;
    let done = shared.blocking(move |shared| {
        let result = work(&mut ledger, shared);
        shared.books.summary.lock().update(&ledger);
        result
    });
    done.await.ok()
}

/// Asks again whenever the pool catches up, until the answer is not `behind` or `patience` ends.
async fn when_current<T: Send + 'static>(
    shared: &Arc<Shared>,
    patience: Duration,
    ask: impl Fn(&mut Ledger, &Pinned<'_>) -> T + Clone + Send + 'static,
    behind: impl Fn(&T) -> bool,
) -> Option<T> {
    let deadline = Instant::now() + patience;
    let mut followed = shared.books.followed.subscribe();
    loop {
        let ask = ask.clone();
        let answer =
            with_ledger(shared, move |ledger, shared| ask(ledger, &Pinned::if_whole(shared)));
        let answer = answer.await?;
        if !behind(&answer)
            || Instant::now() >= deadline
            || tokio::time::timeout_at(deadline, followed.changed()).await.is_err()
        {
            return Some(answer);
        }
    }
}

const BEHIND: Verdict = Verdict::Unknown(Unknown::Behind);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Intent {
    Check,
    Admit,
    /// Admits it, and counts it as valid if these very bytes are in the mempool already.
    Send,
}

async fn judge(shared: &Arc<Shared>, raw: Bytes, intent: Intent, patience: Duration) -> Judgement {
    let bytes = raw.clone();
    let ask = move |ledger: &mut Ledger, chain: &Pinned<'_>| {
        if intent == Intent::Check {
            return ledger.check(&bytes, chain);
        }
        let mut judgement = ledger.submit(&bytes, chain, unix_time().as_secs());
        if intent == Intent::Send
            && judgement.verdict == Verdict::Invalid(Invalid::AlreadyInMempool)
            && let Some(entry) = judgement.txid.and_then(|txid| ledger.mempool().get(&txid))
            && entry.bytes == bytes
        {
            judgement.verdict = Verdict::Valid { fee: entry.fee, vsize: entry.vsize };
        }
        judgement
    };
    let judged = when_current(shared, patience, ask, |it| it.verdict == BEHIND).await;
    judged.unwrap_or_else(|| Judgement::new(&raw, BEHIND))
}

impl Node {
    /// Judges a raw transaction from the window and the mempool, and changes nothing.
    pub async fn check_transaction(&self, raw: Bytes) -> Judgement {
        judge(self.shared(), raw, Intent::Check, PATIENCE).await
    }

    /// Judges a raw transaction and, if it is valid, puts it in the mempool and gossips it. One
    /// that is in the mempool already counts as valid, and is gossiped again.
    pub async fn send_transaction(&self, raw: Bytes) -> Judgement {
        let judgement = judge(self.shared(), raw.clone(), Intent::Send, PATIENCE).await;
        if matches!(judgement.verdict, Verdict::Valid { .. }) {
            let message = TransactionAnnouncement { transaction: raw };
            self.shared().net.publish(Topic::Transactions, &message).await;
        }
        judgement
    }

    /// What the node knows of an output: at its tip, or after its mempool too.
    pub async fn output(&self, outpoint: OutPoint, include_mempool: bool) -> CoinState {
        let behind = CoinState::Unknown(Unknown::Behind);
        let ask = move |ledger: &mut Ledger, chain: &Pinned<'_>| {
            ledger.output(&outpoint, include_mempool, chain)
        };
        when_current(self.shared(), PATIENCE, ask, |it| *it == behind).await.unwrap_or(behind)
    }

    /// Looks at the mempool. Verdicts wait meanwhile, so be brief.
    pub async fn with_mempool<T>(&self, look: impl FnOnce(&Mempool) -> T) -> T {
        look(self.shared().books.ledger.lock().await.mempool())
    }

    /// One transaction of the mempool.
    pub async fn mempool_transaction(&self, txid: &Txid) -> Option<Bytes> {
        self.with_mempool(|mempool| mempool.get(txid).map(|entry| entry.bytes.clone())).await
    }
}
