//! Asking the connected peers for their adverts, one after another.
//!
//! This finds connections that died without a reset. It is also how a new tip arrives when gossip
//! fails. One peer is asked at a time, so its cost does not grow with the connections.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use libp2p::PeerId;

use super::{
    hello::Hello,
    shared::Peers,
    table::{Event, Table},
};
use crate::{
    limits::{ROLL_CALL_EVERY, ROLL_CALL_TIMEOUT},
    net::{Command, Net},
    runtime::Runtime,
};

/// A peer that has missed an answer is called out of turn, but no more often than this.
const RECALL_AFTER: Duration = Duration::from_secs(60);

pub(crate) struct RollCall {
    pub hello: Arc<Hello>,
    pub peers: Arc<Peers>,
    pub net: Net,
    pub runtime: Runtime,
}

impl RollCall {
    pub(crate) async fn run(self: Arc<Self>) {
        loop {
            tokio::time::sleep(ROLL_CALL_EVERY).await;
            if let Some(peer) = self.peers.read(next) {
                self.peers.tell(peer, Event::Called);
                self.runtime.spawn(self.clone().call(peer));
            }
        }
    }

    async fn call(self: Arc<Self>, peer: PeerId) {
        let began = Instant::now();
        match tokio::time::timeout(ROLL_CALL_TIMEOUT, self.hello.ask(peer, false)).await {
            Ok(true) => _ = self.peers.tell(peer, Event::Measured(began.elapsed())),
            // A refusal is an answer too.
            Ok(false) => {}
            Err(_) => {
                tracing::debug!(%peer, "no answer to the roll call");
                self.net.send(Command::Disconnect(peer)).await;
            }
        }
    }
}

/// Whose turn it is.
fn next(table: &Table) -> Option<PeerId> {
    let ranked = table.iter().filter_map(|(id, peer)| {
        let (usage, since, now) = (peer.usage(), peer.session()?.since, table.now());
        let suspect =
            usage.misses(now) >= 0.5 && usage.called.is_none_or(|at| now > at + RECALL_AFTER);
        Some((!suspect, usage.called.max(Some(since)), *id))
    });
    ranked.min().map(|(.., id)| id)
}
