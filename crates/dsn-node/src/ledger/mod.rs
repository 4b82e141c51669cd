//! Transactions: judging them from the window, relaying the valid ones, and finding old ones.

mod chain;
mod find;
mod find_error;
pub(crate) mod follower;
mod full_index;
mod gossip;
mod index;
mod status;

use std::{sync::Arc, time::Duration};

use bitcoin::OutPoint;
use bytes::Bytes;
use dsn_chain::{CoinState, Invalid, Judgement, Ledger, Mempool, MempoolLimits, Unknown, Verdict};
use dsn_wire::TransactionAnnouncement;
use parking_lot::Mutex;
use tokio::{
    sync::{broadcast, watch},
    time::Instant,
};

use self::chain::Pinned;
pub(crate) use self::{
    find::Finder,
    full_index::{FullIndex, Sought},
    gossip::Relay,
    index::Index,
};
pub use self::{
    find_error::FindError,
    full_index::FullIndexStatus,
    index::Found,
    status::{AccuracyStatus, IndexStatus, LedgerStatus},
};
use crate::{
    disk::Disk,
    net::Net,
    protocol::Topic,
    read::Local,
    runtime::{Runtime, unix_time},
    sync::Readiness,
};

/// A header comes before its body. A verdict waits this long for the window to be whole again,
/// which is less than gossipsub holds a message for.
const PATIENCE: Duration = Duration::from_secs(3);

const VALID_QUEUE: usize = 1024;

/// Judges transactions against the UTXO pool and the mempool, and keeps both at the tip.
pub(crate) struct Verifier {
    local: Arc<Local>,
    disk: Arc<Disk>,
    readiness: Readiness,
    net: Net,
    runtime: Runtime,
    /// Script checks and snapshots hold it for long, so waiting for it must not block a thread.
    ledger: Arc<tokio::sync::Mutex<Ledger>>,
    /// What `status` shows, and the tip that it was true of.
    summary: Mutex<status::Summary>,
    /// Fires when the pool has caught up.
    followed: watch::Sender<()>,
    snapshot: Mutex<follower::PoolSnapshot>,
    /// Each transaction that is admitted or sent again, with its fee.
    pub valid: broadcast::Sender<(Bytes, u64)>,
}

const BEHIND: Verdict = Verdict::Unknown(Unknown::Behind);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Intent {
    Check,
    Admit,
    /// Admits it, and counts it as valid if these very bytes are in the mempool already.
    Send,
}

impl Verifier {
    pub(crate) fn new(
        local: Arc<Local>,
        disk: Arc<Disk>,
        readiness: Readiness,
        net: Net,
        runtime: Runtime,
    ) -> Self {
        let ledger = Ledger::new(local.chain.network, rand::random(), MempoolLimits::default());
        Self {
            local,
            disk,
            readiness,
            net,
            runtime,
            ledger: Arc::new(ledger.into()),
            summary: Mutex::default(),
            followed: watch::Sender::default(),
            snapshot: Mutex::default(),
            valid: broadcast::Sender::new(VALID_QUEUE),
        }
    }

    /// The chain for verdicts.
    fn whole_chain(&self) -> Pinned<'_> {
        Pinned::if_whole(&self.local, &self.disk.snapshot(), self.readiness.is_catching_up())
    }

    /// Works on the ledger, off the async threads. `None` if the node is stopping.
    async fn with_ledger<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&mut Ledger, &Self) -> T + Send + 'static,
    ) -> Option<T> {
        let mut ledger = self.ledger.clone().lock_owned().await;
        let done = self.runtime.blocking(self, move |this| {
            let result = work(&mut ledger, this);
            this.summary.lock().update(&ledger);
            result
        });
        done.await.ok()
    }

    /// Asks again whenever the pool catches up, until the answer is not `behind` or `patience` ends.
    async fn when_current<T: Send + 'static>(
        self: &Arc<Self>,
        patience: Duration,
        ask: impl Fn(&mut Ledger, &Pinned<'_>) -> T + Clone + Send + 'static,
        behind: impl Fn(&T) -> bool,
    ) -> Option<T> {
        let deadline = Instant::now() + patience;
        let mut followed = self.followed.subscribe();
        loop {
            let ask = ask.clone();
            let answer = self.with_ledger(move |ledger, this| ask(ledger, &this.whole_chain()));
            let answer = answer.await?;
            if !behind(&answer)
                || Instant::now() >= deadline
                || tokio::time::timeout_at(deadline, followed.changed()).await.is_err()
            {
                return Some(answer);
            }
        }
    }

    async fn judge(self: &Arc<Self>, raw: Bytes, intent: Intent, patience: Duration) -> Judgement {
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
        let judged = self.when_current(patience, ask, |it| it.verdict == BEHIND).await;
        let judgement = judged.unwrap_or_else(|| Judgement::new(&raw, BEHIND));
        if let Verdict::Valid { fee, .. } = judgement.verdict
            && intent != Intent::Check
        {
            drop(self.valid.send((raw, fee)));
        }
        judgement
    }

    pub(crate) async fn check(self: &Arc<Self>, raw: Bytes) -> Judgement {
        self.judge(raw, Intent::Check, PATIENCE).await
    }

    pub(crate) async fn send(self: &Arc<Self>, raw: Bytes) -> Judgement {
        let judgement = self.judge(raw.clone(), Intent::Send, PATIENCE).await;
        if matches!(judgement.verdict, Verdict::Valid { .. }) {
            let message = TransactionAnnouncement { transaction: raw };
            self.net.publish(Topic::Transactions, &message).await;
        }
        judgement
    }

    pub(crate) async fn output(
        self: &Arc<Self>,
        outpoint: OutPoint,
        include_mempool: bool,
    ) -> CoinState {
        let behind = CoinState::Unknown(Unknown::Behind);
        let ask = move |ledger: &mut Ledger, chain: &Pinned<'_>| {
            ledger.output(&outpoint, include_mempool, chain)
        };
        self.when_current(PATIENCE, ask, |it| *it == behind).await.unwrap_or(behind)
    }

    pub(crate) async fn with_mempool<T>(&self, look: impl FnOnce(&Mempool) -> T) -> T {
        look(self.ledger.lock().await.mempool())
    }
}
