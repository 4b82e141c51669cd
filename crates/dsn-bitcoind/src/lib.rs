//! Connects a node to a Bitcoin Core node over JSON-RPC.
//!
//! [`Bitcoind::follow`] feeds Core's blocks and reorganisations to a [`dsn_node::Node`], which then
//! serves its peers from Core's disk. [`Bitcoind::forward`] passes a client's request on unchanged.
//!
//! ```
//! use dsn_bitcoind::{Bitcoind, Login};
//!
//! // Nothing is read or dialled yet: Core may start later, and may write a new cookie at any time.
//! let cookie = Login::Cookie("/var/lib/bitcoind/.cookie".into());
//! let bitcoind = Bitcoind::new("http://127.0.0.1:8332", Some(cookie))?;
//! assert_eq!(bitcoind.to_string(), "http://127.0.0.1:8332");
//! # Ok::<(), dsn_bitcoind::Error>(())
//! ```

mod branches;
mod calls;
mod client;
mod error;
mod follower;
mod gap;
mod indexer;
mod login;
mod mempool;
mod problems;
mod pruning;
mod rescan;
mod source;
mod url;
mod validity;

pub use client::{Bitcoind, Reply};
pub use error::Error;
pub use login::Login;
#[doc(hidden)]
pub use rescan::{Rescan, RescanCost, RescanError, Rescanned};
