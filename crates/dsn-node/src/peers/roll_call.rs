//! Asking the connected peers for their adverts, one after another.
//!
//! This finds connections that died without a reset. It is also how a new tip arrives when gossip
//! fails, and how the adverts of other peers are [refreshed](refresh). One peer is asked at a time,
//! so its cost does not grow with the connections.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_wire::HelloRequest;
use libp2p::PeerId;

use super::{
    hello::Hello,
    refresh,
    shared::Peers,
    table::{Event, Table},
};
use crate::{
    limits::ROLL_CALL_TIMEOUT,
    net::{Command, Net},
    runtime::Runtime,
};

/// The more peers a node has, the less likely it is to miss their gossip, so the less it calls.
const PAUSE_PER_PEER: Duration = Duration::from_millis(600);
const SHORTEST_PAUSE: Duration = Duration::from_secs(6);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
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
        let mut first_tag = rand::random();
        loop {
            let pause = PAUSE_PER_PEER * self.peers.connected_count() as u32;
            tokio::time::sleep(pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
            let Some(peer) = self.peers.read(next) else { continue };
            let height = self.hello.view.chain.tip().map_or(0, |tip| tip.height);
            let refresh = self.peers.read(|table| {
                let refreshes = table.get(&peer)?.advert()?.refreshes;
                refreshes.then(|| refresh::ask(table, height, first_tag, &mut rand::rng()))
            });
            first_tag = refresh.as_ref().map_or(first_tag, |it| it.last.wrapping_add(1));
            self.peers.tell(peer, Event::Called);
            self.runtime
                .spawn(self.clone().call(peer, HelloRequest { with_peers: false, refresh }));
        }
    }

    async fn call(self: Arc<Self>, peer: PeerId, request: HelloRequest) {
        let began = Instant::now();
        match tokio::time::timeout(ROLL_CALL_TIMEOUT, self.hello.ask(peer, request)).await {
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
