//! Gets the blocks that one peer has asked for, from the node or through it from the swarm.

use std::{
    ops::RangeInclusive,
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_chain::{Block, BlockId};
use dsn_node::{Node, RecoverError};
use futures::StreamExt;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    task::JoinSet,
};

use super::BODY_WAIT;
use crate::protocol::{
    Fault,
    limits::{READ_AHEAD_PEERS, RUN_RECOVERIES, SINGLE_RECOVERIES},
    server::{Found, RUN_BYTES, ReadAhead},
};

/// A peer that has asked for nothing for this long gives up its turn at reading ahead.
const IDLE: Duration = Duration::from_secs(10);
/// The newest blocks, this many, may still be on their way to the swarm.
const NEW_BLOCKS: u32 = 6;
const RETRY_EVERY: Duration = Duration::from_millis(250);

/// The limits on work for all peers together. Single blocks have turns of their own, because LND
/// waits only two seconds for one.
pub(super) struct Turns {
    readers: Arc<Semaphore>,
    runs: Semaphore,
    singles: Semaphore,
}

impl Default for Turns {
    fn default() -> Self {
        Self {
            readers: Arc::new(Semaphore::new(READ_AHEAD_PEERS)),
            runs: Semaphore::new(RUN_RECOVERIES),
            singles: Semaphore::new(SINGLE_RECOVERIES),
        }
    }
}

pub(super) struct Supply {
    node: Node,
    turns: Arc<Turns>,
    ahead: ReadAhead,
    reading_ahead: Option<OwnedSemaphorePermit>,
    asked: Instant,
    /// `Some` while the block that is due is fetched by itself, and the block once it has come.
    single: Option<Option<Block>>,
    tasks: JoinSet<Done>,
}

enum Done {
    Run { heights: RangeInclusive<u32>, blocks: Vec<Block>, cut_short: bool },
    Single(Result<Block, RecoverError>),
}

impl Supply {
    pub(super) fn new(node: Node, turns: Arc<Turns>) -> Self {
        Self {
            node,
            turns,
            ahead: ReadAhead::default(),
            reading_ahead: None,
            asked: Instant::now(),
            single: None,
            tasks: JoinSet::new(),
        }
    }

    /// The block that is due, if it has come. `requested` has its height and those due after it.
    pub(super) fn get(&mut self, id: BlockId, requested: &[u32]) -> Option<Block> {
        self.asked = Instant::now();
        if self.reading_ahead.is_none() && self.ahead.is_worthwhile(requested) {
            self.reading_ahead = self.turns.readers.clone().try_acquire_owned().ok();
        }
        let tip = self.node.headers(|chain| chain.tip()).map_or(0, |tip| tip.height);
        while self.reading_ahead.is_some()
            && let Some(heights) = self.ahead.plan(requested, tip)
        {
            self.tasks.spawn(run(self.node.clone(), self.turns.clone(), heights));
        }
        let block = match (&mut self.single, self.ahead.find(id)) {
            (Some(block), _) => block.take()?,
            (None, Found::Ready(block)) => block,
            (None, Found::Coming) => return None,
            (None, Found::Absent) => {
                let is_new = id.height + NEW_BLOCKS > tip;
                self.tasks.spawn(single(self.node.clone(), self.turns.clone(), id, is_new));
                self.single = Some(None);
                return None;
            }
        };
        self.single = None;
        self.ahead.sent(&block, requested);
        Some(block)
    }

    /// Waits until more has come. Nothing is lost if the future is dropped.
    pub(super) async fn progress(&mut self) -> Result<(), Fault> {
        let Some(done) = self.tasks.join_next().await else { return std::future::pending().await };
        match done.map_err(|error| Fault::Io(error.to_string()))? {
            Done::Run { heights, blocks, cut_short } => {
                self.ahead.recovered(heights, blocks, cut_short)
            }
            Done::Single(block) => {
                // Hanging up is the only refusal that Bitcoin Core acts on.
                let block = block.map_err(|error| Fault::Unavailable(error.to_string()))?;
                self.single = Some(Some(block));
            }
        }
        Ok(())
    }

    pub(super) fn tick(&mut self) {
        if self.asked.elapsed() > IDLE && self.tasks.is_empty() {
            self.reading_ahead = None;
            self.ahead.clear();
        }
    }
}

async fn run(node: Node, turns: Arc<Turns>, heights: RangeInclusive<u32>) -> Done {
    let _turn = turns.runs.acquire().await;
    let mut results = node.recover_range(heights.clone(), Default::default());
    let (mut blocks, mut bytes) = (Vec::new(), 0);
    while bytes <= 2 * RUN_BYTES
        && let Some(result) = results.next().await
    {
        let Ok(recovered) = result else { continue };
        bytes += recovered.block.bytes().len();
        blocks.push(recovered.block);
    }
    Done::Run { heights, blocks, cut_short: bytes > 2 * RUN_BYTES }
}

async fn single(node: Node, turns: Arc<Turns>, id: BlockId, is_new: bool) -> Done {
    if let Some(block) = node.local_block(id).await {
        return Done::Single(Ok(block));
    }
    let began = Instant::now();
    loop {
        let turn = turns.singles.acquire().await;
        let result = node.block(id).await;
        drop(turn);
        if result.is_ok() || !is_new || began.elapsed() > BODY_WAIT {
            return Done::Single(result);
        }
        tokio::time::sleep(RETRY_EVERY).await;
    }
}
