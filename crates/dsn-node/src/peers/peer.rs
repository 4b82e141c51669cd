//! What is known of one peer, and what follows from it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use libp2p::Multiaddr;

use super::advert::{Advert, Signed};
use crate::{
    protocol::address::{self, AddressBlock},
    runtime::Reading,
};

/// A missed answer counts half as much after this long.
const MISS_HALF_LIFE: Duration = Duration::from_secs(60);

/// What dialling a peer has shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Not dialled yet, or not since its connection dropped.
    #[default]
    Untried,
    Reached,
    Failed,
}

#[derive(Clone, Default)]
pub(crate) struct Peer {
    pub signed: Option<Arc<Signed>>,
    /// When the advert arrived. Absent if it was read from disk.
    pub heard: Option<Instant>,
    /// When what it holds or claims last changed.
    pub changed: Option<Instant>,
    /// It has failed an audit, and not made up for it.
    pub doubted: bool,
    /// Where its last connection came from or went to. Unlike an advert, that cannot be made up.
    pub network: AddressBlock,
    /// The sequence number of the last advert that it handed over itself, and this clock then.
    pub dated: Option<(u64, Reading)>,
    /// The address that it was joined through.
    pub bootstrap: Option<Multiaddr>,
    pub agent: Option<String>,

    pub connections: u32,
    pub relayed_connections: u32,
    pub connected_at: Option<Instant>,
    pub disconnected_at: Option<Instant>,
    /// This node opened the first connection.
    pub dialled: bool,
    /// It did so only to join, or to see whether the peer can be reached.
    pub probe: bool,
    /// This node is closing the connection to make room, so its end says nothing about the peer.
    pub hanging_up: bool,
    /// It dialled again as soon as this node hung up, so it has nowhere else to go.
    pub returned: bool,
    /// When it last closed a connection that this node had just opened, as a full peer does.
    pub turned_away_at: Option<Instant>,
    /// When the roll call last came to it.
    pub called: Option<Instant>,
    pub reach: Reach,
    pub failed_dials: u32,
    pub last_dial: Option<Instant>,
    /// When a dial began whose outcome is not known yet.
    pub dialling: Option<Instant>,

    pub latency: Option<Duration>,
    misses: Option<(f64, Instant)>,
    /// When it was last asked for, or asked for, headers or blocks.
    pub used: Option<Instant>,
    pub received: u64,
    pub sent: u64,
}

impl Peer {
    pub(crate) fn is_connected(&self) -> bool {
        self.connections > 0
    }

    /// Whether every open connection goes through a relay.
    pub(crate) fn is_relayed(&self) -> bool {
        self.is_connected() && self.relayed_connections == self.connections
    }

    /// Whether it connected to this node and could not be dialled in turn, like a client.
    pub(super) fn is_dependent(&self) -> bool {
        let dialable = |advert: &Advert| {
            !advert.unreachable && !advert.addresses.iter().any(address::is_relayed)
        };
        !self.dialled && self.signed.as_ref().is_none_or(|it| !dialable(&it.advert))
    }

    /// Whether its advert has not lapsed. `advert_lifetime` is for one that names no renewal.
    pub(crate) fn is_fresh(&self, advert_lifetime: Duration) -> bool {
        let lifetime = self.signed.as_ref().and_then(|it| it.advert.lifetime());
        self.heard.is_some_and(|at| at.elapsed() < lifetime.unwrap_or(advert_lifetime))
    }

    /// Whether there is no reason to think it gone. Such a peer is worth asking.
    pub(crate) fn is_plausible(&self, advert_lifetime: Duration) -> bool {
        self.is_connected() || (self.is_fresh(advert_lifetime) && self.reach != Reach::Failed)
    }

    /// By how many seconds its clock is ahead of this one, unless this one has stepped since.
    pub(super) fn clock_lead(&self) -> Option<i64> {
        let (sequence, reading) = self.dated.filter(|(_, reading)| reading.step().is_none())?;
        Some((sequence / 1000) as i64 - reading.wall.as_secs() as i64)
    }

    pub(crate) fn misses(&self) -> f64 {
        self.misses.map_or(0.0, |(count, at)| {
            count * 0.5_f64.powf(at.elapsed().div_duration_f64(MISS_HALF_LIFE))
        })
    }

    pub(super) fn miss(&mut self) {
        self.misses = Some((self.misses() + 1.0, Instant::now()));
    }

    /// Whether its backoff has run out.
    pub(crate) fn is_due(&self, longest: Duration) -> bool {
        self.backoff_end(longest).is_none_or(|at| Instant::now() >= at)
    }

    pub(super) fn backoff_end(&self, longest: Duration) -> Option<Instant> {
        Some(self.last_dial? + Duration::from_millis(500 << self.failed_dials.min(12)).min(longest))
    }
}
