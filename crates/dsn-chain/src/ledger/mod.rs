//! What a node knows of coins: the UTXO pool of its window, and its mempool.

mod judge;
mod mempool;
mod pool;
mod rules;
mod standard;
mod table;
mod verdict;

use std::collections::VecDeque;
use std::fmt;
use std::io::{self, Read, Write};
use std::ops::RangeInclusive;

use bitcoin::BlockHash;

pub use self::judge::{Coin, CoinState};
pub use self::mempool::{Mempool, MempoolEntry, MempoolLimits};
use self::pool::{Pool, UNDO_BLOCKS};
pub use self::rules::{ScriptFlags, check_alone, check_scripts};
pub use self::verdict::{Invalid, Judgement, Unknown, Verdict};
use crate::{Block, BlockId, Network};

/// The newest bodies stay in memory up to this size, since a reorganisation may delete them before
/// their transactions are back in the mempool.
const RECENT_BYTES: usize = 8_000_000;

/// One call of [`Ledger::follow`] connects about this much, so that its caller can do other work.
const STEP_BYTES: usize = 8_000_000;

/// [`Accuracy`] covers this many blocks: a day of Bitcoin.
const ACCURACY_BLOCKS: usize = 144;

/// The best chain, as a [`Ledger`] reads it. During one call of the ledger, every answer must be
/// for the same tip: if the chain has moved off that tip, answer as if nothing were known.
pub trait ChainView {
    /// The last header.
    fn tip(&self) -> Option<BlockId>;

    /// As [`HeaderChain::fork_height`](crate::HeaderChain::fork_height).
    fn fork_height(&self, hash: &BlockHash) -> Option<u32>;

    /// As [`HeaderChain::median_time_bounds`](crate::HeaderChain::median_time_bounds).
    fn median_time_bounds(&self, height: u32) -> RangeInclusive<u32>;

    /// The whole block at this height, if it is at hand.
    fn block(&self, height: u32) -> Option<Block>;
}

/// How far [`Ledger::follow`] got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The pool is that of the window.
    Current,
    /// There is more to do: call again.
    Working,
    /// It needs the block at this height.
    Waiting(u32),
}

/// How many inputs of recent blocks a node could check: the paper's broadcast accuracy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Accuracy {
    /// The blocks that were counted.
    pub blocks: u32,
    /// Their inputs, other than coinbases'.
    pub inputs: u64,
    /// Inputs that spend from the window as it was before their block.
    pub in_window: u64,
    /// Inputs that spend from their own block, whose parents a node finds in its mempool.
    pub same_block: u64,
}

/// Judges transactions from the window alone.
pub struct Ledger {
    network: Network,
    pool: Pool,
    mempool: Mempool,
    recent: VecDeque<Block>,
    /// Blocks taken back, lowest first, whose transactions have yet to be offered to the mempool.
    undone: VecDeque<Block>,
    /// The pool has been rewound or rebuilt since the mempool was checked against it.
    mempool_is_stale: bool,
    /// The pool has been current since it was last rebuilt, so a new block is a fair test of it.
    measuring: bool,
    samples: VecDeque<(u32, Accuracy)>,
}

impl Ledger {
    /// An empty ledger. `salt` keys the pool's hashes, and must be random and secret.
    pub fn new(network: Network, salt: [u8; 16], limits: MempoolLimits) -> Self {
        Self {
            network,
            pool: Pool::new(salt, 0),
            mempool: Mempool::new(limits),
            recent: VecDeque::new(),
            undone: VecDeque::new(),
            mempool_is_stale: false,
            measuring: false,
            samples: VecDeque::new(),
        }
    }

    /// Moves a bounded step towards the pool of the blocks from `window_start` to the chain's tip,
    /// and keeps the mempool in line with it.
    pub fn follow(&mut self, chain: &impl ChainView, window_start: u32, now_unix: u64) -> Progress {
        let Some(tip) = chain.tip() else { return Progress::Waiting(window_start) };
        let start = window_start.min(tip.height);
        if let Some(own) = self.pool.tip() {
            let fork = chain.fork_height(&own.hash);
            if fork.is_none() && chain.fork_height(&tip.hash).is_none() {
                // The view is out of date. That is no reason to throw the pool away.
                return Progress::Waiting(self.pool.next());
            }
            if fork != Some(own.height) {
                self.rewind(fork.map_or(0, |fork| fork + 1), start);
            }
        }
        if !(self.pool.start()..=self.pool.next()).contains(&start) {
            self.restart(start);
        }

        let width = tip.height - start + 1;
        let mut bytes = 0;
        while self.pool.next() <= tip.height {
            if bytes >= STEP_BYTES {
                return Progress::Working;
            }
            let height = self.pool.next();
            let Some(block) = chain.block(height) else { return Progress::Waiting(height) };
            bytes += block.bytes().len().max(1000);
            self.connect(block, width);
        }
        self.pool.trim(start);
        self.measuring = true;
        if bytes > 0 || self.mempool_is_stale {
            self.settle_mempool(chain, now_unix);
        }
        Progress::Current
    }

    fn rewind(&mut self, next: u32, window_start: u32) {
        while let Some(block) = self.recent.pop_back_if(|block| block.id().height >= next) {
            self.undone.push_front(block);
        }
        self.undone.truncate(UNDO_BLOCKS);
        self.samples.retain(|(height, _)| *height < next);
        self.mempool_is_stale = true;
        if !self.pool.rewind(next) {
            self.restart(window_start);
        }
    }

    fn restart(&mut self, start: u32) {
        self.pool.restart(start);
        self.recent.clear();
        self.mempool_is_stale = true;
        self.measuring = false;
    }

    fn connect(&mut self, block: Block, width: u32) {
        let height = self.pool.next();
        let mut sample = Accuracy::default();
        let (mut confirmed, mut conflicting) = (Vec::new(), Vec::new());
        self.pool.connect(
            &block,
            |outpoint, txid, created| {
                sample.inputs += 1;
                let age = created.map(|created| height - created);
                sample.same_block += u64::from(age == Some(0));
                sample.in_window += u64::from(age.is_some_and(|age| (1..=width).contains(&age)));
                conflicting.extend(self.mempool.spender(outpoint).filter(|other| other != txid));
            },
            |txid| confirmed.extend(self.mempool.get(txid).map(|entry| entry.txid)),
        );
        confirmed.iter().for_each(|txid| self.mempool.remove(txid));
        conflicting.into_iter().for_each(|txid| self.mempool.remove_with_descendants(txid));

        if self.measuring {
            self.samples.push_back((height, sample));
            self.samples.drain(..self.samples.len().saturating_sub(ACCURACY_BLOCKS));
        }
        self.recent.push_back(block);
        while self.recent.len() > UNDO_BLOCKS
            || self.recent.iter().map(|block| block.bytes().len()).sum::<usize>() > RECENT_BYTES
        {
            self.recent.pop_front();
        }
    }

    fn settle_mempool(&mut self, chain: &impl ChainView, now: u64) {
        self.mempool.expire(now);
        if !std::mem::take(&mut self.mempool_is_stale) {
            return;
        }
        // The transactions of undone blocks go first, as the waiting ones may spend from them.
        let waiting = self.mempool.take_all();
        for block in std::mem::take(&mut self.undone) {
            for (_, transaction) in block.raw_transactions().skip(1) {
                self.submit(transaction.bytes(), chain, now);
            }
        }
        for entry in waiting {
            self.readmit(entry, chain);
        }
    }

    /// The last block in the pool.
    pub fn tip(&self) -> Option<BlockId> {
        self.pool.tip()
    }

    /// How many unspent outputs the pool has.
    pub fn outputs(&self) -> u64 {
        self.pool.len()
    }

    /// The memory that the pool takes, with what it keeps to undo blocks.
    pub fn pool_bytes(&self) -> usize {
        self.pool.bytes()
    }

    /// The transactions that wait for a block.
    pub fn mempool(&self) -> &Mempool {
        &self.mempool
    }

    /// Over the last 144 blocks that came while the window was whole.
    pub fn accuracy(&self) -> Accuracy {
        self.samples.iter().fold(Accuracy::default(), |sum, (_, block)| Accuracy {
            blocks: sum.blocks + 1,
            inputs: sum.inputs + block.inputs,
            in_window: sum.in_window + block.in_window,
            same_block: sum.same_block + block.same_block,
        })
    }

    /// Streams the pool out, at 20 bytes an output. The mempool is left out.
    ///
    /// # Errors
    ///
    /// Those of `out`.
    pub fn save(&self, out: &mut dyn Write) -> io::Result<()> {
        self.pool.write(out)
    }

    /// Replaces the pool with one that [`Self::save`] wrote; [`Self::follow`] goes on from there.
    ///
    /// # Errors
    ///
    /// If the bytes are no such pool, or one past `tip_height`. The ledger is then unchanged.
    pub fn load(&mut self, input: &mut dyn Read, tip_height: u32) -> io::Result<()> {
        let pool = Pool::read(input, tip_height)?;
        self.restart(0);
        self.pool = pool;
        Ok(())
    }
}

impl fmt::Debug for Ledger {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Ledger({} outputs at {:?})", self.pool.len(), self.pool.tip())
    }
}
