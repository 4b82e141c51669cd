//! Every read of history, for users, for peers and for the node itself.
//!
//! The order is written once, in `reading.rs`: this node's disk, a local source such as a bitcoind,
//! the swarm, and last a remote source such as a Bitcoin peer. [`Local`] is its first two steps,
//! which are all that a peer's request may cause. It keeps recent blocks in memory.
//! [`ReadAhead`] is the one read-ahead, for ranges and for whoever walks the chain. It keeps the
//! blocks that clients look up in the [`ClientCache`].

mod ahead;
mod batch_size;
mod client_cache;
mod fetch;
mod holder_news;
mod local;
mod reading;
mod recover;
mod sources;
mod walks;

pub(crate) use self::{
    ahead::ReadAhead,
    batch_size::BatchSize,
    client_cache::ClientCache,
    fetch::Fetcher,
    local::Local,
    reading::{Ask, LANES, Miss, Reader},
    recover::Recoveries,
    sources::Sources,
};
pub use self::{
    recover::{Recovered, Recovering},
    sources::BlockSource,
};
