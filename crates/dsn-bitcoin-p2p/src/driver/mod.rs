//! Runs the protocol's state machines on sockets, for a node.

mod client;
mod clock;
mod config;
mod context;
mod error;
mod link;
mod listen;
mod peering;
mod roster;
mod server;

pub use self::{
    client::{FilterError, Filters},
    config::{Config, Host, HostError, Seeds},
    error::Error,
    listen::listen,
    peering::Peering,
    server::Validator,
};
