//! Bitcoin's peer-to-peer protocol, as state machines that use no socket, disk or clock.
//!
//! Time is an argument: a [`Duration`](std::time::Duration) since any fixed moment.

pub mod address;
pub(crate) mod client;
pub mod encryption;
mod fault;
pub(crate) mod filter;
pub mod frame;
pub(crate) mod limits;
mod message;
pub(crate) mod params;
#[cfg(test)]
mod recordings;
mod relay;
pub(crate) mod server;
mod session;
#[cfg(test)]
mod testing;

pub(crate) use self::{
    relay::Relay,
    session::{Introduction, Session},
};
pub use fault::Fault;

/// Tells connections apart. None is used twice.
pub(crate) type PeerId = u64;
