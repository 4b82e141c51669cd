//! Looking after the swarm's copies: which sectors this node holds, whether others hold what they
//! claim, and which blocks they still need from here.
//!
//! The decisions are `dsn-policy`'s. These loops show it the swarm, and pass what it decides to the
//! disk's owner.

mod audit;
mod awaited;
mod orders;
mod steward;
mod survey;

pub(crate) use self::{
    audit::Auditor,
    awaited::{await_present_peers, watch_awaited},
    orders::Orders,
    steward::Steward,
};
