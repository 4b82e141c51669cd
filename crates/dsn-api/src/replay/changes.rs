//! One lot of changes to the table, in memory.
//!
//! The values lie one after another in one buffer. That is smaller and quicker than an allocation for each.

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

/// The memory that a lot may take before it is due to be written.
const FULL_BYTES: usize = 128 << 20;
/// A slot in a table that is never full.
const BYTES_PER_CHANGE: usize = 80;

/// A byte for the kind of record, and then which one it is.
pub(super) type Key = [u8; 37];

#[derive(Default)]
pub(super) struct Changes {
    slots: HashMap<Key, Change>,
    /// Those that were replaced stay until the lot is cleared.
    values: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Change {
    /// Where the value lies. A lot is saved long before it has 4 GiB.
    start: u32,
    end: u32,
    is_removal: bool,
    /// The disk may have an earlier value, which a removal has to cover.
    may_be_stored: bool,
}

impl Changes {
    fn value(&self, change: Change) -> Option<&[u8]> {
        (!change.is_removal).then(|| &self.values[change.start as usize..change.end as usize])
    }

    /// `None` if the record has not changed, and `Some(None)` if it was removed.
    pub(super) fn get(&self, key: &Key) -> Option<Option<&[u8]>> {
        self.slots.get(key).map(|change| self.value(*change))
    }

    /// Returns what [`get`](Self::get) would have before.
    pub(super) fn set(
        &mut self,
        key: Key,
        value: Option<&[u8]>,
        may_be_stored: bool,
    ) -> Option<Option<&[u8]>> {
        let (start, is_removal) = (self.values.len() as u32, value.is_none());
        self.values.extend_from_slice(value.unwrap_or_default());
        let change = Change { start, end: self.values.len() as u32, is_removal, may_be_stored };
        let earlier = match self.slots.entry(key) {
            Entry::Vacant(slot) => {
                slot.insert(change);
                return None;
            }
            Entry::Occupied(it) if is_removal && !it.get().may_be_stored => it.remove(),
            Entry::Occupied(mut it) => {
                it.insert(Change { may_be_stored: it.get().may_be_stored, ..change })
            }
        };
        Some(self.value(earlier))
    }

    pub(super) fn is_full(&self) -> bool {
        self.values.len() + self.slots.len() * BYTES_PER_CHANGE >= FULL_BYTES
    }

    /// It keeps its memory for the next lot.
    pub(super) fn clear(&mut self) {
        self.slots.clear();
        self.values.clear();
    }

    pub(super) fn sorted(&self) -> impl Iterator<Item = (&Key, Option<&[u8]>)> {
        // With its first bytes at hand, a comparison seldom has to fetch the key itself.
        let start = |key: &Key| key.first_chunk().copied().map_or(0, u64::from_be_bytes);
        let mut all = Vec::from_iter(self.slots.iter().map(|(key, it)| (start(key), key, it)));
        all.sort_unstable_by_key(|(start, key, _)| (*start, *key));
        all.into_iter().map(|(_, key, change)| (key, self.value(*change)))
    }
}
