//! Closing one of the two connections that two peers get by dialling each other at once.
//!
//! That happens at most joins: the newcomer hears of everyone just as everyone hears of it. Both
//! ends must pick the same connection, so the one with the higher peer id closes its own.

use std::{collections::HashMap, time::Instant};

use libp2p::{PeerId, swarm::ConnectionId};

use crate::limits::{GRACE, HANDSHAKE_TIMEOUT};

/// The connections that go through no relay.
#[derive(Default)]
pub(super) struct Direct(HashMap<ConnectionId, Opened>);

struct Opened {
    peer: PeerId,
    dialled: bool,
    opened: Instant,
}

impl Direct {
    pub(super) fn opened(&mut self, id: ConnectionId, peer: PeerId, dialled: bool, now: Instant) {
        self.0.insert(id, Opened { peer, dialled, opened: now });
    }

    pub(super) fn closed(&mut self, id: ConnectionId) {
        self.0.remove(&id);
    }

    /// The connections that it is up to the node `own` to close.
    pub(super) fn crossed(&self, own: PeerId, now: Instant) -> Vec<(ConnectionId, PeerId)> {
        let incoming = self.0.values().filter(|it| !it.dialled);
        let incoming: HashMap<_, _> = incoming.map(|it| (it.peer, it.opened)).collect();
        let is_crossed = |ours: &Opened| {
            // One from long before may be left over from a peer that lost power, and be dead.
            incoming.get(&ours.peer).is_some_and(|theirs| {
                let (first, last) = (ours.opened.min(*theirs), ours.opened.max(*theirs));
                last - first < HANDSHAKE_TIMEOUT && now >= last + GRACE
            })
        };
        let ours = self.0.iter().filter(|(_, it)| it.dialled && it.peer < own && is_crossed(it));
        ours.map(|(id, it)| (*id, it.peer)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_end_closes_and_only_if_both_dialled_at_about_the_same_time() {
        let (mut ids, start) = ([(); 2].map(|()| PeerId::random()), Instant::now());
        ids.sort();
        let ([low, high], ours) = (ids, ConnectionId::new_unchecked(1));
        let crossed = |own, peer, dialled_at, now| {
            let mut direct = Direct::default();
            direct.opened(ConnectionId::new_unchecked(0), peer, false, start);
            direct.opened(ours, peer, true, dialled_at);
            direct.crossed(own, now)
        };
        assert_eq!(crossed(high, low, start, start + GRACE), [(ours, low)]);
        assert_eq!(crossed(low, high, start, start + GRACE), []);
        assert_eq!(crossed(high, low, start, start), []);
        assert_eq!(crossed(high, low, start + HANDSHAKE_TIMEOUT, start + 10 * GRACE), []);
    }
}
