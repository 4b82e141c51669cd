//! The hash table under the UTXO pool: 21 bytes a slot, and at least 38% of slots in use after
//! each resize.

use hashbrown::HashTable;

/// Shards resize one at a time, so memory never doubles and no pause is long.
const SHARDS: usize = 256;

/// 96 bits of an outpoint's salted hash. Nobody who lacks the salt can aim at a collision.
pub(super) type Key = [u8; 12];

/// Where an output lies in the window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) height: u32,
    /// Its offset in the block, shifted left over a bit that marks a coinbase's output.
    pub(super) packed: u32,
}

impl Place {
    pub(super) fn new(height: u32, offset: usize, coinbase: bool) -> Self {
        Self { height, packed: (offset as u32) << 1 | u32::from(coinbase) }
    }

    pub(super) fn offset(self) -> usize {
        self.packed as usize >> 1
    }

    pub(super) fn is_coinbase(self) -> bool {
        self.packed & 1 == 1
    }
}

pub(super) type Entry = (Key, Place);

/// Entries below a rising floor vanish at once, and their slots come back at the next resize.
pub(super) struct Table {
    shards: Vec<HashTable<Entry>>,
    floor: u32,
}

fn hash(key: &Key) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| key[4 + at]))
}

impl Table {
    pub(super) fn new(floor: u32) -> Self {
        Self { shards: vec![HashTable::new(); SHARDS], floor }
    }

    pub(super) fn floor(&self) -> u32 {
        self.floor
    }

    pub(super) fn raise_floor(&mut self, floor: u32) {
        self.floor = floor;
    }

    pub(super) fn get(&self, key: &Key) -> Option<Place> {
        let (_, place) = self.shards[key[0] as usize].find(hash(key), |entry| entry.0 == *key)?;
        (place.height >= self.floor).then_some(*place)
    }

    pub(super) fn remove(&mut self, key: &Key) -> Option<Place> {
        let found = self.shards[key[0] as usize].find_entry(hash(key), |entry| entry.0 == *key);
        let ((_, place), _) = found.ok()?.remove();
        (place.height >= self.floor).then_some(place)
    }

    /// Returns what the key stood for before.
    pub(super) fn insert(&mut self, key: Key, place: Place) -> Option<Place> {
        let old = self.remove(&key);
        let shard = &mut self.shards[key[0] as usize];
        // Left alone, hashbrown would double a shard that is only full of dead entries.
        if shard.len() == shard.capacity() {
            resize(shard, self.floor);
        }
        shard.insert_unique(hash(&key), (key, place), |entry| hash(&entry.0));
        old
    }

    pub(super) fn remove_from(&mut self, height: u32) {
        for shard in &mut self.shards {
            shard.retain(|(_, place)| place.height < height);
        }
    }

    /// Gives memory back once the `live` entries take over 64 bytes each.
    pub(super) fn shrink(&mut self, live: u64) {
        if self.bytes() as u64 > 64 * live + (1 << 20) {
            self.shards.iter_mut().for_each(|shard| resize(shard, self.floor));
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.shards.iter().map(HashTable::allocation_size).sum()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.shards.iter().flatten().filter(|(_, place)| place.height >= self.floor)
    }
}

fn resize(shard: &mut HashTable<Entry>, floor: u32) {
    shard.retain(|(_, place)| place.height >= floor);
    let mut fresh = HashTable::with_capacity(shard.len() + shard.len() / 8 + 1);
    for entry in shard.drain() {
        fresh.insert_unique(hash(&entry.0), entry, |entry: &Entry| hash(&entry.0));
    }
    *shard = fresh;
}
