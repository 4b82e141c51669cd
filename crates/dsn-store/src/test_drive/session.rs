//! What one open store sees of a [`TestDrive`](super::TestDrive).

use std::io::{self, ErrorKind, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rand::RngExt;

use super::volume::{Entry, Inode, Volume};
use super::{FileOp, Machine, failure};
use crate::disk::Disk;
use crate::files::{Drive, File, Lock, Mode, Name, Stamp, parent};
use crate::tables::{Pairs, Table, Tables};
use crate::{Result, directory};

#[derive(Clone)]
pub(super) struct Session {
    machine: Arc<Mutex<Machine>>,
    boot: u64,
}

impl Session {
    pub(super) fn new(machine: Arc<Mutex<Machine>>) -> Self {
        let boot = machine.lock().boot;
        Self { machine, boot }
    }

    pub(super) fn tables(self, disk: &Arc<Disk>) -> Box<dyn Tables> {
        Box::new(MemoryTables { session: self, disk: disk.clone() })
    }

    fn machine(&self) -> io::Result<MutexGuard<'_, Machine>> {
        Some(self.machine.lock()).filter(|it| it.boot == self.boot).ok_or_else(failure)
    }
}

impl Drive for Session {
    fn open(&self, path: &Path, mode: Mode) -> io::Result<Box<dyn File>> {
        let mut machine = self.machine()?;
        if matches!(mode, Mode::Create { .. }) && machine.mounted().get(path).is_err() {
            let inode = Inode { number: machine.next_serial(), ..Inode::default() };
            let entry = Entry::File(Arc::new(inode.into()));
            machine.mounted().change(vec![(path.to_owned(), Some(entry))])?;
        }
        let inode = machine.mounted().file(path)?;
        if inode.lock().unreadable {
            return Err(failure());
        }
        let mount = (machine.mount, machine.away);
        Ok(Box::new(OpenFile { session: self.clone(), mount, inode, position: 0 }))
    }

    fn lock(&self, path: &Path) -> io::Result<Lock> {
        if self.stamp(path).is_err() {
            self.open(path, Mode::Create { private: false })?;
        }
        let mut machine = self.machine()?;
        if machine.mounted().locked_by.is_some() {
            return Err(ErrorKind::WouldBlock.into());
        }
        let holder = Some(machine.next_serial());
        machine.mounted().locked_by = holder;
        Ok(Box::new(Locked { machine: self.machine.clone(), holder }))
    }

    fn stamp(&self, path: &Path) -> io::Result<Stamp> {
        let mut machine = self.machine()?;
        Ok(match machine.mounted().get(path)? {
            Entry::Dir => (machine.mount, 0),
            Entry::File(inode) => (machine.mount, inode.lock().number),
        })
    }

    fn size(&self, path: &Path) -> Option<u64> {
        let inode = self.machine().ok()?.mounted().file(path).ok()?;
        Some(inode.lock().bytes.len() as u64)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut machine = self.machine()?;
        let volume = machine.mounted();
        let (new, old) = ((to.to_owned(), Some(volume.get(from)?)), (from.to_owned(), None));
        if parent(from) == parent(to) {
            return volume.change(vec![new, old]);
        }
        volume.change(vec![new]).and_then(|()| volume.change(vec![old]))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut machine = self.machine()?;
        machine.mounted().file(path)?;
        machine.mounted().change(vec![(path.to_owned(), None)])
    }

    fn create_dir(&self, path: &Path) -> io::Result<()> {
        let mut machine = self.machine()?;
        if machine.mounted().get(path).is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        machine.mounted().change(vec![(path.to_owned(), Some(Entry::Dir))])
    }

    fn remove_dir(&self, path: &Path) -> io::Result<()> {
        if !self.list(path)?.is_empty() {
            return Err(ErrorKind::DirectoryNotEmpty.into());
        }
        let mut machine = self.machine()?;
        // A new directory of this name must not inherit its entries.
        machine.mounted().sync_dir(path);
        machine.mounted().change(vec![(path.to_owned(), None)])
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<Name>> {
        let mut machine = self.machine()?;
        machine.mounted().get(dir)?;
        let inside = machine.mounted().names.iter().filter(|(path, _)| parent(path) == dir);
        let names = inside.filter_map(|(path, entry)| {
            let name = path.file_name()?.to_str()?.to_owned();
            Some(Name { name, is_dir: matches!(entry, Entry::Dir) })
        });
        Ok(names.collect())
    }

    fn sync_dir(&self, dir: &Path) -> io::Result<()> {
        let mut machine = self.machine()?;
        machine.mounted().get(dir)?;
        machine.attempt(FileOp::Sync)?;
        machine.mounted().sync_dir(dir);
        if machine.syncs_dirs { Ok(()) } else { Err(ErrorKind::InvalidInput.into()) }
    }

    fn tree_bytes(&self, dir: &Path) -> u64 {
        self.machine().map_or(0, |mut machine| machine.mounted().bytes_under(dir))
    }

    fn free_bytes(&self, _: &Path) -> Option<u64> {
        let machine = self.machine().ok()?;
        Some(machine.capacity?.saturating_sub(machine.used()))
    }

    fn serial(&self) -> u64 {
        self.machine.lock().next_serial()
    }

    fn random(&self) -> [u8; 32] {
        self.machine.lock().rng.random()
    }
}

struct Locked {
    machine: Arc<Mutex<Machine>>,
    holder: Option<u64>,
}

impl Drop for Locked {
    fn drop(&mut self) {
        let machine = &mut *self.machine.lock();
        for volume in [&mut machine.volume, &mut machine.mount_point] {
            volume.locked_by.take_if(|holder| Some(*holder) == self.holder);
        }
    }
}

struct OpenFile {
    session: Session,
    /// The device, and whether it was away, when the file was opened.
    mount: (u64, bool),
    inode: Arc<Mutex<Inode>>,
    position: usize,
}

impl OpenFile {
    fn machine(&self) -> io::Result<MutexGuard<'_, Machine>> {
        let machine = self.session.machine()?;
        let usable = (machine.mount, machine.away) == self.mount && !self.inode.lock().unreadable;
        usable.then_some(machine).ok_or_else(failure)
    }
}

impl Read for OpenFile {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.machine()?.attempt(FileOp::Read)?;
        let len = self.inode.lock().bytes.get(self.position..).unwrap_or_default().read(out)?;
        self.position += len;
        Ok(len)
    }
}

impl Write for OpenFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut machine = self.machine()?;
        machine.attempt(FileOp::Write)?;
        let used = machine.used();
        let mut inode = self.inode.lock();
        let (start, old_len) = (self.position, inode.bytes.len());
        let room = machine.capacity.map_or(u64::MAX, |capacity| capacity.saturating_sub(used));
        let end = (start + bytes.len()).min(old_len.saturating_add(room as usize));
        if end <= start && !bytes.is_empty() {
            return Err(ErrorKind::StorageFull.into());
        }
        let end = end.max(start);
        inode.bytes.resize(old_len.max(end), 0);
        inode.bytes[start..end].copy_from_slice(&bytes[..end - start]);
        inode.dirty.push(start..end);
        machine.peak = machine.peak.max(used + end.saturating_sub(old_len) as u64);
        machine.written += (end - start) as u64;
        drop((inode, machine));
        self.position = end;
        Ok(end - start)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for OpenFile {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(by) => (self.position as u64).checked_add_signed(by),
            SeekFrom::End(by) => self.size()?.checked_add_signed(by),
        };
        self.position = position.ok_or(ErrorKind::InvalidInput)? as usize;
        Ok(self.position as u64)
    }
}

impl File for OpenFile {
    fn size(&self) -> io::Result<u64> {
        self.machine().map(|_| self.inode.lock().bytes.len() as u64)
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let mut machine = self.machine()?;
        machine.attempt(FileOp::Write)?;
        let (mut inode, len) = (self.inode.lock(), len as usize);
        inode.bytes.resize(len, 0);
        inode.cut = Some(inode.cut.map_or(len, |cut| cut.min(len)));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut machine = self.machine()?;
        let mut inode = self.inode.lock();
        machine.attempt(FileOp::Sync).inspect_err(|_| inode.dirty.clear())?;
        inode.sync();
        Ok(())
    }
}

/// Stands in for sled. It heeds an absent drive and a power cut, and no other fault.
struct MemoryTables {
    session: Session,
    disk: Arc<Disk>,
}

impl MemoryTables {
    fn with<T>(&self, work: impl FnOnce(&mut Volume) -> T) -> Result<T> {
        self.disk.check()?;
        let done = self.session.machine().map(|mut machine| work(machine.mounted()));
        self.disk.at(self.dir(), done)
    }
}

impl Tables for MemoryTables {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.with(|volume| volume.tables.get(&table.key(key)).cloned())
    }

    fn set(&self, table: Table, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        self.with(|volume| match value {
            Some(value) => drop(volume.tables.insert(table.key(key), value.to_vec())),
            None => drop(volume.tables.remove(&table.key(key))),
        })
    }

    fn scan(&self, table: Table, prefix: &[u8]) -> Result<Pairs> {
        let prefix = table.key(prefix);
        self.with(|volume| {
            let found = volume.tables.iter().filter(|(key, _)| key.starts_with(&prefix));
            found.map(|(key, value)| (key[1..].to_vec(), value.clone())).collect()
        })
    }

    fn sync(&self) -> Result<()> {
        self.with(|volume| volume.durable_tables.clone_from(&volume.tables))
    }

    fn dir(&self) -> &Path {
        Path::new(directory::TABLES)
    }
}
