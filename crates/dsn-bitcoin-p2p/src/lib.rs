//! Joins a node to Bitcoin's own peer-to-peer network, both ways.
//!
//! As a client, a [`Peering`] gives a [`dsn_node::Node`] headers and blocks from Bitcoin peers. As
//! a server, it lets any Bitcoin node download the history that the swarm keeps. Either way it
//! offers the node's valid transactions to those peers.
//!
//! ```
//! use dsn_bitcoin_p2p::{Config, Peering};
//! use dsn_chain::Network;
//! use dsn_node::Node;
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let dir = tempfile::tempdir()?;
//! let node = Node::start(dsn_node::Config::new(dir.path(), Network::Regtest)).await?;
//!
//! let mut config = Config::default();
//! config.listen = Some("127.0.0.1:0".parse()?);
//! let peering = Peering::start(&node, config).await?;
//! println!("bitcoind -regtest -connect={}", peering.listen_address().unwrap());
//! node.shutdown().await;
//! # Ok(())
//! # }
//! ```

#[cfg(feature = "node")]
mod driver;
#[cfg_attr(not(feature = "node"), allow(dead_code, unused_imports))]
mod protocol;

#[cfg(feature = "node")]
pub use driver::{Config, Error, Host, HostError, Peering, Seeds};
#[cfg(feature = "node")]
#[doc(hidden)]
pub use driver::{FilterError, Filters, Validator, listen};
#[doc(hidden)]
pub use protocol::{Fault, address, encryption, filter::Filter, frame};
