//! Where the live records of 1,024 consecutive heights are. This is all that stays in memory.
//!
//! An `.idx` file lists the live records in the first part of its `.dat` file. It is replaced
//! at a flush. Opening a store reads the indexes, the names in `large/`, and whatever was appended
//! after the last flush.
//!
//! | Size | Field |
//! |---|---|
//! | 4 | N |
//! | 8 | The length of the `.dat` file that it covers |
//! | 2 | The count of the sets of sectors that follow |
//! | 16 each | Entries, sorted by height and tag: `u16` height − 1024 N, `u16` position of its set, `u32` tag, `u32` offset / 8, `u32` length of the body |
//! | 4 | Checksum of the above |
//!
//! The same 16 bytes a record are all that stays in memory. The *tag* stands for the block's hash.
//! Start from the salt, and for each `u64` of the hash XOR it in, multiply by `0x9e3779b97f4a7c15`,
//! and XOR the two halves of the 128-bit product. The tag is the high 32 bits. A read compares the
//! full hash.

use std::ops::{Range, RangeInclusive};

use bytes::{Buf, BufMut};
use dsn_policy::SectorSet;

use crate::fields::{get_sectors, put_sectors};
use crate::record::{ALIGNMENT, Key, MAX_BODY_BYTES, Place, Salt, framed};

const GROUP_HEIGHTS: u32 = 1024;
/// Bounds the size of an index file, and keeps set numbers within 16 bits.
pub(crate) const MAX_ENTRIES: usize = 16 * GROUP_HEIGHTS as usize;
/// The longest file that an [`Entry`] can point into: 32 GiB.
pub(crate) const MAX_FILE_BYTES: u64 = u32::MAX as u64 * ALIGNMENT;
/// No index file is longer, even if each entry has its own scattered set of sectors.
pub(crate) const MAX_ENCODED_BYTES: u64 = 80 << 20;

/// The number of the group that `height` belongs to.
pub(crate) fn group_of(height: u32) -> u32 {
    height / GROUP_HEIGHTS
}

pub(crate) fn heights_of(group: u32) -> RangeInclusive<u32> {
    group * GROUP_HEIGHTS..=group * GROUP_HEIGHTS + (GROUP_HEIGHTS - 1)
}

/// Reads a group's number from a file name.
pub(crate) fn parse_group(name: &str) -> Option<u32> {
    name.parse().ok().filter(|&group| group <= group_of(u32::MAX) && group_name(group) == name)
}

pub(crate) fn group_name(group: u32) -> String {
    format!("{group:05}")
}

/// A [`Place`] and a set of sectors, packed.
#[derive(Clone, Copy)]
struct Entry {
    /// The height within the group.
    slot: u16,
    /// The position in [`Index::sets`].
    set: u16,
    tag: u32,
    /// In units of [`ALIGNMENT`].
    offset: u32,
    len: u32,
}

const ENTRY_BYTES: usize = 16;
const _: () = assert!(size_of::<Entry>() == ENTRY_BYTES);

#[derive(Clone)]
pub(crate) struct Index {
    group: u32,
    /// Ascending by slot, then by tag.
    entries: Vec<Entry>,
    /// Neighbouring blocks nearly always have the same sectors, so each set is kept once.
    sets: Vec<SectorSet>,
    live_bytes: u64,
}

impl Index {
    pub(crate) fn new(group: u32) -> Self {
        Self { group, entries: Vec::new(), sets: Vec::new(), live_bytes: 0 }
    }

    pub(crate) fn group(&self) -> u32 {
        self.group
    }

    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether [`insert`](Self::insert) would take `key`.
    pub(crate) fn has_room_for(&self, key: Key) -> bool {
        self.entries.len() < MAX_ENTRIES || self.search(key).is_ok()
    }

    /// The length of the live records, frames included.
    pub(crate) fn live_bytes(&self) -> u64 {
        self.live_bytes
    }

    pub(crate) fn get(&self, key: Key) -> Option<(Place, SectorSet)> {
        self.search(key).ok().map(|position| self.unpack(&self.entries[position]))
    }

    /// The records by ascending height.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Place, SectorSet)> {
        self.entries.iter().map(|entry| self.unpack(entry))
    }

    /// The other blocks at the height of `key`.
    pub(crate) fn rivals(&self, key: Key) -> Vec<Key> {
        let at_height = self.entries[self.slot_range(slot_of(key))].iter();
        at_height.filter(|entry| entry.tag != key.tag).map(|e| Key { tag: e.tag, ..key }).collect()
    }

    /// Adds or replaces a record, if there is room.
    pub(crate) fn insert(&mut self, place: Place, sectors: SectorSet) {
        if !self.has_room_for(place.key) {
            return;
        }
        let entry = Entry {
            slot: slot_of(place.key),
            set: self.intern(sectors),
            tag: place.key.tag,
            offset: (place.offset / ALIGNMENT) as u32,
            len: place.len,
        };
        self.live_bytes += framed(entry.len);
        match self.search(place.key) {
            Ok(position) => {
                self.live_bytes -= framed(self.entries[position].len);
                self.entries[position] = entry;
            }
            Err(position) => self.entries.insert(position, entry),
        }
    }

    pub(crate) fn remove(&mut self, key: Key) -> Option<Place> {
        let entry = self.entries.remove(self.search(key).ok()?);
        self.live_bytes -= framed(entry.len);
        Some(self.unpack(&entry).0)
    }

    /// Gives back the memory that growth left spare.
    pub(crate) fn shrink(&mut self) {
        self.entries.shrink_to_fit();
        self.sets.shrink_to_fit();
    }

    /// The contents of the index file for the first `covered` bytes of the data file.
    pub(crate) fn encode(&self, salt: Salt, covered: u64) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.entries.len() * ENTRY_BYTES + 64);
        out.put_u32_le(self.group);
        out.put_u64_le(covered);
        out.put_u16_le(self.sets.len() as u16);
        self.sets.iter().for_each(|&sectors| put_sectors(&mut out, sectors));
        for entry in &self.entries {
            out.put_u16_le(entry.slot);
            out.put_u16_le(entry.set);
            out.put_u32_le(entry.tag);
            out.put_u32_le(entry.offset);
            out.put_u32_le(entry.len);
        }
        out.put_u32_le(salt.checksum(&out));
        out
    }

    /// The index, and the length of the data file that it covers.
    pub(crate) fn decode(salt: Salt, group: u32, bytes: &[u8]) -> Option<(Self, u64)> {
        let mut input = salt.checked(bytes)?.strip_prefix(&group.to_le_bytes())?;
        let covered = input.try_get_u64_le().ok()?;
        let mut index = Self::new(group);
        for _ in 0..input.try_get_u16_le().ok()? {
            index.sets.push(get_sectors(&mut input)?);
        }
        let (packed, []) = input.as_chunks::<ENTRY_BYTES>() else { return None };
        index.entries.extend(packed.iter().map(|fields| {
            let mut fields = &fields[..];
            Entry {
                slot: fields.get_u16_le(),
                set: fields.get_u16_le(),
                tag: fields.get_u32_le(),
                offset: fields.get_u32_le(),
                len: fields.get_u32_le(),
            }
        }));
        index.live_bytes = index.entries.iter().map(|entry| framed(entry.len)).sum();
        index.shrink();
        index.is_sound(covered).then_some((index, covered))
    }

    fn is_sound(&self, covered: u64) -> bool {
        covered <= MAX_FILE_BYTES
            && covered.is_multiple_of(ALIGNMENT)
            && self.live_bytes <= covered
            && self.entries.len() <= MAX_ENTRIES
            && self.entries.is_sorted_by(|a, b| (a.slot, a.tag) < (b.slot, b.tag))
            && self.entries.iter().all(|entry| {
                u32::from(entry.slot) < GROUP_HEIGHTS
                    && usize::from(entry.set) < self.sets.len()
                    && entry.len <= MAX_BODY_BYTES
                    && u64::from(entry.offset) * ALIGNMENT + framed(entry.len) <= covered
            })
    }

    fn search(&self, key: Key) -> Result<usize, usize> {
        let slot = slot_of(key);
        // In a full group without forks, the slot is the position.
        match self.entries.get(usize::from(slot)) {
            Some(entry) if (entry.slot, entry.tag) == (slot, key.tag) => Ok(slot.into()),
            _ => self.entries.binary_search_by_key(&(slot, key.tag), |e| (e.slot, e.tag)),
        }
    }

    fn slot_range(&self, slot: u16) -> Range<usize> {
        self.entries.partition_point(|entry| entry.slot < slot)
            ..self.entries.partition_point(|entry| entry.slot <= slot)
    }

    fn unpack(&self, entry: &Entry) -> (Place, SectorSet) {
        let key =
            Key { height: self.group * GROUP_HEIGHTS + u32::from(entry.slot), tag: entry.tag };
        let place = Place { key, offset: u64::from(entry.offset) * ALIGNMENT, len: entry.len };
        (place, self.sets[usize::from(entry.set)])
    }

    fn intern(&mut self, sectors: SectorSet) -> u16 {
        if self.sets.len() > 2 * self.entries.len() + 8 {
            // Most of the sets are no longer in use.
            let old = std::mem::take(&mut self.sets);
            for entry in &mut self.entries {
                entry.set = position_in(&mut self.sets, old[usize::from(entry.set)]);
            }
        }
        position_in(&mut self.sets, sectors)
    }
}

fn position_in(sets: &mut Vec<SectorSet>, sectors: SectorSet) -> u16 {
    sets.iter().rposition(|known| *known == sectors).unwrap_or_else(|| {
        sets.push(sectors);
        sets.len() - 1
    }) as u16
}

fn slot_of(key: Key) -> u16 {
    (key.height % GROUP_HEIGHTS) as u16
}
