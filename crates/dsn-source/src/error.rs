//! Why an import as a whole fails. Trouble with a part of it is a note in the summary instead.

use std::io;
use std::path::PathBuf;

use bitcoin::BlockHash;
use dsn_chain::Network;

/// Whatever made a [`Sink`](crate::Sink) fail.
pub type SinkError = Box<dyn std::error::Error + Send + Sync>;

/// Why no block could be read, or why reading stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ImportError {
    /// A path that the caller named cannot be read.
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable {
        /// The path.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The files hold no good block.
    #[error("found no block to read: {cause}")]
    NoBlocks {
        /// The likely cause.
        cause: String,
    },
    /// The files hold only another network's blocks.
    #[error(
        "these are {found} blocks, not {expected} blocks; \
         use --network {found} with a data directory of its own"
    )]
    WrongNetwork {
        /// The network of the files.
        found: Network,
        /// The network that was asked for.
        expected: Network,
    },
    /// No block descends from one that the sink knows.
    #[error("{}", unconnected(*.network, *.blocks, *.height, .first))]
    Unconnected {
        /// The network that was asked for.
        network: Network,
        /// The length of the run of blocks that reaches highest.
        blocks: u64,
        /// The first block of that run, which would work as a checkpoint.
        first: BlockHash,
        /// Its height, if the coinbases state it (BIP 34).
        height: Option<u32>,
    },
    /// The sink failed.
    #[error(transparent)]
    Sink(SinkError),
}

fn unconnected(network: Network, blocks: u64, height: Option<u32>, first: &BlockHash) -> String {
    let run = if blocks == 1 { "the block does".into() } else { format!("{blocks} blocks do") };
    let checkpoint = match height {
        Some(height) => format!("--checkpoint {height}:{first}"),
        None => format!("--checkpoint HEIGHT:{first} (`bitcoin-cli getblockheader` has HEIGHT)"),
    };
    format!(
        "{run} not connect to the known {network} chain, as happens with a pruned directory; \
         check --network, import the earlier blocks too, or start a new data directory with \
         {checkpoint}"
    )
}
