//! Directories of earlier formats.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use dsn_store::{FORMAT_VERSION, TestDrive};

use crate::support::*;

const META: &str = "store.meta";

fn with_version(meta: &[u8], version: u32) -> Vec<u8> {
    let mut copy = meta[..61].to_vec();
    copy[8..12].copy_from_slice(&version.to_le_bytes());
    copy.extend(crc32fast::hash(&copy).to_le_bytes());
    copy.repeat(2)
}

#[test]
fn the_version_is_raised_even_on_a_full_disk() {
    for (version, is_full) in [(1, true), (2, true), (2, false)] {
        let drive = TestDrive::new(1);
        put_share(&open_on(&drive), id(1), 2, 50);
        let current = drive.read(Path::new(META));
        assert_eq!(current, with_version(&current, FORMAT_VERSION));
        drive.overwrite(Path::new(META), &with_version(&current, version));
        drive.set_capacity(is_full.then(|| drive.used_bytes()));

        let store = open_on(&drive);
        assert_eq!(store.share(id(1)).unwrap(), Some(share(id(1), 2, 50)));
        assert_eq!((drive.fork().read(Path::new(META)), store.damage_count()), (current, 0));
    }
}

#[test]
fn a_file_that_format_2_set_aside_is_read_and_then_goes() {
    let dir = restore(&BTreeMap::new());
    let store = open(dir.path());
    (0..3).for_each(|height| put_share(&store, id(height), 2, 50));
    drop(store);
    let mut files = contents(dir.path());
    for end in ["dat", "idx"] {
        let bytes = files.remove(&PathBuf::from(format!("shares/00000.{end}"))).unwrap();
        files.insert(format!("shares/00000.aside0.{end}").into(), bytes);
    }
    // A crash could leave an index without its data file.
    let index = files[Path::new("shares/00000.aside0.idx")].clone();
    files.insert("shares/00000.aside1.idx".into(), index);
    files.insert(META.into(), with_version(&files[Path::new(META)], 2));

    let dir = restore(&files);
    let store = open(dir.path());
    let verified = store.verify(drop).unwrap();
    assert_eq!((verified.records, verified.damaged), (3, vec![]));
    (0..3).for_each(|height| put_share(&store, id(height), 3, 50));
    drop(store);
    let names: Vec<_> = contents(&dir.path().join("shares")).into_keys().collect();
    assert_eq!(names, ["00000.dat", "00000.idx"].map(PathBuf::from));
}
