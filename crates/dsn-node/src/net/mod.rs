//! The libp2p swarm: one worker task, and a handle through which the rest of the node uses it.

mod allowance;
mod behaviour;
mod codec;
mod crossed;
mod dials;
mod explain;
mod gate;
mod gossip;
mod handle;
mod places;
mod port_mapper;
mod presence;
mod probe;
mod proxy;
mod quic;
mod relays;
mod request_limits;
mod requests;
mod router;
mod routes;
mod scope;
mod traffic;
mod transport;
mod uplink;
mod worker;

pub(crate) use libp2p::gossipsub::MessageAcceptance;

pub(crate) use self::{
    allowance::{Allowance, Levels, Need},
    codec::Arrived,
    handle::{Command, Net, Responder, Unanswered, has_few_fields},
    port_mapper::PortMapper,
    presence::{Presence, Reachability},
    router::Port,
    routes::check_routes,
    worker::{Worker, WorkerParts},
};
pub use self::{
    allowance::{MonthStatus, MonthlyUse},
    presence::PortMappingStatus,
    proxy::{Proxy, ProxyError},
};
