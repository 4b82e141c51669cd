//! Prunes bitcoind behind the node, and notices when bitcoind has pruned ahead of it.

use std::time::{Duration, Instant};

use dsn_node::Node;
use tracing::debug;

use crate::calls::ChainInfo;
use crate::indexer::Indexer;
use crate::{Bitcoind, Error};

/// Pruning makes Core write out its cache, with validation stopped. It gets this part of the time.
const PART_OF_THE_TIME: u32 = 20;
/// Core prunes no chain that is shorter than a length of its network's.
const TOO_SHORT: &str = "Blockchain is too short for pruning";
/// How long peers may supply nothing before the blocks that bitcoind lacks count as lost.
const PEERS_PATIENCE: Duration = Duration::from_secs(30);

pub(crate) struct Pruner {
    keep: u32,
    /// Core prunes whole files, so its `pruneheight` does not tell how far it was asked to.
    asked: u32,
    next_turn: Instant,
    /// The indexer that pruning waits for, if it does.
    indexer: Option<Indexer>,
}

impl Pruner {
    pub(crate) fn new(keep: u32, awaits_indexer: bool) -> Self {
        Self {
            keep,
            asked: 0,
            next_turn: Instant::now(),
            indexer: awaits_indexer.then(Indexer::default),
        }
    }

    /// bitcoind may have blocks again that it was asked to prune.
    pub(crate) fn forget(&mut self) {
        *self = Self::new(self.keep, self.indexer.is_some());
    }

    /// What is wrong with the indexer, if pruning waits for one.
    pub(crate) fn indexer_fault(
        &mut self,
        bitcoind: &Bitcoind,
        node: &Node,
        info: &ChainInfo,
    ) -> Option<String> {
        let reading = *bitcoind.indexed.lock();
        let is_waiting = Indexer::done_with(reading) < info.height.saturating_sub(self.keep);
        let chain = (node.network(), info.height, info.size_on_disk);
        self.indexer.as_mut()?.watch((reading, is_waiting), chain, Instant::now())
    }

    /// Prunes what is old enough and safely with the node. The error says why that cannot be done.
    pub(crate) async fn prune(
        &mut self,
        bitcoind: &Bitcoind,
        node: &Node,
        info: &ChainInfo,
    ) -> Result<(), String> {
        if !info.pruned || info.automatic_pruning {
            let now = if info.pruned { "prunes by itself" } else { "does not allow pruning" };
            return Err(format!("it {now}; set prune=1 in its bitcoin.conf"));
        }
        let indexed = self.indexer.as_ref().map(|_| Indexer::done_with(*bitcoind.indexed.lock()));
        let old_enough = info.height.saturating_sub(self.keep).min(indexed.unwrap_or(u32::MAX));
        let has_nothing_to_prune = old_enough <= self.asked || old_enough < info.first_kept;
        if has_nothing_to_prune || Instant::now() < self.next_turn {
            return Ok(());
        }
        let unread = node.first_lacking(info.first_kept..=old_enough).await;
        let unread = unread.map_err(|error| error.to_string())?;
        let height = unread.map_or(old_enough, |height| height.saturating_sub(1));
        if height <= self.asked {
            return Ok(());
        }
        let began = Instant::now();
        match bitcoind.prune(height).await {
            Err(Error::Rpc { message, .. }) if message.starts_with(TOO_SHORT) => return Ok(()),
            pruned => pruned.map_err(|error| error.to_string())?,
        }
        debug!(height, "pruned bitcoind");
        (self.asked, self.next_turn) = (height, began + began.elapsed() * PART_OF_THE_TIME);
        Ok(())
    }
}

/// Watches for blocks that bitcoind pruned before the node read them, and that no peer supplies.
#[derive(Default)]
pub(crate) struct Losses {
    /// The fewest blocks that the node has lacked, and since when.
    fewest: Option<(u32, Instant)>,
    /// The node has been seen to hold its part of every block up to here. Genesis is built in.
    read: u32,
}

impl Losses {
    /// The first such block.
    pub(crate) async fn first(&mut self, node: &Node, info: &ChainInfo) -> Option<u32> {
        let last_pruned = info.first_kept.checked_sub(1).filter(|&last| last > self.read)?;
        let status = node.status();
        if status.missing_blocks == 0 {
            self.fewest = None;
            return None;
        }
        self.fewest.take_if(|(fewest, _)| status.missing_blocks < *fewest);
        let (_, since) = self.fewest.get_or_insert((status.missing_blocks, Instant::now()));
        let has_peers = status.peers > 0 || status.bitcoin.outbound_peers > 0;
        if has_peers && since.elapsed() < PEERS_PATIENCE {
            return None;
        }
        let first = node.first_lacking(self.read + 1..=last_pruned).await.ok()?;
        self.read = first.map_or(last_pruned, |first| first - 1);
        first
    }
}
