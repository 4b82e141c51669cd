//! A volume, and the faults that are to strike it.

use rand::SeedableRng;
use rand::rngs::ChaCha8Rng;
use std::io;
use std::path::Path;

use super::volume::Volume;

/// A kind of operation that a `TestDrive` can fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileOp {
    /// Reading from a file.
    Read,
    /// Writing to a file, or changing its length.
    Write,
    /// Syncing a file or a directory.
    Sync,
}

pub(super) struct Machine {
    pub seed: u64,
    pub rng: ChaCha8Rng,
    pub volume: Volume,
    pub mount_point: Volume,
    pub away: bool,
    /// Counts power cuts. What was opened before the last one can do nothing.
    pub boot: u64,
    /// Stands for the device number.
    pub mount: u64,
    pub serial: u64,
    /// For each [`FileOp`], how many more succeed and how many then fail.
    pub faults: [(u32, u32); 3],
    pub syncs_dirs: bool,
    pub capacity: Option<u64>,
    pub peak: u64,
    pub written: u64,
}

impl Machine {
    pub(super) fn new(seed: u64, volume: Volume, serial: u64) -> Self {
        Self {
            seed,
            rng: ChaCha8Rng::seed_from_u64(seed),
            peak: volume.bytes_under(Path::new("")),
            volume,
            mount_point: Volume::default(),
            away: false,
            boot: 0,
            mount: 0,
            serial,
            faults: [(0, 0); 3],
            syncs_dirs: true,
            capacity: None,
            written: 0,
        }
    }

    /// What is found at the store's path.
    pub(super) fn mounted(&mut self) -> &mut Volume {
        if self.away { &mut self.mount_point } else { &mut self.volume }
    }

    pub(super) fn attempt(&mut self, op: FileOp) -> io::Result<()> {
        match &mut self.faults[op as usize] {
            (_, 0) => {}
            (0, times) => {
                *times -= 1;
                return Err(failure());
            }
            (after, _) => *after -= 1,
        }
        Ok(())
    }

    pub(super) fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub(super) fn used(&self) -> u64 {
        self.volume.files().map(|(_, inode)| inode.lock().bytes.len() as u64).sum()
    }

    pub(super) fn lose_power(&mut self) {
        self.volume.lose_power(&mut self.rng);
        self.mount += 1;
    }
}

/// EIO.
pub(super) fn failure() -> io::Error {
    io::Error::from_raw_os_error(5)
}
