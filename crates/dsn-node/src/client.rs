//! Joining a swarm only to recover blocks.

use std::{sync::Arc, time::Duration};

use dsn_chain::{BlockId, Network};
use libp2p::Multiaddr;

use crate::{Config, Error, Node, limits::HANDSHAKE_TIMEOUT, peers::Reach, shared::Shared};

/// How long to wait for the advertised peers to pick up, before asking whoever has.
const DIAL_WAIT: Duration = Duration::from_secs(2);
/// With several bootstrap addresses, how long the others get once one has failed.
const OTHERS_WAIT: Duration = Duration::from_secs(3);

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
        let mut node = join(network, bootstrap.clone(), checkpoint).await?;
        let earliest = node.shared().neighbours().iter().map(|it| it.advert().base).min();
        if checkpoint.is_none() && earliest.is_some_and(|base| base.height > 1) {
            node.shutdown().await;
            node = join(network, bootstrap, earliest).await?;
        }
        let shared = node.shared();
        drop(shared.catching_up.subscribe().wait_for(|busy| !busy).await);
        drop(tokio::time::timeout(DIAL_WAIT, dialled(shared)).await);
        Ok(node)
    }
}

async fn join(
    network: Network,
    bootstrap: Vec<Multiaddr>,
    checkpoint: Option<BlockId>,
) -> Result<Node, Error> {
    let scratch = tempfile::Builder::new().prefix("dsn-client-").tempdir();
    let scratch = scratch
        .map_err(|cause| Error::System { context: "cannot make a temporary directory", cause })?;
    let grace = if bootstrap.len() > 1 { OTHERS_WAIT } else { Duration::ZERO };
    let config = Config { bootstrap, checkpoint, ..Config::new(scratch.path(), network) };
    let node = Node::launch(config, Some(scratch)).await?;

    let shared = node.shared();
    let (mut joined, mut errors) = (shared.joined.subscribe(), shared.peers.join_error.subscribe());
    let failed = async {
        drop(errors.wait_for(Option::is_some).await);
        tokio::time::sleep(grace).await;
    };
    let answered = tokio::select! {
        biased;
        _ = joined.wait_for(|joined| *joined) => true,
        () = failed => false,
        () = tokio::time::sleep(HANDSHAKE_TIMEOUT + OTHERS_WAIT) => false,
    };
    if answered {
        return Ok(node);
    }
    let reason = shared.peers.join_error.borrow().clone().unwrap_or_else(|| "timed out".into());
    node.shutdown().await;
    Err(Error::Unreachable { network, reason })
}

/// Waits until the dialler has heard back from everyone that it is going to dial.
async fn dialled(shared: &Arc<Shared>) {
    let mut changes = shared.peers.changed.subscribe();
    let pending =
        || shared.peers.read(|table| table.values().any(|peer| peer.reach == Reach::Untried));
    while pending() && shared.peers.connected_count() < crate::limits::WANTED_PEERS {
        drop(changes.changed().await);
    }
}
