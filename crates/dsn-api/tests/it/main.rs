//! Nodes with their HTTP interface, over loopback.

mod bitcoind;
mod browser;
mod client_library;
mod dashboard;
mod fake_core;
mod follow;
mod proxy;
mod recordings;
mod replay;
mod rpc;
mod support;
