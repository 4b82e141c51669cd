//! Keeps a node on bitcoind's chain.

use std::iter;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use dsn_chain::{Network, Pin};
use dsn_node::{Node, Ruling};
use tracing::info;

use crate::branches::Branches;
use crate::calls::ChainInfo;
use crate::gap::Gap;
use crate::pruning::{Losses, Pruner};
use crate::source::Source;
use crate::{Bitcoind, Error, validity};

/// Polling ties up none of Core's few RPC threads, and needs no setting on its side.
const POLL: Duration = Duration::from_millis(500);
const HEADERS_PER_BATCH: usize = 2000;
/// A full work queue is no fault until it has lasted this long.
const BUSY_PATIENCE: Duration = Duration::from_secs(2);

/// All signets share a name and a genesis block. These are the default one's alone (BIP 325).
const SIGNET_CHALLENGE: &str = "512103ad5e0edad18cb1f0fc0d28a3d4f1f3e445640337489abb10404f2d1e086be4\
    30210359ef5021964fe22d6f8e05b2463c9540ce96883fe3b278760f048f5189f2e6c452ae";
const SIGNET_BLOCK_1: &str = "00000086d6b2636cb2a392d45edc4ec544a10024d30141c9adf4bfd9de533b53";

impl Bitcoind {
    /// Feeds `node` with bitcoind's best chain, keeps it off the branches that bitcoind rejects,
    /// and makes bitcoind its source of blocks, until the future is dropped. It outlasts restarts,
    /// warm-up and overload, and the node's status names each fault while it lasts.
    ///
    /// It returns only with [`Error::OtherChain`], which waiting cannot cure.
    pub async fn follow(self, node: Node) -> Error {
        Follower::new(self, node, None).run().await
    }

    /// As [`follow`](Self::follow), and prunes bitcoind down to its newest `keep` blocks, but never
    /// past a block that the node has yet to read. bitcoind must run with `prune=1`.
    pub async fn follow_and_prune(self, node: Node, keep: u32) -> Error {
        Follower::new(self, node, Some(Pruner::new(keep, false))).run().await
    }

    /// As [`follow_and_prune`](Self::follow_and_prune), and never past a block whose spent outputs an
    /// indexer has yet to read. It must read them through an HTTP interface that has a clone of this.
    #[doc(hidden)]
    pub async fn follow_and_prune_behind_indexer(self, node: Node, keep: u32) -> Error {
        Follower::new(self, node, Some(Pruner::new(keep, true))).run().await
    }
}

struct Follower {
    bitcoind: Bitcoind,
    node: Node,
    source: Arc<Source>,
    /// The network and the login's rights have been checked since bitcoind was last away.
    vetted: bool,
    gap: Gap,
    branches: Branches,
    pruner: Option<Pruner>,
    losses: Losses,
    /// bitcoind's height, and the first block that it kept, at the last poll.
    seen: (u32, u32),
}

impl Follower {
    fn new(bitcoind: Bitcoind, node: Node, pruner: Option<Pruner>) -> Self {
        Self {
            source: Arc::new(Source::new(bitcoind.clone())),
            bitcoind,
            node,
            vetted: false,
            gap: Gap::default(),
            branches: Branches::default(),
            pruner,
            losses: Losses::default(),
            seen: (0, 0),
        }
    }

    async fn run(mut self) -> Error {
        self.node.set_source(self.source.clone());
        let (mut following, mut answered) = (false, Instant::now());
        loop {
            match self.catch_up().await {
                Ok(info) => {
                    if !std::mem::replace(&mut following, true) {
                        info!(url = %self.bitcoind, "following bitcoind");
                    }
                    self.source.problems.cannot_follow(None);
                    self.branches.hand_over(&self.bitcoind, &self.node).await;
                    self.mind_pruning(&info).await;
                    answered = Instant::now();
                }
                Err(error @ Error::OtherChain(_)) => return error,
                Err(Error::Busy) if answered.elapsed() < BUSY_PATIENCE => {}
                Err(error) => {
                    // A busy bitcoind still has its blocks.
                    if !matches!(error, Error::Busy) {
                        self.offer(None);
                        self.forget();
                    }
                    following = false;
                    self.source.problems.cannot_follow(Some((&self.bitcoind, &error)));
                    // The node reports a write that fails.
                    drop(self.rule(validity::recall(&self.node)).await);
                }
            }
            self.source.problems.overruled(validity::heavier(&self.node).first().copied());
            tokio::time::sleep(POLL).await;
        }
    }

    /// Drops all that is remembered of bitcoind's disk and login. It may have been reindexed,
    /// restored from a backup, or replaced by another.
    fn forget(&mut self) {
        (self.vetted, self.gap) = (false, Gap::default());
        (self.branches, self.losses) = Default::default();
        self.pruner.iter_mut().for_each(Pruner::forget);
    }

    async fn catch_up(&mut self) -> Result<ChainInfo, Error> {
        let info = self.bitcoind.chain_info().await?;
        // A restart can fall between two polls, and then shows only in a step backwards.
        let (height, first_kept) =
            std::mem::replace(&mut self.seen, (info.height, info.first_kept));
        if info.height < height || info.first_kept < first_kept {
            self.forget();
        }
        self.check_network(&info).await?;
        if !self.vetted {
            // The other three methods are called anyway, but this one only when a block is needed.
            match self.bitcoind.block(BlockHash::all_zeros()).await {
                Ok(_) | Err(Error::Rpc { .. }) => self.vetted = info.height > 0,
                Err(error) => return Err(error),
            }
        }
        let suspect = self.source.lacked.lock().take();
        self.gap.update(&self.bitcoind, &info, suspect).await?;
        let first = self.gap.end.map_or(0, |end| end + 1).max(info.first_kept);

        if !self.knows(info.hash) {
            // Offered first, because the node looks for each body as soon as it has the header.
            self.offer(Some(first..=info.height));
            self.fetch_headers(&info).await?;
        }
        self.rule(validity::ask(&self.bitcoind, &self.node, &info).await?).await?;
        let shared = self.node.headers(|chain| chain.fork_height(&info.hash));
        self.offer(shared.map(|height| first..=height));
        Ok(info)
    }

    async fn check_network(&self, info: &ChainInfo) -> Result<(), Error> {
        let (bitcoind, network) = (&self.bitcoind, self.node.network());
        let is_custom = async || match &info.signet_challenge {
            Some(challenge) => Ok::<_, Error>(challenge != SIGNET_CHALLENGE),
            None if self.vetted || info.height == 0 => Ok(false),
            None => Ok(bitcoind.hashes(&[1]).await?[0].to_string() != SIGNET_BLOCK_1),
        };
        let why = if info.chain == Network::Signet.to_bitcoin().to_core_arg() && is_custom().await?
        {
            "is on a custom signet, and dsn knows only the default one".into()
        } else if info.chain != network.to_bitcoin().to_core_arg() {
            format!(
                "is on chain {:?} and this node is on {network}: \
                 change the network, or use another bitcoind",
                info.chain
            )
        } else {
            return Ok(());
        };
        Err(Error::OtherChain(format!("bitcoind at {bitcoind} {why}")))
    }

    async fn fetch_headers(&self, info: &ChainInfo) -> Result<(), Error> {
        let mut heights = self.first_unknown(info).await?..=info.height;
        while !heights.is_empty() {
            let batch: Vec<u32> = heights.by_ref().take(HEADERS_PER_BATCH).collect();
            // If bitcoind reorganises meanwhile these do not link, and the next poll retries.
            let hashes = self.bitcoind.hashes(&batch).await?;
            let headers = self.bitcoind.headers(&hashes).await?;
            let tip = hashes[hashes.len() - 1];
            // If the swarm has got there first, its chain is not cut back on the way.
            let pin = Pin { block: tip, open: self.knows(tip) || !heights.is_empty() };
            let ruling = Ruling { tip, pin, rejected: Vec::new() };
            self.node.set_ruling(headers, ruling).await.map_err(refused)?;
        }
        Ok(())
    }

    /// A height at or a little below the first of bitcoind's headers that the node lacks.
    async fn first_unknown(&self, info: &ChainInfo) -> Result<u32, Error> {
        let (base, tip) = self.node.headers(|chain| (chain.base(), chain.tip()));
        if info.height < base.height {
            return Ok(base.height);
        }
        let top = tip.unwrap_or(base).height.min(info.height);
        let steps = iter::successors(Some(1_u32), |step| step.checked_mul(2));
        let mut heights: Vec<u32> = steps.map_while(|step| top.checked_sub(step - 1)).collect();
        heights.retain(|&height| height > base.height);
        heights.push(base.height);
        let hashes = self.bitcoind.hashes(&heights).await?;
        if hashes.last() != Some(&base.hash) {
            return Err(Error::OtherChain(format!(
                "bitcoind's chain does not hold {base}, where this node's history starts: \
                 check the checkpoint, or use another bitcoind"
            )));
        }
        let known = self.node.headers(|chain| hashes.iter().find_map(|hash| chain.locate(hash)));
        Ok(known.map_or(base.height, |known| known.id.height + 1))
    }

    fn knows(&self, block: BlockHash) -> bool {
        self.node.headers(|chain| chain.locate(&block)).is_some()
    }

    async fn rule(&self, ruling: Option<Ruling>) -> Result<(), Error> {
        match ruling.filter(|ruling| self.node.ruling().as_ref() != Some(ruling)) {
            Some(ruling) => self.node.set_ruling(Vec::new(), ruling).await.map_err(refused),
            None => Ok(()),
        }
    }

    async fn mind_pruning(&mut self, info: &ChainInfo) {
        // Below a gap, blocks are still to come, and `pruneheight` does not say which are there.
        if self.gap.end.is_some() {
            return;
        }
        if let Some(pruner) = &mut self.pruner {
            self.source
                .problems
                .cannot_prune(pruner.prune(&self.bitcoind, &self.node, info).await.err());
            self.source.problems.indexer(pruner.indexer_fault(&self.bitcoind, &self.node, info));
        }
        self.source.problems.pruned_unread(self.losses.first(&self.node, info).await);
    }

    fn offer(&self, heights: Option<RangeInclusive<u32>>) {
        let heights = heights.filter(|heights| !heights.is_empty());
        let before = std::mem::replace(&mut *self.source.heights.lock(), heights.clone());
        if before != heights {
            // This also makes the node revise its advert and look for what it lacks.
            self.node.set_source(self.source.clone());
        }
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.offer(None);
        self.source.problems.clear();
        self.node.lift_ruling();
    }
}

fn refused(error: dsn_node::Error) -> Error {
    Error::Headers(error.to_string())
}
