//! What the client's and the server's tasks have in common.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use bitcoin::p2p::ServiceFlags;
use dsn_node::Node;
use parking_lot::RwLock;
use tokio::{sync::broadcast::error::RecvError, time::Interval};
use tokio_util::sync::CancellationToken;

use crate::{
    driver::roster::Roster,
    protocol::{Introduction, Relay},
};

const TICK: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub(crate) struct Context {
    pub node: Node,
    pub relay: Arc<RwLock<Relay>>,
    pub roster: Arc<Roster>,
    pub stop: CancellationToken,
    origin: Instant,
    nonce: u64,
}

impl Context {
    pub(crate) fn new(node: &Node) -> Self {
        Self {
            node: node.clone(),
            relay: Arc::default(),
            roster: Arc::default(),
            stop: node.stop_token(),
            origin: Instant::now(),
            nonce: rand::random(),
        }
    }

    /// The time, as the state machines take it.
    pub(crate) fn now(&self) -> Duration {
        self.origin.elapsed()
    }

    pub(crate) fn introduction(&self, services: ServiceFlags) -> Introduction {
        let height = self.node.headers(|chain| chain.tip()).map_or(0, |tip| tip.height);
        Introduction { services, height, nonce: self.nonce, unix_time: unix_time().as_secs() }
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
                    Ok(Ok((raw, fee))) => this.relay.write().add(&raw, fee, this.now()),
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

pub(crate) fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// The beat on which time limits are checked and transactions announced.
pub(crate) fn ticker() -> Interval {
    let mut ticker = tokio::time::interval(TICK);
    ticker.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    ticker
}
