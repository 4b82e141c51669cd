//! Lends a node bitcoind's blocks.

use std::ops::RangeInclusive;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_node::{BlockSource, Problem};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tracing::debug;

use crate::problems::Problems;
use crate::{Bitcoind, Error};

/// Core's queue is shared with the operator's own clients, so peers get this much of it at most.
const CONCURRENT_READS: usize = 2;
const PAUSES_WHEN_BUSY: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(400)];

pub(crate) struct Source {
    bitcoind: Bitcoind,
    runtime: Handle,
    reads: Arc<Semaphore>,
    pub(crate) heights: Mutex<Option<RangeInclusive<u32>>>,
    /// The highest block that bitcoind turned out to lack, until the follower takes note.
    pub(crate) lacked: Mutex<Option<u32>>,
    pub(crate) problems: Problems,
}

impl Source {
    pub(crate) fn new(bitcoind: Bitcoind) -> Self {
        Self {
            bitcoind,
            runtime: Handle::current(),
            reads: Arc::new(Semaphore::new(CONCURRENT_READS)),
            heights: Mutex::default(),
            lacked: Mutex::default(),
            problems: Problems::default(),
        }
    }
}

impl BlockSource for Source {
    fn heights(&self) -> Option<RangeInclusive<u32>> {
        self.heights.lock().clone()
    }

    fn problems(&self) -> Vec<Problem> {
        self.problems.list()
    }

    fn block(&self, id: BlockId) -> Option<Bytes> {
        let (bitcoind, reads) = (self.bitcoind.clone(), self.reads.clone());
        let (sender, receiver) = mpsc::sync_channel(1);
        // A task, not `block_on`: a stopping runtime drops it, which frees this thread.
        self.runtime.spawn(async move {
            let _turn = reads.acquire().await;
            let mut block = bitcoind.block(id.hash).await;
            for pause in PAUSES_WHEN_BUSY {
                if matches!(block, Err(Error::Busy)) {
                    tokio::time::sleep(pause).await;
                    block = bitcoind.block(id.hash).await;
                }
            }
            sender.send(block).ok()
        });
        let block = receiver.recv().ok()?;
        if matches!(block, Err(Error::Rpc { .. })) {
            let mut lacked = self.lacked.lock();
            *lacked = lacked.max(Some(id.height));
        }
        block.inspect_err(|error| debug!(%id, "not read: {error}")).ok()
    }
}
