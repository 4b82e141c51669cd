//! Keeping enough connections open, and finding out which advertised peers can be reached.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{
    connections::{LONGEST_BACKOFF_ALONE, Wants, next_change},
    shared::Peers,
    table::Event,
};
use crate::{
    Config,
    limits::WANTED_PEERS,
    net::{Command, Net, Reachability},
    runtime::Signals,
};

/// The least time between two looks at the table, which changes all the time in a large swarm.
const REST: Duration = Duration::from_millis(250);
/// The same while the node is short of peers, and dials them as soon as it hears of them.
const SHORT_REST: Duration = Duration::from_millis(5);

pub(crate) struct Dialler {
    pub config: Arc<Config>,
    pub is_client: bool,
    /// The node counts copies, so it needs to know who is reachable beyond the peers in use.
    pub probes: bool,
    pub peers: Arc<Peers>,
    pub net: Net,
}

impl Dialler {
    pub(crate) async fn run(self) {
        let mut signals = (Signals::default().and(self.peers.changed.subscribe()))
            .and(self.peers.join_error.subscribe())
            .and(self.net.presence.subscribe());
        let mut bootstrap = Bootstrap::default();
        loop {
            let due = [bootstrap.tend(&self).await, self.tend().await].into_iter().flatten().min();
            let is_short = self.peers.connected_count() < WANTED_PEERS;
            tokio::time::sleep(if is_short { SHORT_REST } else { REST }).await;
            signals.next_or(due.map(Into::into)).await;
        }
    }

    /// Returns when to look again if nothing happens.
    async fn tend(&self) -> Option<Instant> {
        let reachability = self.net.presence.borrow().reachability;
        let wants = Wants {
            undialable: matches!(reachability, Reachability::Relayed | Reachability::Unreachable),
            is_client: self.is_client,
            probes: self.probes,
        };
        let (dials, hang_ups, due) = self.peers.read(|table| {
            let dials = if self.config.discovery { wants.dials(table) } else { Vec::new() };
            (dials, wants.hang_ups(table), next_change(table))
        });
        let has_dialled = !dials.is_empty();
        for (peer, probe) in dials {
            self.peers.tell(peer, Event::Dialling { probe });
            self.net.send(Command::Dial(peer)).await;
        }
        for peer in hang_ups {
            self.peers.tell(peer, Event::HangingUp);
            self.net.send(Command::Disconnect(peer)).await;
        }
        // Only a few are dialled at once, so more may be waiting.
        let more = has_dialled.then(|| Instant::now() + REST);
        due.into_iter().chain(more).min()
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
    /// Returns when it wants to dial again.
    async fn tend(&mut self, dialler: &Dialler) -> Option<Instant> {
        let in_swarm = dialler.peers.is_in_swarm();
        if dialler.config.bootstrap.is_empty() || (in_swarm && self.last.is_some()) {
            (self.attempts, self.warned) = (0, false);
            return None;
        }
        if self.due().is_some_and(|at| Instant::now() < at) {
            return self.due();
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
        self.due()
    }

    fn due(&self) -> Option<Instant> {
        let backoff = Duration::from_millis(500 << self.attempts.min(4)).min(LONGEST_BACKOFF_ALONE);
        self.last.map(|at| at + backoff)
    }
}
