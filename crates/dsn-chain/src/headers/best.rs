//! The best chain, at about 90 bytes a header.

use std::hash::{BuildHasher, RandomState};

use bitcoin::block::{Header, Version};
use bitcoin::hashes::Hash;
use bitcoin::{BlockHash, CompactTarget, TxMerkleNode, Work};
use hashbrown::HashTable;

use super::rules::{Stamp, WorkCache};

/// Headers in a page. Pages never move, so growth copies nothing; and each knows the work before
/// it, so that a header need not.
const PAGE: usize = 128;

/// A header, with its own hash in place of its parent's.
struct Entry {
    hash: BlockHash,
    merkle_root: TxMerkleNode,
    version: Version,
    time: u32,
    bits: CompactTarget,
    nonce: u32,
}

struct Page {
    work_before: Work,
    parent: BlockHash,
    entries: Vec<Entry>,
}

/// Consecutive headers, numbered from 0.
pub(super) struct Best {
    pages: Vec<Page>,
    positions: HashTable<u32>,
    hasher: Hasher,
    work: Work,
}

/// A block hash is random already. The secret keys are against miners who grind for one bucket.
struct Hasher([u64; 2]);

impl Hasher {
    fn new() -> Self {
        Self([0, 1].map(|which| RandomState::new().hash_one(which)))
    }

    fn hash(&self, hash: &BlockHash) -> u64 {
        let words = hash.as_byte_array().as_chunks().0;
        let [a, b] = [0, 1].map(|at| u128::from(u64::from_le_bytes(words[at]) ^ self.0[at]));
        let product = a * b;
        product as u64 ^ (product >> 64) as u64
    }
}

fn entry(pages: &[Page], at: u32) -> &Entry {
    &pages[at as usize / PAGE].entries[at as usize % PAGE]
}

impl Best {
    pub(super) fn new() -> Self {
        let work = Work::from_le_bytes([0; 32]);
        Self { pages: Vec::new(), positions: HashTable::new(), hasher: Hasher::new(), work }
    }

    pub(super) fn len(&self) -> u32 {
        self.positions.len() as u32
    }

    /// The work of all the headers.
    pub(super) fn work(&self) -> Work {
        self.work
    }

    pub(super) fn position(&self, hash: &BlockHash) -> Option<u32> {
        self.positions.find(self.hasher.hash(hash), |&at| self.hash(at) == *hash).copied()
    }

    pub(super) fn hash(&self, at: u32) -> BlockHash {
        entry(&self.pages, at).hash
    }

    pub(super) fn stamp(&self, at: u32) -> Stamp {
        let &Entry { time, bits, .. } = entry(&self.pages, at);
        Stamp { time, bits }
    }

    pub(super) fn header(&self, at: u32) -> Header {
        let &Entry { merkle_root, version, time, bits, nonce, .. } = entry(&self.pages, at);
        let prev_blockhash = match at as usize % PAGE {
            0 => self.pages[at as usize / PAGE].parent,
            _ => self.hash(at - 1),
        };
        Header { version, prev_blockhash, merkle_root, time, bits, nonce }
    }

    /// The work of the headers up to and including this one.
    pub(super) fn work_through(&self, at: u32) -> Work {
        if at + 1 == self.len() {
            return self.work;
        }
        let page = &self.pages[at as usize / PAGE];
        let mut cache = WorkCache::default();
        (page.entries[..=at as usize % PAGE].iter())
            .fold(page.work_before, |work, entry| work + cache.work(entry.bits))
    }

    /// Appends a header, given the work of the chain that it ends.
    pub(super) fn push(&mut self, hash: BlockHash, header: &Header, work: Work) {
        let &Header { version, prev_blockhash: parent, merkle_root, time, bits, nonce } = header;
        let at = self.len();
        if (at as usize).is_multiple_of(PAGE) {
            let entries = Vec::with_capacity(PAGE);
            self.pages.push(Page { work_before: self.work, parent, entries });
        }
        let entries = &mut self.pages[at as usize / PAGE].entries;
        entries.push(Entry { hash, merkle_root, version, time, bits, nonce });
        self.work = work;
        let key = |&at: &u32| self.hasher.hash(&entry(&self.pages, at).hash);
        let mut first_new = at;
        if self.positions.len() == self.positions.capacity() {
            // The table's own way to grow visits the headers in random order, and misses the cache
            // at each.
            self.positions = HashTable::with_capacity(at as usize + at as usize / 2 + 1);
            first_new = 0;
        }
        for at in first_new..=at {
            self.positions.insert_unique(key(&at), at, key);
        }
    }

    /// Drops every header after this one.
    pub(super) fn truncate_after(&mut self, last: u32) {
        self.work = self.work_through(last);
        for at in last + 1..self.len() {
            let key = self.hasher.hash(&self.hash(at));
            if let Ok(found) = self.positions.find_entry(key, |&other| other == at) {
                found.remove();
            }
        }
        self.pages.truncate(last as usize / PAGE + 1);
        self.pages[last as usize / PAGE].entries.truncate(last as usize % PAGE + 1);
    }
}
