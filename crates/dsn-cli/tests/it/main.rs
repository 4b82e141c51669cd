//! Tests that run the `dsn` binary as separate processes on loopback.

mod analysis;
mod bitcoin_core;
mod chains;
mod churn;
mod harness;
mod mine;
mod mistakes;
mod operations;
mod real_blocks;
mod sim;
mod swarm;
mod transactions;
