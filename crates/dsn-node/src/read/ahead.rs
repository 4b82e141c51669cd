//! The one read-ahead: it runs the batches that [`Walks`] plans, for ranges and for walkers.

use std::{ops::RangeInclusive, panic::AssertUnwindSafe, sync::Arc, time::Instant};

use dsn_chain::{Block, BlockId};
use dsn_recovery::{Goal, Strategy};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};

use super::{
    client_cache::ClientCache,
    reading::{Ask, Reader},
    recover::{Outcome, Recoveries},
    walks::{Batch, PAUSED_AFTER, Walk, WalkId, Walks},
};
use crate::RecoverError;

/// The blocks of a range that have been handed over and not yet taken.
const HANDED_OVER: usize = 2;

pub(crate) struct ReadAhead {
    reader: Reader,
    recoveries: Arc<Recoveries>,
    cache: Arc<ClientCache>,
    walks: Mutex<Walks<Outcome>>,
    arrived: Notify,
}

impl ReadAhead {
    pub(crate) fn new(
        reader: Reader,
        recoveries: Arc<Recoveries>,
        cache: Arc<ClientCache>,
    ) -> Self {
        Self { reader, recoveries, cache, walks: Mutex::new(Walks::new()), arrived: Notify::new() }
    }

    /// One outcome for each height, roughly in order. Dropping the receiver ends the work.
    pub(crate) fn range(
        self: &Arc<Self>,
        heights: RangeInclusive<u32>,
        strategy: Strategy,
    ) -> mpsc::Receiver<Outcome> {
        let ((results, receiver), this) = (mpsc::channel(HANDED_OVER), self.clone());
        self.reader.fetcher.runtime.spawn(async move {
            let id = this.walks.lock().add(Walk::range(heights.clone(), strategy, Instant::now()));
            let hand_over = async {
                for _ in heights {
                    let place = results.reserve().await.ok()?;
                    place.send(this.wait(id, |walk| walk.take(None)).await?);
                }
                Some(())
            };
            tokio::select! {
                _ = hand_over => {}
                () = results.closed() => {}
            }
            this.walks.lock().remove(id);
        });
        receiver
    }

    /// A block for somebody who may be walking the chain, and has named the heights in `then`.
    pub(crate) async fn block(
        self: &Arc<Self>,
        id: BlockId,
        then: &[u32],
    ) -> Result<Block, RecoverError> {
        self.take(self.follow(id, then), id).await
    }

    /// The same for a client of the operator's. What it looks up is cached, and what it only passes
    /// on a long walk is not, since that would push everything else out.
    pub(crate) async fn for_client(self: &Arc<Self>, id: BlockId) -> Result<Block, RecoverError> {
        let (local, runtime) = (&self.reader.local, &self.reader.fetcher.runtime);
        // Before a walk is noted, since reading ahead would name the block's neighbours.
        if self.cache.has(id) {
            let cached = match local.recent(id) {
                None => runtime.blocking(&self.cache, move |it| it.get(id)).await.ok().flatten(),
                recent => recent,
            };
            if let Some(block) = cached {
                local.remember(&block);
                return Ok(block);
            }
        }
        let walk = self.follow(id, &[]);
        let block = self.take(walk, id).await?;
        let is_passed = self.walks.lock().get(walk).is_some_and(|it| it.is_long());
        if !is_passed && !local.has_block(id) {
            let cache = self.cache.clone();
            drop(runtime.blocking(&block, move |block| cache.put(block)).await);
        }
        Ok(block)
    }

    fn follow(&self, id: BlockId, then: &[u32]) -> WalkId {
        let chain = &self.reader.local.chain;
        let heights = chain.base.height..=chain.tip().map_or(0, |tip| tip.height);
        self.walks.lock().follow(id.height, then, heights, Instant::now())
    }

    async fn take(self: &Arc<Self>, walk: WalkId, id: BlockId) -> Result<Block, RecoverError> {
        let (local, runtime) = (&self.reader.local, &self.reader.fetcher.runtime);
        let read_ahead = self.wait(walk, |walk| {
            // A block that failed, or has been replaced meanwhile, gets a try of its own.
            let block = walk.take(Some(id.height)).and_then(Result::ok).map(|it| it.block);
            let block = block.filter(|block| block.id() == id).inspect(|it| local.remember(it));
            (!walk.is_coming(id.height)).then_some(block)
        });
        let read_ahead = runtime.stop.run_until_cancelled(read_ahead).await.flatten().flatten();
        if let Some(block) = read_ahead.or_else(|| local.recent(id)) {
            return Ok(block);
        }
        // What this node holds takes no turn.
        if let Ok(Some(block)) = runtime.blocking(local, move |local| local.block(id)).await {
            return Ok(block);
        }
        let block = self.recoveries.one(id, Strategy::default()).finish().await?.block;
        local.remember(&block);
        Ok(block)
    }

    /// Waits until `look` finds something in a walk. `None` if the walk is gone.
    async fn wait<T>(
        self: &Arc<Self>,
        id: WalkId,
        look: impl Fn(&mut Walk<Outcome>) -> Option<T>,
    ) -> Option<T> {
        loop {
            let arrived = self.arrived.notified();
            let found = self.walks.lock().get(id).map(|walk| {
                walk.used = Instant::now();
                look(walk)
            })?;
            self.start_batches();
            if found.is_some() {
                return found;
            }
            // Looking again shows that this reader has not paused, and finds those that have.
            drop(tokio::time::timeout(PAUSED_AFTER / 4, arrived).await);
        }
    }

    fn start_batches(self: &Arc<Self>) {
        let plan = || self.walks.lock().plan(Instant::now());
        while let Some(batch) = plan() {
            self.reader.fetcher.runtime.spawn(self.clone().run(batch));
        }
    }

    async fn run(self: Arc<Self>, batch: Batch) {
        let began = Instant::now();
        let read = AssertUnwindSafe(self.read(&batch, began)).catch_unwind();
        let read = batch.stop.run_until_cancelled(read).await.and_then(Result::ok).flatten();
        if read.is_none() {
            // Nobody may wait for ever for what a batch left unanswered.
            self.deliver(&batch, batch.heights.iter().map(|it| (*it, Err(RecoverError::Stopped))));
        }
        if let Some(walk) = self.walks.lock().running(&batch) {
            let (blocks, bytes) = read.unwrap_or_default();
            walk.ended(blocks, bytes, began.elapsed());
        }
        self.start_batches();
    }

    /// Returns how many blocks came, and their bytes. `None` if the node stopped first.
    async fn read(&self, batch: &Batch, began: Instant) -> Option<(usize, usize)> {
        let mut asks = Vec::new();
        for &height in &batch.heights {
            match self.reader.local.chain.best_at(height) {
                Ok(id) => asks.push(Ask::new(id, Goal::Block(batch.strategy))),
                Err(error) => self.deliver(batch, [(height, Err(error))]),
            }
        }
        let (mut left, mut blocks, mut bytes) = (asks.len(), 0, 0);
        let mut reading = self.reader.read_ahead(asks);
        while let Some(answers) = reading.next().await {
            left = left.saturating_sub(answers.len());
            let outcomes = answers.into_iter().map(|answer| {
                let (height, outcome) = (answer.id.height, self.recoveries.outcome(answer, began));
                (blocks, bytes) = (blocks + usize::from(outcome.is_ok()), bytes + length(&outcome));
                (height, outcome)
            });
            self.deliver(batch, outcomes);
        }
        (left == 0).then_some((blocks, bytes))
    }

    fn deliver(&self, batch: &Batch, outcomes: impl IntoIterator<Item = (u32, Outcome)>) {
        for (height, outcome) in outcomes {
            let length = length(&outcome);
            self.walks.lock().arrived(batch, height, outcome, length);
            self.arrived.notify_waiters();
        }
    }
}

fn length(outcome: &Outcome) -> usize {
    outcome.as_ref().map_or(0, |it| it.block.bytes().len())
}
