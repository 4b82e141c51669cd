//! What a gateway to another network, such as Bitcoin's own, needs of a node.

use std::{io, net::SocketAddr, path::Path, sync::Arc};

use bitcoin::block::Header;
use bytes::Bytes;
use dsn_chain::{Block, BlockId};
use dsn_store::Store;
use tokio::sync::{broadcast, watch};
use tokio_util::sync::CancellationToken;

use super::Node;
use crate::{BitcoinReport, Error, RecoverError, chain::Trust, net::Need, protocol::address};

#[doc(hidden)]
impl Node {
    /// Like [`add_headers`](Self::add_headers), but side branches are not written to disk.
    pub async fn add_untrusted_headers(&self, headers: Vec<Header>) -> Result<(), Error> {
        let added = self.with_chain(move |it| it.add_headers(&headers, Trust::Peer)).await?;
        // A failed write is no fault of the peer's. Status shows it, and it is tried again.
        Ok(added.last.transpose().map(drop)?)
    }

    /// Like [`block`](Self::block), for a client that may be walking the chain up or down. The node
    /// reads ahead for it, starting with the heights in `then`, which it has asked for already.
    pub async fn block_of_walk(&self, id: BlockId, then: &[u32]) -> Result<Block, RecoverError> {
        self.0.ahead.block(id, then).await
    }

    /// The block, if that takes no read.
    pub fn recent_block(&self, id: BlockId) -> Option<Block> {
        self.0.local.recent(id)
    }

    /// Replaces a small file atomically and durably. It blocks. While the data directory's drive is
    /// away it fails, so that nothing is written on the bare mount point.
    pub fn replace_file(&self, path: &Path, private: bool, bytes: &[u8]) -> io::Result<()> {
        let dir = &self.0.reporter.config.data_dir;
        if path.starts_with(dir) && matches!(Store::peek(dir), Ok(None)) {
            return Err(io::Error::other("the data directory's drive is away"));
        }
        dsn_store::replace_file(path, private, |out| out.write_all(bytes))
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

    /// Whether traffic with a peer at `address` crosses the line that the monthly caps are for.
    /// Behind a proxy, strangers arrive from a local address too.
    pub fn is_metered(&self, address: &str, inbound: bool) -> bool {
        let is_local =
            address.parse::<SocketAddr>().is_ok_and(|it| address::is_local(&it.ip().into()));
        !is_local || (inbound && self.proxy().is_some())
    }

    /// Counts bytes towards the monthly caps.
    pub fn count_traffic(&self, sent: usize, received: usize) {
        self.0.net.allowance.count(sent, received);
    }

    /// Fails if the monthly cap on uploads leaves nothing for this block, which may be one of many.
    pub fn check_upload(&self, id: BlockId, is_long: bool) -> Result<(), RecoverError> {
        let need = Need::of(id.height, self.0.view.chain.tip(), is_long);
        self.0.net.allowance.levels().may_upload(need).then_some(()).ok_or(RecoverError::Capped(id))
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
