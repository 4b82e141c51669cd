//! Records whose contents follow from their ids, and ways to look at a directory.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use bitcoin::BlockHash;
use bitcoin::block::Header;
use bitcoin::hashes::Hash;
use bytes::Bytes;
use dsn_chain::{BlockId, Network, Share};
use dsn_policy::SectorSet;
use dsn_store::{Store, TestDrive};
use rand::rngs::ChaCha8Rng;
use rand::{Rng, SeedableRng};

/// Long enough to get a file of its own.
pub(crate) const LARGE: usize = 300_000;

pub(crate) fn open(dir: &Path) -> Store {
    Store::open(dir, Network::Regtest, None).unwrap()
}

pub(crate) fn id(height: u32) -> BlockId {
    fork(height, 0)
}

pub(crate) fn fork(height: u32, branch: u32) -> BlockId {
    BlockId { height, hash: BlockHash::hash(&[height, branch].map(u32::to_le_bytes).concat()) }
}

pub(crate) fn block(id: BlockId, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    ChaCha8Rng::from_seed(id.hash.to_byte_array()).fill_bytes(&mut bytes);
    bytes.into()
}

/// A share with one transaction of `len` bytes for each of its `sectors`.
pub(crate) fn share(id: BlockId, sectors: u16, len: usize) -> (SectorSet, Share) {
    let bytes = block(id, len * usize::from(sectors));
    let transaction = |n: usize| (n as u32 * 200, bytes.slice(n * len..(n + 1) * len));
    let share = Share {
        transaction_count: 300_000,
        manifest: id.height.is_multiple_of(2).then(|| block(id, 9)),
        transactions: (0..sectors.into()).map(transaction).collect(),
    };
    ((0..sectors).collect(), share)
}

pub(crate) fn put_share(store: &Store, id: BlockId, sectors: u16, len: usize) {
    let (sectors, share) = share(id, sectors, len);
    store.put_share(id, sectors, &share).unwrap();
}

pub(crate) fn header(nonce: u32) -> Header {
    Header { nonce, ..bitcoin::constants::genesis_block(bitcoin::Network::Regtest).header }
}

pub(crate) fn headers(store: &Store) -> Vec<Header> {
    let mut all = Vec::new();
    store.read_headers(|header| all.push(header)).unwrap();
    all
}

/// Every file under `dir`, by its path within it.
pub(crate) fn contents(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let (mut files, mut pending) = (BTreeMap::new(), vec![dir.to_owned()]);
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
        } else {
            files.insert(path.strip_prefix(dir).unwrap().to_owned(), fs::read(&path).unwrap());
        }
    }
    files
}

/// A new directory with these files. It is in memory where possible: the sweeps open thousands.
pub(crate) fn restore(files: &BTreeMap<PathBuf, Vec<u8>>) -> tempfile::TempDir {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    for (name, bytes) in files {
        let path = dir.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    dir
}

pub(crate) fn flip(path: &Path, position: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[position] ^= 1 << (position % 8);
    fs::write(path, bytes).unwrap();
}

pub(crate) fn bytes_under(dir: &Path) -> usize {
    contents(dir).values().map(Vec::len).sum()
}

pub(crate) fn open_on(drive: &TestDrive) -> Store {
    drive.open(Network::Regtest, None).unwrap()
}

/// The files that the store says it cannot read.
pub(crate) fn unreadable(store: &Store) -> Vec<PathBuf> {
    store.condition().unreadable.into_iter().map(|(file, _)| file).collect()
}
