//! What a node reports of its peers on Bitcoin's own network. Another crate runs those connections.

use super::BitcoinStatus;
use super::PeerStatus;

/// Asked whenever the node reports. Neither method may block, or call the node.
pub trait BitcoinReport: Send + Sync {
    /// The totals.
    fn status(&self) -> BitcoinStatus;

    /// The peers that are connected or banned.
    fn peers(&self) -> Vec<PeerStatus>;
}
