//! A downsampled Bitcoin node (DSN) on libp2p.
//!
//! A [`Node`] keeps every header, a window of the newest blocks and a share of every older block.
//! It fills them from its peers, serves them to its peers, and recovers any block from the swarm.
//!
//! ```
//! use dsn_chain::Network;
//! use dsn_node::{Config, Node};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let dir = tempfile::tempdir()?;
//! let mut config = Config::new(dir.path(), Network::Regtest);
//! config.listen = vec!["/ip4/127.0.0.1/tcp/0".parse()?];
//!
//! let node = Node::start(config).await?;
//! node.synced().await;
//! let genesis = node.block(Network::Regtest.genesis()).await?;
//! assert_eq!(genesis.transaction_count(), 1);
//! node.shutdown().await;
//! # Ok(())
//! # }
//! ```

mod config;
mod error;
mod history;
mod ledger;
mod limits;
mod net;
mod node;
mod peers;
mod protocol;
mod report;
mod runtime;
mod swarm;
mod tasks;

pub use config::{Config, Retention, Window};
pub use error::{Error, RecoverError};
#[doc(hidden)]
pub use history::Ruling;
pub use history::{BlockSource, BlockStatus, Damage, Imported, Verified};
pub use ledger::{AccuracyStatus, FindError, Found, IndexStatus, LedgerStatus};
pub use libp2p::{Multiaddr, PeerId};
pub use node::{Node, Offline};
#[doc(hidden)]
pub use protocol::address::is_loopback;
#[doc(hidden)]
pub use report::BitcoinReport;
pub use report::{BitcoinStatus, CoverageStatus, Heights, NextNode, PeerStatus, Role, Status};
pub use runtime::{Problem, Progress};
pub use swarm::{Recovered, Recovering};
