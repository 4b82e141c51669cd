//! Changing the index: gathering entries into runs, and merging those.
//!
//! Each change adds a run, of up to 524,288 entries. A run is merged with all newer ones when they
//! have twice its live entries, and is rewritten alone when a fifth of it is dead. A merge needs
//! room for its result, and waits if there is none.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::io::ErrorKind;
use std::ops::Range;

use bitcoin::Txid;
use dsn_chain::BlockId;
use parking_lot::MutexGuard;

use super::TxIndex;
use super::catalog::Catalog;
use super::run::{self, Entry, Run};
use crate::files::Name;
use crate::{Result, StoreError};

/// The most entries that wait in memory, at 16 bytes each.
const MAX_PENDING: usize = 1 << 19;

/// A change to a [`TxIndex`]. What has been written when it is dropped, or at a crash, stays.
pub struct IndexUpdate<'a> {
    index: &'a TxIndex,
    catalog: Catalog,
    /// The entries of the run that is numbered `catalog.next_run`.
    pending: Vec<Entry>,
    /// The highest height that has been set, and whether the next run has any height yet.
    reached: Option<u32>,
    unwritten: bool,
    stop: &'a dyn Fn() -> bool,
    _turn: MutexGuard<'a, ()>,
}

impl TxIndex {
    /// Starts an update for the chain that ends at `tip`. That chain and the index's have the same
    /// blocks up to height `fork`, if anywhere. A long merge is put off once `stop` says so.
    pub fn update<'a>(
        &'a self,
        tip: BlockId,
        fork: Option<u32>,
        stop: &'a dyn Fn() -> bool,
    ) -> Result<IndexUpdate<'a>> {
        let turn = self.updating.lock();
        let mut catalog = self.catalog.read().clone();
        if !self.disk.exists(&self.dir) {
            self.disk.create_dir(&self.dir)?;
            self.disk.sync_dir(&self.disk.dir)?;
        }
        // A crash can leave a run that no catalog lists.
        for Name { name, .. } in self.disk.sweep(&self.dir)? {
            if Run::id_of(&name).is_some_and(|id| catalog.runs.iter().all(|run| run.id != id)) {
                self.disk.remove(&self.dir.join(name))?;
            }
        }
        // A run that was found damaged during the last update may have been listed again by it.
        catalog.keep_runs(|run| !self.is_useless(*run));
        self.measure();
        catalog.forget(fork.map_or(0, |height| height.saturating_add(1))..=u32::MAX);
        catalog.tip = Some(tip);
        let pending = Vec::new();
        let (reached, unwritten) = (None, false);
        Ok(IndexUpdate { index: self, catalog, pending, reached, unwritten, stop, _turn: turn })
    }
}

impl IndexUpdate<'_> {
    /// The mark with which this height was indexed, if it was.
    pub fn mark(&self, height: u32) -> Option<u64> {
        self.catalog.mark_at(height)
    }

    /// Replaces the entries of a height, which must be above the last one. `mark` is the caller's
    /// name for what is held there, or `None` for nothing. Equal marks side by side take no room.
    pub fn set(&mut self, height: u32, mark: Option<u64>, held: &[(u32, Txid)]) -> Result<()> {
        if self.reached >= Some(height) || held.iter().any(|(it, _)| *it > u16::MAX.into()) {
            return Err(StoreError::Invalid("index entries out of order or beyond any block"));
        }
        self.reached = Some(height);
        self.catalog.forget(height..=height);
        let Some(mark) = mark else { return Ok(()) };
        if self.pending.len() + held.len() > MAX_PENDING {
            self.write()?;
        }
        self.catalog.add(height, mark, held.len() as u64);
        self.unwritten = true;
        for &(index, txid) in held {
            self.pending.push(Entry { key: self.index.key(txid), height, index: index as u16 });
        }
        Ok(())
    }

    /// Makes the changes durable and visible.
    pub fn finish(mut self) -> Result<()> {
        self.write()
    }

    fn write(&mut self) -> Result<()> {
        if std::mem::take(&mut self.unwritten) {
            let mut entries = std::mem::take(&mut self.pending);
            entries.sort_unstable();
            let run = self.write_run(entries.into_iter().map(Ok))?;
            self.catalog.runs.push(run);
        }
        self.catalog.drop_dead_runs();
        loop {
            self.index.publish(|catalog| catalog.clone_from(&self.catalog))?;
            let Some(sources) = self.catalog.due_for_merging() else { return Ok(()) };
            match self.merge(sources) {
                Ok(()) => {}
                // The index is whole without the merge, so that can wait for a later update.
                Err(error) if error.is_disk_full() || (self.stop)() => return Ok(()),
                Err(error) => return Err(self.index.discard_if_damaged(error)),
            }
        }
    }

    /// Writes the next run's file, unless `entries` ends with an error.
    fn write_run(&mut self, entries: impl Iterator<Item = Result<Entry>>) -> Result<Run> {
        let mut run = Run { id: self.catalog.next_run, entries: 0 };
        let (path, mut error) = (run.path(&self.index.dir), None);
        let sound = entries.map_while(|entry| entry.map_err(|it| error = Some(it)).ok());
        let draft = self.index.disk.draft(&path, |file| {
            run::write(file, self.index.salt, sound).map(|count| run.entries = count)
        })?;
        error.map_or_else(|| self.index.disk.publish(draft, &path), Err)?;
        // The catalog must never name a file that a power cut could take away.
        self.index.disk.sync_dir(&self.index.dir)?;
        self.catalog.next_run += 1;
        Ok(run)
    }

    fn merge(&mut self, sources: Range<usize>) -> Result<()> {
        let (index, stop, catalog) = (self.index, self.stop, self.catalog.clone());
        let runs = &catalog.runs[sources.clone()];
        let readers = runs.iter().map(|run| Ok(index.reader(*run)?.entries()));
        let mut readers = readers.collect::<Result<Vec<_>>>()?;
        let mut heads = BinaryHeap::new();
        for (source, reader) in readers.iter_mut().enumerate() {
            heads.extend(reader.next().transpose()?.map(|entry| Reverse((entry, source))));
        }
        let (mut counts, mut seen) = (BTreeMap::new(), 0_u64);
        let next_live = || {
            while let Some(Reverse((entry, source))) = heads.pop() {
                if seen.trailing_zeros() >= 16 && stop() {
                    return Some(Err(StoreError::io(&index.dir, ErrorKind::Interrupted.into())));
                }
                seen += 1;
                match readers[source].next() {
                    Some(Ok(next)) => heads.push(Reverse((next, source))),
                    Some(Err(error)) => return Some(Err(error)),
                    None => {}
                }
                if let Some(span) = catalog.live_span(runs[source], entry.height) {
                    *counts.entry(span).or_default() += 1;
                    return Some(Ok(entry));
                }
            }
            None
        };
        let merged = self.write_run(std::iter::from_fn(next_live))?;
        self.catalog.replace(sources, merged, &counts);
        Ok(())
    }
}
