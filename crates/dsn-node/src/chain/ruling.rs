//! A validating node's say over which branch is best.

use bitcoin::BlockHash;
use dsn_chain::{HeaderChain, Pin};
use dsn_store::{Store, StoreError, Table};
use serde::{Deserialize, Serialize};

const KEY: &[u8] = b"ruling";

/// What a node that validates blocks, such as a bitcoind, has made of the chain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Ruling {
    /// The last block that it has accepted.
    pub tip: BlockHash,
    /// The children of that block which it has found invalid.
    pub rejected: Vec<BlockHash>,
    /// Where the best chain must go: to the tip, or on through a child that it has yet to judge.
    pub pin: Pin,
}

/// The ruling as it is saved.
#[derive(Serialize, Deserialize)]
struct Stored {
    tip: String,
    rejected: Vec<String>,
}

impl Ruling {
    /// Goes on from `tip` through the first of its `children` that is not rejected.
    pub fn new(tip: BlockHash, children: &[BlockHash], rejected: Vec<BlockHash>) -> Self {
        let next = children.iter().copied().find(|child| !rejected.contains(child));
        Self { tip, rejected, pin: Pin { block: next.unwrap_or(tip), open: next.is_some() } }
    }

    /// Puts the last run's ruling in force again, since the header log has rejected branches too.
    pub(super) fn restore(store: &Store, chain: &mut HeaderChain) -> Option<Self> {
        let stored: Stored = serde_json::from_slice(&store.get(Table::State, KEY).ok()??).ok()?;
        let tip = chain.locate(&stored.tip.parse().ok()?)?.id;
        let rejected = stored.rejected.iter().filter_map(|hash| hash.parse().ok()).collect();
        let ruling = Self::new(tip.hash, &chain.children(tip), rejected);
        chain.pin(ruling.pin).then_some(ruling)
    }

    /// It becomes durable with the next flush, as the headers do.
    pub(super) fn save(&self, store: &Store) -> Result<(), StoreError> {
        let rejected = self.rejected.iter().map(ToString::to_string).collect();
        let stored = Stored { tip: self.tip.to_string(), rejected };
        store.put(Table::State, KEY, &serde_json::to_vec(&stored).unwrap_or_default())
    }
}
