//! Keeps a node on bitcoind's chain, and lends it bitcoind's blocks.

use std::iter;
use std::ops::RangeInclusive;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_node::{BlockSource, Node};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tracing::{debug, info, warn};

use crate::calls::ChainInfo;
use crate::{Bitcoind, Error};

/// Polling ties up none of Core's few RPC threads, and needs no setting on its side.
const POLL: Duration = Duration::from_millis(500);
const HEADERS_PER_BATCH: usize = 2000;
/// Core's queue is shared with the operator's own clients, so peers get this much of it at most.
const CONCURRENT_READS: usize = 2;
const PAUSES_WHEN_BUSY: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(400)];

impl Bitcoind {
    /// Feeds `node` with bitcoind's best chain, and makes bitcoind its source of blocks, until the
    /// future is dropped. It outlasts restarts, warm-up and overload, and logs each fault once.
    ///
    /// It returns only with [`Error::OtherChain`], which waiting cannot cure.
    pub async fn follow(self, node: Node) -> Error {
        let source = Arc::new(Source {
            bitcoind: self,
            runtime: Handle::current(),
            reads: Arc::new(Semaphore::new(CONCURRENT_READS)),
            heights: Mutex::new(None),
        });
        let follower = Follower { node, source };
        let url = &follower.source.bitcoind;
        let mut logged = None;
        loop {
            let fault = match follower.catch_up().await {
                Ok(()) => None,
                Err(error @ Error::OtherChain(_)) => return error,
                // A busy bitcoind still has its blocks.
                Err(error @ Error::Busy) => Some(error.to_string()),
                Err(error) => {
                    follower.offer(None);
                    Some(error.to_string())
                }
            };
            if logged.as_ref() != Some(&fault) {
                match &fault {
                    None => info!(%url, "following bitcoind"),
                    Some(fault) => warn!(%url, "will keep trying: {fault}"),
                }
                logged = Some(fault);
            }
            tokio::time::sleep(POLL).await;
        }
    }
}

struct Follower {
    node: Node,
    source: Arc<Source>,
}

impl Follower {
    async fn catch_up(&self) -> Result<(), Error> {
        let bitcoind = &self.source.bitcoind;
        let info = bitcoind.chain_info().await?;
        let network = self.node.network();
        if info.chain != network.to_bitcoin().to_core_arg() {
            return Err(Error::OtherChain(format!(
                "bitcoind at {bitcoind} is on chain {:?} and this node is on {network}: \
                 change the network, or use another bitcoind",
                info.chain
            )));
        }
        let shared_height = || self.node.headers(|chain| chain.fork_height(&info.hash));
        if shared_height().is_none() {
            // Offered first, because the node looks for each body as soon as it has the header.
            self.offer(Some(info.first_kept..=info.height));
            let mut heights = self.first_unknown(&info).await?..=info.height;
            while !heights.is_empty() {
                let batch: Vec<u32> = heights.by_ref().take(HEADERS_PER_BATCH).collect();
                // If bitcoind reorganises meanwhile these do not link, and the next poll retries.
                let headers = bitcoind.headers(&bitcoind.hashes(&batch).await?).await?;
                let added = self.node.add_headers(headers).await;
                added.map_err(|error| Error::Headers(error.to_string()))?;
            }
        }
        // The swarm may know a better chain than bitcoind does. Only the part in common is offered.
        self.offer(shared_height().map(|height| info.first_kept..=height));
        Ok(())
    }

    /// A height at or a little below the first of bitcoind's headers that the node lacks.
    async fn first_unknown(&self, info: &ChainInfo) -> Result<u32, Error> {
        let (base, tip) = self.node.headers(|chain| (chain.base(), chain.tip()));
        if info.height < base.height {
            return Ok(base.height);
        }
        let top = tip.unwrap_or(base).height.min(info.height);
        let steps = iter::successors(Some(1_u32), |step| step.checked_mul(2));
        let mut heights: Vec<u32> = steps.map_while(|step| top.checked_sub(step - 1)).collect();
        heights.retain(|&height| height > base.height);
        heights.push(base.height);
        let hashes = self.source.bitcoind.hashes(&heights).await?;
        if hashes.last() != Some(&base.hash) {
            return Err(Error::OtherChain(format!(
                "bitcoind's chain does not hold {base}, where this node's history starts: \
                 check the checkpoint, or use another bitcoind"
            )));
        }
        let known = self.node.headers(|chain| hashes.iter().find_map(|hash| chain.locate(hash)));
        Ok(known.map_or(base.height, |known| known.id.height + 1))
    }

    fn offer(&self, heights: Option<RangeInclusive<u32>>) {
        let heights = heights.filter(|heights| !heights.is_empty());
        let before = std::mem::replace(&mut *self.source.heights.lock(), heights.clone());
        if before != heights {
            // This also makes the node revise its advert and look for what it lacks.
            self.node.set_source(self.source.clone());
        }
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.offer(None);
    }
}

struct Source {
    bitcoind: Bitcoind,
    runtime: Handle,
    reads: Arc<Semaphore>,
    heights: Mutex<Option<RangeInclusive<u32>>>,
}

impl BlockSource for Source {
    fn heights(&self) -> Option<RangeInclusive<u32>> {
        self.heights.lock().clone()
    }

    fn block(&self, id: BlockId) -> Option<Bytes> {
        let (bitcoind, reads) = (self.bitcoind.clone(), self.reads.clone());
        let (sender, receiver) = mpsc::sync_channel(1);
        // A task, not `block_on`: a stopping runtime drops it, which frees this thread.
        self.runtime.spawn(async move {
            let _turn = reads.acquire().await;
            let mut block = bitcoind.block(id.hash).await;
            for pause in PAUSES_WHEN_BUSY {
                if matches!(block, Err(Error::Busy)) {
                    tokio::time::sleep(pause).await;
                    block = bitcoind.block(id.hash).await;
                }
            }
            sender.send(block).ok()
        });
        receiver.recv().ok()?.inspect_err(|error| debug!(%id, "not read: {error}")).ok()
    }
}
