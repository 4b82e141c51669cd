//! Catching up and keeping up: first the headers, and then what the plan wants of each block.

mod downloads;
mod filler;
mod header_gossip;
mod header_sync;
mod readiness;

pub(crate) use self::{
    filler::{Filler, Stretch},
    header_gossip::HeaderGossip,
    header_sync::HeaderSync,
    readiness::Readiness,
};
