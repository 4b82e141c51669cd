//! Banning a peer: in the table, in the swarm and on disk.

use std::{sync::Arc, time::Duration};

use libp2p::PeerId;

use crate::{
    history::History,
    net::{Command, Net},
    peers::{Ban, Peers},
    runtime::{Runtime, unix_time},
};

#[derive(Clone)]
pub(crate) struct Bans {
    pub ban_time: Duration,
    pub peers: Arc<Peers>,
    pub history: Arc<History>,
    pub net: Net,
    pub runtime: Runtime,
}

impl Bans {
    /// Bans a peer for something that no honest peer does.
    pub(crate) fn ban(&self, peer: PeerId, reason: impl ToString) {
        let until = unix_time().saturating_add(self.ban_time).as_secs();
        let ban = Ban { until, reason: reason.to_string() };
        if !self.peers.ban(peer, ban.clone()) {
            return;
        }
        let net = self.net.clone();
        self.runtime.spawn(async move { net.send(Command::Block(peer)).await });
        drop(self.runtime.blocking(self, move |Self { history, peers, .. }| {
            drop(history.written(peers.save_ban(&history.store, peer)));
            tracing::warn!(%peer, "banned: {}", ban.reason);
        }));
    }
}
