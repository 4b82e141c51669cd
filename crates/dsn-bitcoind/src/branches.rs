//! Hands bitcoind the heavier branches that it has not seen.
//!
//! The node stays on bitcoind's chain, and serves Bitcoin peers nothing else. So a bitcoind whose
//! only peer is this node would never hear of a reorganisation, and each would wait for the other.

use std::time::{Duration, Instant};

use dsn_chain::{BlockId, HeaderChain};
use dsn_node::Node;
use tracing::{debug, info};

use crate::{Bitcoind, validity};

/// A pruned Core cannot undo more blocks than this.
const MAX_BLOCKS: usize = 288;
/// The pause after a branch could not be recovered or delivered.
const RETRY_AFTER: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Branches {
    /// The tips of those that bitcoind has been given, whatever it made of them.
    handed: Vec<BlockId>,
    failed: Option<Instant>,
}

impl Branches {
    /// Hands over one branch, if one is due. Whether it is valid is for bitcoind to say.
    pub(crate) async fn hand_over(&mut self, bitcoind: &Bitcoind, node: &Node) {
        let heavier = validity::heavier(node);
        self.handed.retain(|tip| heavier.contains(tip));
        let Some(&tip) = heavier.iter().find(|tip| !self.handed.contains(tip)) else { return };
        let is_pausing = self.failed.is_some_and(|at| at.elapsed() < RETRY_AFTER);
        // A node that does not listen is no peer of bitcoind's, and leaves it alone.
        if is_pausing || node.status().bitcoin.listen.is_none() {
            return;
        }
        match submit(bitcoind, node, tip).await {
            Ok(()) => self.handed.push(tip),
            Err(why) => {
                debug!(%tip, "cannot hand bitcoind a branch: {why}");
                self.failed = Some(Instant::now());
            }
        }
    }
}

async fn submit(bitcoind: &Bitcoind, node: &Node, tip: BlockId) -> Result<(), String> {
    for id in node.headers(|chain| overtaking(chain, tip)) {
        let block = node.block(id).await.map_err(|error| error.to_string())?;
        if let Some(reason) = bitcoind.submit(&block).await.map_err(|error| error.to_string())? {
            info!(block = %id, "bitcoind refuses a block of a heavier branch: {reason}");
            break;
        }
    }
    Ok(())
}

/// A side branch from its fork, up to the block with which it overtakes the best chain. Once
/// bitcoind has changed over, the rest reaches it as any new block does.
fn overtaking(chain: &HeaderChain, tip: BlockId) -> Vec<BlockId> {
    let to_beat = chain.tip().and_then(|best| chain.chain_work(&best.hash));
    let down = std::iter::successors(chain.locate(&tip.hash), |it| {
        chain.locate(&it.header.prev_blockhash)
    });
    let mut blocks: Vec<_> = down.take_while(|it| !it.best).map(|it| it.id).collect();
    blocks.reverse();
    let behind = blocks.partition_point(|id| chain.chain_work(&id.hash) <= to_beat);
    blocks.truncate(if behind <= MAX_BLOCKS { behind + 1 } else { 0 });
    blocks
}
