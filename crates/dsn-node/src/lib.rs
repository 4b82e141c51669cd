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

mod chain;
mod config;
mod custody;
mod disk;
mod error;
mod ledger;
mod limits;
mod net;
mod node;
mod peers;
mod protocol;
mod read;
mod report;
mod runtime;
mod serve;
mod spread;
mod sync;

pub use chain::BlockStatus;
#[doc(hidden)]
pub use chain::Ruling;
pub use config::{Config, Retention, Window};
pub use disk::{Damage, Imported, ScrubPass, ScrubStatus, Verified};
pub use error::{Error, RecoverError};
pub use ledger::{AccuracyStatus, FindError, Found, FullIndexStatus, IndexStatus, LedgerStatus};
pub use libp2p::{Multiaddr, PeerId};
pub use net::{MonthStatus, MonthlyUse, PortMappingStatus, Proxy, ProxyError};
pub use node::{Node, Offline};
#[doc(hidden)]
pub use protocol::address::is_loopback;
pub use protocol::{
    Label, LabelError,
    named_swarm::{DhtRouter, NamedSwarm, NamedSwarmError},
};
pub use read::{BlockSource, Recovered, Recovering};
#[doc(hidden)]
pub use report::BitcoinReport;
pub use report::{
    BitcoinStatus, CoverageStatus, HandOverStatus, Heights, NextNode, PeerStatus, ReplayStatus,
    Role, Status,
};
pub use runtime::{Problem, Progress};
