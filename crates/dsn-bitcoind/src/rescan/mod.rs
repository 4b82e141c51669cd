//! Rescanning a wallet on a pruned bitcoind.
//!
//! `submitblock` puts a pruned block back on bitcoind's disk, where `rescanblockchain` can read it.
//! The chain goes through in slices, lowest first, since a wallet must meet a coin before its spend.
//! Each slice is pruned again before the next.

mod bookmark;
mod chooser;
mod error;
mod wallet;

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use dsn_chain::{Block, BlockId, Network};
use dsn_node::{Node, RecoverError};
use dsn_policy::budget::mainnet_bytes;
use futures::{StreamExt, TryStreamExt, future, stream};
use serde::{Deserialize, Serialize};
use tracing::info;

use self::bookmark::Bookmark;
use self::chooser::Chooser;
pub use self::error::RescanError;
use self::wallet::{Contents, Wallet};
use crate::{Bitcoind, Error};

/// With the blocks in flight, at most half of one of Core's 128 MiB files. A bitcoind that prunes by
/// itself spares only the file that it is writing, so a slice must fit in one at the second try.
const SLICE_BYTES: u64 = 32_000_000;
const MAX_SLICE_BYTES: u64 = 1_000_000_000;
const BLOCKS_IN_FLIGHT: usize = 8;
/// The most heights between two bookmarks, of the blocks that bitcoind still has.
const BLOCK_STRIDE: u32 = 1_000;
/// How often a slice is put back if it is pruned before it has been read.
const TRIES: usize = 5;

/// What to rescan.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Rescan {
    /// The name of a loaded wallet.
    pub wallet: String,
    /// The first height. By default, the first that can be had.
    pub from: Option<u32>,
    /// About how many bytes of blocks to put back at a time.
    pub slice_bytes: Option<u64>,
    /// Reads every block, even if filters could choose among them.
    #[serde(default)]
    pub no_filters: bool,
}

/// What a rescan would have to fetch.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RescanCost {
    /// The pruned blocks that it has yet to cover.
    pub pruned_blocks: u32,
    /// About their size, if that is known.
    pub pruned_bytes: Option<u64>,
    /// Why it would fetch them all. Absent if filters choose among them.
    pub unfiltered_because: Option<String>,
}

/// What a rescan did. The fields are those of `dsn rescan --json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Rescanned {
    /// The first height that it covers.
    pub from: u32,
    /// The last.
    pub to: u32,
    /// Where this run took over from one that was interrupted.
    pub resumed_at: Option<u32>,
    /// Whether block filters chose the blocks.
    pub filtered: bool,
    /// The Bitcoin peers that vouched for all of those filters. It is 0 for bitcoind's own.
    pub filter_peers: u32,
    /// The size of the filters that peers sent.
    pub filter_bytes: u64,
    /// The addresses of the peers that gave a false filter.
    pub false_filters_from: Vec<String>,
    /// The pruned blocks that this run put back.
    pub restored_blocks: u32,
    /// Their size.
    pub restored_bytes: u64,
    /// The wallet's transactions now.
    pub transactions: u64,
    /// Those that it did not have before this run.
    pub new_transactions: u64,
}

impl Bitcoind {
    /// Has a wallet read the chain, with what bitcoind has pruned coming from `node`. Progress is
    /// kept in `data_dir`, so the future may be dropped at any time. `progress` gets the heights
    /// done and in all.
    ///
    /// # Errors
    ///
    /// If bitcoind refuses, or a block cannot be recovered.
    #[doc(hidden)]
    pub async fn rescan(
        &self,
        node: &Node,
        request: &Rescan,
        data_dir: &Path,
        progress: impl Fn(u64, u64),
    ) -> Result<Rescanned, RescanError> {
        let Start { wallet, contents, chooser, from, bookmark, resumed_at } =
            self.start(node, request, data_dir).await?;
        let mut scanner = Scanner {
            bitcoind: self,
            node,
            slice_bytes: request.slice_bytes.unwrap_or(SLICE_BYTES).clamp(1, MAX_SLICE_BYTES),
            report: Rescanned { from, resumed_at, ..Rescanned::default() },
            wallet,
            chooser,
        };
        let mut next = resumed_at.unwrap_or(from);
        info!(wallet = request.wallet, from = next, "rescanning");
        let to = loop {
            // Asked each time, since bitcoind goes on pruning meanwhile.
            let chain = self.chain_info().await?;
            let total = chain.height.saturating_sub(from) + 1;
            progress((next - from).into(), total.into());
            let last = if next < chain.first_kept {
                scanner.pruned_slice(next, chain.first_kept - 1).await?
            } else if next + BLOCK_STRIDE < chain.height {
                scanner.wallet.scan(next, Some(next + BLOCK_STRIDE)).await?
            } else {
                break scanner.wallet.scan(next.min(chain.height), None).await?;
            };
            bookmark.save(self, node, from, last, &scanner.wallet.contents().await?).await?;
            next = last + 1;
        };
        bookmark.remove().await?;
        let transactions = scanner.wallet.contents().await?.transactions;
        let new_transactions = transactions.saturating_sub(contents.transactions);
        let Scanner { chooser, mut report, .. } = scanner;
        if let Chooser::PeersFilters(it) = &chooser {
            (report.filter_peers, report.filter_bytes) = (it.peers.peers() as u32, it.bytes);
            report.false_filters_from = it.peers.liars().into();
        }
        Ok(Rescanned {
            to,
            transactions,
            new_transactions,
            filtered: chooser.is_filtered(),
            ..report
        })
    }

    /// What [`rescan`](Self::rescan) would have to fetch. It changes nothing.
    ///
    /// # Errors
    ///
    /// If the rescan could not start.
    #[doc(hidden)]
    pub async fn rescan_cost(
        &self,
        node: &Node,
        request: &Rescan,
        data_dir: &Path,
    ) -> Result<RescanCost, RescanError> {
        let Start { chooser, from, resumed_at, .. } = self.start(node, request, data_dir).await?;
        let (chain, first) = (self.chain_info().await?, resumed_at.unwrap_or(from));
        let pruned_blocks = chain.first_kept.saturating_sub(first);
        let pruned_bytes = match node.network() {
            Network::Mainnet => Some(mainnet_bytes(first..=chain.first_kept.saturating_sub(1))),
            _ => node
                .status()
                .chain_bytes
                .map(|all| all / u64::from(chain.height + 1) * u64::from(pruned_blocks)),
        };
        let unfiltered_because =
            if let Chooser::All(why) = chooser { Some(why.into()) } else { None };
        Ok(RescanCost { pruned_blocks, pruned_bytes, unfiltered_because })
    }

    async fn start(
        &self,
        node: &Node,
        request: &Rescan,
        data_dir: &Path,
    ) -> Result<Start<'_>, RescanError> {
        let wallet = Wallet::new(self, &request.wallet);
        let contents = wallet.contents().await.map_err(|error| match error {
            Error::Rpc { code: wallet::NOT_LOADED, .. } => {
                RescanError::NoWallet(request.wallet.clone())
            }
            Error::Rpc { code: wallet::NO_SUCH_METHOD, .. } => RescanError::WalletsDisabled,
            other => other.into(),
        })?;
        let from = self.first_height(node, request.from).await?;
        let bookmark = Bookmark::new(data_dir, &request.wallet, &contents);
        let resumed_at = bookmark.resume(self, from, &contents).await?;
        let chooser = match request.no_filters {
            true => Chooser::All("--no-filters was given"),
            false => Chooser::new(node, &wallet, &contents).await?,
        };
        Ok(Start { wallet, contents, chooser, from, bookmark, resumed_at })
    }

    async fn first_height(&self, node: &Node, asked: Option<u32>) -> Result<u32, RescanError> {
        let (chain, base) = (self.chain_info().await?, node.headers(|chain| chain.base().height));
        // Genesis pays nobody, and bitcoind would not take it back.
        let lowest = base.min(chain.first_kept).max(1).min(chain.height);
        match asked.map(|height| height.max(1)) {
            Some(height) if height > chain.height.max(1) => {
                Err(RescanError::AboveTip(chain.height))
            }
            Some(height) if height < lowest => Err(RescanError::BelowCheckpoint(base)),
            height => Ok(height.unwrap_or(lowest)),
        }
    }
}

/// What is known before the first block is fetched.
struct Start<'a> {
    wallet: Wallet<'a>,
    contents: Contents,
    chooser: Chooser,
    from: u32,
    bookmark: Bookmark,
    resumed_at: Option<u32>,
}

struct Scanner<'a> {
    bitcoind: &'a Bitcoind,
    node: &'a Node,
    wallet: Wallet<'a>,
    chooser: Chooser,
    slice_bytes: u64,
    report: Rescanned,
}

impl Scanner<'_> {
    /// Has the wallet read one slice of the pruned heights from `first` on. Returns its last height.
    async fn pruned_slice(&mut self, first: u32, last_pruned: u32) -> Result<u32, RescanError> {
        let last = last_pruned.min(self.chooser.reach(first));
        let before = self.wallet.contents().await?;
        let wanted = self.chooser.wanted(&self.wallet, &before, first, last).await?;
        let blocks = self.fetch(&wanted).await?;
        let (read, unread) = wanted.split_at(blocks.len());
        let last = unread.first().map_or(last, |block| block.height - 1);
        if blocks.is_empty() {
            return Ok(last);
        }
        self.scan(&blocks).await?;
        self.bitcoind.prune(last_pruned).await?;

        // A find makes the wallet look further along its keys, and the filters were not asked about
        // those. If they match another block, the rescan goes on from there, so that it stays in order.
        let after = self.wallet.contents().await?;
        if !self.chooser.is_filtered() || before.descriptors == after.descriptors {
            return Ok(last);
        }
        let wanted = self.chooser.wanted(&self.wallet, &after, first, last).await?;
        Ok(wanted.iter().find(|id| !read.contains(id)).map_or(last, |missed| missed.height - 1))
    }

    /// The first of `wanted`, up to a slice's worth.
    async fn fetch(&self, wanted: &[BlockId]) -> Result<Vec<Block>, RecoverError> {
        let (node, bytes) = (self.node, AtomicU64::new(0));
        stream::iter(wanted.iter().copied())
            .take_while(|_| future::ready(bytes.load(Ordering::Relaxed) < self.slice_bytes))
            .map(|id| node.block(id))
            .buffered(BLOCKS_IN_FLIGHT)
            .inspect_ok(|block| _ = bytes.fetch_add(block.bytes().len() as u64, Ordering::Relaxed))
            .try_collect()
            .await
    }

    /// Puts the blocks back, and has the wallet read them.
    async fn scan(&mut self, blocks: &[Block]) -> Result<(), RescanError> {
        for run in blocks.chunk_by(|a, b| a.id().height + 1 == b.id().height) {
            let (first, last) = (run[0].id().height, run[run.len() - 1].id().height);
            for tries_left in (0..TRIES).rev() {
                for block in run {
                    if let Some(reason) = self.bitcoind.submit(block).await? {
                        return Err(RescanError::Refused { block: block.id(), reason });
                    }
                }
                match self.wallet.scan(first, Some(last)).await {
                    Err(error) if wallet::lacked_a_block(&error) => match tries_left {
                        0 if self.bitcoind.ignores(&run[0]).await? => {
                            return Err(RescanError::TooOld(first));
                        }
                        0 => return Err(error.into()),
                        _ => continue,
                    },
                    scanned => scanned?,
                };
                break;
            }
        }
        self.report.restored_blocks += blocks.len() as u32;
        self.report.restored_bytes += blocks.iter().map(|it| it.bytes().len() as u64).sum::<u64>();
        Ok(())
    }
}
