//! What a recovery tells its caller.

use bitcoin::Txid;
use bytes::Bytes;
use dsn_chain::{Block, BlockId, Share};
use dsn_policy::SectorSet;

use crate::Report;

/// Names a request within one [`Recovery`](crate::Recovery).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(pub(crate) u64);

/// Something that the caller must do or know.
#[derive(Debug)]
#[non_exhaustive]
#[allow(clippy::large_enum_variant, reason = "events are handed over one at a time")]
pub enum Event<P> {
    /// Send this request, and hand back its response or its failure.
    ///
    /// A response that was cut short in transit must be reported as a failure. Handed back as a
    /// response, it would count as a lie.
    #[non_exhaustive]
    Send {
        /// Names the request.
        id: RequestId,
        /// Whom to send it to.
        peer: P,
        /// An encoded `RecoveryRequest`.
        request: Bytes,
    },
    /// The peer sent something that no honest peer sends. It is not asked again.
    #[non_exhaustive]
    Liar {
        /// Who lied.
        peer: P,
        /// What it sent.
        lie: Lie,
    },
    /// The peer is late, so others are asked. That proves nothing, and its answer is still welcome.
    #[non_exhaustive]
    Silent {
        /// Who is late.
        peer: P,
    },
    /// A target is finished. Each gets exactly one of these, in any order.
    #[non_exhaustive]
    Done {
        /// The target's block.
        id: BlockId,
        /// What was wanted, checked against the header, or what is missing.
        result: Result<Output, Failure>,
        /// What it took.
        report: Report<P>,
    },
}

/// What a [`Goal`](crate::Goal) asked for.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Output {
    /// For `Goal::Block`.
    Block(Block),
    /// For `Goal::Sectors`, `Goal::Draw` and `Goal::Manifest`. It has the manifest, the
    /// transactions wanted and those that were known before. For `Goal::Share` it has exactly what
    /// lies in the sectors.
    Share(Share),
    /// For `Goal::Transaction`.
    Transaction {
        /// Its place in the block.
        index: u32,
        /// The raw transaction, with its witness.
        bytes: Bytes,
    },
    /// For `Goal::Pieces`: the holder has shown them.
    #[doc(hidden)]
    Pieces,
}

/// Why a target could not be recovered. Asking again is safe at any time.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// Without the manifest nothing can be checked, or even counted.
    #[error(
        "the manifest (sector {sector}) is missing, and so are all transactions: no reachable \
         peer gave it; connect a holder of that sector or an archive"
    )]
    Manifest {
        /// The manifest's sector in this block.
        sector: u16,
    },
    /// No holder is left for some transactions.
    #[error(
        "{missing} of {total} transactions are missing, in sectors {sectors}: no reachable peer \
         gave them; connect a holder of those sectors or an archive"
    )]
    Transactions {
        /// How many cannot be had.
        missing: u32,
        /// How many the block has.
        total: u32,
        /// The sectors of the missing ones.
        sectors: Box<SectorSet>,
    },
    /// `Strategy::Whole` found no peer with the block in its window or archive.
    #[error("no reachable peer holds the whole block; use the fountain or direct strategy")]
    NoWholeCopy,
    /// Every sector was searched, by every holder that answered.
    #[error("no peer found transaction {0} in the block")]
    NotInBlock(Txid),
    /// The transactions match the manifest, but do not make the header's block. Its miner is at
    /// fault, not a peer.
    #[error("the block is invalid: {0}")]
    InvalidBlock(String),
    /// `Strategy::Parity` found too few holders.
    #[error(
        "reachable peers offer only {found} of the 256 parity pieces that are needed; connect \
         more parity nodes, or use the fountain strategy"
    )]
    Pieces {
        /// How many different pieces there are that may belong together.
        found: u16,
    },
}

/// Proof that a peer is dishonest.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Lie {
    /// The response is not a valid message.
    #[error("sent a malformed response: {0}")]
    Malformed(String),
    /// The response goes past a limit of the protocol or of the query.
    #[error("sent more {0} than was allowed")]
    Excess(&'static str),
    /// The manifest does not match the header.
    #[error("sent a forged manifest: {0}")]
    Manifest(String),
    /// The block does not match the header.
    #[error("sent a forged block: {0}")]
    Block(String),
    /// A codeword gave a transaction that the manifest does not list there, or wrong padding.
    #[error("sent a wrong codeword for transaction {0}")]
    Transaction(u32),
    /// The multiproof is not the one that the block's manifest gives.
    #[error("sent a forged proof")]
    Proof,
    /// Its parity pieces are under another root than the block's.
    #[error("sent forged parity pieces")]
    Pieces,
}
