//! Recoveries in memory, under a virtual clock.

mod compression;
mod goals;
mod liars;
mod limits;
mod mainnet;
mod parity;
mod progress;
mod shares;
mod strategies;
mod support;
mod waiting;
