//! Shares one limit in bytes among all who are read ahead for. It does no I/O and reads no clock.
//!
//! **The bound.** A batch starts only if its estimate fits [`PLANNED_BYTES`], and a block is kept
//! only if it fits [`LIMIT_BYTES`].
//!
//! **No starving.** The walk that holds least goes first, and nobody passes it. A batch never waits
//! for its reader, so it ends by itself. What a paused reader holds is taken from it when another
//! needs the room, and so is what a slow one holds once another has gone without for as long.
//!
//! A reader that has neither taken a block nor waited for one for 2 s is *paused*. It starts no
//! batch, and loses its blocks when another needs the room. Once a reader has had no room at all
//! for 2 s, the one that holds the most loses its blocks even if it has not paused. A range reads
//! them again later.

#[cfg(test)]
mod tests;
mod walk;

use std::{
    collections::BTreeMap,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use dsn_recovery::Strategy;
use tokio_util::sync::CancellationToken;

pub(super) use self::walk::Walk;
use super::LANES;
use crate::limits::RECOVERIES;

const LIMIT_BYTES: usize = 96 << 20;
/// The rest is for blocks that are larger than their estimate.
const PLANNED_BYTES: usize = LIMIT_BYTES / 4 * 3;
const BATCHES: usize = RECOVERIES * LANES;
const WALKERS: usize = 64;
/// A reader that has neither taken a block nor waited for one for this long is paused.
pub(super) const PAUSED_AFTER: Duration = Duration::from_secs(2);

pub(super) type WalkId = u64;

/// Blocks to read together.
pub(super) struct Batch {
    pub walk: WalkId,
    pub heights: Vec<u32>,
    pub strategy: Strategy,
    /// Once this is cancelled, the batch is no longer counted and must report nothing.
    pub stop: CancellationToken,
}

pub(super) struct Walks<T> {
    all: BTreeMap<WalkId, Walk<T>>,
    last_id: WalkId,
    /// Since when a walk that holds nothing has found no room.
    starved: Option<Instant>,
}

fn is_paused<T>(walk: &Walk<T>, now: Instant) -> bool {
    now >= walk.used + PAUSED_AFTER
}

impl<T> Walks<T> {
    pub(super) fn new() -> Self {
        Self { all: BTreeMap::new(), last_id: 0, starved: None }
    }

    pub(super) fn add(&mut self, walk: Walk<T>) -> WalkId {
        self.last_id += 1;
        self.all.insert(self.last_id, walk);
        self.last_id
    }

    pub(super) fn remove(&mut self, id: WalkId) {
        self.all.remove(&id);
    }

    pub(super) fn get(&mut self, id: WalkId) -> Option<&mut Walk<T>> {
        self.all.get_mut(&id)
    }

    /// Finds or begins the walk of a request for `height`. HTTP clients have no name, so walkers are
    /// told apart by where they are. The other arguments are those of [`Walk::follow`].
    pub(super) fn follow(
        &mut self,
        height: u32,
        then: &[u32],
        chain: RangeInclusive<u32>,
        now: Instant,
    ) -> WalkId {
        let known = self.all.iter_mut().filter(|(_, walk)| walk.leads_to(height, then));
        if let Some((id, walk)) = known.max_by_key(|(id, walk)| (walk.used, **id)) {
            walk.used = now;
            walk.follow(height, then, chain);
            return *id;
        }
        let walkers = self.all.iter().filter(|(_, walk)| !walk.is_range);
        let worth = |walk: &Walk<T>| (walk.bytes() > 0 && !is_paused(walk, now), walk.used);
        if walkers.clone().count() >= WALKERS
            && let Some((&least, _)) = walkers.min_by_key(|(_, walk)| worth(walk))
        {
            self.remove(least);
        }
        self.add(Walk::walker(height, then, now))
    }

    fn bytes(&self) -> usize {
        self.all.values().map(Walk::bytes).sum()
    }

    /// A block of `batch` has come, or the reason why it will not.
    pub(super) fn arrived(&mut self, batch: &Batch, height: u32, block: T, length: usize) {
        let free = LIMIT_BYTES.saturating_sub(self.bytes());
        if let Some(walk) = self.running(batch) {
            walk.arrived(height, block, length, free);
        }
    }

    /// The walk of a batch that still counts.
    pub(super) fn running(&mut self, batch: &Batch) -> Option<&mut Walk<T>> {
        self.get(batch.walk).filter(|_| !batch.stop.is_cancelled())
    }

    /// The next batch to start, if one is wanted and there is room for it.
    pub(super) fn plan(&mut self, now: Instant) -> Option<Batch> {
        let starved = self.starved.take();
        let awake = self.all.iter().filter(|(_, walk)| !is_paused(walk, now));
        let busy = awake.clone().filter(|(_, it)| it.bytes() > 0 || it.wanted(0).is_some());
        let share = PLANNED_BYTES / busy.count().max(1);
        let wishes =
            awake.filter_map(|(id, it)| Some((it.bytes(), it.used, *id, it.wanted(share)?)));
        let (held, _, id, (blocks, bytes)) = wishes.min()?;
        if self.all.values().map(Walk::batches).sum::<usize>() >= BATCHES {
            return None;
        }
        while self.bytes() + bytes > PLANNED_BYTES {
            let is_starved = held == 0 && starved.is_some_and(|since| now >= since + PAUSED_AFTER);
            let in_the_way = self.all.values_mut().filter(|walk| {
                walk.bytes() > 0 && (is_paused(walk, now) || (is_starved && walk.has_ready()))
            });
            let Some(walk) = in_the_way.max_by_key(|it| (is_paused(it, now), it.bytes())) else {
                self.starved = (held == 0).then(|| starved.unwrap_or(now));
                return None;
            };
            walk.give_up();
        }
        let walk = self.get(id)?;
        let (heights, stop) = walk.start(blocks);
        Some(Batch { walk: id, heights, strategy: walk.strategy, stop })
    }
}
