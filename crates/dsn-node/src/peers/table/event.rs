//! All that can happen to a peer.

use std::time::Duration;

use libp2p::{Multiaddr, PeerId};

use crate::{
    peers::advert::Signed,
    protocol::{Service, address::AddressBlock},
};

/// Something that happened to one peer. Nothing else changes the table.
pub(crate) enum Event {
    /// Its advert arrived, in a hello or by gossip. It is first hand if `from` is the peer itself.
    Advertised {
        signed: Box<Signed>,
        from: PeerId,
    },
    /// It handed over again the advert that the table has.
    Repeated,
    /// Its advert was read from disk, with whether it counted as a copy in the last run.
    Remembered {
        signed: Box<Signed>,
        counted: bool,
    },
    /// A `probe` is only to see whether it can be reached.
    Dialling {
        probe: bool,
    },
    DialFailed,
    Connected(Connection),
    /// This node is closing the connections to make room, so their end says nothing about the peer.
    HangingUp,
    Disconnected {
        relayed: bool,
    },
    /// It belongs to a swarm of another name.
    Foreign,
    /// It named its software.
    Identified(String),
    /// The roll call came to it.
    Called,
    /// A round trip took this long.
    Measured(Duration),
    /// It left a request unanswered, so it is asked less for a while.
    Missed,
    Exchanged {
        service: Service,
        received: usize,
        sent: usize,
    },
    /// A long transfer or a reservation still needs its connection.
    Used,
    /// Whether it has failed an audit, and not made up for it.
    Doubted(bool),
    /// It is banned, and what it claimed is forgotten.
    Banned(Ban),
}

/// A connection that has just opened.
#[derive(Clone, Debug, Default)]
pub(crate) struct Connection {
    pub relayed: bool,
    /// This node opened it.
    pub dialled: bool,
    /// Where its other end was seen to be.
    pub network: AddressBlock,
    /// The address that was dialled to join the swarm, if that is what it is for.
    pub bootstrap: Option<Multiaddr>,
    /// The operator gave this peer's id, or the address that was dialled.
    pub named: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Ban {
    /// Seconds since 1970.
    pub until: u64,
    pub reason: String,
}
