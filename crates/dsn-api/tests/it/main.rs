//! Nodes with their HTTP interface, over loopback.

mod bitcoind;
mod browser;
mod cache;
mod client_library;
mod dashboard;
mod fake_core;
mod filter_peer;
mod follow;
mod full_index;
mod made;
mod proxy;
mod prune;
mod recordings;
mod replay;
mod rescan;
mod room;
mod rpc;
mod spent;
mod support;
mod validity;
