//! Gets the block that is due to one peer from the node, which reads ahead for it.

use std::time::{Duration, Instant};

use dsn_chain::{Block, BlockId};
use dsn_node::{Node, RecoverError};
use futures::{FutureExt, future::BoxFuture};

use super::BODY_WAIT;
use crate::protocol::Fault;

/// The newest blocks, this many, may still be on their way to the swarm.
const NEW_BLOCKS: u32 = 6;
const RETRY_EVERY: Duration = Duration::from_millis(250);

pub(super) struct Supply {
    node: Node,
    is_metered: bool,
    coming: Option<BoxFuture<'static, Result<Block, RecoverError>>>,
    ready: Option<Block>,
}

impl Supply {
    pub(super) fn new(node: Node, is_metered: bool) -> Self {
        Self { node, is_metered, coming: None, ready: None }
    }

    /// The block that is due, if it has come. `requested` has its height and those due after it.
    pub(super) fn get(&mut self, id: BlockId, requested: &[u32]) -> Option<Block> {
        if self.ready.is_none() && self.coming.is_none() {
            let then = requested.iter().skip(1).copied().collect();
            self.coming = Some(read(self.node.clone(), self.is_metered, id, then).boxed());
        }
        self.ready.take()
    }

    /// Waits until the block has come. Nothing is lost if the future is dropped.
    pub(super) async fn progress(&mut self) -> Result<(), Fault> {
        let Some(coming) = &mut self.coming else { return std::future::pending().await };
        let block = coming.await;
        self.coming = None;
        // Hanging up is the only refusal that Bitcoin Core acts on.
        self.ready = Some(block.map_err(|error| Fault::Unavailable(error.to_string()))?);
        Ok(())
    }
}

async fn read(
    node: Node,
    is_metered: bool,
    id: BlockId,
    then: Vec<u32>,
) -> Result<Block, RecoverError> {
    if is_metered {
        node.check_upload(id, !then.is_empty())?;
    }
    let tip = node.headers(|chain| chain.tip()).map_or(0, |tip| tip.height);
    let (is_new, began) = (id.height + NEW_BLOCKS > tip, Instant::now());
    loop {
        let result = node.block_of_walk(id, &then).await;
        if result.is_ok() || !is_new || began.elapsed() > BODY_WAIT {
            return result;
        }
        tokio::time::sleep(RETRY_EVERY).await;
    }
}
