//! Nodes with their HTTP interface, over loopback.

mod bitcoind;
mod browser;
mod client_library;
mod dashboard;
mod fake_core;
mod follow;
mod made;
mod proxy;
mod prune;
mod recordings;
mod replay;
mod rescan;
mod room;
mod rpc;
mod support;
mod validity;
