//! Files stay few and space comes back.

use std::collections::BTreeMap;
use std::fs;

use dsn_store::Table;

use crate::support::*;

#[test]
fn following_a_chain_leaves_only_the_window_and_the_shares() {
    for len in [LARGE, LARGE / 10] {
        let dir = restore(&BTreeMap::new());
        let store = open(dir.path());
        for height in 1000..1100 {
            store.put_block(id(height), &block(id(height), len)).unwrap();
            put_share(&store, id(height - 2), 4, len / 64);
            store.remove_block(id(height - 2)).unwrap();
            store.put(Table::State, b"progress", &height.to_le_bytes()).unwrap();
            store.flush().unwrap();
        }
        let (total, tables) = (bytes_under(dir.path()), bytes_under(&dir.path().join("tables")));
        let needed = 100 * len / 16 + 2 * len;
        assert!(total - tables < needed * 106 / 100, "{total} bytes for {needed}");
        assert!(tables < 200_000, "sled takes {tables} bytes");
        let usage = store.usage();
        assert_eq!(usage.block_bytes as usize, 2 * (len + 48));
        assert_eq!(usage.share_bytes as usize / len, 100 / 16);
        assert!(store.disk_bytes().abs_diff(total as u64) < total as u64 / 100);
    }
}

#[test]
fn a_large_block_gives_its_space_back_without_a_flush() {
    let dir = restore(&BTreeMap::new());
    let store = open(dir.path());
    store.put_block(id(5), &block(id(5), LARGE)).unwrap();
    assert!(bytes_under(&dir.path().join("large")) > LARGE);
    store.remove_block(id(5)).unwrap();
    assert_eq!(bytes_under(&dir.path().join("large")), 0);
}

#[test]
fn a_little_waste_is_left_and_more_is_not() {
    let dir = restore(&BTreeMap::new());
    let store = open(dir.path());
    let len = || -> usize {
        let files = contents(&dir.path().join("shares")).into_iter();
        files.filter(|(name, _)| name.extension().unwrap() == "dat").map(|it| it.1.len()).sum()
    };
    let remove = |heights: std::ops::Range<u32>| {
        heights.for_each(|height| store.remove_share(id(height)).unwrap());
        store.flush().unwrap();
    };
    (0..200).for_each(|height| put_share(&store, id(height), 1, 1000));
    let full = len();
    remove(0..2);
    assert_eq!(len(), full, "the file was copied to free 1% of it");
    remove(2..20);
    assert_eq!(len(), full * 9 / 10);
    remove(20..200);
    assert_eq!(contents(&dir.path().join("shares")).len(), 0);
}

#[test]
fn small_blocks_share_files_and_none_stays_open() {
    let dir = restore(&BTreeMap::new());
    let store = open(dir.path());
    for id in (0..10_240).rev().map(id) {
        store.put_block(id, &[0; 250]).unwrap();
        put_share(&store, id, 0, 0);
    }
    store.flush().unwrap();
    assert!(contents(dir.path()).len() < 50);

    #[cfg(target_os = "linux")]
    {
        let open_files = fs::read_dir("/proc/self/fd").unwrap().flatten();
        let ours: Vec<_> = open_files
            .filter_map(|fd| fs::read_link(fd.path()).ok())
            .filter(|path| path.starts_with(dir.path()))
            .collect();
        assert_eq!(ours.len(), 2, "only the lock and sled: {ours:?}");
    }
}
