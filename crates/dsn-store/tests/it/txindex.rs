//! The transaction index.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use bitcoin::Txid;
use bitcoin::hashes::Hash;
use dsn_store::{Store, Table};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::support::*;

fn txid(height: u32, index: u32) -> Txid {
    let mut bytes = [0; 32];
    bytes[..8].copy_from_slice(&[height, index].map(u32::to_le_bytes).concat());
    Txid::from_byte_array(bytes)
}

/// Indexes the first `count` transactions at each height, with the count as their mark.
fn set(store: &Store, heights: Range<u32>, count: u32) {
    let mut update = store.tx_index().update(id(0), Some(u32::MAX), &|| false).unwrap();
    for height in heights {
        let held: Vec<_> = (0..count).map(|index| (index, txid(height, index))).collect();
        update.set(height, Some(count.into()), &held).unwrap();
    }
    update.finish().unwrap();
}

fn mark(store: &Store, height: u32) -> Option<u64> {
    store.tx_index().update(id(0), Some(u32::MAX), &|| false).unwrap().mark(height)
}

fn finds(store: &Store, height: u32, index: u32) -> bool {
    let hints = store.tx_index().find(txid(height, index)).unwrap();
    assert!(hints.is_empty() || hints == [(height, index)], "{hints:?}");
    !hints.is_empty()
}

fn runs(dir: &Path) -> Vec<PathBuf> {
    let files = fs::read_dir(dir.join("txindex")).unwrap().map(|entry| entry.unwrap().path());
    files.filter(|path| !path.ends_with("catalog.dat")).collect()
}

fn scratch() -> tempfile::TempDir {
    restore(&BTreeMap::new())
}

#[test]
fn it_agrees_with_a_map_through_changes_forks_and_restarts() {
    for seed in 0..4 {
        println!("seed {seed}");
        let (dir, mut rng) = (scratch(), ChaCha8Rng::seed_from_u64(seed));
        let (mut store, mut counts) = (open(dir.path()), BTreeMap::new());
        for step in 0..60 {
            let fork = if rng.random_bool(0.2) { rng.random_range(0..40) } else { 40 };
            counts.retain(|height, _| *height <= fork);
            let mut update = store.tx_index().update(id(step), Some(fork), &|| false).unwrap();
            let first = rng.random_range(0..40);
            for height in first..rng.random_range(first..=40) {
                let count = [None, Some(0), Some(3), Some(400)][rng.random_range(0..4)];
                let held: Vec<_> = (0..count.unwrap_or(0)).map(|i| (i, txid(height, i))).collect();
                update.set(height, count.map(u64::from), &held).unwrap();
                counts.insert(height, count);
            }
            update.finish().unwrap();
            if rng.random_bool(0.2) {
                drop(store);
                store = open(dir.path());
            }
            assert_eq!(store.tx_index().tip(), Some(id(step)));
            for height in 0..40 {
                let count = counts.get(&height).copied().flatten();
                assert_eq!(mark(&store, height), count.map(u64::from));
                for index in [0, rng.random_range(0..410)] {
                    assert_eq!(finds(&store, height, index), count > Some(index));
                }
            }
        }
    }
}

#[test]
fn every_entry_of_a_long_run_is_found_and_so_is_every_repeat() {
    let dir = scratch();
    let store = open(dir.path());
    let mut update = store.tx_index().update(id(0), None, &|| false).unwrap();
    for height in 0..1000 {
        let own = (1..12).map(|index| (index, txid(height, index)));
        update.set(height, Some(1), &own.chain([(0, txid(0, 0))]).collect::<Vec<_>>()).unwrap();
    }
    assert!(update.set(999, Some(1), &[]).is_err());
    assert!(update.set(1000, Some(1), &[(1 << 16, txid(0, 0))]).is_err());
    update.finish().unwrap();
    assert!((0..1000).all(|height| (1..12).all(|index| finds(&store, height, index))));
    let repeats = store.tx_index().find(txid(0, 0)).unwrap();
    assert!(repeats.into_iter().eq((0..1000).rev().map(|height| (height, 0))));
}

#[test]
fn a_sliding_window_stays_under_16_bytes_a_transaction_in_few_files() {
    let (dir, window) = (scratch(), 20);
    let store = open(dir.path());
    for tip in 0..300 {
        set(&store, tip..tip + 1, 1600);
        let Some(old) = tip.checked_sub(window) else { continue };
        set(&store, old..old + 1, 100);
        let held = u64::from(window * 1600 + (old + 1) * 100);
        assert!(store.tx_index().disk_bytes() <= 16 * held, "at {tip}");
        assert!(runs(dir.path()).len() <= 12, "at {tip}");
    }
    // All that a start reads.
    assert!(fs::metadata(dir.path().join("txindex/catalog.dat")).unwrap().len() < 1000);
}

#[test]
fn a_merge_that_is_stopped_loses_nothing_and_is_done_later() {
    let dir = scratch();
    let store = open(dir.path());
    set(&store, 0..1, 10);
    let mut update = store.tx_index().update(id(0), Some(9), &|| true).unwrap();
    update
        .set(1, Some(1), &(0..50).map(|index| (index, txid(1, index))).collect::<Vec<_>>())
        .unwrap();
    update.finish().unwrap();
    assert!(runs(dir.path()).len() == 2 && finds(&store, 0, 9) && finds(&store, 1, 49));

    // What a crash in the middle of a merge leaves.
    for name in ["7.run", "8.0.tmp"] {
        fs::write(dir.path().join("txindex").join(name), "unlisted").unwrap();
    }
    set(&store, 0..0, 0);
    assert!(runs(dir.path()).len() == 1 && finds(&store, 0, 9) && finds(&store, 1, 49));
}

#[test]
fn damage_costs_only_the_heights_of_its_run_however_it_is_met() {
    let original = scratch();
    let store = open(original.path());
    set(&store, 0..1, 300);
    set(&store, 1..2, 200);
    drop(store);
    let damages: [fn(&Path); 3] = [
        |run| flip(run, 1234),
        |run| fs::write(run, &fs::read(run).unwrap()[12..]).unwrap(),
        |run| fs::remove_file(run).unwrap(),
    ];
    for (damage, way) in damages.iter().flat_map(|damage| (0..3).map(move |way| (damage, way))) {
        let dir = restore(&contents(original.path()));
        let run = dir.path().join("txindex/0.run");
        damage(&run);
        let store = open(dir.path());
        match way {
            0 => assert!(store.tx_index().find(txid(0, 0)).unwrap_err().is_corrupt()),
            1 => assert_eq!(store.verify(drop).unwrap().damaged[0].file, run),
            _ => {
                // Enough to have all three runs merged.
                let mut update = store.tx_index().update(id(0), Some(9), &|| false).unwrap();
                update.set(2, Some(1), &vec![(0, txid(2, 0)); 500]).unwrap();
                assert!(update.finish().err().is_none_or(|error| error.is_corrupt()));
            }
        }
        assert_eq!((mark(&store, 0), mark(&store, 1)), (None, Some(200)));
        assert!(!run.exists() && !finds(&store, 0, 0) && finds(&store, 1, 0));
    }

    let dir = restore(&contents(original.path()));
    flip(&dir.path().join("txindex/catalog.dat"), 50);
    let store = open(dir.path());
    assert_eq!((store.damage_count(), store.tx_index().tip(), mark(&store, 1)), (1, None, None));
    assert!(runs(dir.path()).is_empty());
}

#[test]
fn the_index_of_format_1_gives_its_space_back_wherever_that_is_interrupted() {
    let old = scratch();
    let store = open(old.path());
    for n in 0..5000 {
        store.put(Table::TxIndex, &id(n).hash[..13], &[0, 1]).unwrap();
    }
    store.put(Table::TxIndex, b"v", &[1]).unwrap();
    let others = [Table::State, Table::Peers, Table::Bans];
    others.iter().for_each(|table| store.put(*table, b"key", &[*table as u8]).unwrap());
    drop(store);
    let (before, old) = (bytes_under(&old.path().join("tables")), contents(old.path()));

    let migrate = |files: &BTreeMap<PathBuf, Vec<u8>>| {
        let dir = restore(files);
        let store = open(dir.path());
        assert!(store.scan(Table::TxIndex, &[]).unwrap().is_empty());
        assert!(others.iter().all(|it| store.get(*it, b"key").unwrap() == Some(vec![*it as u8])));
        drop(store);
        assert!(bytes_under(&dir.path().join("tables")) < before / 4);
        assert!(["tables.new", "tables.draft"].iter().all(|it| !dir.path().join(it).exists()));
        contents(&dir.path().join("tables"))
    };
    let copy = migrate(&old);
    let with_copy = |name: &str| {
        let files = copy.iter().map(|(file, bytes)| (Path::new(name).join(file), bytes.clone()));
        old.clone().into_iter().chain(files).collect::<BTreeMap<_, _>>()
    };
    migrate(&with_copy("tables.draft"));
    let mut replacing = with_copy("tables.new");
    migrate(&replacing);
    replacing.retain(|file, _| !file.starts_with("tables"));
    migrate(&replacing);
}
