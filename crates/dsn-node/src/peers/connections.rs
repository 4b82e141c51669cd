//! Whom to dial and whom to hang up on.
//!
//! A node dials up to [`WANTED_PEERS`] and hangs up beyond [`KEPT_PEERS`]. Without the gap between
//! the two, each hang-up would cause a dial, and each dial another hang-up. In a large swarm it
//! also dials at most [`MOST_OWN_PEERS`] itself, and leaves alone those that have turned it away.

use std::{
    cmp::Reverse,
    collections::HashMap,
    time::{Duration, Instant},
};

use libp2p::PeerId;
use rand::seq::SliceRandom;

use super::peer::{Peer, Reach};
use crate::limits::{
    CONNECTIONS_IN, KEPT_DEPENDENTS, KEPT_PEERS, MOST_OWN_PEERS, OWN_PEERS, WANTED_PEERS,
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
/// A connection is not closed to make room while it is younger than this, or was used as recently.
pub(crate) const GRACE: Duration = Duration::from_secs(10);
/// With more incoming connections than this, those in use are closed too, or newcomers would soon
/// be refused.
const NEARLY_FULL: usize = CONNECTIONS_IN as usize * 2 / 3;

type Table = HashMap<PeerId, Peer>;

/// Whether the swarm is too large for everyone to stay connected to everyone.
pub(super) fn is_large(table: &Table, advert_lifetime: Duration) -> bool {
    count(table, |it| it.is_plausible(advert_lifetime)) > WANTED_PEERS
}

/// What a node wants of its connections at one moment.
pub(crate) struct Wants {
    /// Nobody can dial this node, so each of its connections is a burden on a peer that can be.
    pub undialable: bool,
    /// Peers count its connections apart, so they take no node's place.
    pub is_client: bool,
    /// It needs to know who is reachable beyond the peers in use.
    pub probes: bool,
    pub advert_lifetime: Duration,
    pub now: Instant,
}

impl Wants {
    fn peers(&self) -> usize {
        if self.undialable { OWN_PEERS } else { WANTED_PEERS }
    }

    fn most_dialled(&self, table: &Table) -> usize {
        let is_limited = !self.is_client && is_large(table, self.advert_lifetime);
        if is_limited { MOST_OWN_PEERS } else { usize::MAX }
    }

    fn is_older(&self, at: Option<Instant>, age: Duration) -> bool {
        at.is_none_or(|at| self.now >= at + age)
    }

    /// The peers to dial, each with whether that is only a probe.
    pub(crate) fn dials(&self, table: &Table) -> Vec<(PeerId, bool)> {
        let dialling = |peer: &Peer| !self.is_older(peer.dialling, DIAL_TIME);
        let pending = count(table, |it| dialling(it) && !it.probe);
        // A probe that is still open well after its time was kept for want of others.
        let kept = |peer: &Peer| {
            peer.is_connected() && (!peer.probe || self.is_older(peer.connected_at, GRACE))
        };
        let dialled = count(table, |it| kept(it) && it.dialled);
        let lacking = (self.peers().saturating_sub(count(table, kept)))
            .min(self.most_dialled(table).saturating_sub(dialled))
            .max(OWN_PEERS.saturating_sub(dialled))
            .saturating_sub(pending);

        let connected = count(table, Peer::is_connected);
        let is_full = |peer: &Peer| {
            peer.reach == Reach::Reached && !self.is_older(peer.turned_away_at, FULL_PEER_PAUSE)
        };
        let longest = if connected == 0 { LONGEST_BACKOFF_ALONE } else { LONGEST_BACKOFF };
        let due = |peer: &Peer| {
            let addressed = peer.signed.as_ref().is_some_and(|it| !it.advert.addresses.is_empty());
            addressed
                && !peer.is_connected()
                && !dialling(peer)
                && peer.is_due(longest)
                && (connected < OWN_PEERS || !is_full(peer))
        };
        let mut peers: Vec<_> = table.iter().filter(|(_, peer)| due(peer)).collect();
        peers.shuffle(&mut rand::rng());
        // One that has just hung up would do so again.
        peers.sort_by_key(|(_, peer)| {
            let hung_up = !self.is_older(peer.disconnected_at, LONGEST_BACKOFF);
            (!peer.is_fresh(self.advert_lifetime), peer.failed_dials, hung_up)
        });

        let (wanted, others) = peers.split_at(lacking.min(DIALS_AT_ONCE).min(peers.len()));
        let unproven = others.iter().filter(|(_, peer)| {
            self.probes && peer.reach != Reach::Reached && peer.is_fresh(self.advert_lifetime)
        });
        let probes = unproven.take(PROBES_AT_ONCE).map(|(id, _)| (**id, true));
        wanted.iter().map(|(id, _)| (**id, false)).chain(probes).collect()
    }

    /// The next moment at which time alone can change whom to dial or to hang up on.
    pub(crate) fn next_change(&self, table: &Table) -> Option<Instant> {
        let is_alone = count(table, Peer::is_connected) == 0;
        let longest = if is_alone { LONGEST_BACKOFF_ALONE } else { LONGEST_BACKOFF };
        let moments = table.values().flat_map(|peer| {
            let after = |at: Option<Instant>, wait| at.map(|at| at + wait);
            match peer.is_connected() {
                true => [
                    after(peer.connected_at, PROBE_TIME),
                    after(peer.connected_at, GRACE),
                    // Using a connection gives no signal, so the end of its grace may move.
                    after(peer.used, GRACE),
                ],
                false => [
                    after(peer.dialling, DIAL_TIME),
                    peer.backoff_end(longest),
                    after(peer.turned_away_at, FULL_PEER_PAUSE),
                ],
            }
        });
        moments.flatten().filter(|at| *at > self.now).min()
    }

    pub(crate) fn hang_ups(&self, table: &Table) -> Vec<PeerId> {
        let mut open: Vec<_> = table.iter().filter(|(_, peer)| peer.is_connected()).collect();
        // The oldest are kept, so that a flood of new connections displaces only itself.
        open.sort_by_key(|(_, peer)| (peer.probe, peer.connected_at));
        // Whatever others do, the node keeps some peers that it chose itself.
        let own = open.iter().filter(|(_, peer)| peer.dialled).take(OWN_PEERS);
        let own: Vec<_> = own.map(|(id, _)| *id).collect();

        let mut incoming = count(table, |it| it.is_connected() && !it.dialled);
        let (mut kept, mut dependents) = (own.len(), 0);
        let (mut dialled, most_dialled) = (own.len(), self.most_dialled(table));
        let (mut spare, mut busy) = (Vec::new(), Vec::new());
        for (id, peer) in open.into_iter().filter(|(id, _)| !own.contains(id)) {
            let (taken, room, age) = if peer.is_dependent() {
                (&mut dependents, KEPT_DEPENDENTS, GRACE)
            } else if peer.probe {
                (&mut kept, if dialled < most_dialled { self.peers() } else { 0 }, PROBE_TIME)
            } else {
                (&mut kept, KEPT_PEERS, GRACE)
            };
            if *taken < room {
                *taken += 1;
                dialled += usize::from(peer.dialled);
            } else if !peer.returned
                && self.is_older(peer.connected_at, age)
                && self.is_older(peer.used, GRACE)
            {
                spare.push(*id);
                incoming -= usize::from(!peer.dialled);
            } else if !peer.dialled && self.is_older(peer.connected_at, PROBE_TIME) {
                busy.push((*id, peer));
            }
        }
        busy.sort_by_key(|(_, peer)| (peer.used, Reverse(peer.connected_at)));
        spare.extend(busy.iter().take(incoming.saturating_sub(NEARLY_FULL)).map(|(id, _)| *id));
        spare
    }
}

fn count(table: &Table, counts: impl Fn(&Peer) -> bool) -> usize {
    table.values().filter(|peer| counts(peer)).count()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use libp2p::identity::Keypair;

    use super::{super::advert::tests::sample, *};

    fn wants(now: Instant) -> Wants {
        Wants {
            undialable: false,
            is_client: false,
            probes: true,
            advert_lifetime: LONGEST_BACKOFF,
            now,
        }
    }

    /// Adds `count` peers with fresh adverts, and returns their ids.
    fn add(table: &mut Table, count: usize, change: impl Fn(&mut Peer)) -> Vec<PeerId> {
        let mut peer = Peer::default();
        peer.signed = Some(Arc::new(sample(&Keypair::generate_ed25519(), 1)));
        peer.heard = Some(Instant::now());
        change(&mut peer);
        let ids: Vec<_> = (0..count).map(|_| PeerId::random()).collect();
        table.extend(ids.iter().map(|id| (*id, peer.clone())));
        ids
    }

    fn connect(peer: &mut Peer, dialled: bool, at: Instant) {
        (peer.connections, peer.reach) = (1, Reach::Reached);
        (peer.dialled, peer.connected_at) = (dialled, Some(at));
    }

    #[test]
    fn incoming_connections_neither_replace_nor_displace_a_nodes_own() {
        let (mut table, start) = (Table::new(), Instant::now());
        add(&mut table, 100, |it| connect(it, false, start));
        add(&mut table, 100, |it| it.reach = Reach::Reached);
        assert_eq!(wants(start).dials(&table).len(), OWN_PEERS);

        let own = add(&mut table, OWN_PEERS, |it| connect(it, true, start + GRACE));
        assert!(wants(start).hang_ups(&table).is_empty());
        let closed = wants(start + 2 * GRACE).hang_ups(&table);
        assert_eq!(closed.len(), 100 + OWN_PEERS - KEPT_PEERS);
        assert!(!own.iter().any(|id| closed.contains(id)));
    }

    #[test]
    fn a_peer_that_came_straight_back_is_not_hung_up_on_again() {
        let (peers, id) = (super::super::Peers::default(), PeerId::random());
        let signed = sample(&Keypair::generate_ed25519(), 1);
        peers.learn(super::super::advert::Signed { peer: id, ..signed }, true);
        peers.connected(id, false, false, None);
        let closed = || {
            let (mut table, now) = (peers.read(Clone::clone), Instant::now());
            add(&mut table, KEPT_PEERS, |it| connect(it, false, now - GRACE));
            wants(now + GRACE).hang_ups(&table)
        };
        assert_eq!(closed(), [id]);
        peers.update(id, |peer| peer.hanging_up = true);
        peers.disconnected(id, false);
        peers.connected(id, false, false, None);
        assert_eq!(closed(), []);
    }

    #[test]
    fn dials_under_way_count_and_the_rest_are_probes() {
        let (mut table, now) = (Table::new(), Instant::now());
        add(&mut table, MOST_OWN_PEERS - 3, |it| it.dialling = Some(now));
        add(&mut table, 100, |_| {});
        let probes: Vec<_> = wants(now).dials(&table).into_iter().map(|(_, probe)| probe).collect();
        assert_eq!(probes, [false, false, false, true, true]);
    }

    #[test]
    fn a_probe_is_closed_unless_the_node_is_short_of_peers() {
        let (mut table, start) = (Table::new(), Instant::now());
        add(&mut table, OWN_PEERS, |it| connect(it, true, start));
        add(&mut table, WANTED_PEERS - OWN_PEERS - 1, |it| connect(it, false, start));
        add(&mut table, 5, |it| {
            connect(it, true, start);
            it.probe = true;
        });
        assert_eq!(wants(start + PROBE_TIME).hang_ups(&table).len(), 4);
    }

    #[test]
    fn only_a_small_swarm_or_a_client_fills_up_by_its_own_dials() {
        let (mut table, start) = (Table::new(), Instant::now());
        add(&mut table, MOST_OWN_PEERS, |it| connect(it, true, start));
        add(&mut table, WANTED_PEERS - MOST_OWN_PEERS, |it| it.reach = Reach::Reached);
        assert_eq!(wants(start).dials(&table).len(), WANTED_PEERS - MOST_OWN_PEERS);

        let probe = add(&mut table, 1, |it| {
            connect(it, true, start);
            it.probe = true;
        });
        assert_eq!(wants(start).dials(&table), []);
        assert_eq!(wants(start + PROBE_TIME).hang_ups(&table), probe);
        assert!(!Wants { is_client: true, ..wants(start) }.dials(&table).is_empty());
    }

    #[test]
    fn a_full_peer_is_left_alone_unless_the_node_has_few_others() {
        let peers = super::super::Peers::default();
        let join = |dialled| {
            let signed = sample(&Keypair::generate_ed25519(), 1);
            peers.connected(signed.peer, false, dialled, None);
            peers.learn(signed.clone(), true);
            signed.peer
        };
        let (full, others) = (join(true), [(); WANTED_PEERS].map(|()| join(false)));
        peers.disconnected(full, false);
        let is_dialled = |after| {
            peers.read(|table| wants(Instant::now() + after).dials(table)).contains(&(full, false))
        };
        assert!(!is_dialled(LONGEST_BACKOFF));
        assert!(is_dialled(FULL_PEER_PAUSE));

        peers.table.lock().retain(|id, _| !others[OWN_PEERS - 1..].contains(id));
        assert!(is_dialled(Duration::ZERO));
    }

    #[test]
    fn peers_in_use_are_closed_only_when_the_node_is_nearly_full() {
        let (mut table, start) = (Table::new(), Instant::now());
        let client = |peer: &mut Peer| {
            connect(peer, false, start);
            (peer.signed, peer.used) = (None, Some(start + GRACE));
        };
        add(&mut table, NEARLY_FULL, client);
        assert!(wants(start + GRACE).hang_ups(&table).is_empty());
        assert_eq!(wants(start + 2 * GRACE).hang_ups(&table).len(), NEARLY_FULL - KEPT_DEPENDENTS);
        add(&mut table, 7, client);
        assert_eq!(wants(start + GRACE).hang_ups(&table).len(), 7);
    }
}
