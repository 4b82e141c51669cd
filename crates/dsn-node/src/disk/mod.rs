//! The data directory, and its one owner.
//!
//! Whatever stores, flushes or deletes history is a call on the [`Owner`], and calls take turns.
//! Everyone else reads [`Contents`], which cannot write, and waits for the [`Snapshot`]s that the
//! owner publishes. What is written past the owner replaces no history: the header log, the
//! indexes, and the cache of clients' blocks.

mod contents;
mod deletion;
mod gauge;
mod import;
mod owner;
mod saved_plan;
mod scrub;
mod settings;
mod shares;
mod snapshot;
mod stocktaker;
#[cfg(test)]
mod tests;
mod verify;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_policy::HeightSet;
use parking_lot::{FairMutex, FairMutexGuard};
use tokio::sync::watch;

pub(crate) use self::{
    contents::Contents,
    import::import,
    owner::{Item, Owner, Record},
    saved_plan::to_runs,
    settings::stored_retention,
    snapshot::{Health, Snapshot},
    verify::verify,
};
pub use self::{
    import::Imported,
    scrub::{ScrubPass, ScrubStatus},
    verify::{Damage, Verified},
};
use crate::{chain::LAG, runtime::Runtime};

/// During a sync the owner rests for this many times as long as a step took, so that it flushes
/// large lots.
const REST_PER_STEP: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(5);

pub(crate) struct Disk {
    pub contents: Contents,
    /// Fair, so that an import, which takes it for every block, lets everyone else in between.
    owner: FairMutex<Owner>,
    outbox: Arc<snapshot::Outbox>,
    opened: Instant,
}

impl Disk {
    pub(crate) fn new(owner: Owner) -> Self {
        let (contents, outbox) = (owner.contents(), owner.outbox());
        Self { contents, owner: FairMutex::new(owner), outbox, opened: Instant::now() }
    }

    /// Waits for a turn with the owner. It blocks, and so does whatever the owner does.
    pub(crate) fn owner(&self) -> FairMutexGuard<'_, Owner> {
        self.owner.lock()
    }

    /// Has the owner take a step now, and returns the time until the next is due. It blocks.
    pub(crate) fn step(&self) -> Option<Duration> {
        let due = self.owner().step(self.opened.elapsed());
        due.map(|due| due.saturating_sub(self.opened.elapsed()))
    }

    /// Steps until nothing more can be deleted at present. It blocks.
    pub(crate) fn settle(&self) {
        while self.step() == Some(Duration::ZERO) && self.snapshot().is_untidy {}
    }

    /// Asks for a step, since something has been stored.
    pub(crate) fn wake(&self) {
        self.contents.wake.notify_one();
    }

    pub(crate) fn snapshot(&self) -> Arc<Snapshot> {
        self.outbox.snapshot.borrow().clone()
    }

    pub(crate) fn snapshots(&self) -> watch::Receiver<Arc<Snapshot>> {
        self.outbox.snapshot.subscribe()
    }

    pub(crate) fn health(&self) -> (Arc<Snapshot>, Health) {
        self.outbox.health.lock().clone()
    }

    /// The heights that may have changed since the last call. They are at least those behind every
    /// snapshot that was published before this call.
    pub(crate) fn take_changed_heights(&self) -> HeightSet {
        std::mem::take(&mut self.outbox.changed.lock())
    }

    /// Steps whenever the tip moves, something is stored or found damaged, or a step is due.
    pub(crate) async fn run(self: Arc<Self>, mut tips: crate::runtime::Signals, runtime: Runtime) {
        loop {
            let began = Instant::now();
            let Ok(due) = runtime.blocking(&self, |disk| disk.step()).await else { return };
            let due = due.map(|wait| tokio::time::Instant::now() + wait);
            let snapshot = self.snapshot();
            if snapshot.shortfall.heights.len() > LAG.into() && !snapshot.is_untidy {
                tokio::time::sleep((began.elapsed() * REST_PER_STEP).min(LONGEST_REST)).await;
            }
            drop(snapshot);
            tokio::select! {
                () = tips.next_or(due) => {}
                () = self.contents.wake.notified() => {}
            }
        }
    }
}
