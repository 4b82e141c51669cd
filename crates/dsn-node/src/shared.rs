//! The state that a node's tasks share.

use std::{
    io,
    sync::{Arc, atomic::AtomicU64},
    time::Instant,
};

use libp2p::{PeerId, identity::Keypair};
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::{mpsc, watch},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use crate::{
    Config, Error,
    clock::unix_time,
    history::History,
    ledger::Books,
    net::{Command, Net, address::Scope},
    peers::{Ban, Peers, advert::Signed},
    recover::Flights,
};

pub(crate) struct Shared {
    pub config: Config,
    /// It only recovers blocks: it keeps no share and advertises nothing.
    pub is_client: bool,
    pub scope: Scope,
    pub key: Keypair,
    pub peer_id: PeerId,
    pub history: Arc<History>,
    pub peers: Peers,
    pub net: Net,
    pub flights: Flights,
    pub books: Books,
    /// This node's latest advert.
    pub advert: Mutex<Option<Arc<Signed>>>,
    /// A peer has told this node about the swarm, or there is no bootstrap peer to wait for.
    pub joined: watch::Sender<bool>,
    /// Headers are arriving, or are about to, so the tip and the window are not final.
    pub catching_up: watch::Sender<bool>,
    /// Wakes header sync for a peer that gossiped a header which does not connect.
    pub header_hints: mpsc::Sender<PeerId>,
    /// Until when the node may still move to a less-held run.
    pub movable_until: Mutex<Option<Instant>>,
    pub counters: Counters,
    pub started: Instant,
    pub runtime: Handle,
    pub stop: CancellationToken,
    pub tasks: TaskTracker,
}

/// Totals since the start.
#[derive(Default)]
pub(crate) struct Counters {
    pub downloaded_bytes: AtomicU64,
    pub uploaded_bytes: AtomicU64,
    pub recovered_blocks: AtomicU64,
    pub failed_recoveries: AtomicU64,
    pub recovery_wire_bytes: AtomicU64,
    pub refused_requests: AtomicU64,
    pub gossiped_headers: AtomicU64,
    pub valid_transactions: AtomicU64,
    pub invalid_transactions: AtomicU64,
    pub unknown_transactions: AtomicU64,
}

/// The receiving ends of the queues in [`Shared`].
pub(crate) struct Queues {
    pub commands: mpsc::Receiver<Command>,
    pub header_hints: mpsc::Receiver<PeerId>,
}

impl Shared {
    /// Opens the data directory. It blocks.
    pub(crate) fn open(config: Config, is_client: bool) -> Result<(Arc<Self>, Queues), Error> {
        let history = History::open(&config)?;
        let key = Keypair::ed25519_from_bytes(history.store.identity()).map_err(|error| {
            Error::System { context: "cannot use the identity key", cause: io::Error::other(error) }
        })?;
        let (net, commands) = Net::new(&config);
        let (header_hints, hints) = mpsc::channel(64);
        let shared = Self {
            is_client,
            scope: Scope::of(&config),
            peer_id: key.public().to_peer_id(),
            key,
            peers: Peers::load(&history.store, config.network)?,
            history: Arc::new(history),
            net,
            flights: Flights::default(),
            books: Books::new(config.network),
            advert: Mutex::default(),
            joined: watch::Sender::new(config.bootstrap.is_empty()),
            catching_up: watch::Sender::new(!config.bootstrap.is_empty()),
            header_hints,
            movable_until: Mutex::default(),
            counters: Counters::default(),
            started: Instant::now(),
            runtime: Handle::current(),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
            config,
        };
        Ok((Arc::new(shared), Queues { commands, header_hints: hints }))
    }

    /// Runs a task until it ends or the node stops.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tasks.spawn_on(self.stop.clone().run_until_cancelled_owned(task), &self.runtime);
    }

    /// Starts work that touches the disk or hashes, off the async threads. Shutdown waits for it.
    pub(crate) fn blocking<T, F>(
        self: &Arc<Self>,
        work: F,
    ) -> impl Future<Output = Result<T, Error>> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce(&Arc<Self>) -> T + Send + 'static,
    {
        let shared = self.clone();
        let job = move || (!shared.stop.is_cancelled()).then(|| work(&shared));
        let job = self.tasks.spawn_blocking_on(job, &self.runtime);
        async move {
            match job.await {
                Ok(result) => result.ok_or(Error::Stopped),
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                Err(_) => Err(Error::Stopped),
            }
        }
    }

    /// Bans a peer for something that no honest peer does.
    pub(crate) fn ban(self: &Arc<Self>, peer: PeerId, reason: impl ToString) {
        let until = unix_time().saturating_add(self.config.ban_time).as_secs();
        let ban = Ban { until, reason: reason.to_string() };
        if !self.peers.ban(peer, ban.clone()) {
            return;
        }
        let shared = self.clone();
        self.spawn(async move { shared.net.send(Command::Block(peer)).await });
        drop(self.blocking(move |shared| {
            let history = &shared.history;
            drop(history.written(shared.peers.save_ban(&history.store, peer)));
            tracing::warn!(%peer, "banned: {}", ban.reason);
        }));
    }

    /// Whether the node holds all that it should, and is not expecting a better tip.
    pub(crate) fn is_synced(&self) -> bool {
        !*self.catching_up.borrow() && self.history.is_complete()
    }
}
