//! What the client's and the server's tasks have in common.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use bitcoin::{Transaction, consensus, p2p::ServiceFlags};
use bytes::Bytes;
use dsn_node::{Node, Proxy};
use parking_lot::RwLock;
use tokio::sync::broadcast::error::RecvError;
use tokio_util::sync::CancellationToken;

use super::clock::unix_time;
use crate::{
    driver::roster::Roster,
    protocol::{Introduction, Relay, limits::RELAY_PARENTS},
};

#[derive(Clone)]
pub(crate) struct Context {
    pub node: Node,
    pub relay: Arc<RwLock<Relay>>,
    pub roster: Arc<Roster>,
    pub stop: CancellationToken,
    pub proxy: Option<Proxy>,
    origin: Instant,
    server_nonce: u64,
}

impl Context {
    pub(crate) fn new(node: &Node) -> Self {
        Self {
            node: node.clone(),
            relay: Arc::default(),
            roster: Arc::default(),
            stop: node.stop_token(),
            origin: Instant::now(),
            proxy: node.proxy().cloned(),
            server_nonce: rand::random(),
        }
    }

    /// The time, as the state machines take it.
    pub(crate) fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    /// What to tell a peer that this node dials. Nothing in it links one connection to another, and
    /// behind a proxy nothing shows which server is this node's.
    pub(crate) fn client_introduction(&self) -> Introduction {
        Introduction {
            // It promises no block. Without it, Bitcoin Core asks for a child's parent stripped of its
            // witness, and then refuses both.
            services: ServiceFlags::WITNESS,
            height: self.node.headers(|chain| chain.tip()).map_or(0, |tip| tip.height),
            nonce: rand::random(),
            own_server: self.proxy.is_none().then_some(self.server_nonce),
            unix_time: unix_time().as_secs(),
            // This keeps Bitcoin's mempool out of the swarm. Peers still take what they are offered.
            takes_transactions: false,
        }
    }

    pub(crate) fn server_introduction(
        &self,
        services: ServiceFlags,
        takes_transactions: bool,
    ) -> Introduction {
        Introduction {
            services,
            takes_transactions,
            nonce: self.server_nonce,
            ..self.client_introduction()
        }
    }

    /// Puts a transaction on offer, with the unconfirmed parents that a peer may ask for.
    pub(crate) fn offer(&self, raw: &[u8], fee: u64, parents: &[Bytes]) {
        let mut relay = self.relay.write();
        parents.iter().for_each(|parent| relay.add_parent(parent, self.now()));
        relay.add(raw, fee, self.now());
    }

    /// Those in the node's mempool, which keeps a transaction for longer than it stays on offer.
    async fn parents(&self, raw: &[u8]) -> Vec<Bytes> {
        let Ok(child) = consensus::deserialize::<Transaction>(raw) else { return Vec::new() };
        let spent = BTreeSet::from_iter(child.input.iter().map(|it| it.previous_output.txid));
        let look = |mempool: &dsn_chain::Mempool| {
            let found = spent.iter().filter_map(|txid| Some(mempool.get(txid)?.bytes.clone()));
            found.take(RELAY_PARENTS).collect()
        };
        self.node.with_mempool(look).await
    }

    /// Runs a task until it ends, or the peering or the node stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(task));
    }

    /// Keeps the relay supplied with the transactions that the node finds valid.
    pub(crate) fn relay_transactions(&self) {
        let (this, mut valid) = (self.clone(), self.node.valid_transactions());
        self.spawn(async move {
            loop {
                match tokio::time::timeout(Duration::from_secs(60), valid.recv()).await {
                    Ok(Ok((raw, fee))) => this.offer(&raw, fee, &this.parents(&raw).await),
                    Ok(Err(RecvError::Closed)) => return,
                    Ok(Err(RecvError::Lagged(missed))) => {
                        tracing::warn!("{missed} transactions were not offered to Bitcoin peers");
                    }
                    Err(_) => this.relay.write().expire(this.now()),
                }
            }
        });
    }
}
