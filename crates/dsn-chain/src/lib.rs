//! Bitcoin's rules for a downsampled node: headers, bodies, manifests and transactions.
//!
//! A [`HeaderChain`] finds the chain with the most work. A [`Block`] is a body that matches its
//! header, and its [`Manifest`] lets anyone who has only the header check each transaction alone.
//! A [`Ledger`] judges new transactions against the outputs of the newest blocks.
//! Nothing here touches a socket, a disk or a clock.
//!
//! ```
//! use dsn_chain::{Block, HeaderChain, Manifest, Network};
//!
//! let network = Network::Mainnet;
//! let header = HeaderChain::new(network, None).header_at(0).unwrap();
//! let block = Block::check(network.genesis_block(), 0, network)?;
//!
//! // What a peer does with the manifest and one transaction.
//! let manifest = Manifest::check(block.manifest().bytes().clone(), &header, 0, network)?;
//! assert_eq!(manifest.check_transaction(0, &block.transaction(0).unwrap())?, 204);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// Without the ledger, some of the helpers that it shares with the rest go unused.
#![cfg_attr(not(feature = "scripts"), allow(dead_code))]

mod block;
mod body;
mod hash;
mod headers;
#[cfg(feature = "scripts")]
mod ledger;
mod manifest;
mod network;
mod proof;
mod raw;
mod script;
mod slice;
mod transfer;

/// The release of `bitcoin` whose types the `dsn` crates take and return.
pub use bitcoin;
pub use block::{Block, Share};
pub use body::{BodyError, MAX_BLOCK_BYTES, MAX_TRANSACTIONS};
#[doc(hidden)]
pub use headers::Pin;
pub use headers::{HeaderChain, HeaderError, Inserted, Located};
#[cfg(feature = "scripts")]
pub use ledger::{
    Accuracy, ChainView, Coin, CoinState, Invalid, Judgement, Ledger, Mempool, MempoolEntry,
    MempoolLimits, Progress, ScriptFlags, Unknown, Verdict, check_alone, check_scripts,
};
pub use manifest::{Manifest, ManifestError};
pub use network::{BlockId, Network, ParseError};
#[doc(hidden)]
pub use proof::{check_proof, prove};
pub use raw::{transaction_len, txid};
#[doc(hidden)]
pub use script::ScriptKind;
#[doc(hidden)]
pub use slice::{SLICES, check_slice, cut_slice, join_slices};
#[doc(hidden)]
pub use transfer::Transfer;
