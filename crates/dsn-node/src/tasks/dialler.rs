//! Keeping enough connections open, and finding out which advertised peers can be reached.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    Config,
    history::History,
    limits::WANTED_PEERS,
    net::{Command, Net, Reachability},
    peers::{
        Peers,
        connections::{LONGEST_BACKOFF_ALONE, Wants},
    },
    runtime::Runtime,
};

const TICK: Duration = Duration::from_millis(250);
const SAVE_EVERY: Duration = Duration::from_secs(2);

pub(crate) struct Dialler {
    pub config: Arc<Config>,
    pub is_client: bool,
    pub history: Arc<History>,
    pub peers: Arc<Peers>,
    pub net: Net,
    pub runtime: Runtime,
}

impl Dialler {
    pub(crate) async fn run(self: Arc<Self>) {
        let mut changes = self.peers.changed.subscribe();
        let (mut bootstrap, mut saved) = (Bootstrap::default(), Instant::now());
        loop {
            bootstrap.tend(&self).await;
            self.tend().await;
            if saved.elapsed() >= SAVE_EVERY {
                saved = Instant::now();
                self.remember().await;
            }
            // A small swarm is dialled as soon as it is heard of. A large one changes all the time.
            if self.peers.connected_count() < WANTED_PEERS {
                tokio::time::sleep(Duration::from_millis(5)).await;
                drop(tokio::time::timeout(TICK, changes.changed()).await);
            } else {
                tokio::time::sleep(TICK).await;
            }
        }
    }

    async fn tend(&self) {
        let reachability = self.net.presence.borrow().reachability;
        let wants = Wants {
            undialable: matches!(reachability, Reachability::Relayed | Reachability::Unreachable),
            is_client: self.is_client,
            probes: !self.is_client && self.history.plan().placement.layer().is_some(),
            advert_lifetime: self.peers.advert_lifetime(),
            now: Instant::now(),
        };
        let (dials, hang_ups) = self.peers.read(|table| {
            let dials = if self.config.discovery { wants.dials(table) } else { Vec::new() };
            (dials, wants.hang_ups(table))
        });
        for (peer, probe) in dials {
            self.peers.dialling(peer, probe);
            self.net.send(Command::Dial(peer)).await;
        }
        for peer in hang_ups {
            self.peers.update(peer, |peer| peer.hanging_up = true);
            self.net.send(Command::Disconnect(peer)).await;
        }
    }

    async fn remember(self: &Arc<Self>) {
        let lifted = self.runtime.blocking(self, |this| {
            if let Err(error) = this.peers.save(&this.history.store, false) {
                tracing::debug!("cannot save the peers: {error}");
            }
            this.peers.lift_bans(&this.history.store)
        });
        for peer in lifted.await.unwrap_or_default() {
            tracing::info!(%peer, "ban lifted");
            self.net.send(Command::Unblock(peer)).await;
        }
    }
}

/// Dials the bootstrap addresses at the start, and again whenever the node has no storing peer.
#[derive(Default)]
struct Bootstrap {
    attempts: u32,
    last: Option<Instant>,
    warned: bool,
}

impl Bootstrap {
    async fn tend(&mut self, dialler: &Dialler) {
        let in_swarm = dialler
            .peers
            .read(|table| table.values().any(|it| it.is_connected() && it.signed.is_some()));
        if in_swarm && self.last.is_some() {
            (self.attempts, self.warned) = (0, false);
            return;
        }
        let backoff = Duration::from_millis(500 << self.attempts.min(4)).min(LONGEST_BACKOFF_ALONE);
        if self.last.is_some_and(|at| at.elapsed() < backoff) {
            return;
        }
        let reason = dialler.peers.join_error.borrow().clone();
        if let Some(reason) = reason.filter(|_| !self.warned && !dialler.is_client) {
            self.warned = true;
            tracing::warn!(
                "cannot join the swarm ({reason}); check --bootstrap and --network; still trying"
            );
        }
        (self.attempts, self.last) = (self.attempts + 1, Some(Instant::now()));
        for address in &dialler.config.bootstrap {
            dialler.net.send(Command::Bootstrap(address.clone())).await;
        }
    }
}
