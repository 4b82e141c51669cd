//! Compressed records, and raw ones of an earlier format becoming compressed.

use std::path::Path;

use bytes::Bytes;
use dsn_chain::{Network, Share};
use dsn_codec::compression::Packed;
use dsn_store::{FileOp, Store, TestDrive};

use crate::support::*;

const HEAD: usize = 48;
const SHARES: [u32; 2] = [1, 3];
const BLOCKS: [(u32, usize); 3] = [(5, 4000), (7, LARGE), (9, LARGE)];
const TRANSACTION: usize = 2000;

/// `bytes` with its second half zeros, so that it compresses to about half.
fn half_zeros(bytes: &[u8]) -> Bytes {
    let mut bytes = bytes.to_vec();
    let half = bytes.len() / 2;
    bytes[half..].fill(0);
    bytes.into()
}

fn compressible_share(height: u32) -> Share {
    let (_, mut share) = share(id(height), 3, TRANSACTION);
    share.transactions.iter_mut().for_each(|(_, bytes)| *bytes = half_zeros(bytes));
    share
}

/// Changes the head and body of each record in `file`, and gives it good checksums again.
fn forge(drive: &TestDrive, file: &Path, change: impl Fn(&mut [u8])) {
    let salt = u32::from_le_bytes(drive.read(Path::new("store.meta"))[16..20].try_into().unwrap());
    let checksum = |bytes: &[u8]| {
        let mut hasher = crc32fast::Hasher::new_with_initial(salt);
        hasher.update(bytes);
        hasher.finalize().to_le_bytes()
    };
    let mut bytes = drive.read(file);
    let mut rest = &mut bytes[..];
    while !rest.is_empty() {
        let len = u32::from_le_bytes([rest[36], rest[37], rest[38], 0]) as usize;
        let record = rest.split_off_mut(..HEAD + len.next_multiple_of(8)).unwrap();
        change(record);
        let of_body = checksum(&record[HEAD..]);
        record[40..44].copy_from_slice(&of_body);
        let of_head = checksum(&record[..44]);
        record[44..HEAD].copy_from_slice(&of_head);
    }
    drive.overwrite(file, &bytes);
}

fn data_files(drive: &TestDrive) -> Vec<std::path::PathBuf> {
    let has_records =
        |it: &Path| ["shares", "small", "large"].iter().any(|dir| it.starts_with(dir));
    drive
        .files()
        .into_iter()
        .filter(|it| has_records(it) && it.extension().unwrap() == "dat")
        .collect()
}

/// A drive with raw records that would compress. Random bytes are stored raw, and are then changed.
fn earlier_format(seed: u64) -> TestDrive {
    let (drive, mut random) = (TestDrive::new(seed), Vec::new());
    let store = open_on(&drive);
    for height in SHARES {
        put_share(&store, id(height), 3, TRANSACTION);
        random.extend(share(id(height), 3, TRANSACTION).1.transactions.into_iter().map(|it| it.1));
    }
    for (height, len) in BLOCKS {
        store.put_block(id(height), &block(id(height), len)).unwrap();
        random.push(block(id(height), len));
    }
    drop(store);
    for file in data_files(&drive) {
        forge(&drive, &file, |record| {
            for bytes in &random {
                let start =
                    record.windows(16).take(8 * TRANSACTION).position(|it| *it == bytes[..16]);
                start
                    .into_iter()
                    .for_each(|at| record[at..][..bytes.len()].copy_from_slice(&half_zeros(bytes)));
            }
        });
    }
    drive
}

#[track_caller]
fn assert_whole(store: &Store) {
    for height in SHARES {
        assert!(
            store.share(id(height)).unwrap().unwrap().1 == compressible_share(height),
            "{height}"
        );
    }
    for (height, len) in BLOCKS {
        assert!(
            store.block(id(height)).unwrap() == Some(half_zeros(&block(id(height), len))),
            "{height}"
        );
    }
}

/// One pass, with a flush after each step, as a node makes it. It stops at the first failure.
fn convert(store: &Store, most_rewritten: u64) -> Option<()> {
    let mut next = Some(0);
    while let Some(from) = next {
        next = store.scrub(from, u64::MAX, most_rewritten).ok()?.next;
        store.flush().ok()?;
    }
    Some(())
}

fn held_bytes(store: &Store) -> u64 {
    store.usage().block_bytes + store.usage().share_bytes
}

#[test]
fn a_scrub_compresses_raw_records_once_and_takes_room_for_one_at_a_time() {
    let drive = earlier_format(1);
    let store = open_on(&drive);
    let (raw, used) = (held_bytes(&store), drive.used_bytes());
    assert_whole(&store);
    convert(&store, 0).unwrap();
    store.verify(drop).unwrap();
    assert_eq!(held_bytes(&store), raw);

    drive.take_peak_bytes();
    convert(&store, 1).unwrap();
    assert!(drive.take_peak_bytes() < used + LARGE as u64 * 51 / 100);
    assert!(held_bytes(&store) < raw * 51 / 100 && drive.used_bytes() < used * 52 / 100);
    assert!(store.stored_share(id(1)).unwrap().unwrap().frame.is_some());
    assert!(matches!(store.packed_block(id(5)), Ok(Some(Packed::Compressed(_)))));
    assert_eq!(store.scrub(0, u64::MAX, u64::MAX).unwrap().rewritten, 0);
    assert_whole(&open_on(&drive.fork()));
}

#[test]
fn no_failure_or_power_cut_during_the_conversion_loses_anything_or_leaves_a_copy_behind() {
    let mut cut_short = 0;
    for (op, after) in (0..24).flat_map(|it| [(FileOp::Write, it), (FileOp::Sync, it)]) {
        for seed in 0..4 {
            println!("{op:?} fails after {after}, seed {seed}");
            let drive = earlier_format(seed);
            let store = open_on(&drive);
            drive.fail(op, after, u32::MAX);
            cut_short += u32::from(convert(&store, 1).is_none());
            if seed > 0 {
                drive.power_cut();
            }
            drop(store);
            drive.heal();

            let store = open_on(&drive);
            assert_whole(&store);
            convert(&store, 1).unwrap();
            assert_whole(&store);
            assert!(drive.used_bytes() < (2 * LARGE as u64) * 55 / 100, "{:?}", drive.files());
        }
    }
    assert!(cut_short > 20, "{cut_short}");
}

#[test]
fn of_two_files_of_one_block_the_raw_one_goes_only_if_the_compressed_one_reads() {
    for is_rotten in [false, true] {
        let drive = earlier_format(1);
        let on_disk = |drive: &TestDrive| {
            drive.files().into_iter().map(|it| (it.clone(), drive.read(&it))).collect::<Vec<_>>()
        };
        let raw = on_disk(&drive).into_iter().filter(|(it, _)| it.starts_with("large"));
        convert(&open_on(&drive), 1).unwrap();
        if is_rotten {
            data_files(&drive)
                .iter()
                .filter(|it| it.starts_with("large"))
                .for_each(|it| drive.rot(it, 99));
        }
        let dir = restore(&raw.chain(on_disk(&drive)).collect());
        assert_whole(&Store::open(dir.path(), Network::Regtest, None).unwrap());
        assert_eq!(contents(&dir.path().join("large")).len(), if is_rotten { 4 } else { 2 });
    }
}

#[test]
fn a_record_that_does_not_expand_to_its_stated_length_is_damaged() {
    let drive = TestDrive::new(1);
    let store = open_on(&drive);
    store.put_block(id(5), &[0; 4000]).unwrap();
    store.put_share(id(1), (0..3).collect(), &compressible_share(1)).unwrap();
    drop(store);
    for file in data_files(&drive) {
        forge(&drive, &file, |record| {
            // 4,000 and 6,000 as LEB128.
            let is_length = |it: &[u8]| it == [0xa0, 0x1f] || it == [0xf0, 0x2e];
            record[HEAD + record[HEAD..].windows(2).position(is_length).unwrap() + 1] -= 1;
        });
    }
    let store = open_on(&drive);
    assert!(
        store.block(id(5)).unwrap_err().is_corrupt()
            && store.share(id(1)).unwrap_err().is_corrupt()
    );
    assert_eq!(store.usage(), Default::default());
}
