//! The blocks that clients have asked for, kept on disk so that the swarm is asked only once.
//!
//! Peers are never served from it: that would tell them which blocks a wallet here cares about. It
//! is no history either. It takes only room that the store leaves, and a file is checked against its
//! header when it is read, so nothing in it needs to be flushed.

use std::{
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use dsn_chain::{Block, BlockId, MAX_BLOCK_BYTES, Network};
use lru::LruCache;
use parking_lot::Mutex;

use crate::{
    Config,
    disk::Disk,
    runtime::{Runtime, Signals},
};

const FOLDER: &str = "cache";
const EXTENSION: &str = ".block";
/// How the name of a file starts that a crash has left unfinished.
const DRAFT: &str = ".dsn-";
/// The cache takes at most this part of a budget.
const PART_OF_BUDGET: u64 = 32;
/// More than the store wants free before it holds back anything.
const KEEP_FREE: u64 = 512 << 20;
/// A file takes whole pages.
const PAGE_BYTES: u64 = 4096;

/// Every method but [`run`](Self::run) blocks.
pub(crate) struct ClientCache {
    dir: PathBuf,
    network: Network,
    limit: u64,
    disk: Arc<Disk>,
    files: Mutex<Files>,
}

struct Files {
    lengths: LruCache<BlockId, u64>,
    bytes: u64,
}

impl Files {
    fn add(&mut self, id: BlockId, length: u64) {
        let length = length.next_multiple_of(PAGE_BYTES);
        self.bytes += length;
        self.bytes -= self.lengths.put(id, length).unwrap_or(0);
    }
}

impl ClientCache {
    pub(crate) fn open(config: &Config, disk: Arc<Disk>) -> Self {
        let dir = config.data_dir.join(FOLDER);
        let mut found = Vec::from_iter(
            fs::read_dir(&dir).into_iter().flatten().flatten().filter_map(|it| found(&it.path())),
        );
        found.sort_unstable();
        let mut files = Files { lengths: LruCache::unbounded(), bytes: 0 };
        found.into_iter().for_each(|(_, id, length)| files.add(id, length));
        Self { dir, network: config.network, limit: config.block_cache, disk, files: files.into() }
    }

    /// Gives room back as the store grows.
    pub(crate) async fn run(self: Arc<Self>, runtime: Runtime) {
        let mut snapshots = Signals::default().and(self.disk.snapshots());
        loop {
            if self.bytes() > 0 && runtime.blocking(&self, |it| it.make_room(0)).await.is_err() {
                return;
            }
            snapshots.next().await;
        }
    }

    /// It does not block.
    pub(crate) fn bytes(&self) -> u64 {
        self.files.lock().bytes
    }

    /// It does not block.
    pub(crate) fn has(&self, id: BlockId) -> bool {
        self.files.lock().lengths.get(&id).is_some()
    }

    pub(crate) fn get(&self, id: BlockId) -> Option<Block> {
        let read = || {
            let (file, mut raw) = (File::open(self.path(id)).ok()?, Vec::new());
            (&file).take(MAX_BLOCK_BYTES as u64).read_to_end(&mut raw).ok()?;
            // The dates keep the order of use across a restart.
            drop(file.set_modified(SystemTime::now()));
            Block::check(raw.into(), id.height, self.network).ok().filter(|it| it.id() == id)
        };
        let block = self.has(id).then(read)?;
        if block.is_none() && self.disk.contents.free_bytes().is_ok() {
            self.remove(id);
        }
        block
    }

    pub(crate) fn put(&self, block: &Block) {
        let (id, length) = (block.id(), block.bytes().len() as u64);
        if !self.make_room(length.next_multiple_of(PAGE_BYTES)) {
            return;
        }
        let written = match fs::create_dir(&self.dir) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => dsn_store::replace_file_unsynced(&self.path(id), block.bytes()),
        };
        match written {
            Ok(()) => self.files.lock().add(id, length),
            Err(error) => tracing::debug!("cannot cache block {}: {error}", id.height),
        }
    }

    /// Removes the blocks that were used longest ago until `bytes` more fit, and says whether they do.
    fn make_room(&self, bytes: u64) -> bool {
        let contents = &self.disk.contents;
        let Ok(free) = contents.free_bytes() else { return false };
        let on_drive = free.map(|free| (free + self.bytes()).saturating_sub(KEEP_FREE));
        let in_budget = (self.disk.snapshot().plan.budget)
            .map(|it| it.0.saturating_sub(contents.disk_bytes()).min(it.0 / PART_OF_BUDGET));
        let limit = on_drive.into_iter().chain(in_budget).fold(self.limit, u64::min);
        let oldest = || self.files.lock().lengths.peek_lru().map(|(id, _)| *id);
        while bytes <= limit
            && self.bytes() + bytes > limit
            && let Some(id) = oldest()
        {
            self.remove(id);
        }
        bytes <= limit
    }

    fn remove(&self, id: BlockId) {
        drop(fs::remove_file(self.path(id)));
        let files = &mut *self.files.lock();
        files.bytes -= files.lengths.pop(&id).unwrap_or(0);
    }

    fn path(&self, id: BlockId) -> PathBuf {
        self.dir.join(format!("{}-{}{EXTENSION}", id.height, id.hash))
    }
}

/// When a cached block was last used, which it is, and its length. It removes a draft.
fn found(path: &Path) -> Option<(SystemTime, BlockId, u64)> {
    let name = path.file_name()?.to_str()?;
    if name.starts_with(DRAFT) {
        drop(fs::remove_file(path));
    }
    let id = name.strip_suffix(EXTENSION)?.replacen('-', ":", 1).parse().ok()?;
    let file = path.metadata().ok()?;
    Some((file.modified().ok()?, id, file.len()))
}
