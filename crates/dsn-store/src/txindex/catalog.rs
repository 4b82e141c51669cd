//! Which runs there are, and which of them has the entries of each height.
//!
//! `catalog.dat` is replaced whole. It says which run has the entries of each height; those in
//! other runs are dead.
//!
//! | Size | Field |
//! |---|---|
//! | 1 + 4 + 32 | 1 and the height and hash of the tip that was indexed, or zeros |
//! | 8 + 4 | The number of the next run, and the count of runs |
//! | 16 each | Runs, the oldest first: `u64` number and `u64` entries |
//! | 32 each | Spans of heights: `u32` first and last, then as `u64`s a mark of what was held, the run and its entries there |
//! | 4 | Checksum of the above |

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Range, RangeInclusive};

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use bytes::{Buf, BufMut};
use dsn_chain::BlockId;

use super::run::Run;

/// Adjacent heights that were indexed alike. Its first height is its key in [`Catalog::spans`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Span {
    last: u32,
    /// Stands for what was held of each block.
    mark: u64,
    run: u64,
    /// Exact when the run is written. A span that is cut passes them on in proportion.
    entries: u64,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(super) struct Catalog {
    pub(super) tip: Option<BlockId>,
    /// Above the number of every run there has been.
    pub(super) next_run: u64,
    /// The oldest first.
    pub(super) runs: Vec<Run>,
    spans: BTreeMap<u32, Span>,
}

impl Catalog {
    fn span_at(&self, height: u32) -> Option<(u32, Span)> {
        let (first, span) = self.spans.range(..=height).next_back()?;
        (height <= span.last).then_some((*first, *span))
    }

    pub(super) fn mark_at(&self, height: u32) -> Option<u64> {
        self.span_at(height).map(|(_, span)| span.mark)
    }

    pub(super) fn run_at(&self, height: u32) -> Option<u64> {
        self.span_at(height).map(|(_, span)| span.run)
    }

    /// The lowest height that has no entries in a run which `counts`.
    pub(super) fn first_missing(&self, counts: impl Fn(&Run) -> bool) -> u32 {
        let mut next = 0;
        while let Some(span) = self.spans.get(&next)
            && self.runs.iter().any(|run| run.id == span.run && counts(run))
            && let Some(after) = span.last.checked_add(1).filter(|after| *after > next)
        {
            next = after;
        }
        next
    }

    /// Notes that the next run will have the entries of a height that has none.
    pub(super) fn add(&mut self, height: u32, mark: u64, entries: u64) {
        self.append(height, Span { last: height, mark, run: self.next_run, entries });
    }

    /// Inserts a span, as part of the one before it if they are alike.
    fn append(&mut self, first: u32, span: Span) {
        match self.spans.range_mut(..first).next_back() {
            Some((_, it)) if (it.last + 1, it.mark, it.run) == (first, span.mark, span.run) => {
                (it.last, it.entries) = (span.last, it.entries + span.entries);
            }
            _ => drop(self.spans.insert(first, span)),
        }
    }

    /// Makes the entries of these heights dead.
    pub(super) fn forget(&mut self, heights: RangeInclusive<u32>) {
        self.cut_before(*heights.start());
        heights.end().checked_add(1).into_iter().for_each(|after| self.cut_before(after));
        while let Some((&first, _)) = self.spans.range(heights.clone()).next() {
            self.spans.remove(&first);
        }
    }

    fn cut_before(&mut self, height: u32) {
        let Some((first, span)) = self.span_at(height).filter(|(first, _)| *first < height) else {
            return;
        };
        let (below, all) = (u128::from(height - first), u128::from(span.last - first) + 1);
        let entries = (u128::from(span.entries) * below / all) as u64;
        self.spans.insert(first, Span { last: height - 1, entries, ..span });
        self.spans.insert(height, Span { entries: span.entries - entries, ..span });
    }

    /// Drops the other runs, and with them what is known of their heights.
    pub(super) fn keep_runs(&mut self, keep: impl Fn(&Run) -> bool) {
        self.runs.retain(keep);
        self.spans.retain(|_, span| self.runs.iter().any(|run| run.id == span.run));
    }

    pub(super) fn drop_dead_runs(&mut self) {
        let used: BTreeSet<_> = self.spans.values().map(|span| span.run).collect();
        self.runs.retain(|run| used.contains(&run.id));
    }

    /// The runs to merge into one, if any. A run joins all the newer ones when they have twice its
    /// entries, so their number grows with the logarithm. It is rewritten alone when a fifth of it
    /// is dead.
    pub(super) fn due_for_merging(&self) -> Option<Range<usize>> {
        let live_in = |run: &Run| -> u64 {
            self.spans.values().filter(|span| span.run == run.id).map(|span| span.entries).sum()
        };
        let live: Vec<_> = self.runs.iter().map(live_in).collect();
        let outgrown = |&at: &usize| 2 * live[at] <= live[at + 1..].iter().sum();
        let wasteful = |&at: &usize| 5 * live[at] < 4 * self.runs[at].entries;
        let oldest = (0..live.len().saturating_sub(1)).find(outgrown).map(|at| at..live.len());
        oldest.or_else(|| (0..live.len()).find(wasteful).map(|at| at..at + 1))
    }

    /// The first height of the span in which an entry of this run is live, if it is.
    pub(super) fn live_span(&self, run: Run, height: u32) -> Option<u32> {
        self.span_at(height).filter(|(_, span)| span.run == run.id).map(|(first, _)| first)
    }

    /// Puts the `merged` run in the place of its sources. `counts` has its entries by span.
    pub(super) fn replace(
        &mut self,
        sources: Range<usize>,
        merged: Run,
        counts: &BTreeMap<u32, u64>,
    ) {
        let old: Vec<_> = self.runs.splice(sources, [merged]).map(|run| run.id).collect();
        for (first, mut span) in std::mem::take(&mut self.spans) {
            if old.contains(&span.run) {
                (span.run, span.entries) = (merged.id, counts.get(&first).copied().unwrap_or(0));
            }
            self.append(first, span);
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = vec![u8::from(self.tip.is_some())];
        out.put_u32_le(self.tip.map_or(0, |tip| tip.height));
        out.put_slice(&self.tip.map_or([0; 32], |tip| tip.hash.to_byte_array()));
        out.put_u64_le(self.next_run);
        out.put_u32_le(self.runs.len() as u32);
        self.runs.iter().flat_map(|run| [run.id, run.entries]).for_each(|it| out.put_u64_le(it));
        for (first, span) in &self.spans {
            [*first, span.last].into_iter().for_each(|it| out.put_u32_le(it));
            [span.mark, span.run, span.entries].into_iter().for_each(|it| out.put_u64_le(it));
        }
        out
    }

    pub(super) fn decode(mut input: &[u8]) -> Option<Self> {
        let (has_tip, height) = (input.try_get_u8().ok()? == 1, input.try_get_u32_le().ok()?);
        let (hash, mut input) = input.split_first_chunk()?;
        let tip = has_tip.then(|| BlockId { height, hash: BlockHash::from_byte_array(*hash) });
        let mut catalog = Self { tip, next_run: input.try_get_u64_le().ok()?, ..Self::default() };
        for _ in 0..input.try_get_u32_le().ok()? {
            let (id, entries) = (input.try_get_u64_le().ok()?, input.try_get_u64_le().ok()?);
            catalog.runs.push(Run { id, entries });
        }
        let (spans, []) = input.as_chunks::<32>() else { return None };
        for mut fields in spans.iter().map(|span| &span[..]) {
            let (first, last) = (fields.get_u32_le(), fields.get_u32_le());
            let [mark, run, entries] = [(); 3].map(|()| fields.get_u64_le());
            catalog.spans.insert(first, Span { last, mark, run, entries });
        }
        Some(catalog)
    }
}
