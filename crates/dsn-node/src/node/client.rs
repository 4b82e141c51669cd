//! Joining a swarm only to recover blocks.

use std::time::{Duration, Instant};

use dsn_chain::{BlockId, Network};
use libp2p::Multiaddr;

use super::{Node, start::Mode};
use crate::{
    Config, Error, Proxy,
    limits::{HANDSHAKE_TIMEOUT, PROXY_TIMEOUT},
    peers::{Reach, View},
};

/// How long to wait for the advertised peers to pick up, before asking whoever has.
const DIAL_WAIT: Duration = Duration::from_secs(2);
/// A client that could already get all of history waits at least this long for one more peer.
const SHORTEST_LULL: Duration = Duration::from_millis(250);
/// With several bootstrap addresses, how long the others get once one has failed.
const OTHERS_WAIT: Duration = Duration::from_secs(3);
/// In place of both of those behind a proxy, since Tor takes seconds to build a circuit.
const PROXIED_WAIT: Duration = Duration::from_secs(10);

impl Node {
    /// Joins a swarm as a client, which stores no share and opens no port, and syncs the headers.
    ///
    /// If no `checkpoint` is given and no peer has history from genesis, the client starts where
    /// the peers do. It then trusts them for that block: compare `status().base` with genesis.
    ///
    /// # Errors
    ///
    /// If no node of `network` answers at any bootstrap address.
    pub async fn connect(
        network: Network,
        bootstrap: Vec<Multiaddr>,
        checkpoint: Option<BlockId>,
    ) -> Result<Self, Error> {
        Self::connect_through(None, network, bootstrap, checkpoint).await
    }

    /// Like [`connect`](Self::connect), with every connection going through `proxy` if there is one.
    ///
    /// # Errors
    ///
    /// Also if a bootstrap address is of a kind that the proxy cannot carry.
    pub async fn connect_through(
        proxy: Option<Proxy>,
        network: Network,
        bootstrap: Vec<Multiaddr>,
        checkpoint: Option<BlockId>,
    ) -> Result<Self, Error> {
        Self::connect_with(Config { bootstrap, checkpoint, proxy, ..Config::new("", network) })
            .await
    }

    /// Like [`connect`](Self::connect), with the `network`, `checkpoint`, `bootstrap`, `swarm` and
    /// `proxy` of `config`. Its other fields are not used.
    ///
    /// # Errors
    ///
    /// Also if no node of a named swarm is found.
    pub async fn connect_with(config: Config) -> Result<Self, Error> {
        let Config { network, checkpoint, bootstrap, swarm, proxy, .. } = config;
        let config = Config { checkpoint, bootstrap, swarm, proxy, ..Config::new("", network) };
        let dial_wait = if config.proxy.is_some() { PROXIED_WAIT } else { DIAL_WAIT };
        let began = Instant::now();
        let mut node = join(config.clone()).await?;
        let lull = began.elapsed().max(SHORTEST_LULL);
        let earliest = node.0.view.neighbours().iter().map(|it| it.advert().base).min();
        if checkpoint.is_none() && earliest.is_some_and(|base| base.height > 1) {
            node.shutdown().await;
            node = join(Config { checkpoint: earliest, ..config }).await?;
        }
        drop(node.0.readiness.catching_up.subscribe().wait_for(|busy| !busy).await);
        drop(tokio::time::timeout(dial_wait, dialled(&node.0.view, lull)).await);
        Ok(node)
    }

    /// The proxy that all of this node's outgoing connections have to go through.
    #[doc(hidden)]
    pub fn proxy(&self) -> Option<&Proxy> {
        self.0.reporter.config.proxy.as_ref()
    }
}

async fn join(config: Config) -> Result<Node, Error> {
    let scratch = tempfile::Builder::new().prefix("dsn-client-").tempdir();
    let scratch = scratch
        .map_err(|cause| Error::System { context: "cannot make a temporary directory", cause })?;
    let (others_wait, patience) = match config.proxy {
        Some(_) => (PROXIED_WAIT, PROXY_TIMEOUT + HANDSHAKE_TIMEOUT),
        None => (OTHERS_WAIT, HANDSHAKE_TIMEOUT),
    };
    let grace = if config.bootstrap.len() > 1 { others_wait } else { Duration::ZERO };
    let (network, searches) = (config.network, config.swarm.is_some());
    let config = Config { data_dir: scratch.path().into(), ..config };
    let node = Node::launch(config, Mode::Client { _scratch: scratch }).await?;

    let peers = &node.0.view.peers;
    let (mut joined, mut errors) =
        (node.0.readiness.joined.subscribe(), peers.join_error.subscribe());
    let failed = async {
        drop(errors.wait_for(Option::is_some).await);
        drop(peers.searched.subscribe().wait_for(|searched| *searched || !searches).await);
        tokio::time::sleep(grace).await;
    };
    let answered = tokio::select! {
        biased;
        _ = joined.wait_for(|joined| *joined) => true,
        () = failed => false,
        // Each step of a search has its own time limit.
        () = tokio::time::sleep(patience + others_wait), if !searches => false,
    };
    if answered {
        return Ok(node);
    }
    let reason = peers.join_error.borrow().clone().unwrap_or_else(|| "timed out".into());
    node.shutdown().await;
    Err(Error::Unreachable { network, reason })
}

/// Waits until the dialler has heard back from everyone that it is going to dial.
///
/// A peer that has gone never answers. So it is enough that those who have answered hold all of
/// history, and that nobody else has for a `lull`.
async fn dialled(view: &View, lull: Duration) {
    let peers = &view.peers;
    let mut changes = peers.changed.subscribe();
    let pending = || peers.read(|table| table.values().any(|peer| peer.reach() == Reach::Untried));
    let (mut connected, mut lull_ends) = (0, Instant::now());
    while pending() && connected < crate::limits::WANTED_PEERS {
        let now = Instant::now();
        if std::mem::replace(&mut connected, peers.connected_count()) < connected {
            lull_ends = now + lull;
        } else if now < lull_ends {
            drop(tokio::time::timeout_at(lull_ends.into(), changes.changed()).await);
        } else if view.obtainable_from() == Some(view.chain.base.height) {
            return;
        } else {
            drop(changes.changed().await);
        }
    }
}
