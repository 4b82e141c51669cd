//! What a node does by itself. Each module is one loop or one kind of answer, and its struct lists
//! all that it uses.

pub(crate) mod adverts;
pub(crate) mod dialler;
pub(crate) mod filler;
pub(crate) mod header_gossip;
pub(crate) mod header_sync;
pub(crate) mod hello;
pub(crate) mod roll_call;
pub(crate) mod serve;
pub(crate) mod steward;
pub(crate) mod stocktaking;
mod turns;
