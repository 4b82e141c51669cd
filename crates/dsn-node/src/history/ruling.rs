//! A validating node's say over which branch is best, and what it may prune.

use std::ops::RangeInclusive;

use bitcoin::BlockHash;
use dsn_chain::{BlockId, HeaderChain, Pin};
use dsn_store::{Store, StoreError, Table};
use serde::{Deserialize, Serialize};

use super::History;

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

/// The ruling as docs/store.md gives it.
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

impl History {
    /// The validator's last known tip. With no validator, the best chain's.
    pub(crate) fn validated_tip(&self) -> Option<BlockId> {
        let chain = self.chain.read();
        match &*self.ruling.lock() {
            Some(ruling) => chain.locate(&ruling.tip).map(|it| it.id),
            None => chain.tip().filter(|_| !self.has_validator),
        }
    }

    /// See [`Node::first_lacking`](crate::Node::first_lacking). Nothing below the base is wanted.
    pub(crate) fn first_lacking(
        &self,
        heights: RangeInclusive<u32>,
    ) -> Result<Option<u32>, StoreError> {
        let layout = self.layout();
        let lacks = |&height: &u32| {
            let id = self.chain.read().id_at(height);
            layout.zip(id).is_none_or(|(layout, id)| layout.lacks(height, &self.store.held(id)))
        };
        let first = (self.base.height.max(*heights.start())..=*heights.end()).find(lacks);
        self.flush().map(|()| first)
    }
}
