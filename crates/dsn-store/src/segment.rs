//! What is known in memory about one data file of a shelf.

use std::collections::BTreeSet;

use dsn_policy::SectorSet;

use crate::index::Index;
use crate::record::{Key, Place};

/// The state of a data file and its index file.
#[derive(Clone)]
pub(crate) struct Segment {
    /// The live records, the unreadable ones too.
    pub(crate) index: Index,
    /// While there are unflushed changes, the records that were there before them or have been
    /// synced since, even those that have been replaced or removed. A failed sync goes back to them.
    pub(crate) fallback: Option<Index>,
    /// The length of the data file, as far as it is in use.
    pub(crate) end: u64,
    /// The length of the index file.
    pub(crate) index_bytes: u64,
    /// The data file has changes that are not durable.
    pub(crate) unsynced: bool,
    /// Where the bytes start that this process appended and has not synced.
    pub(crate) appended_from: Option<u64>,
    /// Where the bytes start that were found beyond the index. A sync of them may have failed.
    pub(crate) inherited_from: Option<u64>,
    /// The data file has yet to be cut back to `end`.
    pub(crate) overlong: bool,
    /// The index file is wrong, and has yet to be removed.
    pub(crate) misindexed: bool,
    /// The index file is behind.
    pub(crate) changed: bool,
    /// The data file has damaged bytes, among those that are no longer live.
    pub(crate) tainted: bool,
    /// The offsets of the records that could not be read.
    pub(crate) hidden: BTreeSet<u64>,
    /// What follows `end` could not be read, and may hold records.
    pub(crate) unscanned: bool,
    /// Why something could not be read.
    pub(crate) cause: Option<String>,
}

impl Segment {
    pub(crate) fn new(group: u32) -> Self {
        Self {
            index: Index::new(group),
            fallback: None,
            end: 0,
            index_bytes: 0,
            unsynced: false,
            appended_from: None,
            inherited_from: None,
            overlong: false,
            misindexed: false,
            changed: true,
            tainted: false,
            hidden: BTreeSet::new(),
            unscanned: false,
            cause: None,
        }
    }

    pub(crate) fn dead_bytes(&self) -> u64 {
        self.end.saturating_sub(self.index.live_bytes())
    }

    pub(crate) fn disk_bytes(&self) -> u64 {
        self.end + self.index_bytes
    }

    /// A record that can be read, as far as is known.
    pub(crate) fn get(&self, key: Key) -> Option<(Place, SectorSet)> {
        self.index.get(key).filter(|(place, _)| !self.hidden.contains(&place.offset))
    }

    /// The records that can be read, as far as is known.
    pub(crate) fn held(&self) -> impl Iterator<Item = (Place, SectorSet)> {
        self.index.iter().filter(|(place, _)| !self.hidden.contains(&place.offset))
    }

    /// The records of the data file that could not be read.
    pub(crate) fn unreadable(&self) -> impl Iterator<Item = (Place, SectorSet)> {
        let count = if self.hidden.is_empty() { 0 } else { usize::MAX };
        self.index.iter().take(count).filter(|(place, _)| self.hidden.contains(&place.offset))
    }

    /// The sectors of a block's record, if that could not be read.
    pub(crate) fn get_hidden(&self, key: Key) -> Option<SectorSet> {
        if self.hidden.is_empty() {
            return None;
        }
        self.index.get(key).filter(|it| self.hidden.contains(&it.0.offset)).map(|it| it.1)
    }

    /// Whether the data file has unreadable bytes that are needed, so that it must stay as it is.
    pub(crate) fn is_pinned(&self) -> bool {
        self.unscanned || self.unreadable().next().is_some()
    }

    /// Whether adding a record to the data file would put unreadable bytes beyond recall.
    pub(crate) fn would_bury(&self, key: Key, sectors: SectorSet) -> bool {
        self.unscanned || self.get_hidden(key).is_some_and(|had| !sectors.is_superset(&had))
    }

    /// Hides the records from `offset` on.
    pub(crate) fn hide_from(&mut self, offset: u64) {
        let all = self.index.iter().chain(self.fallback.iter().flat_map(Index::iter));
        self.hidden.extend(all.map(|(place, _)| place.offset).filter(|at| *at >= offset));
    }

    /// The index, for a change that a failed sync may have to undo.
    pub(crate) fn edit(&mut self) -> &mut Index {
        self.changed = true;
        self.fallback.get_or_insert_with(|| self.index.clone());
        &mut self.index
    }

    /// Forgets a record for good. An earlier one that it replaced since the last flush comes back.
    pub(crate) fn forget_damaged(&mut self, place: Place) {
        self.index.remove(place.key);
        if let Some(fallback) = &mut self.fallback {
            match fallback.get(place.key) {
                Some((earlier, sectors)) if earlier != place => self.index.insert(earlier, sectors),
                _ => drop(fallback.remove(place.key)),
            }
        }
        (self.changed, self.tainted) = (true, true);
    }

    /// Notes that the data file is durable.
    pub(crate) fn synced(&mut self) {
        // Without a removal to undo, the index itself is what to go back to.
        self.fallback.take_if(|it| it.iter().all(|(place, _)| self.index.get(place.key).is_some()));
        if let (Some(from), Some(fallback)) = (self.appended_from, &mut self.fallback) {
            let new = self.index.iter().filter(|(place, _)| place.offset >= from);
            new.for_each(|(place, sectors)| fallback.insert(place, sectors));
        }
        (self.appended_from, self.inherited_from, self.unsynced) = (None, None, false);
    }

    /// Forgets what has been appended since the last sync, and gives the heights of that.
    pub(crate) fn roll_back(&mut self) -> Vec<u32> {
        let Some(from) = self.appended_from.take() else { return Vec::new() };
        let places = self.index.iter().map(|(place, _)| place);
        let lost: Vec<_> = places.filter(|place| place.offset >= from).collect();
        for place in &lost {
            self.index.remove(place.key);
        }
        self.hidden.retain(|offset| *offset < from);
        (self.end, self.overlong, self.changed) = (from, true, true);
        let heights: Vec<_> = lost.iter().map(|place| place.key.height).collect();
        self.reinstate(&heights);
        heights
    }

    /// Undoes the unflushed removals at these heights, which ascend.
    pub(crate) fn reinstate(&mut self, heights: &[u32]) {
        for (place, sectors) in self.fallback.iter().flat_map(Index::iter) {
            let Key { height, .. } = place.key;
            if heights.binary_search(&height).is_ok() && self.index.get(place.key).is_none() {
                self.index.insert(place, sectors);
            }
        }
    }

    /// Makes removals and replacements final. Call it when every shelf is durable.
    pub(crate) fn settle(&mut self) {
        self.fallback = None;
        self.hidden = self.unreadable().map(|(place, _)| place.offset).collect();
        if !self.is_pinned() {
            self.cause = None;
        }
    }
}
