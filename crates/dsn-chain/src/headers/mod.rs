//! The tree of valid headers, and the chain in it with the most work.

mod best;
mod pin;
mod rules;
mod side;
#[cfg(test)]
mod tests;

use std::fmt;
use std::ops::RangeInclusive;

use bitcoin::block::Header;
use bitcoin::{BlockHash, Work};

use self::best::Best;
pub use self::pin::Pin;
pub use self::rules::HeaderError;
use self::rules::{Rules, Stamp, WorkCache};
use self::side::{MAX_SIDE_HEADERS, Side};
use crate::hash::header_hash;
use crate::{BlockId, Network};

/// Bitcoin Core's heights are signed. Staying below that leaves room for sums of heights.
const MAX_HEIGHT: u32 = i32::MAX as u32;

/// What [`HeaderChain::insert`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inserted {
    /// Nothing: the header was there already.
    Known(BlockId),
    /// It joined a branch with no more work than the best chain, or one that a validator rules out.
    Side(BlockId),
    /// It is the new tip, on top of the old one.
    Extended(BlockId),
    /// It is the new tip, on another branch.
    Reorganised {
        /// The header.
        tip: BlockId,
        /// The height of the last block that the old and the new chain have in common.
        fork_height: u32,
    },
}

impl Inserted {
    /// The header's height and hash.
    pub fn id(self) -> BlockId {
        match self {
            Self::Known(id) | Self::Side(id) | Self::Extended(id) => id,
            Self::Reorganised { tip, .. } => tip,
        }
    }
}

/// A header, and where it stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Located {
    /// Its height and hash.
    pub id: BlockId,
    /// The header.
    pub header: Header,
    /// Whether it is on the best chain.
    pub best: bool,
}

/// Fully validated headers that descend from genesis or from a checkpoint.
pub struct HeaderChain {
    network: Network,
    base: BlockId,
    rules: Rules,
    best: Best,
    side: Side,
    work_cache: WorkCache,
    pin: Option<Pin>,
    /// The last header that the pin kept off the best chain. Its children need no search.
    barred: Option<BlockHash>,
}

impl HeaderChain {
    /// A chain that holds genesis or, given a checkpoint, waits for that block's header.
    pub fn new(network: Network, checkpoint: Option<BlockId>) -> Self {
        let base = checkpoint.unwrap_or_else(|| network.genesis());
        let mut best = Best::new();
        if base == network.genesis() {
            let header = bitcoin::constants::genesis_block(network.to_bitcoin()).header;
            best.push(base.hash, &header, header.work());
        }
        let (rules, side) = (Rules::new(network), Side::new(MAX_SIDE_HEADERS));
        let work_cache = WorkCache::default();
        Self { network, base, rules, best, side, work_cache, pin: None, barred: None }
    }

    /// The network whose rules apply.
    pub fn network(&self) -> Network {
        self.network
    }

    /// The first block: the checkpoint, or genesis.
    pub fn base(&self) -> BlockId {
        self.base
    }

    /// The end of the best chain. `None` until the checkpoint's own header is inserted.
    pub fn tip(&self) -> Option<BlockId> {
        self.id_at(self.base.height + self.best.len().checked_sub(1)?)
    }

    /// Validates a header and adds it. Of two chains with equal work, the first seen stays best.
    ///
    /// # Errors
    ///
    /// If it breaks a rule, or cannot be judged yet: see [`HeaderError::is_invalid`].
    pub fn insert(&mut self, header: Header, now_unix: u64) -> Result<Inserted, HeaderError> {
        let hash = header_hash(&header);
        let parent = header.prev_blockhash;
        if let Some(known) = self.locate(&hash) {
            return Ok(Inserted::Known(known.id));
        }
        self.rules.check_proof(&header, hash)?;
        if hash == self.base.hash {
            if self.base.height > MAX_HEIGHT {
                return Err(HeaderError::TooHigh);
            }
            self.best.push(hash, &header, header.work());
            return Ok(Inserted::Extended(self.base));
        }

        let (Some(below), Some(work_below)) = (self.locate(&parent), self.chain_work(&parent))
        else {
            return Err(HeaderError::UnknownParent { parent });
        };
        let id = BlockId { height: below.id.height + 1, hash };
        if id.height > MAX_HEIGHT {
            return Err(HeaderError::TooHigh);
        }
        let stamp = Stamp { time: below.header.time, bits: below.header.bits };
        self.rules.check_in_context(&header, id.height, stamp, || self.stamps(parent), now_unix)?;
        let work = work_below + self.work_cache.work(header.bits);
        self.rules.check_work(self.base, id.height, work)?;

        let may_grow = self.pin.is_none_or(|pin| pin.open);
        if may_grow && self.tip() == Some(below.id) {
            self.best.push(hash, &header, work);
            return Ok(Inserted::Extended(id));
        }
        self.side.insert(hash, header, id.height, work);
        let inserted = if may_grow && work > self.best.work() && self.passes_pin(hash, parent) {
            Inserted::Reorganised { tip: id, fork_height: self.reorganise(id) }
        } else {
            Inserted::Side(id)
        };
        if self.side.is_overfull() {
            self.side.sweep(hash, |hash| self.best.position(hash).is_some());
        }
        Ok(inserted)
    }

    /// Whether a header that has just joined a side branch descends from the pinned block.
    fn passes_pin(&mut self, hash: BlockHash, parent: BlockHash) -> bool {
        let Some(pin) = self.pin else { return true };
        let passes =
            self.barred != Some(parent) && self.fork_height(&hash) >= self.fork_height(&pin.block);
        if !passes {
            self.barred = Some(hash);
        }
        passes
    }

    /// Makes the best chain pass through a block, whatever work other branches have. It stays so
    /// until the next pin. The tip may move backwards.
    ///
    /// Returns false, and does nothing, if the block is unknown.
    #[doc(hidden)]
    pub fn pin(&mut self, pin: Pin) -> bool {
        let Some(Located { id, .. }) = self.locate(&pin.block) else { return false };
        let heaviest = pin.open.then(|| self.offshoots(id).first().map(|it| it.tip));
        self.reorganise(heaviest.flatten().unwrap_or(id));
        (self.pin, self.barred) = (Some(pin), None);
        true
    }

    /// The children of a block, the one that leads to the most work first.
    #[doc(hidden)]
    pub fn children(&self, parent: BlockId) -> Vec<BlockHash> {
        self.offshoots(parent).iter().map(|offshoot| offshoot.first).collect()
    }

    fn offshoots(&self, root: BlockId) -> Vec<pin::Offshoot> {
        let on_best = self.tip().filter(|_| self.id_at(root.height) == Some(root));
        let trunk = on_best.zip(self.hash_at(root.height + 1));
        let trunk = trunk.map(|(tip, first)| pin::Offshoot { first, tip, work: self.best.work() });
        pin::offshoots(root, trunk, &self.side, |hash| self.best.position(hash).is_some())
    }

    /// Makes the best chain end at `tip`, a known header, and returns the fork's height.
    fn reorganise(&mut self, tip: BlockId) -> u32 {
        let branch = self.side.take_branch(tip.hash);
        let fork_height = tip.height - branch.len() as u32;
        let fork = fork_height - self.base.height;
        // A header takes twice the memory off the best chain, so a huge loser is cut short.
        let cut_short = (self.best.len() - 1 - fork) as usize > self.side.limit();
        let mut work = self.best.work_through(fork);
        for at in (fork + 1..self.best.len()).take(self.side.limit()) {
            let header = self.best.header(at);
            work = work + self.work_cache.work(header.bits);
            self.side.insert(self.best.hash(at), header, self.base.height + at, work);
        }
        self.best.truncate_after(fork);
        for (hash, side) in branch {
            self.best.push(hash, &side.header, side.work);
        }
        if cut_short {
            self.side.sweep(tip.hash, |hash| self.best.position(hash).is_some());
        }
        fork_height
    }

    /// The hash at this height of the best chain.
    pub fn hash_at(&self, height: u32) -> Option<BlockHash> {
        self.position_at(height).map(|at| self.best.hash(at))
    }

    /// The header at this height of the best chain.
    pub fn header_at(&self, height: u32) -> Option<Header> {
        self.position_at(height).map(|at| self.best.header(at))
    }

    /// The block at this height of the best chain.
    pub fn id_at(&self, height: u32) -> Option<BlockId> {
        self.hash_at(height).map(|hash| BlockId { height, hash })
    }

    /// Finds a header on any branch.
    pub fn locate(&self, hash: &BlockHash) -> Option<Located> {
        let (height, header, best) = match self.best.position(hash) {
            Some(at) => (self.base.height + at, self.best.header(at), true),
            None => self.side.get(hash).map(|side| (side.height, side.header, false))?,
        };
        Some(Located { id: BlockId { height, hash: *hash }, header, best })
    }

    /// The height of this block if it is on the best chain, or else of its last ancestor there.
    pub fn fork_height(&self, hash: &BlockHash) -> Option<u32> {
        match self.side.branch(*hash).last() {
            Some((_, first)) => Some(first.height - 1),
            None => self.best.position(hash).map(|at| self.base.height + at),
        }
    }

    /// Hashes from the tip down to the base, ever further apart, from which a peer finds the fork.
    pub fn locator(&self) -> Vec<BlockHash> {
        let mut hashes = Vec::new();
        let mut next = self.best.len().checked_sub(1);
        while let Some(at) = next {
            hashes.push(self.best.hash(at));
            let step = 2u32.saturating_pow(hashes.len().saturating_sub(10) as u32);
            next = (at > 0).then(|| at.saturating_sub(step));
        }
        hashes
    }

    /// The median time of this block and the ten before it (BIP113). Within ten blocks of a
    /// checkpoint it is an estimate from those that are known.
    pub fn median_time(&self, hash: &BlockHash) -> Option<u32> {
        rules::median_time(self.stamps(*hash))
    }

    /// The least and the most that the median time at this height of the best chain can be,
    /// whatever came before the checkpoint.
    pub fn median_time_bounds(&self, height: u32) -> RangeInclusive<u32> {
        match self.hash_at(height) {
            Some(hash) => rules::median_time_bounds(height, self.stamps(hash)),
            None => 0..=u32::MAX,
        }
    }

    /// The work from the base up to this block, both included.
    pub fn chain_work(&self, hash: &BlockHash) -> Option<Work> {
        match self.best.position(hash) {
            Some(at) => Some(self.best.work_through(at)),
            None => self.side.get(hash).map(|side| side.work),
        }
    }

    /// The ends of the side branches, lowest first.
    pub fn side_tips(&self) -> Vec<BlockId> {
        let mut tips: Vec<_> =
            self.side.tips().map(|(hash, side)| BlockId { height: side.height, hash }).collect();
        tips.sort_unstable();
        tips
    }

    fn position_at(&self, height: u32) -> Option<u32> {
        height.checked_sub(self.base.height).filter(|&at| at < self.best.len())
    }

    /// The stamps of this block and its ancestors, down to the base.
    fn stamps(&self, mut hash: BlockHash) -> impl Iterator<Item = Stamp> {
        let mut on_best = None;
        std::iter::from_fn(move || {
            if on_best.is_none() {
                if let Some(side) = self.side.get(&hash) {
                    hash = side.header.prev_blockhash;
                    return Some(Stamp { time: side.header.time, bits: side.header.bits });
                }
                on_best = Some(0..=self.best.position(&hash)?);
            }
            on_best.as_mut()?.next_back().map(|at| self.best.stamp(at))
        })
    }
}

impl fmt::Debug for HeaderChain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HeaderChain({}, from {} to {:?})", self.network, self.base, self.tip())
    }
}
