//! What a gateway to another network, such as Bitcoin's own, needs of a node.

use std::sync::Arc;

use bitcoin::block::Header;
use bytes::Bytes;
use dsn_chain::BlockId;
use tokio::sync::{broadcast, watch};
use tokio_util::sync::CancellationToken;

use super::Node;
use crate::{BitcoinReport, Error, chain::Trust};

#[doc(hidden)]
impl Node {
    /// Like [`add_headers`](Self::add_headers), but side branches are not written to disk.
    pub async fn add_untrusted_headers(&self, headers: Vec<Header>) -> Result<(), Error> {
        let added = self.with_chain(move |it| it.add_headers(&headers, Trust::Peer)).await?;
        // A failed write is no fault of the peer's. Status shows it, and it is tried again.
        Ok(added.last.transpose().map(drop)?)
    }

    /// The tip, as it changes.
    pub fn tips(&self) -> watch::Receiver<Option<BlockId>> {
        self.0.view.chain.tips()
    }

    /// Each transaction that is sent or gossiped from now on and judged valid, with its fee.
    pub fn valid_transactions(&self) -> broadcast::Receiver<(Bytes, u64)> {
        self.0.verifier.valid.subscribe()
    }

    /// The lowest height from which every block can be had, but for the few newest.
    pub fn obtainable_from(&self) -> Option<u32> {
        self.0.view.obtainable_from()
    }

    /// Waits until this many more bytes fit the upload limit.
    pub async fn pace_upload(&self, bytes: usize) {
        if let Some(wait) = self.0.net.pace(bytes) {
            tokio::time::sleep(wait).await;
        }
    }

    /// Makes status, the list of peers and the metrics show Bitcoin peers.
    pub fn show_bitcoin(&self, report: Arc<dyn BitcoinReport>) {
        *self.0.reporter.bitcoin.lock() = Some(report);
    }

    /// A token that is cancelled when the node stops. Cancelling it does not stop the node.
    pub fn stop_token(&self) -> CancellationToken {
        self.0.runtime.stop.child_token()
    }
}
