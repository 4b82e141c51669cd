//! The table as the node's tasks share it: behind a lock, with the real clock and a signal.

use std::sync::Arc;

use libp2p::{Multiaddr, PeerId};
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use super::{
    advert::Signed,
    table::{Event, Peer, Table},
    twin::Twin,
};
use crate::runtime::Moment;

pub(crate) struct Peers {
    table: Mutex<Table>,
    pub twin: Twin,
    /// Fires when an advert or a connection changes.
    pub changed: watch::Sender<()>,
    /// Why the last attempt to join the swarm failed.
    pub join_error: watch::Sender<Option<String>>,
    /// Whether a search of the DHT has ended, with the dials that it led to.
    pub searched: watch::Sender<bool>,
}

impl Peers {
    pub(crate) fn new(has_proxy: bool) -> Self {
        let (twin, changed, join_error, searched) = Default::default();
        Self {
            table: Mutex::new(Table::new(has_proxy, Moment::now())),
            twin,
            changed,
            join_error,
            searched,
        }
    }

    /// The clock is read under the lock, so the table's time never goes back.
    fn lock(&self) -> MutexGuard<'_, Table> {
        let mut table = self.table.lock();
        table.advance(Moment::now());
        table
    }

    /// Looks at the table under its lock. Keep it short: the swarm's task needs the lock too.
    pub(crate) fn read<T>(&self, look: impl FnOnce(&Table) -> T) -> T {
        look(&self.lock())
    }

    /// Tells the table what has happened to a peer, and returns whether [that was news](Table::apply).
    pub(crate) fn tell(&self, id: PeerId, event: Event) -> bool {
        let is_news = self.lock().apply(id, event);
        if is_news {
            self.changed.send_replace(());
        }
        is_news
    }

    /// Drops what has run out, and returns the peers that are no longer banned.
    pub(super) fn expire(&self) -> Vec<PeerId> {
        let mut table = self.lock();
        table.forget_gone();
        table.lift_bans()
    }

    pub(crate) fn connected_count(&self) -> usize {
        self.read(|table| table.count(Peer::is_connected))
    }

    /// Whether a storing peer is connected.
    pub(crate) fn is_in_swarm(&self) -> bool {
        self.read(|table| table.values().any(|it| it.is_connected() && it.signed().is_some()))
    }

    pub(crate) fn advert(&self, id: PeerId) -> Option<Arc<Signed>> {
        self.read(|table| table.get(&id)?.signed().cloned())
    }

    pub(crate) fn addresses(&self, id: PeerId) -> Vec<Multiaddr> {
        self.read(|table| table.get(&id).into_iter().flat_map(Peer::addresses).cloned().collect())
    }

    pub(crate) fn is_bootstrap(&self, id: PeerId) -> bool {
        self.read(|table| table.get(&id).is_some_and(Peer::is_bootstrap))
    }

    pub(crate) fn banned(&self) -> Vec<PeerId> {
        self.read(|table| table.bans().keys().copied().collect())
    }

    pub(crate) fn cannot_join(&self, reason: String) {
        tracing::debug!("cannot join: {reason}");
        self.join_error.send_replace(Some(reason));
    }
}
