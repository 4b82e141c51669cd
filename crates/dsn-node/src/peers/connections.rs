//! Whom to dial and whom to hang up on.
//!
//! A node dials up to [`WANTED_PEERS`] and hangs up beyond [`KEPT_PEERS`]. Without the gap between
//! the two, each hang-up would cause a dial, and each dial another hang-up. In a large swarm it
//! also dials at most [`MOST_OWN_PEERS`] itself, and leaves alone those that have turned it away.
//!
//! Only [`PEERS_PER_NETWORK`] peers of one network count towards those numbers. The others are
//! *extra*: they get the places that nobody else wants, and lose them to anyone from elsewhere.

use std::{
    cmp::Reverse,
    collections::HashMap,
    time::{Duration, Instant},
};

use libp2p::PeerId;
use rand::seq::SliceRandom;

use super::table::{Peer, Reach, Session, Table};
use crate::{
    limits::{
        CONNECTIONS_IN, GRACE, KEPT_DEPENDENTS, KEPT_PEERS, MOST_OWN_PEERS, OWN_PEERS,
        PEERS_PER_NETWORK, WANTED_PEERS,
    },
    protocol::address::AddressBlock,
};

const DIALS_AT_ONCE: usize = 24;
const PROBES_AT_ONCE: usize = 2;
const LONGEST_BACKOFF: Duration = Duration::from_secs(300);
/// A node that has lost everyone keeps knocking.
pub(crate) const LONGEST_BACKOFF_ALONE: Duration = Duration::from_secs(5);
/// A full peer is left alone for this long, unless the node has fewer than [`OWN_PEERS`] in all.
const FULL_PEER_PAUSE: Duration = Duration::from_secs(3600);
/// A dial counts as a connection for this long. After that it has probably failed.
const DIAL_TIME: Duration = Duration::from_secs(2);
/// Long enough for both hellos.
const PROBE_TIME: Duration = Duration::from_secs(4);
/// With more incoming connections than this, those in use are closed too, or newcomers would soon
/// be refused.
const NEARLY_FULL: usize = CONNECTIONS_IN as usize * 2 / 3;

/// What a node wants of its connections.
pub(crate) struct Wants {
    /// Nobody can dial this node, so each of its connections is a burden on a peer that can be.
    pub undialable: bool,
    /// Peers count its connections apart, so they take no node's place.
    pub is_client: bool,
    /// It needs to know who is reachable beyond the peers in use.
    pub probes: bool,
}

/// How many places each network has taken.
#[derive(Default)]
struct NetworkParts(HashMap<AddressBlock, usize>);

impl NetworkParts {
    /// Takes a place for `peer`, and says whether it is within its network's part. Until the peer
    /// has been seen, the address that would be dialled is the best guess.
    fn take(&mut self, peer: &Peer) -> bool {
        let network = match peer.network() {
            Some(_) => peer.shared_network(),
            None => peer.addresses().next().map(AddressBlock::of),
        };
        network.filter(|it| *it != AddressBlock::Local).is_none_or(|network| {
            let taken = self.0.entry(network).or_default();
            *taken += 1;
            *taken <= PEERS_PER_NETWORK
        })
    }
}

/// A connected peer.
struct Open<'a> {
    id: PeerId,
    peer: &'a Peer,
    session: &'a Session,
    is_extra: bool,
}

/// The connected peers, those with the best right to stay first. That is the oldest, so that a
/// flood of new connections displaces only itself.
fn open(table: &Table) -> Vec<Open<'_>> {
    let sessions = table.iter().filter_map(|(id, peer)| Some((*id, peer, peer.session()?)));
    let mut open: Vec<_> =
        sessions.map(|(id, peer, session)| Open { id, peer, session, is_extra: false }).collect();
    open.sort_by_key(|it| (!it.session.dialled, it.session.probe, it.session.since));
    let mut places = NetworkParts::default();
    open.iter_mut().for_each(|it| it.is_extra = !places.take(it.peer));
    open.sort_by_key(|it| (it.is_extra, it.session.probe, it.session.since));
    open
}

fn is_older(table: &Table, at: impl Into<Option<Instant>>, age: Duration) -> bool {
    at.into().is_none_or(|at| table.now() >= at + age)
}

fn longest_backoff(table: &Table) -> Duration {
    if table.values().any(Peer::is_connected) { LONGEST_BACKOFF } else { LONGEST_BACKOFF_ALONE }
}

impl Wants {
    fn peers(&self) -> usize {
        if self.undialable { OWN_PEERS } else { WANTED_PEERS }
    }

    fn most_dialled(&self, table: &Table) -> usize {
        if !self.is_client && table.is_crowded() { MOST_OWN_PEERS } else { usize::MAX }
    }

    /// The peers to dial, each with whether that is only a probe.
    pub(crate) fn dials(&self, table: &Table) -> Vec<(PeerId, bool)> {
        let (mut kept, mut places) = (open(table), NetworkParts::default());
        let mut candidates = candidates(table, kept.len());
        // A probe that is still open well after its time was kept for want of others.
        kept.retain(|it| !it.session.probe || is_older(table, it.session.since, GRACE));
        let own = kept.iter().filter(|it| it.session.dialled).map(|it| it.peer);
        let pending = || table.values().filter(|it| is_dialling(table, it) && !it.dials().probe);
        let all_own = own.clone().count() + pending().count();
        let own = own.filter(|it| places.take(it)).count();
        let pending = pending().filter(|it| places.take(it)).count();
        let lacking = (self.peers().saturating_sub(kept.iter().filter(|it| !it.is_extra).count()))
            .min(self.most_dialled(table).saturating_sub(own))
            .max(OWN_PEERS.saturating_sub(own))
            .saturating_sub(pending);

        let wanted = candidates.extract_if(.., |(_, peer)| places.take(peer));
        let mut wanted: Vec<_> = wanted.take(lacking.min(DIALS_AT_ONCE)).collect();
        // A swarm may be all in one network, or all behind onion addresses.
        let short = OWN_PEERS.saturating_sub(all_own + wanted.len());
        wanted.extend(candidates.drain(..short.min(candidates.len())));

        let unproven = candidates.iter().filter(|(_, peer)| {
            self.probes && peer.reach() != Reach::Reached && table.is_fresh(peer)
        });
        let probes = unproven.take(PROBES_AT_ONCE).map(|(id, _)| (*id, true));
        wanted.iter().map(|(id, _)| (*id, false)).chain(probes).collect()
    }

    pub(crate) fn hang_ups(&self, table: &Table) -> Vec<PeerId> {
        let mut open = open(table);
        let mut incoming = open.iter().filter(|it| !it.session.dialled).count();
        // Whatever others do, the node keeps some peers that it chose itself.
        let own = open.extract_if(.., |it| it.session.dialled).take(OWN_PEERS).collect::<Vec<_>>();
        let (mut kept, mut dependents) = (own.iter().filter(|it| !it.is_extra).count(), 0);
        let (mut dialled, most_dialled) = (kept, self.most_dialled(table));
        let (mut spare, mut busy) = (Vec::new(), Vec::new());
        for it @ Open { id, peer, session, .. } in open {
            let (taken, room, age) = if peer.is_dependent() {
                (&mut dependents, KEPT_DEPENDENTS, GRACE)
            } else if session.probe {
                let is_wanted = dialled < most_dialled && !it.is_extra;
                (&mut kept, if is_wanted { self.peers() } else { 0 }, PROBE_TIME)
            } else {
                (&mut kept, KEPT_PEERS, GRACE)
            };
            if *taken < room {
                *taken += 1;
                dialled += usize::from(session.dialled);
            } else if !session.returned
                && is_older(table, session.since, age)
                && is_older(table, peer.usage().used, GRACE)
            {
                spare.push(id);
                incoming -= usize::from(!session.dialled);
            } else if !session.dialled && is_older(table, session.since, PROBE_TIME) {
                busy.push(it);
            }
        }
        busy.sort_by_key(|it| (!it.is_extra, it.peer.usage().used, Reverse(it.session.since)));
        spare.extend(busy.iter().take(incoming.saturating_sub(NEARLY_FULL)).map(|it| it.id));
        spare
    }
}

fn is_dialling(table: &Table, peer: &Peer) -> bool {
    !is_older(table, peer.dials().pending, DIAL_TIME)
}

/// The peers that may be dialled now, the most promising first.
fn candidates(table: &Table, connected: usize) -> Vec<(PeerId, &Peer)> {
    let longest = longest_backoff(table);
    let is_full = |peer: &Peer| {
        peer.reach() == Reach::Reached
            && !is_older(table, peer.dials().turned_away_at, FULL_PEER_PAUSE)
    };
    let due = table.iter().filter(|(_, peer)| {
        peer.advert().is_some_and(|it| !it.addresses.is_empty())
            && !peer.is_connected()
            && !is_dialling(table, peer)
            && is_older(table, peer.dials().backoff_end(longest), Duration::ZERO)
            && (connected < OWN_PEERS || !is_full(peer))
    });
    let mut peers: Vec<_> = due.map(|(id, peer)| (*id, peer)).collect();
    peers.shuffle(&mut rand::rng());
    // One that has just hung up would do so again.
    peers.sort_by_key(|(_, peer)| {
        let hung_up = !is_older(table, peer.dials().disconnected_at, LONGEST_BACKOFF);
        (!table.is_fresh(peer), peer.dials().failed, hung_up)
    });
    peers
}

/// The next moment at which time alone can change whom to dial or to hang up on.
pub(crate) fn next_change(table: &Table) -> Option<Instant> {
    let longest = longest_backoff(table);
    let moments = table.values().flat_map(|peer| {
        let (dials, after) = (peer.dials(), |at: Option<Instant>, wait| at.map(|at| at + wait));
        match peer.session() {
            Some(session) => [
                Some(session.since + PROBE_TIME),
                Some(session.since + GRACE),
                // Using a connection gives no signal, so the end of its grace may move.
                after(peer.usage().used, GRACE),
            ],
            None => [
                after(dials.pending, DIAL_TIME),
                dials.backoff_end(longest),
                after(dials.turned_away_at, FULL_PEER_PAUSE),
            ],
        }
    });
    moments.flatten().filter(|at| *at > table.now()).min()
}

#[cfg(test)]
mod tests {
    use super::{
        super::table::{
            Event,
            tests::{Rig, public},
        },
        *,
    };

    const LOCAL: AddressBlock = AddressBlock::Local;
    const NODE: Wants = Wants { undialable: false, is_client: false, probes: true };

    fn many(count: usize, make: impl FnMut() -> PeerId) -> Vec<PeerId> {
        std::iter::repeat_with(make).take(count).collect()
    }

    fn probing(rig: &mut Rig, network: AddressBlock) -> PeerId {
        let id = rig.rumour(PeerId::random());
        rig.tell(id, Event::Dialling { probe: true });
        rig.connect(id, network, true);
        id
    }

    #[test]
    fn incoming_connections_neither_replace_nor_displace_a_nodes_own() {
        let mut rig = Rig::new();
        many(100, || rig.join(LOCAL, false));
        many(100, || rig.probed(LOCAL));
        assert_eq!(NODE.dials(&rig.0).len(), OWN_PEERS);

        let own = many(OWN_PEERS, || rig.join(LOCAL, true));
        assert!(NODE.hang_ups(&rig.0).is_empty());
        rig.wait(GRACE);
        let closed = NODE.hang_ups(&rig.0);
        assert_eq!(closed.len(), 100 + OWN_PEERS - KEPT_PEERS);
        assert!(!own.iter().any(|id| closed.contains(id)));
    }

    #[test]
    fn a_peer_that_came_straight_back_is_not_hung_up_on_again() {
        let mut rig = Rig::new();
        let last = *many(KEPT_PEERS + 1, || rig.join(LOCAL, false)).last().unwrap();
        rig.wait(GRACE);
        assert_eq!(NODE.hang_ups(&rig.0), [last]);
        rig.hang_up(last);
        rig.connect(last, LOCAL, false);
        rig.wait(GRACE);
        assert_eq!(NODE.hang_ups(&rig.0), []);
    }

    #[test]
    fn dials_under_way_count_and_the_rest_are_probes() {
        let mut rig = Rig::new();
        for id in many(120, || rig.rumour(PeerId::random())).into_iter().take(MOST_OWN_PEERS - 3) {
            rig.tell(id, Event::Dialling { probe: false });
        }
        let probes: Vec<_> = NODE.dials(&rig.0).into_iter().map(|(_, probe)| probe).collect();
        assert_eq!(probes, [false, false, false, true, true]);
    }

    #[test]
    fn a_probe_is_closed_unless_the_node_is_short_of_peers() {
        let mut rig = Rig::new();
        many(OWN_PEERS, || rig.join(LOCAL, true));
        many(WANTED_PEERS - OWN_PEERS - 1, || rig.join(LOCAL, false));
        many(5, || probing(&mut rig, LOCAL));
        rig.wait(PROBE_TIME);
        assert_eq!(NODE.hang_ups(&rig.0).len(), 4);
    }

    #[test]
    fn only_a_small_swarm_or_a_client_fills_up_by_its_own_dials() {
        let mut rig = Rig::new();
        many(MOST_OWN_PEERS, || rig.join(LOCAL, true));
        many(WANTED_PEERS - MOST_OWN_PEERS, || rig.probed(LOCAL));
        assert_eq!(NODE.dials(&rig.0).len(), WANTED_PEERS - MOST_OWN_PEERS);

        let probe = probing(&mut rig, LOCAL);
        assert_eq!(NODE.dials(&rig.0), []);
        assert!(!Wants { is_client: true, ..NODE }.dials(&rig.0).is_empty());
        rig.wait(PROBE_TIME);
        assert_eq!(NODE.hang_ups(&rig.0), [probe]);
    }

    #[test]
    fn a_full_peer_is_left_alone_unless_the_node_has_few_others() {
        let mut rig = Rig::new();
        let (full, others) = (rig.join(LOCAL, true), many(WANTED_PEERS, || rig.join(LOCAL, false)));
        rig.tell(full, Event::Disconnected { relayed: false });
        let is_dialled = |table: &Table, after| {
            let mut later = Rig(table.clone());
            later.wait(after);
            NODE.dials(&later.0).contains(&(full, false))
        };
        assert!(!is_dialled(&rig.0, LONGEST_BACKOFF));
        assert!(is_dialled(&rig.0, FULL_PEER_PAUSE));

        for id in &others[OWN_PEERS - 1..] {
            rig.hang_up(*id);
            rig.tell(*id, Event::DialFailed);
        }
        assert!(is_dialled(&rig.0, Duration::ZERO));
    }

    #[test]
    fn peers_in_use_are_closed_only_when_the_node_is_nearly_full() {
        let client = |rig: &mut Rig| {
            let id = PeerId::random();
            rig.connect(id, LOCAL, false);
            id
        };
        for (clients, closed) in [(NEARLY_FULL, 0), (NEARLY_FULL + 7, 7)] {
            let mut rig = Rig::new();
            let ids = many(clients, || client(&mut rig));
            rig.wait(GRACE);
            ids.into_iter().for_each(|id| _ = rig.tell(id, Event::Used));
            assert_eq!(NODE.hang_ups(&rig.0).len(), closed);
            rig.wait(GRACE);
            assert_eq!(NODE.hang_ups(&rig.0).len(), clients - KEPT_DEPENDENTS);
        }
    }

    #[test]
    fn a_network_that_came_first_gives_way_to_everyone_else() {
        let mut rig = Rig::new();
        let crowd = many(KEPT_PEERS, || rig.join(public(0), false));
        rig.wait(GRACE);
        assert_eq!(NODE.hang_ups(&rig.0), []);
        (1..=KEPT_PEERS as u8).for_each(|network| _ = rig.join(public(network), false));
        rig.wait(GRACE);
        let closed = NODE.hang_ups(&rig.0);
        assert_eq!(crowd.iter().filter(|id| !closed.contains(id)).count(), PEERS_PER_NETWORK);
    }

    #[test]
    fn a_node_dials_one_network_beyond_its_part_only_for_want_of_others() {
        let mut rig = Rig::new();
        many(200, || rig.probed(public(0)));
        let first = NODE.dials(&rig.0);
        assert_eq!(first.len(), OWN_PEERS);
        first.iter().for_each(|(id, _)| rig.connect(*id, public(0), true));
        assert_eq!(NODE.dials(&rig.0), []);

        let others = Vec::from_iter((1..=30).map(|network| rig.probed(public(network))));
        let second = NODE.dials(&rig.0);
        assert_eq!(second.len(), MOST_OWN_PEERS - PEERS_PER_NETWORK);
        assert!(second.iter().all(|(id, _)| others.contains(id)));
    }
}
