//! Asking the connected peers for their adverts, one after another.
//!
//! This finds connections that died without a reset. It is also how a new tip arrives when gossip
//! fails. One peer is asked at a time, so its cost does not grow with the connections.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use libp2p::PeerId;

use super::{hello::Hello, peer::Peer, table::Peers};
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
            if let Some(peer) = self.next() {
                self.peers.update(peer, |peer| peer.called = Some(Instant::now()));
                self.runtime.spawn(self.clone().call(peer));
            }
        }
    }

    fn next(&self) -> Option<PeerId> {
        let order = |peer: &Peer| {
            let suspect =
                peer.misses() >= 0.5 && peer.called.is_none_or(|at| at.elapsed() > RECALL_AFTER);
            (!suspect, peer.called.max(peer.connected_at))
        };
        self.peers.read(|table| {
            let connected = table.iter().filter(|(_, peer)| peer.is_connected());
            connected.min_by_key(|(_, peer)| order(peer)).map(|(id, _)| *id)
        })
    }

    async fn call(self: Arc<Self>, peer: PeerId) {
        let began = Instant::now();
        match tokio::time::timeout(ROLL_CALL_TIMEOUT, self.hello.ask(peer, false)).await {
            Ok(true) => self.peers.measured(peer, began.elapsed()),
            // A refusal is an answer too.
            Ok(false) => {}
            Err(_) => {
                tracing::debug!(%peer, "no answer to the roll call");
                self.net.send(Command::Disconnect(peer)).await;
            }
        }
    }
}
