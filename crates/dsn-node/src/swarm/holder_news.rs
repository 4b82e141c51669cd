//! The holders whose adverts change while a recovery runs.

use std::time::{Duration, Instant};

use dsn_recovery::Holder;
use libp2p::PeerId;
use tokio::sync::watch;

use super::View;

pub(super) const NEWS_EVERY: Duration = Duration::from_millis(50);
/// A look goes through the whole table, so in a large swarm looks are this many times their own
/// length apart.
const REST_PER_LOOK: u32 = 20;

pub(super) struct HolderNews<'a> {
    view: &'a View,
    changes: watch::Receiver<()>,
    looked: Instant,
    next_look: Instant,
}

impl<'a> HolderNews<'a> {
    pub(super) fn new(view: &'a View) -> Self {
        let (changes, now) = (view.peers.changed.subscribe(), Instant::now());
        Self { view, changes, looked: now, next_look: now + NEWS_EVERY }
    }

    /// The holders that have changed since the last look.
    pub(super) fn take(&mut self) -> Vec<Holder<PeerId>> {
        let now = Instant::now();
        if now < self.next_look || !self.changes.has_changed().unwrap_or(false) {
            return Vec::new();
        }
        self.changes.mark_unchanged();
        let since = Some(std::mem::replace(&mut self.looked, now));
        let changed = self.view.neighbours().into_iter().filter(|it| it.peer.changed >= since);
        let holders = changed.map(|it| it.holder()).collect();
        self.next_look = now + now.elapsed() * REST_PER_LOOK;
        holders
    }
}
