//! Tests that run the `dsn` binary as separate processes on loopback.

mod analysis;
mod bitcoin_core;
mod bitcoin_network;
mod chains;
mod churn;
mod connections;
mod contents;
mod crashes;
mod disks;
mod fixtures;
mod gossip;
mod harness;
mod impostor;
mod interface;
mod liars;
mod limits;
mod links;
mod lookups;
mod mine;
mod mistakes;
mod operations;
mod real_blocks;
mod releases;
mod sim;
mod swarm;
mod transactions;
