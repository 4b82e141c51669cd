//! Getting one whole block back for a user.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use dsn_chain::{Block, BlockId};
use dsn_recovery::{Goal, Output, Progress, Report, Strategy};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use super::reading::{Answer, Ask, Miss, Reader};
use crate::{RecoverError, limits::RECOVERIES, runtime::Counters};

pub(super) type Outcome = Result<Recovered, RecoverError>;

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
    reader: Reader,
    counters: Arc<Counters>,
    running: Mutex<HashMap<(BlockId, Strategy), watch::Sender<State>>>,
    /// Only single blocks take these, so none waits behind a range. LND waits just two seconds.
    turns: Semaphore,
}

impl Recoveries {
    pub(crate) fn new(reader: Reader, counters: Arc<Counters>) -> Self {
        let turns = Semaphore::new(RECOVERIES);
        Self { reader, counters, running: Mutex::default(), turns }
    }

    pub(crate) fn one(self: &Arc<Self>, id: BlockId, strategy: Strategy) -> Recovering {
        let mut running = self.running.lock();
        if let Some(state) = running.get(&(id, strategy)).filter(|state| !state.is_closed()) {
            return Recovering(state.subscribe());
        }
        let (state, watcher) = watch::channel(State::default());
        running.insert((id, strategy), state.clone());
        drop(running);

        let single = Single { recoveries: self.clone(), key: (id, strategy), state };
        self.reader.fetcher.runtime.spawn(single.run());
        Recovering(watcher)
    }

    /// Counts an answer, and puts it in a user's terms.
    pub(super) fn outcome(&self, answer: Answer, began: Instant) -> Outcome {
        let Answer { id, result, report, source, is_recovered } = answer;
        if is_recovered {
            let Counters { recovered_blocks, failed_recoveries, recovery_wire_bytes, .. } =
                &*self.counters;
            let counter = if result.is_ok() { recovered_blocks } else { failed_recoveries };
            counter.fetch_add(1, Ordering::Relaxed);
            recovery_wire_bytes.fetch_add(report.wire_bytes, Ordering::Relaxed);
        }
        match result {
            Ok(Output::Block(block)) => {
                Ok(Recovered { block, report, elapsed: began.elapsed(), source })
            }
            Ok(_) => unreachable!("the goal was a block"),
            Err(Miss::Swarm(failure)) => Err(RecoverError::Incomplete { block: id, failure }),
            Err(Miss::Capped) => Err(RecoverError::Capped(id)),
            Err(Miss::UnknownBlock | Miss::NoSource) => Err(RecoverError::UnknownBlock(id)),
        }
    }
}

/// The recovery of one block. It leaves the list of running ones however it ends, so that asking
/// again starts afresh.
struct Single {
    recoveries: Arc<Recoveries>,
    key: (BlockId, Strategy),
    state: watch::Sender<State>,
}

impl Single {
    async fn run(self) {
        let state = self.state.clone();
        let outcome = tokio::select! {
            outcome = self.recover() => outcome,
            () = state.closed() => None,
        };
        drop(self);
        state.send_modify(|state| {
            if let Some(Ok(recovered)) = &outcome {
                state.report = recovered.report.clone();
            }
            state.outcome = outcome;
        });
    }

    async fn recover(&self) -> Option<Outcome> {
        let (recoveries, (id, strategy)) = (&self.recoveries, self.key);
        let _turn = recoveries.turns.acquire().await;
        let began = Instant::now();
        let mut reading = recoveries.reader.read(Ask::new(id, Goal::Block(strategy)));
        loop {
            if let Some(answer) = reading.next().await?.pop() {
                return Some(recoveries.outcome(answer, began));
            }
            if let Some(recovery) = reading.recovery() {
                let (progress, report) = (recovery.progress(), recovery.report(id));
                let report = report.unwrap_or_default();
                self.state.send_replace(State { progress, report, outcome: None });
            }
        }
    }
}

impl Drop for Single {
    fn drop(&mut self) {
        let mut running = self.recoveries.running.lock();
        if running.get(&self.key).is_some_and(|state| state.same_channel(&self.state)) {
            running.remove(&self.key);
        }
    }
}
