//! A block's name as JSON gives it.

use dsn_chain::BlockId;
use serde::{Deserialize, Serialize};

/// A block's place in the chain.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BlockStatus {
    /// Its height.
    pub height: u32,
    /// Its hash, as Bitcoin Core prints it.
    pub hash: String,
}

impl From<BlockId> for BlockStatus {
    fn from(id: BlockId) -> Self {
        Self { height: id.height, hash: id.hash.to_string() }
    }
}
