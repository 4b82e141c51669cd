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

use crate::{
    RecoverError,
    fetch::{self, Done, Pace, Step},
    limits::RECOVERIES,
    shared::Shared,
};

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
}

/// A recovery under way. It stops when everyone who asked for it has dropped theirs.
pub struct Recovering(watch::Receiver<Flight>);

#[derive(Default)]
struct Flight {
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
        let ended = self.0.wait_for(|flight| flight.outcome.is_some()).await;
        ended.ok().and_then(|flight| flight.outcome.clone()).unwrap_or(Err(RecoverError::Stopped))
    }
}

/// The recoveries under way, so that two requests for one block share the work.
pub(crate) struct Flights {
    running: Mutex<HashMap<(BlockId, Strategy), watch::Sender<Flight>>>,
    turns: Semaphore,
}

impl Default for Flights {
    fn default() -> Self {
        Self { running: Mutex::default(), turns: Semaphore::new(RECOVERIES) }
    }
}

pub(crate) fn one(shared: &Arc<Shared>, id: BlockId, strategy: Strategy) -> Recovering {
    let mut running = shared.flights.running.lock();
    if let Some(flight) = running.get(&(id, strategy)).filter(|flight| !flight.is_closed()) {
        return Recovering(flight.subscribe());
    }
    let (flight, watcher) = watch::channel(Flight::default());
    running.insert((id, strategy), flight.clone());
    drop(running);

    let landing = Landing { shared: shared.clone(), key: (id, strategy), flight };
    shared.spawn(async move {
        let shared = landing.shared.clone();
        let _turn = shared.flights.turns.acquire().await;
        drop(shared.blocking(move |_| landing.fly()).await);
    });
    Recovering(watcher)
}

/// Takes a flight off the list however it ends, so that asking again starts afresh.
struct Landing {
    shared: Arc<Shared>,
    key: (BlockId, Strategy),
    flight: watch::Sender<Flight>,
}

impl Landing {
    fn fly(self) {
        let (flight, (id, strategy)) = (self.flight.clone(), self.key);
        if flight.is_closed() {
            return;
        }
        let mut outcome = None;
        let watch = |recovery: &dsn_recovery::Recovery<PeerId>| {
            let (progress, report) = (recovery.progress(), recovery.report(id).unwrap_or_default());
            let sent = flight.send(Flight { progress, report, outcome: None });
            sent.map_or(ControlFlow::Break(()), ControlFlow::Continue)
        };
        let _ = batch(&self.shared, &[id], strategy, watch, |result| {
            outcome = Some(result);
            ControlFlow::Continue(())
        });
        drop(self);
        flight.send_modify(|flight| {
            if let Some(Ok(recovered)) = &outcome {
                flight.report = recovered.report.clone();
            }
            flight.outcome = outcome;
        });
    }
}

impl Drop for Landing {
    fn drop(&mut self) {
        let mut running = self.shared.flights.running.lock();
        if running.get(&self.key).is_some_and(|flight| flight.same_channel(&self.flight)) {
            running.remove(&self.key);
        }
    }
}

pub(crate) fn range(
    shared: &Arc<Shared>,
    heights: RangeInclusive<u32>,
    strategy: Strategy,
) -> mpsc::Receiver<Outcome> {
    let (results, receiver) = mpsc::channel(fetch::LANES);
    let work = move |shared: &Arc<Shared>| {
        let queue = Mutex::new((heights, Pace::default()));
        fetch::in_lanes(|| while lane(shared, &queue, strategy, &results).is_continue() {});
    };
    let task = shared.clone();
    shared.spawn(async move {
        let _turn = task.flights.turns.acquire().await;
        drop(task.blocking(work).await);
    });
    receiver
}

/// Takes the next batch of a range and recovers it.
fn lane(
    shared: &Arc<Shared>,
    queue: &Mutex<(RangeInclusive<u32>, Pace)>,
    strategy: Strategy,
    results: &mpsc::Sender<Outcome>,
) -> ControlFlow<()> {
    // Waiting for the reader is what keeps memory flat.
    let deliver = |outcome| {
        let sent = shared.runtime.block_on(shared.stop.run_until_cancelled(results.send(outcome)));
        sent.and_then(Result::ok).map_or(ControlFlow::Break(()), ControlFlow::Continue)
    };
    let heights: Vec<u32> = {
        let (heights, pace) = &mut *queue.lock();
        heights.take(pace.blocks()).collect()
    };
    let mut ids = Vec::new();
    for height in &heights {
        match best_at(shared, *height) {
            Ok(id) => ids.push(id),
            Err(error) => deliver(Err(error))?,
        }
    }
    let mut bytes = 0;
    let wanted = |_: &_| {
        if results.is_closed() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    batch(shared, &ids, strategy, wanted, |outcome| {
        bytes += outcome.as_ref().map_or(0, |recovered| recovered.block.bytes().len() as u64);
        deliver(outcome)
    })?;
    queue.lock().1.observe(ids.len(), bytes);
    if heights.is_empty() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

pub(crate) fn best_at(shared: &Shared, height: u32) -> Result<BlockId, RecoverError> {
    let chain = shared.history.chain.read();
    let (base, tip) = (chain.base().height, chain.tip().map(|tip| tip.height));
    chain.id_at(height).ok_or(RecoverError::NoSuchHeight { height, base, tip })
}

/// Delivers each block: from this node if it has it, and otherwise from the swarm.
fn batch(
    shared: &Arc<Shared>,
    ids: &[BlockId],
    strategy: Strategy,
    mut watch: impl FnMut(&dsn_recovery::Recovery<PeerId>) -> ControlFlow<()>,
    mut deliver: impl FnMut(Outcome) -> ControlFlow<()>,
) -> ControlFlow<()> {
    let mut targets = Vec::new();
    for &id in ids {
        let started = Instant::now();
        if let Some(block) = shared.history.block(id) {
            deliver(Ok(Recovered {
                block,
                report: Report::default(),
                elapsed: started.elapsed(),
            }))?;
        } else if let Some(target) = fetch::target(shared, id, Goal::Block(strategy)) {
            targets.push(target);
        } else {
            deliver(Err(RecoverError::UnknownBlock(id)))?;
        }
    }
    let (started, counters) = (Instant::now(), &shared.counters);
    fetch::run(shared, targets, shared.holders(), |step| match step {
        Step::Waiting(recovery) => watch(recovery),
        Step::Done(Done { id, result, report }) => {
            let counter = if result.is_ok() {
                &counters.recovered_blocks
            } else {
                &counters.failed_recoveries
            };
            counter.fetch_add(1, Ordering::Relaxed);
            counters.recovery_wire_bytes.fetch_add(report.wire_bytes, Ordering::Relaxed);
            deliver(match result {
                Ok(Output::Block(block)) => {
                    Ok(Recovered { block, report, elapsed: started.elapsed() })
                }
                Ok(_) => unreachable!("the goal was a block"),
                Err(failure) => Err(RecoverError::Incomplete { block: id, failure }),
            })
        }
    })
}
