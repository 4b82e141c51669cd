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

mod client;
mod clock;
mod config;
mod error;
mod fetch;
mod history;
mod ledger;
mod limits;
mod metrics;
mod net;
mod node;
mod offline;
mod peers;
mod recover;
mod report;
mod shared;
mod status;
mod tasks;
mod view;

pub use config::{Config, Retention, Window};
pub use error::{Error, RecoverError};
pub use history::{BlockSource, Damage, Imported, Verified};
pub use ledger::{AccuracyStatus, FindError, Found, IndexStatus, LedgerStatus};
pub use libp2p::{Multiaddr, PeerId};
#[doc(hidden)]
pub use net::address::is_loopback;
pub use node::Node;
pub use offline::Offline;
pub use recover::{Recovered, Recovering};
pub use status::{BlockStatus, CoverageStatus, Heights, PeerStatus, Role, Status};
