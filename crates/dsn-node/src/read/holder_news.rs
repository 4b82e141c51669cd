//! The holders whose adverts change while a recovery runs.

use std::time::{Duration, Instant};

use dsn_recovery::Holder;
use libp2p::PeerId;
use tokio::sync::watch;

use crate::peers::View;

const SHORTEST_REST: Duration = Duration::from_millis(20);
/// A look goes through the whole table, so in a large swarm looks are this many times their own
/// length apart.
const REST_PER_LOOK: u32 = 20;

pub(super) struct HolderNews {
    view: View,
    changes: watch::Receiver<()>,
    looked: Instant,
    next_look: Instant,
}

impl HolderNews {
    /// Make it before taking the holders that the recovery starts with, so that no change falls
    /// between the two.
    pub(super) fn new(view: View) -> Self {
        let (changes, now) = (view.peers.changed.subscribe(), Instant::now());
        Self { view, changes, looked: now, next_look: now + SHORTEST_REST }
    }

    /// Waits until some holders have changed. Nothing is lost if the future is dropped.
    pub(super) async fn next(&mut self) -> Vec<Holder<PeerId>> {
        loop {
            tokio::time::sleep_until(self.next_look.into()).await;
            // The view keeps the sender alive.
            drop(self.changes.changed().await);
            let now = Instant::now();
            let since = Some(std::mem::replace(&mut self.looked, now));
            let changed =
                self.view.neighbours().into_iter().filter(|it| it.peer.changed() >= since);
            let holders: Vec<_> = changed.map(|it| it.holder(true)).collect();
            self.next_look = now + (now.elapsed() * REST_PER_LOOK).max(SHORTEST_REST);
            if !holders.is_empty() {
                return holders;
            }
        }
    }
}
