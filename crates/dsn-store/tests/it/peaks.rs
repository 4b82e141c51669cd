//! Freeing dead space takes little room and little copying, and no fault makes it lose a record.

use std::ops::Range;

use dsn_store::{FileOp, Store, TestDrive};

use crate::support::*;

/// A flushed store with a share of two sectors of `len` bytes at each of the heights.
fn filled(seed: u64, heights: impl Iterator<Item = u32>, len: usize) -> (TestDrive, Store) {
    let drive = TestDrive::new(seed);
    let store = open_on(&drive);
    heights.for_each(|height| put_share(&store, id(height), 2, len));
    store.flush().unwrap();
    (drive, store)
}

/// Halves every share as a node does, in lots of 1/32 of the store with a flush after each.
fn assert_halves_in_place(drive: &TestDrive, store: &Store, heights: &[u32], len: usize) {
    let size = drive.used_bytes();
    drive.take_peak_bytes();
    let written = drive.written_bytes();
    for lot in heights.chunks((size as usize / 32).div_ceil(len)) {
        lot.iter().for_each(|height| put_share(store, id(*height), 1, len));
        store.flush().unwrap();
        let live = store.usage().share_bytes;
        assert!(drive.used_bytes() < live + live / 32 + 20_000, "too much is dead");
    }
    let (peak, written) = (drive.take_peak_bytes(), drive.written_bytes() - written);
    let (files, ratio) = (drive.files().len(), |bytes| bytes as f64 / size as f64);
    println!("{size} bytes: peak {:.3}, written {:.2}, {files} files", ratio(peak), ratio(written));
    assert!(ratio(peak) < 1.08 && ratio(written) < 5.0 && files < 70);
    let copy = open_on(&drive.fork());
    for id in heights.iter().copied().map(id) {
        assert!(copy.share(id).unwrap() == Some(share(id, 1, len)), "{id}");
    }
    assert_eq!(copy.damage_count(), 0);
}

#[test]
fn halving_a_store_needs_little_room_and_linear_copying() {
    for (count, len) in [(400, 5000), (48, 130_000), (1000, 6000)] {
        let (drive, store) = filled(1, 0..count, len);
        assert_halves_in_place(&drive, &store, &Vec::from_iter(0..count), len);
    }
}

#[test]
fn the_order_in_which_a_store_was_filled_does_not_matter() {
    let orders: [fn(u32) -> u32; 2] = [|n| 399 - n, |n| n * 173 % 400];
    for order in orders {
        let (drive, store) = filled(1, (0..400).map(order), 5000);
        let before = drive.take_peak_bytes();
        for lot in Vec::from_iter(0..400).chunks(25) {
            lot.iter().for_each(|height| put_share(&store, id(*height), 1, 5000));
            store.flush().unwrap();
        }
        assert!(drive.take_peak_bytes() < before * 108 / 100);
        assert!(drive.used_bytes() < before * 53 / 100);
    }
}

#[test]
fn a_file_that_is_the_whole_store_is_never_copied_whole() {
    // Files are long while their shelf is large, as all are that formats 1 and 2 wrote.
    let ballast = 1024..1024 + 36;
    let (drive, store) = filled(1, ballast.clone(), 500_000);
    (0..400).for_each(|height| put_share(&store, id(height), 2, 5000));
    ballast.for_each(|height| store.remove_share(id(height)).unwrap());
    store.flush().unwrap();
    assert_eq!(drive.files().iter().filter(|it| it.starts_with("shares")).count(), 2);
    assert_halves_in_place(&drive, &store, &Vec::from_iter(0..400), 5000);
}

#[test]
fn room_for_one_record_is_enough_to_free_dead_space() {
    let (drive, store) = filled(1, 0..200, 5000);
    let before = drive.used_bytes();
    drive.set_capacity(Some(before + 12_000));
    (0..200).step_by(2).for_each(|height| store.remove_share(id(height)).unwrap());
    store.flush().unwrap();
    assert!(drive.used_bytes() < before * 6 / 10, "{} of {before}", drive.used_bytes());
    assert_eq!(store.verify(drop).unwrap().records, 100);
}

#[test]
fn a_fault_at_any_point_of_a_compaction_loses_nothing() {
    const NARROWED: Range<u32> = 0..4;
    let (original, _store) = filled(1, 0..16, 20_000);
    let assert_whole = |store: &Store| {
        store.recheck().unwrap();
        for id in (0..16).map(id) {
            let found = store.share(id).unwrap();
            let is_narrow = NARROWED.contains(&id.height) && found == Some(share(id, 1, 20_000));
            assert!(is_narrow || found == Some(share(id, 2, 20_000)), "{id}");
        }
    };
    for op in [FileOp::Read, FileOp::Write, FileOp::Sync] {
        for (after, times) in (0..28).flat_map(|after| [(after, 1), (after, u32::MAX)]) {
            println!("{op:?} fails {times} times after {after}");
            let drive = original.fork();
            let store = open_on(&drive);
            NARROWED.for_each(|height| put_share(&store, id(height), 1, 20_000));
            drive.fail(op, after, times);
            let _ = store.flush();
            assert_whole(&open_on(&drive.fork()));
            drive.heal();
            if times == 1 {
                assert_whole(&store);
                store.flush().unwrap();
            }
            drive.power_cut();
            let store = open_on(&drive);
            assert_whole(&store);
            assert_eq!(store.verify(drop).unwrap().damaged, []);
            assert!(drive.used_bytes() < 16 * 42_000);
        }
    }
}
