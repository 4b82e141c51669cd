//! Getting whole blocks back for a user, one at a time or a range.

use std::{
    collections::HashMap,
    ops::{ControlFlow, RangeInclusive},
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use dsn_chain::{Block, BlockId};
use dsn_recovery::{Goal, Output, Progress, Report, Strategy};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, watch};

use super::{
    BatchSize, Holders, Neighbour,
    fetch::{self, Done, Fetcher, Step},
};
use crate::{RecoverError, limits::RECOVERIES, runtime::Counters};

type Outcome = Result<Recovered, RecoverError>;

/// A block, checked against its header, and what it cost.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Recovered {
    /// The block.
    pub block: Block,
    /// The traffic. It is empty for a block that this node had.
    pub report: Report<PeerId>,
    /// How long it took.
    pub elapsed: Duration,
    /// Where it came from: `local`, `swarm`, or the [name](crate::BlockSource::name) of a remote
    /// source.
    pub source: &'static str,
}

/// A recovery under way. It stops when everyone who asked for it has dropped theirs.
pub struct Recovering(watch::Receiver<State>);

#[derive(Default)]
struct State {
    progress: Progress,
    report: Report<PeerId>,
    outcome: Option<Outcome>,
}

impl Recovering {
    /// How far the decoder has got.
    pub fn progress(&self) -> Progress {
        self.0.borrow().progress
    }

    /// The traffic so far.
    pub fn report(&self) -> Report<PeerId> {
        self.0.borrow().report.clone()
    }

    /// Waits for the next step. Returns false once the recovery has ended.
    pub async fn changed(&mut self) -> bool {
        let running = self.0.borrow().outcome.is_none();
        running && self.0.changed().await.is_ok() && self.0.borrow().outcome.is_none()
    }

    /// Waits for the end.
    ///
    /// # Errors
    ///
    /// If the block is unknown, or the swarm lacks a part of it.
    pub async fn finish(mut self) -> Result<Recovered, RecoverError> {
        let ended = self.0.wait_for(|state| state.outcome.is_some()).await;
        ended.ok().and_then(|state| state.outcome.clone()).unwrap_or(Err(RecoverError::Stopped))
    }
}

/// The recoveries under way, so that two requests for one block share the work.
pub(crate) struct Recoveries {
    fetcher: Fetcher,
    counters: Arc<Counters>,
    running: Mutex<HashMap<(BlockId, Strategy), watch::Sender<State>>>,
    turns: Semaphore,
}

impl Recoveries {
    pub(crate) fn new(fetcher: Fetcher, counters: Arc<Counters>) -> Self {
        Self { fetcher, counters, running: Mutex::default(), turns: Semaphore::new(RECOVERIES) }
    }

    pub(crate) fn one(self: &Arc<Self>, id: BlockId, strategy: Strategy) -> Recovering {
        let mut running = self.running.lock();
        if let Some(state) = running.get(&(id, strategy)).filter(|state| !state.is_closed()) {
            return Recovering(state.subscribe());
        }
        let (state, watcher) = watch::channel(State::default());
        running.insert((id, strategy), state.clone());
        drop(running);

        let listed = Listed { recoveries: self.clone(), key: (id, strategy), state };
        self.in_turn(move |_| listed.run());
        Recovering(watcher)
    }

    pub(crate) fn range(
        self: &Arc<Self>,
        heights: RangeInclusive<u32>,
        strategy: Strategy,
    ) -> mpsc::Receiver<Outcome> {
        let (results, receiver) = mpsc::channel(fetch::LANES);
        self.in_turn(move |this| {
            let queue = Mutex::new((heights, BatchSize::default()));
            fetch::in_lanes(|| while this.lane(&queue, strategy, &results).is_continue() {});
        });
        receiver
    }

    /// Does `work` on a blocking thread, once fewer than [`RECOVERIES`] are running.
    fn in_turn(self: &Arc<Self>, work: impl FnOnce(&Arc<Self>) + Send + 'static) {
        let this = self.clone();
        self.fetcher.runtime.spawn(async move {
            let _turn = this.turns.acquire().await;
            drop(this.fetcher.runtime.blocking(&this, work).await);
        });
    }

    /// Takes the next batch of a range and recovers it.
    fn lane(
        &self,
        queue: &Mutex<(RangeInclusive<u32>, BatchSize)>,
        strategy: Strategy,
        results: &mpsc::Sender<Outcome>,
    ) -> ControlFlow<()> {
        // Waiting for the reader is what keeps memory flat.
        let deliver = |outcome| {
            let sent = self.fetcher.runtime.wait(results.send(outcome));
            sent.and_then(Result::ok).map_or(ControlFlow::Break(()), ControlFlow::Continue)
        };
        let heights: Vec<u32> = {
            let (heights, batch_size) = &mut *queue.lock();
            // Towards the end the batches shrink, so that the lanes finish together.
            let part = heights.size_hint().0.div_ceil(fetch::LANES);
            heights.take(batch_size.blocks().min(part)).collect()
        };
        let mut ids = Vec::new();
        for height in &heights {
            match self.fetcher.view.history.best_at(*height) {
                Ok(id) => ids.push(id),
                Err(error) => deliver(Err(error))?,
            }
        }
        let (mut bytes, began, mut reading) = (0, Instant::now(), Duration::ZERO);
        let wanted = |_: &_| {
            if results.is_closed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        };
        self.batch(&ids, strategy, wanted, |outcome| {
            bytes += outcome.as_ref().map_or(0, |recovered| recovered.block.bytes().len() as u64);
            let offered = Instant::now();
            deliver(outcome)?;
            reading += offered.elapsed();
            ControlFlow::Continue(())
        })?;
        // A slow reader is no reason for larger batches.
        queue.lock().1.observe_timed(ids.len(), bytes, began.elapsed().saturating_sub(reading));
        if heights.is_empty() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    /// Delivers each block: from this node if it has it, else from the swarm, and failing that
    /// from a remote source.
    fn batch(
        &self,
        ids: &[BlockId],
        strategy: Strategy,
        mut watch: impl FnMut(&dsn_recovery::Recovery<PeerId>) -> ControlFlow<()>,
        mut deliver: impl FnMut(Outcome) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let mut targets = Vec::new();
        for &id in ids {
            let started = Instant::now();
            let history = &self.fetcher.view.history;
            if let Some(block) = history.block_or_rebuilt(id) {
                deliver(Ok(Recovered {
                    block,
                    report: Report::default(),
                    elapsed: started.elapsed(),
                    source: "local",
                }))?;
            } else if let Some(target) = self.fetcher.target(id, Goal::Block(strategy)) {
                targets.push(if ids.len() > 1 { target.in_bulk() } else { target });
            } else {
                deliver(Err(RecoverError::UnknownBlock(id)))?;
            }
        }
        let (started, history) = (Instant::now(), &self.fetcher.view.history);
        let mut finish = |id, result: Result<_, _>, report: Report<PeerId>| {
            let Counters { recovered_blocks, failed_recoveries, recovery_wire_bytes, .. } =
                &*self.counters;
            let counter = if result.is_ok() { recovered_blocks } else { failed_recoveries };
            counter.fetch_add(1, Ordering::Relaxed);
            recovery_wire_bytes.fetch_add(report.wire_bytes, Ordering::Relaxed);
            deliver(match result {
                Ok((block, source)) => {
                    Ok(Recovered { block, report, elapsed: started.elapsed(), source })
                }
                Err(failure) => Err(RecoverError::Incomplete { block: id, failure }),
            })
        };
        let mut unsupplied = Vec::new();
        self.fetcher.run(targets, self.holders(ids), |step| match step {
            Step::Waiting(recovery) => watch(recovery),
            Step::Done(Done { id, result, report }) => match result {
                Ok(Output::Block(block)) => {
                    // A small block can lie wholly in this node's own share.
                    let source = if report.wire_bytes == 0 { "local" } else { "swarm" };
                    finish(id, Ok((block, source)), report)
                }
                Ok(_) => unreachable!("the goal was a block"),
                Err(failure) if history.has_remote(id) => {
                    unsupplied.push((id, failure, report));
                    ControlFlow::Continue(())
                }
                Err(failure) => finish(id, Err(failure), report),
            },
        })?;
        history.sources.expect(&unsupplied.iter().map(|(id, ..)| *id).collect::<Vec<_>>());
        unsupplied.into_iter().try_for_each(|(id, failure, mut report)| {
            let result = history.remote_block(id).ok_or(failure);
            report.wire_bytes += result.as_ref().map_or(0, |(block, _)| block.bytes().len() as u64);
            finish(id, result, report)
        })
    }

    /// Holdings count only as far as a peer shares this node's best chain. A block off that chain
    /// is asked of the peers that have left it too.
    fn holders(&self, ids: &[BlockId]) -> Holders {
        let view = &self.fetcher.view;
        if ids.iter().all(|id| view.history.best_at(id.height).is_ok_and(|best| best == *id)) {
            return view.holders();
        }
        let as_advertised = |mut peer: Neighbour| {
            peer.holdings = peer.advert().holdings.clone();
            peer.holder()
        };
        view.neighbours().into_iter().map(as_advertised).collect()
    }
}

/// A recovery in the list of running ones. It leaves the list however it ends, so that asking again starts afresh.
struct Listed {
    recoveries: Arc<Recoveries>,
    key: (BlockId, Strategy),
    state: watch::Sender<State>,
}

impl Listed {
    fn run(self) {
        let (state, (id, strategy)) = (self.state.clone(), self.key);
        if state.is_closed() {
            return;
        }
        let mut outcome = None;
        let watch = |recovery: &dsn_recovery::Recovery<PeerId>| {
            let (progress, report) = (recovery.progress(), recovery.report(id).unwrap_or_default());
            let sent = state.send(State { progress, report, outcome: None });
            sent.map_or(ControlFlow::Break(()), ControlFlow::Continue)
        };
        let _ = self.recoveries.batch(&[id], strategy, watch, |result| {
            outcome = Some(result);
            ControlFlow::Continue(())
        });
        drop(self);
        state.send_modify(|state| {
            if let Some(Ok(recovered)) = &outcome {
                state.report = recovered.report.clone();
            }
            state.outcome = outcome;
        });
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        let mut running = self.recoveries.running.lock();
        if running.get(&self.key).is_some_and(|state| state.same_channel(&self.state)) {
            running.remove(&self.key);
        }
    }
}
