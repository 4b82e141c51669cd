//! A node's methods for transactions.

use bitcoin::{OutPoint, Txid};
use bytes::Bytes;
use dsn_chain::{BlockId, CoinState, Judgement, Mempool};

use super::Node;
use crate::{FindError, Found};

impl Node {
    /// Judges a raw transaction from the window and the mempool, and changes nothing.
    pub async fn check_transaction(&self, raw: Bytes) -> Judgement {
        self.0.verifier.check(raw).await
    }

    /// Judges a raw transaction and, if it is valid, puts it in the mempool and gossips it. One
    /// that is in the mempool already counts as valid, and is gossiped again.
    pub async fn send_transaction(&self, raw: Bytes) -> Judgement {
        self.0.verifier.send(raw).await
    }

    /// What the node knows of an output: at its tip, or after its mempool too.
    pub async fn output(&self, outpoint: OutPoint, include_mempool: bool) -> CoinState {
        self.0.verifier.output(outpoint, include_mempool).await
    }

    /// Looks at the mempool. Verdicts wait meanwhile, so be brief.
    pub async fn with_mempool<T>(&self, look: impl FnOnce(&Mempool) -> T) -> T {
        self.0.verifier.with_mempool(look).await
    }

    /// One transaction of the mempool.
    pub async fn mempool_transaction(&self, txid: &Txid) -> Option<Bytes> {
        self.with_mempool(|mempool| mempool.get(txid).map(|entry| entry.bytes.clone())).await
    }

    /// Gets one confirmed transaction from this node or from the peers that hold it. Without
    /// `block`, the nodes that keep an index are asked where on the best chain it is.
    ///
    /// # Errors
    ///
    /// If nobody has it, or it cannot be proven.
    pub async fn find_transaction(
        &self,
        txid: Txid,
        block: Option<BlockId>,
    ) -> Result<Found, FindError> {
        self.0.finder.find(txid, block).await
    }
}
