//! Why a transaction was not found.

use dsn_chain::BlockId;
use dsn_recovery::Failure;

use crate::RecoverError;

/// A failure to get a transaction.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FindError {
    /// No block was given, and there is no index to ask.
    #[error(
        "neither this node nor any peer runs with --txindex; name the transaction's block with \
         --block"
    )]
    NoIndex,
    /// No index that answered has it.
    #[error(
        "no index has this transaction ({answered} of {asked} answered): it is unconfirmed, or held \
         only by nodes without --txindex, or the txid is wrong; if you know its block, give --block"
    )]
    NotIndexed {
        /// The nodes that were asked, this one included.
        asked: usize,
        /// Those that answered.
        answered: usize,
    },
    /// The block is not among this node's headers.
    #[error("block {0} is not among this node's headers")]
    UnknownBlock(BlockId),
    /// The block does not have it, as far as this node or the block's holders say.
    #[error("block {} does not have this transaction; check the txid and the block", .0.height)]
    NotInBlock(BlockId),
    /// The swarm lacks what it takes to find or to prove it.
    #[error("cannot search block {}: {failure}", block.height)]
    Unavailable {
        /// The block.
        block: BlockId,
        /// What is missing.
        failure: Failure,
    },
    /// The index of the whole chain does not have it, and is not complete.
    #[error("--full-index has yet to read the blocks from height {next} on")]
    Indexing {
        /// The first height that was not searched.
        next: u32,
    },
    /// The index of the whole chain is complete, and does not have it.
    #[error("no block of the best chain has this transaction")]
    NotInChain,
    /// The block that the index of the whole chain names cannot be had.
    #[error(transparent)]
    Block(#[from] RecoverError),
    /// A monthly cap leaves nothing for it.
    #[error("{}", crate::error::CAPPED)]
    Capped,
    /// The node is shutting down.
    #[error("the node is shutting down")]
    Stopped,
}
