//! Tests that run the `dsn` binary as separate processes on loopback.

mod chains;
mod harness;
mod real_blocks;
mod swarm;
