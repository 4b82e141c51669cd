//! What the RPC methods and the REST routes have in common: the node, seen as Core.

use std::sync::Arc;
use std::time::Instant;

use bitcoin::BlockHash;
use dsn_bitcoind::{Bitcoind, Error};
use dsn_chain::{Block, BlockId, Located};
use dsn_node::Node;
use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::Semaphore;

use super::error::{Code, RpcError};
use super::json::{Outcome, encode};
use super::render::{BlockJson, Detail, HeaderJson};
use crate::replay::Replay;
use crate::room;

/// Rendering a full block takes a core and tens of megabytes.
const CONCURRENT_RENDERS: usize = 2;

pub(super) struct Service {
    pub(super) node: Node,
    pub(super) bitcoind: Option<Bitcoind>,
    /// There is one if the node passes for an unpruned one.
    pub(super) replay: Option<Arc<Replay>>,
    /// When a client was last told that nobody keeps an index.
    pub(super) lacked_index: Mutex<Option<Instant>>,
    renders: Arc<Semaphore>,
}

impl Service {
    pub(super) fn new(node: Node, bitcoind: Option<Bitcoind>, replay: Option<Arc<Replay>>) -> Self {
        let renders = Arc::new(Semaphore::new(CONCURRENT_RENDERS));
        Self { node, bitcoind, replay, lacked_index: Mutex::default(), renders }
    }

    /// Whether to say `pruned: false` even though some history is out of reach.
    pub(super) fn reports_unpruned(&self) -> bool {
        self.replay.is_some()
    }

    pub(super) fn network(&self) -> bitcoin::Network {
        self.node.network().to_bitcoin()
    }

    /// The block from which confirmations count: with a bitcoind, its last known tip.
    pub(super) fn tip(&self) -> Result<BlockId, RpcError> {
        self.node.validated_tip().ok_or_else(|| {
            Code::WarmingUp.because(match self.bitcoind {
                Some(_) => "Waiting for bitcoind's tip…",
                None => "Waiting for the checkpoint's header…",
            })
        })
    }

    pub(super) fn hash_at(&self, height: i64) -> Result<BlockHash, RpcError> {
        let out_of_range =
            |why| Code::InvalidParameter.because(format!("Block height out of range{why}"));
        let height = u32::try_from(height).map_err(|_| out_of_range(String::new()))?;
        let tip = self.tip()?.height;
        self.node.headers(|chain| match chain.base().height {
            base if height < base => {
                Err(out_of_range(format!(": this node's history starts at checkpoint {base}")))
            }
            _ => chain
                .hash_at(height)
                .filter(|_| height <= tip)
                .ok_or_else(|| out_of_range(String::new())),
        })
    }

    pub(super) fn locate(&self, hash: BlockHash) -> Result<Located, RpcError> {
        self.node.headers(|chain| chain.locate(&hash)).ok_or_else(block_not_found)
    }

    /// A header without its count of transactions, placed against [`Self::tip`].
    pub(super) fn last_position(&self, hash: BlockHash) -> Result<HeaderJson, RpcError> {
        self.position_at(hash, Some(self.tip()?.height))
    }

    fn position_at(&self, hash: BlockHash, tip: Option<u32>) -> Result<HeaderJson, RpcError> {
        self.node.headers(|chain| HeaderJson::new(chain, &hash, tip)).ok_or_else(block_not_found)
    }

    /// Likewise, but placed where bitcoind has it now, if it can be asked.
    pub(super) async fn position(&self, hash: BlockHash) -> Result<HeaderJson, RpcError> {
        let Some(bitcoind) = &self.bitcoind else { return self.last_position(hash) };
        match bitcoind.call("getblockheader", json!([hash.to_string()])).await {
            Ok(theirs) => Ok(self.position_at(hash, None)?.placed_by(theirs)),
            Err(Error::Rpc { code, .. }) if code == Code::NotFound as i64 => {
                self.position_at(hash, None)
            }
            Err(_) => self.last_position(hash),
        }
    }

    /// Never asks a peer: clients read headers by the thousand.
    pub(super) async fn header_json(&self, hash: BlockHash) -> Result<HeaderJson, RpcError> {
        let mut header = self.last_position(hash)?;
        let id = BlockId { height: header.height, hash };
        header.transactions = match self.node.recent_block(id) {
            Some(block) => block.transaction_count(),
            None => self.node.transaction_count(id).await.unwrap_or(0),
        };
        Ok(header)
    }

    /// From this node if it has the block, and otherwise from the swarm. It first waits for room
    /// for the block, and for an answer made of it.
    pub(super) async fn block(&self, hash: BlockHash) -> Result<Block, RpcError> {
        let id = self.locate(hash)?.id;
        room::reserve(room::BLOCK).await;
        let block = self.node.block_for_client(id).await;
        block.map_err(|error| Code::Misc.because(format!("Block not available ({error})")))
    }

    pub(super) async fn block_hex(&self, hash: BlockHash) -> Result<String, RpcError> {
        let block = self.block(hash).await?;
        self.compute(move || Ok(hex::encode(block.bytes()))).await
    }

    pub(super) async fn block_json(&self, hash: BlockHash, detail: Detail) -> Outcome {
        let block = self.block(hash).await?;
        // After the recovery, which may outlast a tip.
        let (header, network) = (self.position(hash).await?, self.network());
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
