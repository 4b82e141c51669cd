//! Keeping enough connections open, and finding out which advertised peers can be reached.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_policy::Placement;
use libp2p::PeerId;
use rand::seq::SliceRandom;

use crate::{
    Config,
    history::History,
    limits::WANTED_PEERS,
    net::{Command, Net},
    peers::{Peer, Peers, Reach},
    runtime::Runtime,
};

const TICK: Duration = Duration::from_millis(250);
const DIALS_PER_TICK: usize = 24;
const PROBES_PER_TICK: usize = 2;
const LONGEST_BACKOFF: Duration = Duration::from_secs(300);
/// A node that has lost everyone keeps knocking.
const LONGEST_BACKOFF_ALONE: Duration = Duration::from_secs(5);
/// Long enough for both hellos.
const PROBE_TIME: Duration = Duration::from_secs(4);
const IDLE_TIME: Duration = Duration::from_secs(70);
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
            let (dial, close) = self.choose();
            for peer in dial {
                self.peers.update(peer, |peer| peer.last_dial = Some(Instant::now()));
                self.net.send(Command::Dial(peer)).await;
            }
            for peer in close {
                self.net.send(Command::Disconnect(peer)).await;
            }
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

    /// The peers to dial, and the ones to hang up on.
    fn choose(&self) -> (Vec<PeerId>, Vec<PeerId>) {
        let connected = self.peers.connected_count();
        let longest = if connected == 0 { LONGEST_BACKOFF_ALONE } else { LONGEST_BACKOFF };
        let lifetime = self.peers.advert_lifetime();
        // Only coverage needs to know who is reachable beyond the peers in use.
        let probes = !self.is_client && self.history.plan().placement == Placement::Sectors;
        let wanted = |peer: &Peer| {
            let unproven = peer.reach != Reach::Reached
                && peer.heard.is_some_and(|at| at.elapsed() < lifetime);
            let addressed = peer.signed.as_ref().is_some_and(|it| !it.advert.addresses.is_empty());
            let needed = connected < WANTED_PEERS || (probes && unproven);
            self.config.discovery
                && !peer.is_connected()
                && addressed
                && needed
                && peer.is_due(longest)
        };
        let spare = |peer: &Peer| {
            peer.is_connected()
                && peer.dialled
                && peer.connected_at.is_some_and(|at| at.elapsed() > PROBE_TIME)
                && peer.used.is_none_or(|at| at.elapsed() > IDLE_TIME)
        };
        self.peers.read(|table| {
            let mut dial: Vec<_> = table.iter().filter(|(_, peer)| wanted(peer)).collect();
            dial.shuffle(&mut rand::rng());
            dial.sort_by_key(|(_, peer)| peer.failed_dials);
            dial.truncate(
                WANTED_PEERS.saturating_sub(connected).clamp(PROBES_PER_TICK, DIALS_PER_TICK),
            );

            // Only connections that this node opened count here. Otherwise whoever opened enough
            // connections to it could make it drop the peers that it chose itself.
            let opened = table.values().filter(|peer| peer.is_connected() && peer.dialled).count();
            let mut close: Vec<_> = table.iter().filter(|(_, peer)| spare(peer)).collect();
            close.sort_by_key(|(_, peer)| std::cmp::Reverse(peer.connected_at));
            close.truncate(opened.saturating_sub(WANTED_PEERS));

            let ids = |peers: Vec<(&PeerId, &Peer)>| peers.into_iter().map(|(id, _)| *id).collect();
            (ids(dial), ids(close))
        })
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
