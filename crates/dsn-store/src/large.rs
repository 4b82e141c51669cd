//! Large whole blocks, a file each, so that removing one frees its space at once.
//!
//! A file's name says all that the index needs, so opening reads directories and no file.
//!
//! Blocks of 256 KiB or more lie in `large/N/HEIGHT-TAG-LENGTH.dat`, where N is the height over
//! 1,024. If a crash has left two files of a block, the shorter one stays if it reads.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use dsn_policy::SectorSet;
use parking_lot::{Mutex, RwLock};

use crate::disk::Disk;
use crate::draft::Draft;
use crate::error::split;
use crate::files::Mode;
use crate::findings::{Findings, Unreadable, warn_unreadable};
use crate::index::{Index, group_name, group_of, heights_of, parse_group};
use crate::record::{Key, MAX_BODY_BYTES, Place, Record, Salt};
use crate::records::{Located, Records, Writer};
use crate::{Result, StoreError};

/// Blocks from this length up are large. A file's own costs, a sync and on average half a page,
/// are small beside it.
pub(crate) const LARGE_BYTES: usize = 256 << 10;

pub(crate) struct LargeBlocks {
    disk: Arc<Disk>,
    dir: PathBuf,
    salt: Salt,
    findings: Findings,
    known: RwLock<Known>,
    /// The groups whose directories have changes that are not durable.
    unsynced: Mutex<BTreeSet<u32>>,
}

#[derive(Default)]
struct Known {
    /// Every block, the unreadable ones too.
    groups: BTreeMap<u32, Index>,
    /// The blocks that could not be read, and why.
    hidden: BTreeMap<Key, String>,
    /// The groups whose directories could not be read, and why.
    unlisted: BTreeMap<u32, String>,
}

impl Known {
    fn place(&self, key: Key) -> Option<Place> {
        Some(self.groups.get(&group_of(key.height))?.get(key)?.0)
    }

    fn readable(&self, key: Key) -> Option<Place> {
        self.place(key).filter(|_| !self.hidden.contains_key(&key))
    }

    fn insert(&mut self, place: Place) {
        let group = group_of(place.key.height);
        let index = self.groups.entry(group).or_insert_with(|| Index::new(group));
        index.insert(place, SectorSet::EMPTY);
    }

    fn remove(&mut self, key: Key) {
        self.hidden.remove(&key);
        self.groups.get_mut(&group_of(key.height)).and_then(|index| index.remove(key));
    }
}

impl LargeBlocks {
    /// It is empty until it is [loaded](Records::load).
    pub(crate) fn new(disk: Arc<Disk>, dir: PathBuf, salt: Salt, findings: Findings) -> Self {
        Self { disk, dir, salt, findings, known: RwLock::default(), unsynced: Mutex::default() }
    }

    /// Writes and syncs a block's file. It needs no lock, so threads can do it side by side.
    pub(crate) fn prepare(&self, record: &Record) -> Result<Draft> {
        self.disk.returns()?;
        let name = format!("{}.dat", record.id.height);
        self.disk.draft(&self.dir.join(name), |file| file.write_all(&record.bytes))
    }

    /// Puts the file from [`prepare`](Self::prepare) in its place. That is the whole block and is
    /// synced, so it may take the place of an unreadable one.
    pub(crate) fn put(&self, _: &Writer, record: &Record, draft: Draft) -> Result<()> {
        let place = Place { key: self.salt.key(record.id), offset: 0, len: record.len };
        let group = group_of(place.key.height);
        if self.known.read().groups.get(&group).is_some_and(|it| !it.has_room_for(place.key)) {
            return Err(StoreError::Invalid("so many records for neighbouring heights"));
        }
        let dir = self.group_dir(group);
        if self.known.read().unlisted.contains_key(&group)
            && self.disk.list(&dir).is_err_and(|error| error.is(ErrorKind::NotADirectory))
        {
            self.disk.move_away(&dir)?;
            self.known.write().unlisted.remove(&group);
        }
        self.unsynced.lock().insert(group);
        self.disk.create_dir(&dir)?;
        self.disk.publish(draft, &self.path(place))?;

        // The same block has another length, and so another name, once it is compressed.
        let replaced = self.known.read().place(place.key).filter(|old| *old != place);
        if replaced.is_some() {
            // The old name may go only when the new one would survive a power cut.
            self.disk.sync_dir(&dir).inspect_err(|_| drop(self.disk.remove(&self.path(place))))?;
        }
        let mut known = self.known.write();
        known.hidden.remove(&place.key);
        known.insert(place);
        drop(known);
        // If this fails, the next start removes it.
        replaced.map_or(Ok(()), |old| split(self.disk.remove(&self.path(old))).map(drop))
    }

    /// Chooses between two files of one block, which a crash in [`put`](Self::put) leaves. The longer
    /// one goes only if the shorter reads, and its name is durable.
    fn settle(&self, one: Place, other: Place) -> Result<Place> {
        let (short, long) = if one.len < other.len { (one, other) } else { (other, one) };
        if !matches!(split(self.read(short))?, Ok(Some(_))) {
            return Ok(long);
        }
        let synced = self.disk.sync_dir(&self.group_dir(group_of(short.key.height)));
        split(synced.and_then(|()| self.disk.remove(&self.path(long)))).map(|_| short)
    }

    fn read(&self, place: Place) -> Result<Option<Record>> {
        let path = self.path(place);
        let mut file = self.disk.open(&path, Mode::Read)?;
        self.disk.at(&path, place.read(self.salt, file.as_mut()))
    }

    /// Makes every addition and removal durable.
    pub(crate) fn sync(&self, _: &Writer) -> Result<()> {
        let mut unsynced = self.unsynced.lock();
        for &group in unsynced.iter() {
            if self.known.read().groups.get(&group).is_some_and(Index::is_empty) {
                self.known.write().groups.remove(&group);
                // It fails if somebody has put a file of their own there, and that is right.
                let _ = self.disk.drive.remove_dir(&self.group_dir(group));
            }
            self.disk.sync_dir(&self.group_dir(group))?;
        }
        if !unsynced.is_empty() {
            self.disk.sync_dir(&self.dir)?;
        }
        unsynced.clear();
        Ok(())
    }

    /// Reads the names in a group's directory. Unless it is the `first` time, changes are reported.
    fn list(&self, writer: &Writer, group: u32, first: bool) -> Result<()> {
        let dir = self.group_dir(group);
        let names = match split(self.disk.list(&dir))? {
            Ok(names) => names,
            Err(cause) => {
                if self.known.write().unlisted.insert(group, cause.clone()).is_none() {
                    warn_unreadable(&dir, &cause);
                    self.findings.changed(heights_of(group));
                }
                return Ok(());
            }
        };
        let (mut index, mut directories) = (Index::new(group), Vec::new());
        for name in names {
            let place = parse_name(&name.name).filter(|it| group_of(it.key.height) == group);
            let Some(place) = place else { continue };
            let twin = index.get(place.key).map(|(twin, _)| twin);
            index
                .insert(twin.map_or(Ok(place), |twin| self.settle(twin, place))?, SectorSet::EMPTY);
            directories.extend(name.is_dir.then_some(place));
        }
        directories.retain(|place| index.get(place.key).is_some_and(|(it, _)| it == *place));
        index.shrink();
        let mut known = self.known.write();
        known.unlisted.remove(&group);
        let old = known.groups.insert(group, index.clone()).unwrap_or_else(|| Index::new(group));
        known.hidden.retain(|key, _| group_of(key.height) != group || index.get(*key).is_some());
        drop(known);
        for (place, _) in old.iter().chain(index.iter()).filter(|_| !first) {
            if old.get(place.key).is_some() != index.get(place.key).is_some() {
                self.findings.changed(place.key.height..=place.key.height);
            }
        }
        for place in directories {
            self.hide(writer, place, true, ErrorKind::IsADirectory.to_string());
        }
        // Whoever wrote these names may not have synced them.
        self.unsynced.lock().insert(group);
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
    fn load(&self, writer: &Writer, first: bool) -> Result<()> {
        // Later on, other threads may be writing drafts here.
        let names = if first { self.disk.sweep(&self.dir) } else { self.disk.list(&self.dir) }?;
        let mut groups: BTreeSet<_> = names.iter().filter_map(|it| parse_group(&it.name)).collect();
        groups.extend(self.known.read().groups.keys());
        groups.into_iter().try_for_each(|group| self.list(writer, group, first))
    }

    fn get(&self, key: Key) -> Option<(Place, SectorSet)> {
        self.known.read().readable(key).map(|place| (place, SectorSet::EMPTY))
    }

    fn is_unreadable(&self, key: Key) -> bool {
        self.known.read().hidden.contains_key(&key)
    }

    fn locate(&self, key: Key) -> Option<Located> {
        let known = self.known.read();
        let place = known.readable(key)?;
        let path = self.path(place);
        Some(Located { place, file: self.disk.open(&path, Mode::Read), path })
    }

    fn remove(&self, _: &Writer, key: Key) -> Result<()> {
        let Some((place, _)) = self.get(key) else { return Ok(()) };
        self.known.write().remove(key);
        self.unsynced.lock().insert(group_of(key.height));
        self.disk.remove(&self.path(place)).inspect_err(|_| self.known.write().insert(place))
    }

    fn forget_damaged(&self, _: &Writer, place: Place) -> Result<()> {
        self.known.write().remove(place.key);
        self.unsynced.lock().insert(group_of(place.key.height));
        self.disk.remove(&self.path(place))
    }

    fn hide(&self, _: &Writer, place: Place, _whole_file: bool, cause: String) {
        if self.known.write().hidden.insert(place.key, cause.clone()).is_none() {
            warn_unreadable(&self.path(place), &cause);
            self.findings.changed(place.key.height..=place.key.height);
        }
    }

    fn recheck(&self, writer: &Writer) -> Result<()> {
        let unlisted: Vec<_> = self.known.read().unlisted.keys().copied().collect();
        unlisted.into_iter().try_for_each(|group| self.list(writer, group, false))?;
        let known = self.known.read();
        let hidden: Vec<_> = known.hidden.keys().filter_map(|key| known.place(*key)).collect();
        drop(known);
        for place in hidden {
            let (path, height) = (self.path(place), place.key.height);
            match split(self.read(place))? {
                Ok(Some(_)) => {
                    self.known.write().hidden.remove(&place.key);
                    self.findings.changed(height..=height);
                }
                Ok(None) => {
                    self.disk.check()?;
                    let forgotten = self.forget_damaged(writer, place);
                    self.findings.add(Some(height), &path);
                    split(forgotten).map(drop)?;
                }
                Err(_) => {}
            }
        }
        Ok(())
    }

    fn unreadable(&self, found: &mut Vec<Unreadable>) {
        let known = self.known.read();
        let files = known.hidden.iter().filter_map(|(key, cause)| {
            Some((self.path(known.place(*key)?), cause, vec![key.height]))
        });
        let dirs = known.unlisted.iter().map(|(it, cause)| (self.group_dir(*it), cause, vec![]));
        for (file, cause, heights) in files.chain(dirs) {
            found.push(Unreadable { file, cause: cause.clone(), heights });
        }
    }

    fn rivals(&self, key: Key) -> Vec<Key> {
        let known = self.known.read();
        known.groups.get(&group_of(key.height)).map_or(Vec::new(), |index| index.rivals(key))
    }

    fn group_from(&self, first: u32) -> Option<Index> {
        self.known.read().groups.range(first..).next().map(|(_, index)| index.clone())
    }

    fn disk_bytes(&self) -> u64 {
        self.known.read().groups.values().map(Index::live_bytes).sum()
    }
}
