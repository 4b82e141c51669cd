//! What is really in a data directory, checked against the original blocks.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use dsn_chain::{BlockId, HeaderChain, Network};
use dsn_policy::{SectorSet, manifest_sector, transaction_sector};
use dsn_store::Store;

use crate::impostor::Blocks;

pub(crate) struct Contents {
    /// The best stored header.
    pub tip: BlockId,
    /// The sectors held of each block. A whole block has all of them.
    pub held: BTreeMap<BlockId, SectorSet>,
}

impl Contents {
    /// Opens a copy of `dir`, so that whatever a crash left is still there for the next node.
    ///
    /// Panics if anything is damaged, or differs from the blocks of `chains`.
    #[track_caller]
    pub(crate) fn of(dir: &Path, chains: &[&Blocks]) -> Self {
        let copy = tempfile::tempdir().unwrap();
        copy_tree(dir, copy.path());
        let store = Store::open(copy.path(), Network::Regtest, None).unwrap();
        let mut headers = HeaderChain::new(Network::Regtest, None);
        store.read_headers(|header| _ = headers.insert(header, u32::MAX.into()).unwrap()).unwrap();

        let mut held = BTreeMap::new();
        for block in chains.iter().flat_map(|it| (0..=it.tip().height).map(|height| it.at(height)))
        {
            let id = block.id();
            if let Some((sectors, share)) = store.share(id).unwrap() {
                let hash = id.hash.as_ref();
                let expected = block.share(
                    |index| sectors.contains(transaction_sector(hash, index)),
                    sectors.contains(manifest_sector(hash)),
                );
                assert!(share == expected, "the share of {id} is wrong");
                held.insert(id, sectors);
            }
            if let Some(bytes) = store.block(id).unwrap() {
                assert!(bytes == block.bytes(), "block {id} is wrong");
                held.insert(id, SectorSet::ALL);
            }
        }
        assert_eq!(store.verify(drop).unwrap().damaged, []);
        Self { tip: headers.tip().unwrap(), held }
    }

    pub(crate) fn has(&self, id: BlockId, sectors: SectorSet) -> bool {
        self.held.get(&id).is_some_and(|held| held.is_superset(&sectors))
    }

    /// Panics unless it is exactly a share of `sectors` of each block, and a window of `window`.
    #[track_caller]
    pub(crate) fn assert_complete(&self, chain: &Blocks, sectors: SectorSet, window: u32) {
        assert_eq!(self.tip, chain.tip());
        for id in chain.ids.iter() {
            let whole = id.height + window > self.tip.height;
            assert_eq!(
                self.held.get(id),
                Some(if whole { &SectorSet::ALL } else { &sectors }),
                "{id}"
            );
        }
    }
}

/// The run of seat 1 at factor 2.
pub(crate) fn upper_half() -> SectorSet {
    (512..1024).collect()
}

/// Every file under `dir`. One that vanishes meanwhile may be left out.
pub(crate) fn files(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut all: Vec<_> =
        paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect();
    all.sort();
    all
}

pub(crate) fn copy_tree(from: &Path, to: &Path) {
    for file in files(from) {
        let target = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        fs::copy(file, target).unwrap();
    }
}

/// Flips a bit in the body of each record at one of `heights`, in the files under `dir`. Returns how
/// many there were. `dsn-store` gives the layout.
pub(crate) fn rot_records(dir: &Path, heights: &[u32]) -> usize {
    let all = files(dir).into_iter().filter(|it| it.extension().is_some_and(|it| it == "dat"));
    all.map(|file| rot_file(&file, heights)).sum()
}

fn rot_file(path: &Path, heights: &[u32]) -> usize {
    const HEAD_BYTES: usize = 48;
    const COMPRESSED: u32 = 1 << 31;
    let (bytes, file) =
        (fs::read(path).unwrap(), fs::File::options().write(true).open(path).unwrap());
    let number = |at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap());
    let (mut at, mut flipped) = (0, 0);
    while at < bytes.len() {
        let length = (number(at + 36) & !COMPRESSED) as usize;
        if heights.contains(&number(at)) {
            let middle = at + HEAD_BYTES + length / 2;
            file.write_all_at(&[bytes[middle] ^ 1], middle as u64).unwrap();
            flipped += 1;
        }
        at += HEAD_BYTES + length.next_multiple_of(8);
    }
    flipped
}
