//! Which blocks to recover, and what is said of each.

use std::{collections::BTreeMap, fmt, str::FromStr};

use bitcoin::BlockHash;
use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_node::{Node, RecoverError, Recovered};
use dsn_recovery::Strategy;
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use serde::{Deserialize, Serialize};

/// The blocks that a user asks for: `HEIGHT`, `HASH` or `FROM..TO`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Selection {
    /// The best-chain block at a height.
    Height(u32),
    /// The block with a hash, on any branch.
    Hash(BlockHash),
    /// The best chain from one height to another, both included.
    Range(u32, u32),
}

/// Text that is no [`Selection`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BadSelection {
    /// It has none of the three forms.
    #[error("expected a height, a block hash of 64 hex digits, or FROM..TO")]
    Form,
    /// The range runs backwards.
    #[error("the range runs backwards; write {1}..{0}")]
    Backwards(u32, u32),
}

impl FromStr for Selection {
    type Err = BadSelection;

    fn from_str(text: &str) -> Result<Self, BadSelection> {
        let height = |text: &str| text.parse().or(Err(BadSelection::Form));
        let Some((from, to)) = text.split_once("..") else {
            return text.parse().map(Self::Hash).or_else(|_| height(text).map(Self::Height));
        };
        let (from, to) = (height(from)?, height(to)?);
        if from <= to { Ok(Self::Range(from, to)) } else { Err(BadSelection::Backwards(from, to)) }
    }
}

impl fmt::Display for Selection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Height(height) => height.fmt(f),
            Self::Hash(hash) => hash.fmt(f),
            Self::Range(from, to) => write!(f, "{from}..{to}"),
        }
    }
}

/// A selection that the node's headers do not contain.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SelectionError {
    /// No header has the hash.
    #[error("no block has the hash {0}; check it and --network, or wait for the headers to sync")]
    UnknownHash(BlockHash),
    /// A height is outside the chain.
    #[error(transparent)]
    Height(#[from] RecoverError),
}

/// What one recovered block is and what it cost. The fields are those of `dsn recover --json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BlockReport {
    /// Its height.
    pub height: u32,
    /// Its hash, as Bitcoin Core prints it.
    pub hash: String,
    /// Its size.
    pub bytes: u64,
    /// Its transactions, the coinbase included.
    pub transactions: u32,
    /// All protobuf bytes, both ways, manifest included. 0 if the node had the block.
    pub wire_bytes: u64,
    /// The codewords received. An uncoded transaction is one of degree 1.
    pub codewords: u32,
    /// Those of degree above 1.
    pub coded: u32,
    /// The number of peers asked.
    pub peers: usize,
    /// The longest chain of requests that each waited for the one before.
    pub round_trips: u32,
    /// The time from the first request to the checked block.
    pub seconds: f64,
    /// The number of codewords of each degree.
    pub degrees: BTreeMap<u32, u32>,
}

impl From<&Recovered> for BlockReport {
    fn from(Recovered { block, report, elapsed, .. }: &Recovered) -> Self {
        Self {
            height: block.id().height,
            hash: block.id().hash.to_string(),
            bytes: block.bytes().len() as u64,
            transactions: block.transaction_count(),
            wire_bytes: report.wire_bytes,
            codewords: report.codewords,
            coded: report.coded,
            peers: report.peers.len(),
            round_trips: report.round_trips,
            seconds: elapsed.as_secs_f64(),
            degrees: report.degrees.clone(),
        }
    }
}

/// Blocks on their way, roughly in height order. Dropping it stops the work.
pub struct Recovery(pub(crate) BoxStream<'static, Result<(BlockReport, Bytes), String>>);

impl Recovery {
    /// Recovers through a node in this process. [`Client::recover`](crate::Client::recover) does
    /// the same through one in another.
    ///
    /// # Errors
    ///
    /// If the node's headers do not contain the selection.
    pub fn start(
        node: &Node,
        blocks: Selection,
        strategy: Strategy,
    ) -> Result<Self, SelectionError> {
        let one = |id| stream::once(node.recover(id, strategy).finish()).boxed();
        let results = match blocks {
            Selection::Height(height) => one(node.id_at(height)?),
            Selection::Hash(hash) => one(locate(node, hash)?),
            Selection::Range(from, to) => {
                node.id_at(from).and(node.id_at(to))?;
                node.recover_range(from..=to, strategy).boxed()
            }
        };
        let described = results.map(|result| match result {
            Ok(recovered) => Ok((BlockReport::from(&recovered), recovered.block.bytes().clone())),
            Err(error) => Err(error.to_string()),
        });
        Ok(Self(described.boxed()))
    }

    /// The next raw block with its report, or why one could not be had. `None` after the last.
    pub async fn next(&mut self) -> Option<Result<(BlockReport, Bytes), crate::ClientError>> {
        Some(self.0.next().await?.map_err(crate::ClientError::Failed))
    }
}

pub(crate) fn locate(node: &Node, hash: BlockHash) -> Result<BlockId, SelectionError> {
    Ok(node.headers(|chain| chain.locate(&hash)).ok_or(SelectionError::UnknownHash(hash))?.id)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn selections_parse_as_they_print() {
        // A hash of nothing but decimal digits must not be taken for a height.
        for text in ["0", "831328", "5..5", "1..409", &format!("{:064}", 7)] {
            assert_eq!(text.parse::<Selection>().unwrap().to_string(), text);
        }
        for text in ["", "-1", "1..", "..2", "3..2", "1...3", "abc", "4294967296"] {
            assert!(text.parse::<Selection>().is_err(), "{text}");
        }
    }
}
