//! What the RPC methods and the REST routes have in common: the node, seen as Core.

use std::sync::Arc;

use bitcoin::BlockHash;
use dsn_chain::{Block, BlockId, Located};
use dsn_node::Node;
use tokio::sync::Semaphore;

use super::cache::BlockCache;
use super::error::{Code, RpcError};
use super::json::{Outcome, encode};
use super::render::{BlockJson, Detail, HeaderJson};

/// Rendering a full block takes a core and tens of megabytes.
const CONCURRENT_RENDERS: usize = 2;

pub(super) struct Service {
    pub(super) node: Node,
    /// Say `pruned: false` even though some history is out of reach.
    pub(super) report_unpruned: bool,
    cache: Arc<BlockCache<Node>>,
    renders: Arc<Semaphore>,
}

impl Service {
    pub(super) fn new(node: Node, report_unpruned: bool) -> Self {
        let cache = BlockCache::new(node.clone());
        Self { node, report_unpruned, cache, renders: Arc::new(Semaphore::new(CONCURRENT_RENDERS)) }
    }

    pub(super) fn network(&self) -> bitcoin::Network {
        self.node.network().to_bitcoin()
    }

    pub(super) fn tip(&self) -> Result<BlockId, RpcError> {
        let tip = self.node.headers(|chain| chain.tip());
        tip.ok_or_else(|| Code::WarmingUp.because("Waiting for the checkpoint's header…"))
    }

    pub(super) fn hash_at(&self, height: i64) -> Result<BlockHash, RpcError> {
        let out_of_range =
            |why| Code::InvalidParameter.because(format!("Block height out of range{why}"));
        let height = u32::try_from(height).map_err(|_| out_of_range(String::new()))?;
        self.node.headers(|chain| match chain.base().height {
            base if height < base => {
                Err(out_of_range(format!(": this node's history starts at checkpoint {base}")))
            }
            _ => chain.hash_at(height).ok_or_else(|| out_of_range(String::new())),
        })
    }

    pub(super) fn locate(&self, hash: BlockHash) -> Result<Located, RpcError> {
        self.node.headers(|chain| chain.locate(&hash)).ok_or_else(block_not_found)
    }

    /// A header without its count of transactions.
    pub(super) fn position(&self, hash: BlockHash) -> Result<HeaderJson, RpcError> {
        self.node.headers(|chain| HeaderJson::new(chain, &hash)).ok_or_else(block_not_found)
    }

    /// Never asks a peer: clients read headers by the thousand.
    pub(super) async fn header_json(&self, hash: BlockHash) -> Result<HeaderJson, RpcError> {
        let mut header = self.position(hash)?;
        let id = BlockId { height: header.height, hash };
        header.transactions = match self.cache.peek(id) {
            Some(block) => block.transaction_count(),
            None => self.node.transaction_count(id).await.unwrap_or(0),
        };
        Ok(header)
    }

    /// From this node if it has the block, and otherwise from the swarm.
    pub(super) async fn block(&self, hash: BlockHash) -> Result<Block, RpcError> {
        let block = self.cache.get(self.locate(hash)?.id).await;
        block.map_err(|error| Code::Misc.because(format!("Block not available ({error})")))
    }

    pub(super) async fn block_hex(&self, hash: BlockHash) -> Result<String, RpcError> {
        let block = self.block(hash).await?;
        self.compute(move || Ok(hex::encode(block.bytes()))).await
    }

    pub(super) async fn block_json(&self, hash: BlockHash, detail: Detail) -> Outcome {
        let block = self.block(hash).await?;
        // After the recovery, which may outlast a tip.
        let (header, network) = (self.position(hash)?, self.network());
        self.compute(move || {
            let block =
                bitcoin::consensus::deserialize(block.bytes()).map_err(RpcError::internal)?;
            encode(&BlockJson::new(header, &block, detail, network))
        })
        .await
    }

    /// Runs work that grows with a block off the threads that serve sockets.
    pub(super) async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, RpcError> + Send + 'static,
    ) -> Result<T, RpcError> {
        // The work keeps its turn even if the client hangs up.
        let turn = self.renders.clone().acquire_owned().await;
        let done = tokio::task::spawn_blocking(move || (work(), turn).0).await;
        done.map_err(RpcError::internal)?
    }
}

fn block_not_found() -> RpcError {
    Code::NotFound.because("Block not found")
}
