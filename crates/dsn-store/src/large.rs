//! Large whole blocks, a file each, so that removing one frees its space at once.
//!
//! A file's name says all that the index needs, so opening reads directories and no file.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::Write;
use std::path::PathBuf;

use dsn_policy::SectorSet;
use parking_lot::{Mutex, RwLock};

use crate::error::At;
use crate::files::{self, Draft};
use crate::index::{Index, group_name, group_of, parse_group};
use crate::record::{Key, MAX_BODY_BYTES, Place, Record, Salt};
use crate::records::{Located, Records, Writer};
use crate::{Result, StoreError};

/// Blocks from this length up are large. A file's own costs, a sync and on average half a page,
/// are small beside it.
pub(crate) const LARGE_BYTES: usize = 256 << 10;

pub(crate) struct LargeBlocks {
    dir: PathBuf,
    salt: Salt,
    groups: RwLock<BTreeMap<u32, Index>>,
    /// The groups whose directories have changes that are not durable.
    unsynced: Mutex<BTreeSet<u32>>,
}

impl LargeBlocks {
    pub(crate) fn open(dir: PathBuf, salt: Salt) -> Result<Self> {
        let mut groups = BTreeMap::new();
        for group in files::list(&dir)?.iter().filter_map(|name| parse_group(name)) {
            let mut index = Index::new(group);
            files::list(&dir.join(group_name(group)))?
                .iter()
                .filter_map(|name| parse_name(name))
                .filter(|place| group_of(place.key.height) == group)
                .for_each(|place| index.insert(place, SectorSet::EMPTY));
            index.shrink();
            groups.insert(group, index);
        }
        Ok(Self { dir, salt, groups: RwLock::new(groups), unsynced: Mutex::default() })
    }

    /// Writes and syncs a block's file. It needs no lock, so threads can do it side by side.
    pub(crate) fn prepare(&self, record: &Record) -> Result<Draft> {
        let name = format!("{}.dat", record.id.height);
        Draft::write(&self.dir.join(name), |file| file.write_all(&record.bytes))
    }

    /// Puts the file from [`prepare`](Self::prepare) in its place.
    pub(crate) fn put(&self, _: &Writer, record: &Record, draft: Draft) -> Result<()> {
        let place = Place { key: self.salt.key(record.id), offset: 0, len: record.len };
        let group = group_of(place.key.height);
        if self.groups.read().get(&group).is_some_and(|index| !index.has_room_for(place.key)) {
            return Err(StoreError::Invalid("so many records for neighbouring heights"));
        }
        let dir = self.group_dir(group);
        fs::create_dir_all(&dir).at(&dir)?;
        draft.publish(&self.path(place))?;
        self.unsynced.lock().insert(group);

        let replaced = self.get(place.key).filter(|(old, _)| *old != place);
        let mut groups = self.groups.write();
        groups.entry(group).or_insert_with(|| Index::new(group)).insert(place, SectorSet::EMPTY);
        drop(groups);
        replaced.map_or(Ok(()), |(old, _)| files::remove(&self.path(old)))
    }

    /// Makes every addition and removal durable.
    pub(crate) fn sync(&self, _: &Writer) -> Result<()> {
        let mut unsynced = self.unsynced.lock();
        for &group in unsynced.iter() {
            if self.groups.read().get(&group).is_some_and(Index::is_empty) {
                self.groups.write().remove(&group);
                // It fails if somebody has put a file of their own there, and that is right.
                let _ = fs::remove_dir(self.group_dir(group));
            }
            files::sync_dir(&self.group_dir(group))?;
        }
        if !unsynced.is_empty() {
            files::sync_dir(&self.dir)?;
        }
        unsynced.clear();
        Ok(())
    }

    fn group_dir(&self, group: u32) -> PathBuf {
        self.dir.join(group_name(group))
    }

    fn path(&self, place: Place) -> PathBuf {
        self.group_dir(group_of(place.key.height)).join(file_name(place))
    }
}

fn file_name(place: Place) -> String {
    format!("{}-{:08x}-{}.dat", place.key.height, place.key.tag, place.len)
}

fn parse_name(name: &str) -> Option<Place> {
    let (height, rest) = name.strip_suffix(".dat")?.split_once('-')?;
    let (tag, len) = rest.split_once('-')?;
    let key = Key { height: height.parse().ok()?, tag: u32::from_str_radix(tag, 16).ok()? };
    let place = Place { key, offset: 0, len: len.parse().ok()? };
    (place.len <= MAX_BODY_BYTES && file_name(place) == name).then_some(place)
}

impl Records for LargeBlocks {
    fn get(&self, key: Key) -> Option<(Place, SectorSet)> {
        self.groups.read().get(&group_of(key.height))?.get(key)
    }

    fn locate(&self, key: Key) -> Result<Option<Located>> {
        let groups = self.groups.read();
        let found = groups.get(&group_of(key.height)).and_then(|index| index.get(key));
        found.map(|(place, _)| Located::open(place, self.path(place))).transpose()
    }

    fn remove(&self, _: &Writer, key: Key, _damaged: bool) -> Result<()> {
        let group = group_of(key.height);
        let removed = self.groups.write().get_mut(&group).and_then(|index| index.remove(key));
        let Some(place) = removed else { return Ok(()) };
        self.unsynced.lock().insert(group);
        files::remove(&self.path(place))
    }

    fn rivals(&self, key: Key) -> Vec<Key> {
        self.groups.read().get(&group_of(key.height)).map_or(Vec::new(), |index| index.rivals(key))
    }

    fn group_from(&self, first: u32) -> Option<Index> {
        self.groups.read().range(first..).next().map(|(_, index)| index.clone())
    }

    fn disk_bytes(&self) -> u64 {
        self.groups.read().values().map(Index::live_bytes).sum()
    }
}
