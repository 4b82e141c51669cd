//! Passes on the transactions of the bitcoind that the node follows, when that has no other way out.
//!
//! No peer is trusted for where it dials from, since strangers reach an onion service from loopback
//! too. A transaction is passed on only if bitcoind says over RPC that its mempool holds it. So it
//! has met Bitcoin Core's own rules and fees, whether or not this node could judge it.
//!
//! While bitcoind has dialled another peer that takes transactions, the node takes none from it.

use std::{fmt, net::IpAddr, ops::RangeInclusive, sync::Arc, time::Duration};

use bitcoin::{Transaction, Txid, Wtxid, consensus};
use bytes::Bytes;
use dsn_chain::{BlockId, Verdict};
use dsn_node::{BlockSource, Problem};
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tracing::{info, warn};

use crate::{
    driver::{context::Context, roster::Roster},
    protocol::{
        address::{Place, Reach},
        limits::RELAY_PARENTS,
    },
};

const ASK_EVERY: Duration = Duration::from_secs(2);
/// bitcoind logs each call that a login may not make.
const ASK_AFTER_FAILURE: Duration = Duration::from_secs(30);
/// bitcoind announces a transaction only once, so a call that fails is made again after each of these.
const PAUSES: [Duration; 3] =
    [Duration::from_millis(250), Duration::from_secs(1), Duration::from_secs(4)];

/// The bitcoind that a node follows. An error is its cause and cure, in plain words.
pub trait Validator: fmt::Debug + Send + Sync {
    /// Whether it runs on the machine with this address.
    fn is_at(&self, ip: IpAddr) -> BoxFuture<'_, bool>;

    /// Whether it has a peer that takes transactions and is no dsn.
    fn broadcasts_by_itself(&self) -> BoxFuture<'_, Result<bool, String>>;

    /// The fee in satoshis, if its mempool holds the transaction.
    fn fee(&self, txid: Txid, wtxid: Wtxid) -> BoxFuture<'_, Result<Option<u64>, String>>;

    /// Up to `limit` of the transaction's parents that are in its mempool.
    fn parents(&self, txid: Txid, limit: usize) -> BoxFuture<'_, Result<Vec<Bytes>, String>>;
}

pub(super) struct Intake {
    context: Context,
    validator: Arc<dyn Validator>,
    findings: Arc<Findings>,
    /// bitcoind has few RPC threads, so all peers together get one.
    turn: Semaphore,
}

/// The node takes problems only from its sources, so this is one that has no blocks.
struct Findings {
    roster: Arc<Roster>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// bitcoind's last answer to [`Validator::broadcasts_by_itself`].
    is_independent: Option<bool>,
    /// The last transaction that neither a Bitcoin peer nor the swarm could be given.
    stranded: Option<Txid>,
    /// Why bitcoind could not be asked about the last transaction.
    unasked: Option<String>,
}

impl Intake {
    pub(super) fn start(context: &Context, validator: Arc<dyn Validator>) -> Arc<Self> {
        let findings =
            Arc::new(Findings { roster: context.roster.clone(), state: Mutex::default() });
        context.node.add_source(findings.clone());
        let this = Arc::new(Self {
            context: context.clone(),
            validator,
            findings,
            turn: Semaphore::new(1),
        });
        context.spawn(this.clone().watch());
        this
    }

    async fn watch(self: Arc<Self>) {
        loop {
            let (mut is_independent, mut pause) = (None, ASK_EVERY);
            // With no peer dialled in, bitcoind is not among them.
            if self.context.roster.has_inbound() {
                is_independent = self.validator.broadcasts_by_itself().await.ok();
                pause = is_independent.map_or(ASK_AFTER_FAILURE, |_| ASK_EVERY);
            }
            let has_outlet = self.context.roster.has_outlet();
            {
                let state = &mut *self.findings.state.lock();
                state.is_independent = is_independent;
                state.stranded.take_if(|_| has_outlet || is_independent == Some(true));
                state.unasked.take_if(|_| is_independent == Some(true));
            }
            tokio::time::sleep(pause).await;
        }
    }

    /// Whether bitcoind could be the peer that dials from here. No other may announce transactions.
    pub(super) async fn listens_to(&self, ip: IpAddr) -> bool {
        Place::Ip(ip).reach() != Some(Reach::Public) || self.validator.is_at(ip).await
    }

    /// A bitcoind with other peers announces all of Bitcoin's mempool, which is not asked for.
    pub(super) fn is_needed(&self) -> bool {
        self.findings.state.lock().is_independent != Some(true)
    }

    /// Passes on a transaction that a peer has sent, if it is one of bitcoind's.
    pub(super) async fn take(self: Arc<Self>, raw: Bytes) {
        let ids = consensus::deserialize(&raw)
            .map(|it: Transaction| (it.compute_txid(), it.compute_wtxid()));
        let Ok((txid, wtxid)) = ids else { return };
        let mut vouched = self.vouch(txid, wtxid).await;
        for pause in PAUSES {
            if vouched.is_err() {
                tokio::time::sleep(pause).await;
                vouched = self.vouch(txid, wtxid).await;
            }
        }
        let before =
            std::mem::replace(&mut self.findings.state.lock().unasked, vouched.clone().err());
        let (fee, parents) = match vouched {
            Ok(Some(found)) => found,
            Err(why) if before.is_none() => {
                return warn!(%txid, "cannot pass a transaction on: {why}");
            }
            _ => return,
        };
        let Context { node, roster, .. } = &self.context;
        self.context.offer(&raw, fee, &parents);
        if roster.has_outlet() {
            return info!(%txid, "offered bitcoind's transaction to Bitcoin peers");
        }
        // Another member of the swarm may have Bitcoin peers.
        let verdict = node.send_transaction(raw).await.verdict;
        if matches!(verdict, Verdict::Valid { .. }) && node.status().peers > 0 {
            warn!(%txid, "bitcoind's transaction went only to the swarm: there is no Bitcoin peer");
        } else {
            warn!(%txid, "bitcoind's transaction has NOT been broadcast: there is no Bitcoin peer");
            self.findings.state.lock().stranded = Some(txid);
        }
    }

    async fn vouch(&self, txid: Txid, wtxid: Wtxid) -> Result<Option<(u64, Vec<Bytes>)>, String> {
        let _turn = self.turn.acquire().await;
        let Some(fee) = self.validator.fee(txid, wtxid).await? else { return Ok(None) };
        // The child is worth offering even so.
        Ok(Some((fee, self.validator.parents(txid, RELAY_PARENTS).await.unwrap_or_default())))
    }
}

impl BlockSource for Findings {
    fn heights(&self) -> Option<RangeInclusive<u32>> {
        None
    }

    fn block(&self, _: BlockId) -> Option<Bytes> {
        None
    }

    fn problems(&self) -> Vec<Problem> {
        const CURE: &str =
            "Give this node --bitcoin-seeds or --bitcoin-peer, or give bitcoind another peer.";
        let (has_outlet, has_guests) = (self.roster.has_outlet(), self.roster.has_inbound());
        let (message, is_severe) = match &*self.state.lock() {
            State { stranded: Some(txid), .. } if !has_outlet => (
                format!(
                    "bitcoind's transaction {txid} has not been broadcast, because this node has no Bitcoin peer to give it to. {CURE}"
                ),
                true,
            ),
            State { unasked: Some(why), .. } => {
                (format!("This node cannot pass bitcoind's transactions on: {why}."), false)
            }
            State { is_independent: Some(false), .. } if has_guests && !has_outlet => (
                format!(
                    "Neither bitcoind nor this node has a peer in Bitcoin's network, so a transaction that bitcoind sends may never be broadcast. {CURE}"
                ),
                false,
            ),
            _ => return Vec::new(),
        };
        vec![Problem::new("no-broadcast", message, is_severe)]
    }
}
