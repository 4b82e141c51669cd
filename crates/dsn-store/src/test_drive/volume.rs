//! A file system in memory that knows which of its bytes and names are durable.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rand::RngExt;
use rand::rngs::ChaCha8Rng;

use crate::files::parent;

#[derive(Default)]
pub(super) struct Inode {
    pub(super) number: u64,
    /// What reads see.
    pub(super) bytes: Vec<u8>,
    /// What a power cut is sure to leave.
    pub(super) durable: Vec<u8>,
    /// What the next sync will write. A failed one empties this, and the bytes stay visible.
    pub(super) dirty: Vec<Range<usize>>,
    /// The shortest that the file has been cut to since the last sync.
    pub(super) cut: Option<usize>,
    pub(super) unreadable: bool,
}

impl Inode {
    pub(super) fn sync(&mut self) {
        self.durable.truncate(self.cut.take().unwrap_or(usize::MAX));
        self.durable.resize(self.bytes.len(), 0);
        for range in self.dirty.drain(..) {
            let range = range.start.min(self.bytes.len())..range.end.min(self.bytes.len());
            self.durable[range.clone()].copy_from_slice(&self.bytes[range]);
        }
    }

    /// Keeps none of the unsynced writes, all, or some, and perhaps only the front of the file.
    fn lose_power(&mut self, rng: &mut ChaCha8Rng) {
        if !self.dirty.is_empty() || self.cut.is_some() {
            let choice = rng.random_range(0..4);
            if choice == 2 {
                self.dirty.retain(|_| rng.random());
            }
            if choice >= 2 {
                let sure = self.durable.len().min(self.bytes.len());
                self.bytes.truncate(rng.random_range(sure..=self.bytes.len()));
            }
            if choice > 0 {
                self.sync();
            }
        }
        (self.bytes, self.dirty, self.cut) = (self.durable.clone(), Vec::new(), None);
    }
}

#[derive(Clone)]
pub(super) enum Entry {
    Dir,
    File(Arc<Mutex<Inode>>),
}

/// Names of one directory that are set or removed together.
type Change = Vec<(PathBuf, Option<Entry>)>;

/// Its root is the empty path.
#[derive(Default)]
pub(super) struct Volume {
    pub(super) names: BTreeMap<PathBuf, Entry>,
    durable: BTreeMap<PathBuf, Entry>,
    /// The unsynced changes of each directory, in order.
    pending: BTreeMap<PathBuf, Vec<Change>>,
    /// What stands in for sled.
    pub(super) tables: BTreeMap<Vec<u8>, Vec<u8>>,
    pub(super) durable_tables: BTreeMap<Vec<u8>, Vec<u8>>,
    /// Who has the store's lock.
    pub(super) locked_by: Option<u64>,
    /// Whether any name has ever been set.
    pub(super) touched: bool,
}

impl Volume {
    pub(super) fn get(&self, path: &Path) -> io::Result<Entry> {
        let root = path.as_os_str().is_empty().then_some(Entry::Dir);
        root.or_else(|| self.names.get(path).cloned()).ok_or(ErrorKind::NotFound.into())
    }

    pub(super) fn file(&self, path: &Path) -> io::Result<Arc<Mutex<Inode>>> {
        match self.get(path)? {
            Entry::File(inode) => Ok(inode),
            Entry::Dir => Err(ErrorKind::IsADirectory.into()),
        }
    }

    pub(super) fn files(&self) -> impl Iterator<Item = (&PathBuf, &Arc<Mutex<Inode>>)> {
        self.names.iter().filter_map(|(path, entry)| match entry {
            Entry::File(inode) => Some((path, inode)),
            Entry::Dir => None,
        })
    }

    /// The files that have a name, or that a power cut could give one.
    pub(super) fn all_inodes(&self) -> impl Iterator<Item = &Arc<Mutex<Inode>>> {
        let pending = self.pending.values().flatten().flatten().filter_map(|it| it.1.as_ref());
        self.durable.values().chain(pending).filter_map(|entry| match entry {
            Entry::File(inode) => Some(inode),
            Entry::Dir => None,
        })
    }

    pub(super) fn bytes_under(&self, dir: &Path) -> u64 {
        let files = self.files().filter(|(path, _)| path.starts_with(dir));
        files.map(|(_, inode)| inode.lock().bytes.len() as u64).sum()
    }

    pub(super) fn change(&mut self, change: Change) -> io::Result<()> {
        let Some(dir) = change.first().map(|(path, _)| parent(path).to_owned()) else {
            return Ok(());
        };
        self.get(&dir)?;
        apply(&mut self.names, change.clone());
        self.pending.entry(dir).or_default().push(change);
        self.touched = true;
        Ok(())
    }

    pub(super) fn sync_dir(&mut self, dir: &Path) {
        let changes = self.pending.remove(dir).unwrap_or_default();
        changes.into_iter().for_each(|change| apply(&mut self.durable, change));
    }

    /// Each directory keeps the first few of its unsynced changes, whatever the others do.
    pub(super) fn lose_power(&mut self, rng: &mut ChaCha8Rng) {
        for mut changes in std::mem::take(&mut self.pending).into_values() {
            changes.truncate(rng.random_range(0..=changes.len()));
            changes.into_iter().for_each(|change| apply(&mut self.durable, change));
        }
        self.durable = reachable(&self.durable, Entry::clone);
        self.names = self.durable.clone();
        self.files().for_each(|(_, inode)| inode.lock().lose_power(rng));
        (self.tables, self.locked_by) = (self.durable_tables.clone(), None);
    }

    /// A copy of what is durable, which shares nothing with this.
    pub(super) fn fork(&self) -> Self {
        let names = reachable(&self.durable, |entry| match entry {
            Entry::Dir => Entry::Dir,
            Entry::File(inode) => {
                let Inode { number, durable, .. } = &*inode.lock();
                let (number, bytes, durable) = (*number, durable.clone(), durable.clone());
                Entry::File(Arc::new(Inode { number, bytes, durable, ..Inode::default() }.into()))
            }
        });
        let (tables, durable_tables) = (self.durable_tables.clone(), self.durable_tables.clone());
        Self { durable: names.clone(), names, tables, durable_tables, ..Self::default() }
    }
}

fn apply(names: &mut BTreeMap<PathBuf, Entry>, change: Change) {
    for (path, entry) in change {
        match entry {
            Some(entry) => names.insert(path, entry),
            None => names.remove(&path),
        };
    }
}

/// Copies of the entries whose directories are all there.
fn reachable(
    names: &BTreeMap<PathBuf, Entry>,
    copy: impl Fn(&Entry) -> Entry,
) -> BTreeMap<PathBuf, Entry> {
    let mut kept = BTreeMap::new();
    for (path, entry) in names {
        if parent(path).as_os_str().is_empty() || kept.contains_key(parent(path)) {
            kept.insert(path.clone(), copy(entry));
        }
    }
    kept
}
