//! The segments of one group of heights, seen as one.
//!
//! A new record goes to the last segment, and takes the block's readable records out of the others.
//! A block is still in several after a crash, an undone replacement, or while a record of it is
//! unreadable. Then the last readable record *stands*, unless an earlier one has all its sectors and
//! more. Another leaves its index only once the one that stands has all its sectors and is flushed.

use std::collections::{BTreeMap, btree_map};

use dsn_policy::SectorSet;

use crate::index::{Index, MAX_ENTRIES};
use crate::record::{Key, Place};
use crate::segment::Segment;
use crate::segment_files::SegmentId;

pub(crate) struct Group<'a>(btree_map::Range<'a, SegmentId, Segment>);

impl<'a> Group<'a> {
    pub(crate) fn of(all: &'a BTreeMap<SegmentId, Segment>, group: u32) -> Self {
        Self(all.range(SegmentId::all_of(group)))
    }

    /// The oldest first.
    pub(crate) fn segments(&self) -> impl DoubleEndedIterator<Item = (SegmentId, &'a Segment)> {
        self.0.clone().map(|(id, segment)| (*id, segment))
    }

    /// The record that stands for a block.
    pub(crate) fn get(&self, key: Key) -> Option<(SegmentId, Place, SectorSet)> {
        let found = self.segments().filter_map(|(id, it)| it.get(key).map(|it| (id, it.0, it.1)));
        found.reduce(|old, new| if old.2 != new.2 && old.2.is_superset(&new.2) { old } else { new })
    }

    /// The segments that have a readable record of a block.
    pub(crate) fn holders(&self, key: Key) -> Vec<SegmentId> {
        self.segments().filter(|(_, it)| it.get(key).is_some()).map(|(id, _)| id).collect()
    }

    /// Whether the record that stands has all of these sectors.
    pub(crate) fn covers(&self, key: Key, sectors: SectorSet) -> bool {
        self.get(key).is_some_and(|(_, _, held)| held.is_superset(&sectors))
    }

    /// Whether a block has an unreadable record that nothing replaces.
    pub(crate) fn is_unreadable(&self, key: Key) -> bool {
        let mut hidden = self.segments().filter_map(|(_, it)| it.get_hidden(key));
        hidden.any(|sectors| !self.covers(key, sectors))
    }

    /// The unreadable records of `segment` that nothing replaces.
    pub(crate) fn missed(&self, segment: &Segment) -> Vec<Place> {
        let missed = segment.unreadable().filter(|(place, set)| !self.covers(place.key, *set));
        missed.map(|(place, _)| place).collect()
    }

    /// The records for whose block another stands, and whether that has all their sectors.
    pub(crate) fn rivalled(&self) -> Vec<(SegmentId, Place, bool)> {
        let mut found = Vec::new();
        for (id, segment) in self.segments().filter(|_| self.segments().nth(1).is_some()) {
            for (place, sectors) in segment.index.iter() {
                if let Some((_, _, held)) = self.get(place.key).filter(|it| it.0 != id) {
                    found.push((id, place, held.is_superset(&sectors)));
                }
            }
        }
        found
    }

    /// Whether one index would take every record of the group and one for `key`.
    pub(crate) fn has_room_for(&self, key: Key) -> bool {
        self.segments().map(|(_, it)| it.index.len()).sum::<usize>() < MAX_ENTRIES
            || (self.segments().any(|(_, it)| it.index.get(key).is_some())
                && self.segments().all(|(_, it)| it.index.has_room_for(key)))
    }

    /// An entry for each block that has a record. The offsets are those of several files.
    pub(crate) fn index(&self) -> Option<Index> {
        let mut indexes = self.segments().map(|(_, it)| &it.index);
        let mut all = indexes.next()?.clone();
        indexes.flat_map(Index::iter).for_each(|(place, sectors)| all.insert(place, sectors));
        Some(all)
    }

    /// For each block, the sectors that are held and whether anything is unreadable.
    pub(crate) fn view(&self) -> BTreeMap<Key, (Option<SectorSet>, bool)> {
        let keys = self.segments().flat_map(|(_, it)| it.index.iter()).map(|(place, _)| place.key);
        keys.map(|key| (key, (self.get(key).map(|it| it.2), self.is_unreadable(key)))).collect()
    }
}
