//! What a node reports about transactions. The fields are those of the JSON.

use dsn_chain::{Accuracy, BlockId, ChainView, Ledger};
use serde::{Deserialize, Serialize};

use super::Verifier;

/// The UTXO pool and the mempool.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct LedgerStatus {
    /// The pool has reached the tip, so a transaction can be found valid.
    pub ready: bool,
    /// The unspent outputs in the pool.
    pub outputs: u64,
    /// The memory that the pool takes.
    pub pool_bytes: u64,
    /// The transactions in the mempool.
    pub mempool_transactions: usize,
    /// The memory that the mempool takes.
    pub mempool_bytes: u64,
    /// Absent until a block with inputs has come while the window was whole.
    pub accuracy: Option<AccuracyStatus>,
}

/// The broadcast accuracy seen on the newest blocks, up to 144 of them.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct AccuracyStatus {
    /// The blocks that were counted.
    pub blocks: u32,
    /// Their inputs, other than coinbases'.
    pub inputs: u64,
    /// Inputs that spend from the window as it was before their block.
    pub in_window: u64,
    /// Inputs that spend from their own block.
    pub same_block: u64,
    /// The two together, as a part of `inputs`.
    pub fraction: f64,
}

/// The index of the transactions that a node holds.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct IndexStatus {
    /// It has everything that the node holds.
    pub ready: bool,
}

/// A copy that can be read while the ledger is busy.
#[derive(Default)]
pub(super) struct Summary {
    tip: Option<BlockId>,
    status: LedgerStatus,
}

impl Summary {
    pub(super) fn update(&mut self, ledger: &Ledger) {
        let Accuracy { blocks, inputs, in_window, same_block, .. } = ledger.accuracy();
        let fraction = (in_window + same_block) as f64 / inputs as f64;
        let accuracy = AccuracyStatus { blocks, inputs, in_window, same_block, fraction };
        self.tip = ledger.tip();
        self.status = LedgerStatus {
            ready: false,
            outputs: ledger.outputs(),
            pool_bytes: ledger.pool_bytes() as u64,
            mempool_transactions: ledger.mempool().iter().len(),
            mempool_bytes: ledger.mempool().memory() as u64,
            accuracy: (inputs > 0).then_some(accuracy),
        };
    }
}

impl Verifier {
    pub(crate) fn status(&self) -> LedgerStatus {
        let tip = self.whole_chain().tip();
        let summary = self.summary.lock();
        LedgerStatus { ready: tip.is_some() && tip == summary.tip, ..summary.status.clone() }
    }
}
