//! Valid transactions that wait for a block.
//!
//! | What | Limit |
//! |---|---|
//! | Memory, indexes included | 32 MB. The lowest fee rate goes first, with its descendants |
//! | Least fee rate | 0.1 sat/vB |
//! | Replacement | A higher rate than each conflict, and the fees of all that leave plus 0.1 sat/vB; at most 100 leave |
//! | Unconfirmed ancestors | 63 |
//! | Age | 14 days |
//!
//! A block removes what it confirms and what conflicts with it. A reorganisation offers the undone
//! transactions again, from up to 24 blocks or 8 MB, and rechecks the waiting ones; those whose
//! inputs have left the window are then dropped. A child that comes before its parent is not kept,
//! a child does not pay for its parent, and the mempool does not survive a restart.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use bitcoin::{OutPoint, Txid};
use bytes::Bytes;

use super::Invalid;
use super::verdict::require;
use crate::raw::RawTransaction;

/// Satoshis for 1,000 virtual bytes that a transaction must pay beyond what it pushes out.
const INCREMENTAL_RATE: u64 = 100;
const MAX_ANCESTORS: usize = 63;
const MAX_REPLACED: usize = 100;
const EXPIRY_SECONDS: u64 = 14 * 24 * 60 * 60;

/// What the indexes take for a transaction and for each of its inputs, rounded up.
const ENTRY_OVERHEAD: usize = 400;
const INPUT_OVERHEAD: usize = 140;

/// What a mempool takes in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MempoolLimits {
    /// Its memory, indexes included.
    pub max_bytes: usize,
    /// The least fee, in satoshis for 1,000 virtual bytes.
    pub min_fee_rate: u64,
}

impl Default for MempoolLimits {
    fn default() -> Self {
        Self { max_bytes: 32_000_000, min_fee_rate: 100 }
    }
}

/// A transaction in the mempool.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct MempoolEntry {
    /// Its id.
    pub txid: Txid,
    /// The transaction.
    pub bytes: Bytes,
    /// In satoshis.
    pub fee: u64,
    /// Its virtual size.
    pub vsize: u32,
    /// When it came, in Unix seconds.
    pub time: u64,
    /// The tip's height when it came.
    pub height: u32,
}

impl MempoolEntry {
    pub(super) fn raw(&self) -> RawTransaction<'_> {
        RawTransaction::read(&self.bytes).expect("read before it was admitted")
    }

    fn rate(&self) -> u64 {
        self.fee.saturating_mul(1000) / u64::from(self.vsize)
    }

    fn fee_at(&self, rate: u64) -> u64 {
        rate.saturating_mul(self.vsize.into()).div_ceil(1000)
    }

    fn memory(&self) -> usize {
        self.bytes.len() + ENTRY_OVERHEAD + INPUT_OVERHEAD * self.raw().inputs().count()
    }
}

/// Transactions that can all go into one chain: no two conflict, and none lacks a parent.
#[derive(Debug, Default)]
pub struct Mempool {
    limits: MempoolLimits,
    /// Each with its key in `by_arrival`.
    entries: HashMap<Txid, (u64, MempoolEntry)>,
    /// Parents arrive before their children.
    by_arrival: BTreeMap<u64, Txid>,
    by_rate: BTreeSet<(u64, Txid)>,
    spenders: BTreeMap<OutPoint, Txid>,
    memory: usize,
    sequence: u64,
}

impl Mempool {
    pub(super) fn new(limits: MempoolLimits) -> Self {
        Self { limits, ..Self::default() }
    }

    /// The limits that it was given.
    pub fn limits(&self) -> MempoolLimits {
        self.limits
    }

    /// One transaction.
    pub fn get(&self, txid: &Txid) -> Option<&MempoolEntry> {
        self.entries.get(txid).map(|(_, entry)| entry)
    }

    /// Every transaction, parents first.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &MempoolEntry> {
        self.by_arrival.values().map(|txid| &self.entries[txid].1)
    }

    /// The transaction that spends this output.
    pub fn spender(&self, outpoint: &OutPoint) -> Option<Txid> {
        self.spenders.get(outpoint).copied()
    }

    /// The bytes that count against [`MempoolLimits::max_bytes`].
    pub fn memory(&self) -> usize {
        self.memory
    }

    /// How many times a transaction has come or gone.
    pub fn sequence(&self) -> u64 {
        self.sequence
    }

    /// Decides whether `new` may come in, and returns those that must leave for it.
    pub(super) fn make_way(&self, new: &MempoolEntry) -> Result<BTreeSet<Txid>, Invalid> {
        let (fee, needed) = (new.fee, new.fee_at(self.limits.min_fee_rate));
        require(fee >= needed, Invalid::FeeTooLow { fee, needed })?;
        let ancestors = self.ancestors(new)?;
        let mut leaving = self.replaced_by(new)?;
        require(leaving.is_disjoint(&ancestors), Invalid::SpendsConflict)?;

        let memory = |txid: &Txid| self.entries[txid].1.memory();
        let mut total = self.memory + new.memory() - leaving.iter().map(memory).sum::<usize>();
        let mut cheapest = self.by_rate.iter().filter(|(_, txid)| !ancestors.contains(txid));
        while total > self.limits.max_bytes {
            let (_, victim) = (cheapest.next())
                .filter(|(rate, _)| rate + INCREMENTAL_RATE <= new.rate())
                .ok_or(Invalid::MempoolFull)?;
            for txid in self.with_descendants([*victim], usize::MAX) {
                total -= if leaving.insert(txid) { memory(&txid) } else { 0 };
            }
        }
        Ok(leaving)
    }

    /// Replace-by-fee: a higher rate than each conflict, and the fees of all that leave, plus the
    /// cost of its own relay.
    fn replaced_by(&self, new: &MempoolEntry) -> Result<BTreeSet<Txid>, Invalid> {
        let conflicts: BTreeSet<_> = new.raw().inputs().filter_map(|o| self.spender(&o)).collect();
        let conflicting = conflicts.iter().map(|txid| &self.entries[txid].1);
        let Some(dearest) = conflicting.max_by_key(|entry| entry.rate()) else {
            return Ok(conflicts);
        };
        let replaced = self.with_descendants(conflicts, MAX_REPLACED);
        require(replaced.len() <= MAX_REPLACED, Invalid::TooManyReplacements)?;
        let lost: u64 = replaced.iter().map(|txid| self.entries[txid].1.fee).sum();
        let needed = (lost + new.fee_at(INCREMENTAL_RATE)).max(new.fee_at(dearest.rate() + 1));
        require(new.fee >= needed, Invalid::Conflict { txid: dearest.txid, fee: new.fee, needed })?;
        Ok(replaced)
    }

    fn ancestors(&self, new: &MempoolEntry) -> Result<BTreeSet<Txid>, Invalid> {
        let mut found = BTreeSet::new();
        let mut pending = vec![new];
        while let Some(entry) = pending.pop() {
            let parents = entry.raw().inputs().filter_map(|outpoint| self.get(&outpoint.txid));
            pending.extend(parents.filter(|parent| found.insert(parent.txid)));
            require(found.len() <= MAX_ANCESTORS, Invalid::TooManyAncestors)?;
        }
        Ok(found)
    }

    /// Stops once it has found more than `limit`.
    fn with_descendants(
        &self,
        roots: impl IntoIterator<Item = Txid>,
        limit: usize,
    ) -> BTreeSet<Txid> {
        let mut found = BTreeSet::new();
        let mut pending: Vec<_> = roots.into_iter().collect();
        while let Some(txid) = pending.pop().filter(|_| found.len() <= limit) {
            if found.insert(txid) {
                let outputs = OutPoint { txid, vout: 0 }..=OutPoint { txid, vout: u32::MAX };
                pending.extend(self.spenders.range(outputs).map(|(_, child)| child));
            }
        }
        found
    }

    /// `leaving` is what [`Self::make_way`] returned.
    pub(super) fn insert(&mut self, entry: MempoolEntry, leaving: &BTreeSet<Txid>) {
        leaving.iter().for_each(|txid| self.remove(txid));
        self.sequence += 1;
        self.memory += entry.memory();
        self.spenders.extend(entry.raw().inputs().map(|outpoint| (outpoint, entry.txid)));
        self.by_rate.insert((entry.rate(), entry.txid));
        self.by_arrival.insert(self.sequence, entry.txid);
        self.entries.insert(entry.txid, (self.sequence, entry));
    }

    /// Leaves its children in: for a transaction that a block has confirmed.
    pub(super) fn remove(&mut self, txid: &Txid) {
        let Some((arrival, entry)) = self.entries.remove(txid) else { return };
        self.sequence += 1;
        self.memory -= entry.memory();
        self.by_arrival.remove(&arrival);
        self.by_rate.remove(&(entry.rate(), entry.txid));
        for outpoint in entry.raw().inputs() {
            self.spenders.remove(&outpoint);
        }
    }

    pub(super) fn remove_with_descendants(&mut self, txid: Txid) {
        self.with_descendants([txid], usize::MAX).iter().for_each(|txid| self.remove(txid));
    }

    pub(super) fn expire(&mut self, now: u64) {
        let old = self.iter().filter(|entry| now.saturating_sub(entry.time) > EXPIRY_SECONDS);
        for txid in old.map(|entry| entry.txid).collect::<Vec<_>>() {
            self.remove_with_descendants(txid);
        }
    }

    /// Empties it, parents first.
    pub(super) fn take_all(&mut self) -> Vec<MempoolEntry> {
        let all: Vec<_> = self.iter().cloned().collect();
        *self = Self { sequence: self.sequence + all.len() as u64, ..Self::new(self.limits) };
        all
    }
}
