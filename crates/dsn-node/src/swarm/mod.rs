//! Using the swarm: who is in it, what they hold, and getting things from them.

mod bans;
mod batch_size;
mod depth;
pub(crate) mod fetch;
mod holder_news;
mod joining;
mod recover;
mod view;

pub use self::recover::{Recovered, Recovering};
pub(crate) use self::{
    bans::Bans,
    batch_size::BatchSize,
    fetch::Fetcher,
    joining::Joining,
    recover::Recoveries,
    view::{Holders, Neighbour, View, rank},
};
