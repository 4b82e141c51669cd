//! The HTTP interface of a downsampled Bitcoin node, and a client for it.
//!
//! A [`Server`] leaves its address and a cookie in the data directory, and a [`Client`] finds it
//! there.
//!
//! ```
//! use dsn_api::{Client, Options, Server};
//! use dsn_node::{Config, Node};
//!
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let dir = tempfile::tempdir()?;
//! let node = Node::start(Config::new(dir.path(), dsn_chain::Network::Regtest)).await?;
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! let _server = Server::start(listener, node, Options::new(dir.path()))?;
//!
//! let status = Client::connect(dir.path()).await?.status().await?;
//! assert_eq!(status.network, "regtest");
//! # Ok(())
//! # }
//! ```

mod auth;
mod bitcoin_core;
mod client;
mod client_error;
mod dashboard;
mod frame;
mod guard;
mod listener;
mod native;
mod notice;
mod recovery;
mod replay;
mod reports;
mod rescan;
mod room;
mod selection;
mod server;
mod transactions;

pub use client::Client;
pub use client_error::ClientError;
pub use recovery::{BlockReport, BlockStream};
pub use reports::{TransactionReport, VerdictReport};
pub use selection::{ParseSelectionError, Selection, SelectionError};
pub use server::{Options, Server};
