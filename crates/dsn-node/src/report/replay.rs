//! What a node reports of replaying the chain for an indexer. Another crate does that work.

use serde::{Deserialize, Serialize};

use crate::Problem;

/// One replay of the chain, which works out spent outputs for an indexer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ReplayStatus {
    /// The last block that it has replayed.
    pub height: u32,
    /// The highest block that a client has asked it for.
    pub goal: u32,
    /// The size of its table, which the node's `disk_bytes` leave out.
    pub disk_bytes: u64,
    /// Why it does not get any further.
    pub error: Option<String>,
}

impl ReplayStatus {
    pub(super) fn problem(&self) -> Option<Problem> {
        let (height, error) = (self.height, self.error.as_ref()?);
        let message = format!("The replay for an indexer is stuck at block {height}: {error}.");
        Some(Problem::new("replay-stalled", message, false))
    }
}
