//! A drive in memory that fails on request, for tests.
//!
//! It can fail reads, writes and syncs, rot, fill up, go away and lose power, all from a seed.
//! `DSN_STORE_HISTORIES` sets how many mixed histories the store's tests run on it, 300 by default.

mod machine;
mod session;
mod volume;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use dsn_chain::{BlockId, Network};
use parking_lot::Mutex;

pub use self::machine::FileOp;
use self::machine::{Machine, failure};
use self::session::Session;
use self::volume::Volume;
use crate::disk::Disk;
use crate::{Origin, Result, Store};

/// A drive in memory with one store on it. Clones are the same drive. Paths are relative to the
/// store's directory, and the same seed and calls give the same results.
#[derive(Clone)]
pub struct TestDrive(Arc<Mutex<Machine>>);

impl TestDrive {
    /// An empty, healthy drive without a limit.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Machine::new(seed, Volume::default(), 0).into()))
    }

    /// Like [`Store::open`].
    pub fn open(&self, network: Network, checkpoint: Option<BlockId>) -> Result<Store> {
        let session = Session::new(self.0.clone());
        let disk = Disk::new(Arc::new(session.clone()), Path::new(""));
        Store::open_on(disk, Origin { network, checkpoint }, |disk, _| Ok(session.tables(disk)))
    }

    /// Fails `times` operations of a kind with EIO, once `after` more have succeeded. A file whose
    /// sync fails still shows its unsynced bytes, but no later sync makes them durable.
    pub fn fail(&self, op: FileOp, after: u32, times: u32) {
        self.0.lock().faults[op as usize] = (after, times);
    }

    /// Ends pending failures, and makes every file readable.
    pub fn heal(&self) {
        let mut machine = self.0.lock();
        machine.faults = [(0, 0); 3];
        machine.volume.all_inodes().for_each(|inode| inode.lock().unreadable = false);
    }

    /// Every file, in order.
    pub fn files(&self) -> Vec<PathBuf> {
        self.0.lock().volume.files().map(|(path, _)| path.clone()).collect()
    }

    /// Fails every use of a file, under any name, until [`heal`](Self::heal).
    pub fn make_unreadable(&self, path: &Path) {
        if let Ok(inode) = self.0.lock().volume.file(path) {
            inode.lock().unreadable = true;
        }
    }

    /// Flips a bit at `offset`, modulo the file's length.
    pub fn rot(&self, path: &Path, offset: u64) {
        let Ok(inode) = self.0.lock().volume.file(path) else { return };
        let inode = &mut *inode.lock();
        let Some(at) = offset.checked_rem(inode.bytes.len() as u64) else { return };
        for bytes in [&mut inode.bytes, &mut inode.durable] {
            bytes.get_mut(at as usize).into_iter().for_each(|byte| *byte ^= 1 << (at % 8));
        }
    }

    /// The contents of a file, or nothing if there is none.
    pub fn read(&self, path: &Path) -> Vec<u8> {
        self.0.lock().volume.file(path).map(|inode| inode.lock().bytes.clone()).unwrap_or_default()
    }

    /// Gives a file other contents, durably.
    pub fn overwrite(&self, path: &Path, bytes: &[u8]) {
        let Ok(inode) = self.0.lock().volume.file(path) else { return };
        let inode = &mut *inode.lock();
        (inode.bytes, inode.durable) = (bytes.to_vec(), bytes.to_vec());
    }

    /// Limits the total length of the files.
    pub fn set_capacity(&self, bytes: Option<u64>) {
        self.0.lock().capacity = bytes;
    }

    /// Puts an empty, writable mount point in the drive's place, or the drive back. Nothing is lost.
    pub fn set_away(&self, away: bool) {
        self.0.lock().away = away;
    }

    /// Takes the drive away without warning, so that it loses what a power cut would. It comes back
    /// under a new device number, with [`set_away`](Self::set_away).
    pub fn unplug(&self) {
        let mut machine = self.0.lock();
        machine.lose_power();
        machine.away = true;
    }

    /// Answers EINVAL to syncing a directory from now on, though the names do become durable.
    pub fn refuse_directory_syncs(&self) {
        self.0.lock().syncs_dirs = false;
    }

    /// Whether nothing has ever been created on the bare mount point.
    pub fn mount_point_is_untouched(&self) -> bool {
        !self.0.lock().mount_point.touched
    }

    /// Drops some or all of what is not durable. A store that is open can change nothing after it.
    pub fn power_cut(&self) {
        let mut machine = self.0.lock();
        machine.lose_power();
        machine.boot += 1;
    }

    /// An independent, healthy, present and unlimited copy of what is durable.
    pub fn fork(&self) -> Self {
        let machine = self.0.lock();
        Self(Arc::new(Machine::new(machine.seed, machine.volume.fork(), machine.serial).into()))
    }

    /// The total length of the files.
    pub fn used_bytes(&self) -> u64 {
        self.0.lock().used()
    }

    /// How much has been written in all.
    pub fn written_bytes(&self) -> u64 {
        self.0.lock().written
    }

    /// The most that has been used since the last call.
    pub fn take_peak_bytes(&self) -> u64 {
        let mut machine = self.0.lock();
        let used = machine.used();
        std::mem::replace(&mut machine.peak, used).max(used)
    }
}
