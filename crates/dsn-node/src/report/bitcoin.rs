//! What a node reports of its peers on Bitcoin's own network. Another crate runs those connections.

use serde::{Deserialize, Serialize};

use super::PeerStatus;

/// A node's part in Bitcoin's own network.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BitcoinStatus {
    /// Where it serves Bitcoin peers, if it does.
    pub listen: Option<String>,
    /// It tells those peers that it has every block since genesis.
    pub serves_history: bool,
    /// The connected peers that it dialled.
    pub outbound_peers: usize,
    /// The connected peers that dialled it.
    pub inbound_peers: usize,
    /// Blocks received from Bitcoin peers since it started.
    pub received_blocks: u64,
    /// Blocks sent to them.
    pub served_blocks: u64,
    /// All bytes received from them.
    pub received_bytes: u64,
    /// All bytes sent to them.
    pub sent_bytes: u64,
}

/// Asked whenever the node reports. Neither method may block, or call the node.
pub trait BitcoinReport: Send + Sync {
    /// The totals.
    fn status(&self) -> BitcoinStatus;

    /// The peers that are connected or banned.
    fn peers(&self) -> Vec<PeerStatus>;
}
