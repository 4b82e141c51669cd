//! Banning a peer in the table, in the swarm and on disk, and lifting the ban again.

use std::{sync::Arc, time::Duration};

use libp2p::PeerId;
use tokio::time::Instant;

use super::{
    memory::Memory,
    shared::Peers,
    table::{Ban, Event},
};
use crate::{
    disk::Disk,
    net::{Command, Net},
    runtime::{Runtime, Signals, unix_time},
};

/// The least time between two saves of the table, and the time before a failed one is tried again.
const SAVE_REST: Duration = Duration::from_secs(2);
/// The end of a ban is saved by the wall clock, so it is saved again if that has been set meanwhile.
const LONGEST_WAIT: Duration = Duration::from_secs(600);

#[derive(Clone)]
pub(crate) struct Bans {
    pub ban_time: Duration,
    pub peers: Arc<Peers>,
    pub memory: Arc<Memory>,
    pub disk: Arc<Disk>,
    pub net: Net,
    pub runtime: Runtime,
}

impl Bans {
    /// Bans a peer for something that no honest peer does.
    pub(crate) fn ban(&self, peer: PeerId, reason: impl ToString) {
        let until = unix_time().saturating_add(self.ban_time).as_secs();
        let ban = Ban { until, reason: reason.to_string() };
        if !self.peers.tell(peer, Event::Banned(ban.clone())) {
            return;
        }
        let net = self.net.clone();
        self.runtime.spawn(async move { net.send(Command::Block(peer)).await });
        drop(self.runtime.blocking(self, move |this| {
            this.save();
            tracing::warn!(%peer, "banned: {}", ban.reason);
        }));
    }

    /// Lifts bans as they run out, and saves the table as it changes.
    pub(crate) async fn run(self) {
        let mut changes = Signals::default().and(self.peers.changed.subscribe());
        loop {
            tokio::time::sleep(SAVE_REST).await;
            for peer in self.peers.expire() {
                tracing::info!(%peer, "ban lifted");
                self.net.send(Command::Unblock(peer)).await;
            }
            if self.runtime.blocking(&self, Self::save).await.unwrap_or(true) {
                let ends = self.peers.read(|table| table.bans().values().map(|it| it.until).min());
                let wait = ends.map(|at| Duration::from_secs(at).saturating_sub(unix_time()));
                let wait = wait.map(|wait| wait.saturating_sub(SAVE_REST).min(LONGEST_WAIT));
                changes.next_or(wait.map(|wait| Instant::now() + wait)).await;
            }
        }
    }

    /// The disk's owner reports a failure.
    fn save(&self) -> bool {
        self.memory.save(&self.peers, &self.disk, false).is_ok()
    }
}
