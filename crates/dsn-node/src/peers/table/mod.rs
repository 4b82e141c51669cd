//! The table of peers, as a state machine: [`Event`]s and the time go in, and all else only reads.
//!
//! It reads no clock. Its answers hold for the moment that it was last [advanced](Table::advance) to.
//!
//! Identities are free and addresses are not, so each entry is charged to a network: the one in
//! which the peer was seen or, until it has been, the one that passed its advert on. A network that
//! is over its part loses its own entries, and so does the largest one when the table is full.

mod event;
mod peer;
#[cfg(test)]
pub(super) mod tests;

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use dsn_policy::keeper::Claimant;
use libp2p::PeerId;

use self::peer::Origin;
pub(crate) use self::{
    event::{Ban, Connection, Event},
    peer::{Peer, Reach, Session},
};
use super::advert::Advert;
use crate::{
    limits::{
        BANS_REMEMBERED, PEERS_HEARD_PER_NETWORK, PEERS_REMEMBERED, PEERS_SEEN_PER_NETWORK,
        WANTED_PEERS,
    },
    protocol::address::AddressBlock,
    runtime::Moment,
};

/// In seconds. At two hours, peers refuse each other's adverts and new headers.
pub(super) const CLOCK_TOLERANCE: i64 = 5400;
/// A peer that has signed nothing for this long is forgotten.
const FORGET_AFTER: Duration = Duration::from_secs(14 * 24 * 3600);

/// How far a peer is believed. Each is worth more than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Standing {
    /// It has no current advert, or has not answered a dial.
    Absent,
    /// It is worth asking, but has not been reached, or says that others cannot reach it.
    Unproven,
    /// It has been reached, and has failed an audit.
    Doubted,
    /// It counts as a copy of what it holds.
    Live,
}

/// What has to be gossiped, besides news, for the older releases in the swarm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OldGossip {
    Nothing,
    /// Each renewal, and every sixth block, since some peer does not ask for them.
    Renewals,
    /// Each change, and a renewal this often.
    Everything {
        renewal: Duration,
    },
}

#[derive(Clone)]
pub(crate) struct Table {
    peers: HashMap<PeerId, Peer>,
    bans: HashMap<PeerId, Ban>,
    clock: Moment,
    /// The wall clock that the ends of the bans refer to.
    bans_dated: Moment,
    /// This node dials through a proxy, and so may reach onion addresses.
    has_proxy: bool,
}

impl Table {
    pub(super) fn new(has_proxy: bool, clock: Moment) -> Self {
        Self { peers: HashMap::new(), bans: HashMap::new(), clock, bans_dated: clock, has_proxy }
    }

    /// Tells it the time. Bans move with a step of the wall clock, and so keep their length.
    pub(super) fn advance(&mut self, clock: Moment) {
        if let Some(step) = self.bans_dated.step_to(clock) {
            self.bans.values_mut().for_each(|it| it.until = it.until.saturating_add_signed(step));
            self.bans_dated = clock;
        }
        self.clock = clock;
    }

    /// Takes what has just happened to the peer `id`. Returns whether that is news: an advert that
    /// was kept, a first ban, or a change in who is connected, reached or doubted.
    pub(super) fn apply(&mut self, id: PeerId, mut event: Event) -> bool {
        let origin = match &mut event {
            Event::Banned(ban) => {
                self.peers.remove(&id);
                return self.bans.insert(id, ban.clone()).is_none();
            }
            Event::Advertised { .. } if self.bans.contains_key(&id) => return false,
            Event::Advertised { signed, from } => {
                signed.see_with(self.has_proxy);
                // A sender that has left meanwhile must not pass for a local one.
                let (Origin::Seen(network) | Origin::Heard(network)) =
                    self.get(from).map_or(Origin::Seen(AddressBlock::Relayed), Peer::origin);
                Some(Origin::Heard(network))
            }
            Event::Remembered { signed, counted } => {
                signed.see_with(self.has_proxy);
                let age = self.clock.wall.saturating_sub(Duration::from_millis(signed.sequence));
                *counted &= age < signed.advert.lifetime().unwrap_or(self.unstated_lifetime());
                Some(Origin::Heard(AddressBlock::Local))
            }
            Event::Connected(connection) => Some(Origin::Seen(connection.network)),
            _ => None,
        };
        let (before, is_end) = (self.len(), matches!(event, Event::Disconnected { .. }));
        let may_move = is_end || matches!(event, Event::Connected(_));
        let is_crowded = is_end && self.is_crowded();
        if let Some(origin) = origin {
            self.peers.entry(id).or_insert_with(|| Peer::new(origin, self.clock.at));
        }
        let Some(peer) = self.peers.get_mut(&id) else { return false };
        let (is_news, origin) = (peer.apply(event, self.clock, is_crowded), peer.origin());
        if !peer.is_connected() && peer.signed().is_none() {
            self.peers.remove(&id);
        } else if may_move || self.len() > before {
            self.trim(origin);
        }
        is_news && (is_end || self.peers.contains_key(&id))
    }

    /// Brings `origin` back to its part of the table, and the table to its size. Connections have
    /// limits of their own, so a connected peer always stays.
    fn trim(&mut self, origin: Origin) {
        let part = match origin {
            Origin::Seen(AddressBlock::Local) | Origin::Heard(AddressBlock::Local) => usize::MAX,
            Origin::Seen(_) => PEERS_SEEN_PER_NETWORK,
            Origin::Heard(_) => PEERS_HEARD_PER_NETWORK,
        };
        if self.len() > part && self.count(|it| it.origin() == origin) > part {
            self.evict(|_, peer| (peer.origin() == origin).then_some(()));
        }
        if self.len() > PEERS_REMEMBERED {
            let mut sizes = HashMap::<Origin, usize>::new();
            self.values().for_each(|it| *sizes.entry(it.origin()).or_default() += 1);
            // Adverts cost nothing to make, so they never push out a peer that is known to be there.
            self.evict(|table, peer| {
                let is_there = peer.reach() == Reach::Reached && table.is_fresh(peer);
                Some((is_there, Reverse(sizes[&peer.origin()])))
            });
        }
    }

    /// Removes one of the peers of the least `rank`: one that is of no use if there is one, and the
    /// newest, so that a flood displaces only itself.
    fn evict<R: Ord>(&mut self, rank: impl Fn(&Self, &Peer) -> Option<R>) {
        let spare = self.iter().filter(|(_, it)| !it.is_connected() && !it.is_named());
        let ranked = spare.filter_map(|(id, it)| {
            let rank = rank(self, it)?;
            let is_useful = self.is_plausible(it) && it.addresses().next().is_some();
            Some((rank, is_useful, Reverse(it.added()), *id))
        });
        if let Some((.., id)) = ranked.min() {
            self.peers.remove(&id);
        }
    }

    /// Lifts the bans that have run out, and the oldest ones past the limit.
    pub(super) fn lift_bans(&mut self) -> Vec<PeerId> {
        let mut ends: Vec<_> = self.bans.iter().map(|(id, ban)| (ban.until, *id)).collect();
        ends.sort_unstable();
        let expired = ends.partition_point(|(until, _)| *until <= self.clock.wall.as_secs());
        ends.truncate(expired.max(ends.len().saturating_sub(BANS_REMEMBERED)));
        ends.into_iter().map(|(_, id)| id).filter(|id| self.bans.remove(id).is_some()).collect()
    }

    /// Forgets the peers that are long gone. By a clock that is far ahead everyone would be, so it
    /// takes a connected peer whose clock agrees.
    pub(super) fn forget_gone(&mut self) {
        if self.clock_leads().any(|lead| lead.abs() <= CLOCK_TOLERANCE) {
            let oldest = self.clock.wall.saturating_sub(FORGET_AFTER).as_millis() as u64;
            let is_gone = |peer: &Peer| {
                !self.is_plausible(peer) && peer.signed().is_none_or(|it| it.sequence < oldest)
            };
            let gone = Vec::from_iter(self.iter().filter(|(_, it)| is_gone(it)).map(|it| *it.0));
            gone.iter().for_each(|id| drop(self.peers.remove(id)));
        }
    }

    pub(crate) fn now(&self) -> Instant {
        self.clock.at
    }

    /// The time since 1970.
    pub(super) fn date(&self) -> Duration {
        self.clock.wall
    }

    pub(crate) fn get(&self, id: &PeerId) -> Option<&Peer> {
        self.peers.get(id)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&PeerId, &Peer)> {
        self.peers.iter()
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &Peer> {
        self.peers.values()
    }

    pub(crate) fn len(&self) -> usize {
        self.peers.len()
    }

    pub(crate) fn count(&self, counts: impl Fn(&Peer) -> bool) -> usize {
        self.values().filter(|peer| counts(peer)).count()
    }

    pub(crate) fn bans(&self) -> &HashMap<PeerId, Ban> {
        &self.bans
    }

    /// The one rule for who counts, in status, in the keeper's census and in what is saved.
    pub(crate) fn standing(&self, peer: &Peer) -> Standing {
        let current = peer.advert().filter(|_| peer.heard().is_some() && self.is_plausible(peer));
        let Some(advert) = current else { return Standing::Absent };
        let reached = peer.reach() == Reach::Reached && !advert.unreachable;
        match Claimant::counts(reached, peer.is_doubted()) {
            true => Standing::Live,
            false if reached => Standing::Doubted,
            false => Standing::Unproven,
        }
    }

    /// Whether the peer's advert has not lapsed.
    pub(super) fn is_fresh(&self, peer: &Peer) -> bool {
        let lifetime = peer.advert().and_then(Advert::lifetime).unwrap_or(self.unstated_lifetime());
        peer.heard().is_some_and(|at| self.now() < at + lifetime)
    }

    /// Whether there is no reason to think the peer gone.
    fn is_plausible(&self, peer: &Peer) -> bool {
        peer.is_connected() || (self.is_fresh(peer) && peer.reach() != Reach::Failed)
    }

    /// Whether the swarm is too large for everyone to stay connected to everyone.
    pub(super) fn is_crowded(&self) -> bool {
        self.count(|it| self.is_plausible(it)) > WANTED_PEERS
    }

    /// How often a peer whose advert names no renewal renews it, and expects everyone else to.
    fn unstated_renewal(&self) -> Duration {
        Duration::from_secs(60) * (self.len() as u32 / 256).max(1)
    }

    /// The lifetime of an advert that names no renewal.
    fn unstated_lifetime(&self) -> Duration {
        self.unstated_renewal() * 4
    }

    /// A peer that does not refresh would lose sight of the swarm without gossip. It may be one that
    /// this node cannot reach, so its advert is enough.
    pub(super) fn gossip_for_old_peers(&self) -> OldGossip {
        let is_old = |it: &Peer| {
            (it.is_connected() || self.is_fresh(it)) && it.advert().is_some_and(|it| !it.refreshes)
        };
        match self.renewal_for_old_peers() {
            Some(renewal) => OldGossip::Everything { renewal },
            None if self.values().any(is_old) => OldGossip::Renewals,
            None => OldGossip::Nothing,
        }
    }

    /// The renewal that peers need whose adverts name none, if enough of them are in the swarm.
    ///
    /// It costs every node 30 times the adverts, and anyone can pose as such a peer. So the peer
    /// must have had a connection with this node. Unless it is local or named, its like must also
    /// be in a quarter of the public networks, and in two at least.
    fn renewal_for_old_peers(&self) -> Option<Duration> {
        let (mut all, mut old) = (HashSet::new(), HashSet::new());
        for peer in self.values().filter(|it| self.standing(it) > Standing::Absent) {
            let is_old = peer.advert().is_some_and(|it| it.renewal.is_none());
            match peer.origin() {
                Origin::Seen(AddressBlock::Local) if is_old => {
                    return Some(self.unstated_renewal());
                }
                Origin::Seen(network) if network.is_public() => {
                    all.insert(network);
                    old.extend(is_old.then_some(network));
                }
                _ => {}
            }
        }
        (old.len() >= all.len().div_ceil(4).max(2)).then(|| self.unstated_renewal())
    }

    /// By how many seconds most connected peers' clocks are ahead of this one, or behind it if
    /// negative. An advert can be an hour old, so a lesser difference gives `None`.
    pub(crate) fn clock_lead(&self) -> Option<i64> {
        let mut leads: Vec<_> = self.clock_leads().collect();
        leads.sort_unstable();
        let (low, high) = (*leads.get(leads.len().checked_sub(1)? / 2)?, leads[leads.len() / 2]);
        (low > CLOCK_TOLERANCE).then_some(low).or((high < -CLOCK_TOLERANCE).then_some(high))
    }

    fn clock_leads(&self) -> impl Iterator<Item = i64> {
        self.values().filter(|it| it.is_connected()).filter_map(|it| it.clock_lead(self.clock))
    }
}
