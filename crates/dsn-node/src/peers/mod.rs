//! The other nodes: the table of them, their adverts, dialling them, and banning them.

pub(crate) mod advert;
mod adverts;
mod bans;
mod connections;
mod dht;
mod dialler;
mod hello;
mod meeting;
mod memory;
mod refresh;
mod roll_call;
mod shared;
mod table;
mod twin;
mod view;

pub(crate) use self::{
    advert::rank,
    adverts::Adverts,
    bans::Bans,
    dialler::Dialler,
    hello::Hello,
    meeting::Meeting,
    memory::Memory,
    roll_call::RollCall,
    shared::Peers,
    table::{Connection, Event, Peer, Reach, Standing},
    view::{Holders, Neighbour, View},
};
