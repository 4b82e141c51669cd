//! Runs `dsn`'s own policy and recovery code over simulated peers.
//!
//! A [`Swarm`] joins the real client and server of `dsn-recovery` in memory, under a virtual clock,
//! with latency, loss, churn and liars. The experiments behind `dsn sim` are built on it and on
//! `dsn-policy`, and return [`Findings`]. Everything is seeded: equal arguments give equal results.
//!
//! ```
//! use dsn_chain::{Block, Network};
//! use dsn_policy::Factor;
//! use dsn_recovery::{Goal, Strategy};
//! use dsn_sim::Swarm;
//!
//! let blocks = [Block::check(Network::Mainnet.genesis_block(), 0, Network::Mainnet)?];
//! let swarm = Swarm::new(Network::Mainnet, &blocks).with_seats(1000, Factor::new(64)?);
//! let run = swarm.recover(&blocks, Goal::Block(Strategy::Fountain), 1);
//! assert!(run.finished[0].result.is_ok());
//! assert_eq!(run.finished[0].at.as_millis(), 50);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod decoding;
mod durability;
mod findings;
mod link;
mod needs;
mod peer;
mod strategies;
mod swarm;
mod year;

pub use decoding::{decoding, scaling};
pub use durability::durability;
pub use findings::{Findings, Plot, Table};
pub use peer::{Keeps, Peer};
pub use strategies::{Scenario, compare, strategies};
pub use swarm::{Finished, Run, Swarm};
pub use year::year;
#[doc(hidden)]
pub use year::{Disks, Year};
