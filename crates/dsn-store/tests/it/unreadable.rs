//! Files that cannot be read: bad sectors, bad files, and directories in their place.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use bitcoin::Txid;
use bitcoin::hashes::Hash;
use dsn_chain::Network;
use dsn_store::{FileOp, Part, Store, StoreError, Table, TestDrive};

use crate::support::*;

const SHARES: &str = "shares/00000.dat";

/// Shares of two sectors at heights 0 to 3, flushed.
fn sample() -> (TestDrive, Store) {
    let drive = TestDrive::new(1);
    let store = open_on(&drive);
    (0..4).for_each(|height| put_share(&store, id(height), 2, 50));
    store.flush().unwrap();
    (drive, store)
}

fn assert_has(store: &Store, heights: impl IntoIterator<Item = u32>) {
    for id in heights.into_iter().map(id) {
        assert_eq!(store.share(id).unwrap(), Some(share(id, 2, 50)), "{id}");
    }
}

#[test]
fn a_bad_sector_hides_one_record_and_nothing_removes_it() {
    let (drive, store) = sample();
    drive.fail(FileOp::Read, 0, 1);
    assert!(matches!(store.share(id(1)), Err(StoreError::Io { .. })));
    assert_eq!((store.held(id(1)).share, store.held(id(1)).unreadable), (None, true));
    assert_eq!(store.share(id(1)).unwrap(), None);
    assert_eq!((store.take_changed_heights(), store.damage_count()), (vec![1..=1], 0));
    assert_eq!(unreadable(&store), [Path::new(SHARES)]);
    assert_has(&store, [0, 2, 3]);

    store.remove_others(fork(1, 1)).unwrap();
    (0..4).for_each(|height| store.remove_share(id(height)).unwrap());
    store.flush().unwrap();
    assert_has(&open_on(&drive.fork()), [1]);
    store.recheck().unwrap();
    assert_has(&store, [1]);
    assert_eq!((store.take_changed_heights(), unreadable(&store)), (vec![1..=1], vec![]));
}

#[test]
fn compaction_stops_at_a_record_that_it_cannot_read() {
    let (drive, store) = sample();
    (0..2).for_each(|height| store.remove_share(id(height)).unwrap());
    drive.fail(FileOp::Read, 0, 1);
    store.flush().unwrap();
    assert!(store.held(id(2)).unreadable);
    assert_has(&open_on(&drive.fork()), [2, 3]);
}

#[test]
fn extending_an_unreadable_share_keeps_its_sectors() {
    let (drive, store) = sample();
    let (_, mut third) = share(id(1), 3, 50);
    third.transactions.drain(..2);
    drive.fail(FileOp::Read, 0, 1);
    store.extend_part(id(1), Part::Main, (2..3).collect(), third).unwrap();
    store.flush().unwrap();
    assert_eq!(store.held(id(1)).share, Some((2..3).collect()));
    assert!(store.held(id(1)).unreadable);
    assert_has(&store, [0, 2, 3]);

    store.recheck().unwrap();
    for store in [&store, &open_on(&drive.fork())] {
        assert_eq!(store.share(id(1)).unwrap(), Some(share(id(1), 3, 50)));
        store.flush().unwrap();
    }
    assert!(unreadable(&store).is_empty());
}

#[test]
fn an_unreadable_file_is_kept_and_its_records_are_taken_back() {
    let (drive, store) = sample();
    drop(store);
    drive.make_unreadable(Path::new(SHARES));
    let store = open_on(&drive);
    assert!((0..4).all(|height| store.held(id(height)).unreadable));
    put_share(&store, id(0), 2, 50);
    drop(store);

    let store = open_on(&drive);
    assert_has(&store, [0]);
    assert_eq!(store.verify(drop).unwrap().unreadable.len(), 3);
    drive.heal();
    store.recheck().unwrap();
    assert_has(&store, 0..4);
    assert!(unreadable(&store).is_empty());
    store.flush().unwrap();
    assert_has(&open_on(&drive.fork()), 0..4);
}

#[test]
fn a_file_goes_unreported_once_all_that_it_held_has_been_replaced() {
    let (drive, store) = sample();
    drop(store);
    drive.make_unreadable(Path::new(SHARES));
    let store = open_on(&drive);
    for height in 0..4 {
        assert_eq!(unreadable(&store).len(), 1);
        put_share(&store, id(height), 2, 50);
    }
    assert!(unreadable(&store).is_empty());
}

#[test]
fn a_block_stays_if_its_share_proves_unreadable_before_the_flush() {
    let (drive, store) = sample();
    store.put_block(id(1), &block(id(1), 100)).unwrap();
    store.flush().unwrap();
    store.remove_block(id(1)).unwrap();
    drive.fail(FileOp::Read, 0, 1);
    store.share(id(1)).unwrap_err();
    store.flush().unwrap();
    assert!(store.held(id(1)).whole);
}

#[test]
fn a_directory_in_the_place_of_any_file_is_reported_and_can_be_replaced() {
    let txid = Txid::hash(b"a");
    let fill = |store: &Store| {
        put_share(store, id(1), 2, 50);
        store.put_block(id(2), &block(id(2), 100)).unwrap();
        store.put_block(id(3), &block(id(3), LARGE)).unwrap();
        store.write_snapshot("pool", |out| out.write_all(b"coins")).unwrap();
        let mut update = store.tx_index().update(id(3), None, &|| false).unwrap();
        update.set(1, Some(1), &[(0, txid)]).unwrap();
        update.finish().unwrap();
    };
    let dir = restore(&BTreeMap::new());
    let store = open(dir.path());
    store.put(Table::State, b"key", b"value").unwrap();
    fill(&store);
    drop(store);
    let files = contents(dir.path());
    for name in files.keys() {
        println!("{}", name.display());
        let dir = restore(&files);
        fs::remove_file(dir.path().join(name)).unwrap();
        fs::create_dir(dir.path().join(name)).unwrap();
        let opened = Store::open(dir.path(), Network::Regtest, None);
        if name.components().count() == 1 || name.ends_with("state-table.dat") {
            assert!(matches!(opened, Err(StoreError::Io { .. })), "{opened:?}");
            assert!(dir.path().join(name).is_dir());
            continue;
        }
        let store = opened.unwrap();
        assert_eq!(store.get(Table::State, b"key").unwrap().unwrap(), b"value");
        let verified = store.verify(drop).unwrap();
        assert_eq!(verified.damaged, []);
        if name.starts_with("tables") {
            continue;
        }
        assert_eq!(verified.unreadable.len(), usize::from(name.extension().unwrap() != "idx"));
        fill(&store);
        assert_eq!(store.condition().unreadable, []);
        drop(store);
        let store = open(dir.path());
        let verified = store.verify(drop).unwrap();
        assert_eq!((verified.records, verified.unreadable), (3, vec![]));
        assert_eq!(store.tx_index().find(txid).unwrap(), [(1, 0)]);
    }
}

#[test]
fn an_unreadable_large_block_header_log_or_snapshot_is_kept() {
    let (drive, store) = sample();
    store.append_headers(&[header(0)]).unwrap();
    store.put(Table::State, b"key", b"value").unwrap();
    store.put_block(id(9), &block(id(9), LARGE)).unwrap();
    store.write_snapshot("pool", |out| out.write_all(b"coins")).unwrap();
    store.flush().unwrap();
    let files = drive.files();
    files.iter().for_each(|file| drive.make_unreadable(file));
    assert_eq!(store.verify(drop).unwrap().damaged, []);
    store.remove_block(id(9)).unwrap();
    store.remove_others(fork(9, 1)).unwrap();
    store.read_snapshot("pool", |_| Ok(())).unwrap_err();
    store.read_headers(drop).unwrap_err();
    assert_eq!(drive.files(), files);

    drive.heal();
    store.recheck().unwrap();
    assert!(store.held(id(9)).whole && unreadable(&store).is_empty());
    assert_eq!((headers(&store), store.take_header_log_cut()), (vec![header(0)], false));
}
