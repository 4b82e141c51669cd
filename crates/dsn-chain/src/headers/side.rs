//! Headers off the best chain, and which of them to forget when there are too many.
//!
//! Work cannot decide that: the true chain starts out lighter than a fake one that came first.
//! Nor can recent use, since one cheap header would refresh a long fake branch. So branches go in
//! the order of their birth, and to push one out takes a pool's worth of newer proof of work. The
//! longest branch and the one being extended always stay, so a reorganisation has no depth limit.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use bitcoin::block::Header;
use bitcoin::{BlockHash, Work};

/// The most headers kept off the best chain, besides the longest side branch and the one that is
/// being extended.
pub(super) const MAX_SIDE_HEADERS: usize = 100_000;

#[derive(Clone, Copy)]
pub(super) struct SideHeader {
    pub(super) header: Header,
    pub(super) height: u32,
    /// Of the chain that it ends.
    pub(super) work: Work,
    /// When the first header of its branch arrived.
    birth: u64,
}

pub(super) struct Side {
    headers: HashMap<BlockHash, SideHeader>,
    births: u64,
    limit: usize,
    /// The size past which the next sweep is due.
    sweep_at: usize,
}

impl Side {
    pub(super) fn new(limit: usize) -> Self {
        Self { headers: HashMap::new(), births: 0, limit, sweep_at: limit }
    }

    pub(super) fn limit(&self) -> usize {
        self.limit
    }

    pub(super) fn get(&self, hash: &BlockHash) -> Option<&SideHeader> {
        self.headers.get(hash)
    }

    /// This header and its ancestors, for as long as they are off the best chain.
    pub(super) fn branch(&self, tip: BlockHash) -> impl Iterator<Item = (BlockHash, &SideHeader)> {
        let find = |hash| Some((hash, self.get(&hash)?));
        std::iter::successors(find(tip), move |(_, side)| find(side.header.prev_blockhash))
    }

    /// The headers above a height, parents first, and older branches before younger ones.
    pub(super) fn above(&self, height: u32) -> Vec<(BlockHash, &SideHeader)> {
        let all = self.headers.iter().map(|(hash, side)| (*hash, side));
        let mut above: Vec<_> = all.filter(|(_, side)| side.height > height).collect();
        above.sort_unstable_by_key(|(hash, side)| (side.height, side.birth, *hash));
        above
    }

    pub(super) fn tips(&self) -> impl Iterator<Item = (BlockHash, &SideHeader)> {
        let parents: HashSet<_> = self.headers.values().map(|s| s.header.prev_blockhash).collect();
        self.headers.iter().filter(move |(hash, _)| !parents.contains(*hash)).map(|(h, s)| (*h, s))
    }

    pub(super) fn insert(&mut self, hash: BlockHash, header: Header, height: u32, work: Work) {
        self.births += 1;
        let birth = self.get(&header.prev_blockhash).map_or(self.births, |parent| parent.birth);
        self.headers.insert(hash, SideHeader { header, height, work, birth });
    }

    /// Takes out the branch that ends at `tip`, lowest header first.
    pub(super) fn take_branch(&mut self, tip: BlockHash) -> Vec<(BlockHash, SideHeader)> {
        let mut branch: Vec<_> = self.branch(tip).map(|(hash, side)| (hash, *side)).collect();
        for (hash, _) in &branch {
            self.headers.remove(hash);
        }
        self.sweep_at = self.sweep_at.saturating_sub(branch.len()).max(self.limit);
        branch.reverse();
        branch
    }

    pub(super) fn is_overfull(&self) -> bool {
        self.headers.len() > self.sweep_at
    }

    /// Forgets the headers that no longer lead to the best chain, then the oldest branches until a
    /// quarter of the limit is free.
    pub(super) fn sweep(&mut self, newest: BlockHash, is_best: impl Fn(&BlockHash) -> bool) {
        let mut order: Vec<_> = self.headers.iter().map(|(hash, s)| (s.height, *hash)).collect();
        order.sort_unstable();
        let mut lengths: HashMap<BlockHash, u32> = HashMap::new();
        let mut longest = (0, newest);
        for &(_, hash) in &order {
            let parent = self.headers[&hash].header.prev_blockhash;
            let Some(below) = lengths.get(&parent).copied().or(is_best(&parent).then_some(0))
            else {
                self.headers.remove(&hash);
                continue;
            };
            // A reorganisation can graft an old branch onto a new one.
            if let Some(birth) = self.get(&parent).map(|parent| parent.birth) {
                self.headers.entry(hash).and_modify(|side| side.birth = birth);
            }
            lengths.insert(hash, below + 1);
            longest = longest.max((below + 1, hash));
        }
        for (hash, _) in self.branch(longest.1).chain(self.branch(newest)) {
            lengths.remove(&hash);
        }
        order.retain(|(_, hash)| lengths.contains_key(hash));
        order.sort_by_cached_key(|(height, hash)| (self.headers[hash].birth, Reverse(*height)));
        for (_, hash) in &order[..order.len().saturating_sub(self.limit - self.limit / 4)] {
            self.headers.remove(hash);
        }
        self.sweep_at = self.limit.max(self.headers.len() + self.limit / 4);
    }
}
