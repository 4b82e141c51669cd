//! Why a rescan failed.

use dsn_bitcoin_p2p::FilterError;
use dsn_chain::BlockId;
use dsn_node::RecoverError;

use crate::Error;

/// Why a rescan stopped.
#[derive(Debug, thiserror::Error)]
#[expect(missing_docs, reason = "each message documents its variant")]
pub enum RescanError {
    #[error(transparent)]
    Bitcoind(#[from] Error),
    #[error(
        "bitcoind has not loaded a wallet named {0:?}; `bitcoin-cli listwallets` has the names. If \
         it is too old to load on a pruned node, import its descriptors into a new wallet"
    )]
    NoWallet(String),
    #[error(
        "bitcoind has no wallet calls; it runs with disablewallet=1, or was built without them"
    )]
    WalletsDisabled,
    #[error("bitcoind's chain ends at height {0}; give a lower --from")]
    AboveTip(u32),
    #[error("this node's history starts at checkpoint {0}, and bitcoind has pruned what is below")]
    BelowCheckpoint(u32),
    #[error("{0}. Run this again to go on from there")]
    Unavailable(#[from] RecoverError),
    #[error("{0}. Run this again to go on from there")]
    Filters(#[from] FilterError),
    #[error("bitcoind did not take block {block} back: {reason}")]
    Refused { block: BlockId, reason: String },
    #[error(
        "bitcoind did not store block {0} when it was given back. A rescan needs Bitcoin Core 29 or \
         later, since earlier versions take a pruned block for a duplicate"
    )]
    TooOld(u32),
    #[error("cannot note the progress in the data directory: {0}")]
    Bookmark(#[from] std::io::Error),
}
