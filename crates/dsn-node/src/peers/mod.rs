//! The other nodes: the table of them, their adverts, dialling them, and banning them.

pub(crate) mod advert;
mod adverts;
mod bans;
pub(crate) mod connections;
mod dialler;
mod hello;
mod memory;
mod peer;
mod roll_call;
mod table;
mod twin;
mod view;

pub(crate) use self::{
    advert::rank,
    adverts::Adverts,
    bans::Bans,
    dialler::Dialler,
    hello::Hello,
    memory::Memory,
    peer::{Peer, Reach},
    roll_call::RollCall,
    table::{Peers, printable},
    view::{Holders, Neighbour, View},
};
