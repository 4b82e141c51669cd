//! Recovered blocks, and what is said of each.

use std::collections::BTreeMap;

use bytes::Bytes;

use dsn_node::{Node, Recovered};
use dsn_recovery::Strategy;
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use serde::{Deserialize, Serialize};

use crate::{ClientError, Selection, SelectionError};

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
    /// The parity pieces received. 256 rebuild a block.
    pub pieces: u32,
    /// The number of peers asked.
    pub peers: usize,
    /// The longest chain of requests that each waited for the one before.
    pub round_trips: u32,
    /// The time from the first request to the checked block.
    pub seconds: f64,
    /// The number of codewords of each degree.
    pub degrees: BTreeMap<u32, u32>,
    /// Where it came from: `local`, `swarm` or `bitcoin-peer`.
    pub source: String,
}

impl BlockReport {
    /// For a block that was found in a file, and so cost nothing.
    #[doc(hidden)]
    pub fn of_file(block: &dsn_chain::Block) -> Self {
        Self {
            height: block.id().height,
            hash: block.id().hash.to_string(),
            bytes: block.bytes().len() as u64,
            transactions: block.transaction_count(),
            source: "file".into(),
            ..Self::default()
        }
    }
}

impl From<&Recovered> for BlockReport {
    fn from(Recovered { block, report, elapsed, source, .. }: &Recovered) -> Self {
        Self {
            wire_bytes: report.wire_bytes,
            codewords: report.codewords,
            coded: report.coded,
            pieces: report.pieces,
            peers: report.peers.len(),
            round_trips: report.round_trips,
            seconds: elapsed.as_secs_f64(),
            degrees: report.degrees.clone(),
            source: (*source).into(),
            ..Self::of_file(block)
        }
    }
}

/// Blocks on their way, roughly in height order. Dropping it stops the work.
pub struct BlockStream(pub(crate) BoxStream<'static, Result<(BlockReport, Bytes), String>>);

impl BlockStream {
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
        let results = match blocks {
            Selection::Range(from, to) => {
                node.id_at(from).and(node.id_at(to))?;
                node.recover_range(from..=to, strategy).boxed()
            }
            one => stream::once(node.recover(one.resolve(node)?, strategy).finish()).boxed(),
        };
        let described = results.map(|result| match result {
            Ok(recovered) => Ok((BlockReport::from(&recovered), recovered.block.bytes().clone())),
            Err(error) => Err(error.to_string()),
        });
        Ok(Self(described.boxed()))
    }

    /// The next raw block with its report, or why one could not be had. `None` after the last.
    pub async fn next(&mut self) -> Option<Result<(BlockReport, Bytes), ClientError>> {
        Some(self.0.next().await?.map_err(ClientError::Failed))
    }
}
