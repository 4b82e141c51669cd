//! Full disks, and the habits of ordinary file systems.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

use dsn_store::{Table, TestDrive, replace_file};

use crate::support::*;

#[test]
fn a_directory_that_cannot_be_synced_is_no_error() {
    let drive = TestDrive::new(1);
    drive.refuse_directory_syncs();
    let store = open_on(&drive);
    put_share(&store, id(1), 2, 50);
    store.put_block(id(2), &block(id(2), LARGE)).unwrap();
    assert_eq!(store.verify(drop).unwrap().records, 2);
}

#[test]
fn files_that_an_operating_system_leaves_are_left_alone() {
    let theirs =
        [".DS_Store", "._00000.dat", "._pool.dat", "._0.5.tmp", "Thumbs.db", "desktop.ini"];
    let theirs = theirs.into_iter().chain(["notes.tmp", "@eaDir/00000.dat", "lost+found/#12"]);
    let ours =
        ["", "shares", "large", "large/00000", "snapshots", "txindex", "tables", "tables/blobs"];
    let dir = restore(&BTreeMap::new());
    open(dir.path()).put_block(id(2), &block(id(2), LARGE)).unwrap();
    let paths: Vec<_> = theirs.flat_map(|name| ours.map(|it| Path::new(it).join(name))).collect();
    let mut files = contents(dir.path());
    files.extend(paths.iter().map(|path| (path.clone(), b"theirs".to_vec())));
    let dir = restore(&files);

    let store = open(dir.path());
    store.remove_block(id(2)).unwrap();
    store.tx_index().update(id(1), None, &|| false).unwrap().finish().unwrap();
    let verified = store.verify(drop).unwrap();
    assert_eq!((verified.damaged, verified.unreadable), (vec![], vec![]));
    drop(store);
    // sled is started afresh after this.
    fs::write(dir.path().join("tables/conf"), "segment_size: 7\n....").unwrap();
    open(dir.path()).put(Table::Peers, b"key", b"value").unwrap();
    paths.iter().for_each(|path| assert!(dir.path().join(path).exists(), "{}", path.display()));
}

#[test]
fn compaction_takes_room_for_one_segment_at_a_time() {
    let drive = TestDrive::new(1);
    let store = open_on(&drive);
    let ids = || (0..8).flat_map(|group| (0..4).map(move |slot| id(group * 1024 + slot)));
    ids().for_each(|id| put_share(&store, id, 1, 1000));
    store.flush().unwrap();
    ids().step_by(2).for_each(|id| store.remove_share(id).unwrap());
    let before = drive.take_peak_bytes();
    store.flush().unwrap();
    assert!(drive.take_peak_bytes() < before + 2500 && drive.used_bytes() < before * 6 / 10);
    assert!(store.disk_bytes().abs_diff(drive.used_bytes()) < 200);
}

/// It runs again as a child with a small tmpfs of its own, where the system allows that.
#[cfg(target_os = "linux")]
#[test]
fn a_store_on_a_full_disk_opens_serves_and_makes_room() {
    use std::process::Command;
    const CHILD_DIR: &str = "DSN_STORE_TEST_TMPFS";

    let Some(dir) = std::env::var_os(CHILD_DIR).map(std::path::PathBuf::from) else {
        let dir = tempfile::tempdir().unwrap();
        let mounted = || {
            let script = r#"mount -t tmpfs -o size=2m tmpfs "$0" && exec "$@""#;
            let mut command = Command::new("unshare");
            command.args(["-Urm", "sh", "-c", script]).arg(dir.path());
            command
        };
        if !mounted().arg("true").output().is_ok_and(|output| output.status.success()) {
            return println!("skipped: this system allows no mount namespace");
        }
        let mut child = mounted();
        child.arg(std::env::current_exe().unwrap()).env(CHILD_DIR, dir.path());
        let output =
            child.args(["--exact", std::thread::current().name().unwrap()]).output().unwrap();
        return assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
    };
    let store = open(&dir);
    (0..40).for_each(|height| put_share(&store, id(height), 1, 20_000));
    store.put(Table::State, b"key", b"value").unwrap();
    store.put(Table::Peers, b"key", b"value").unwrap();
    drop(store);
    io::copy(&mut io::repeat(1), &mut fs::File::create(dir.join("filler")).unwrap()).unwrap_err();

    let store = open(&dir);
    assert_eq!(store.free_bytes(), Some(0));
    assert_eq!(store.get(Table::State, b"key").unwrap().unwrap(), b"value");
    store.scan(Table::Peers, b"").unwrap();
    assert_eq!(store.verify(drop).unwrap().records, 40);
    (0..10).for_each(|height| store.remove_share(id(height)).unwrap());
    store.flush().unwrap();
    assert!(store.free_bytes() > Some(100_000));
    drop(store);
    let verified = open(&dir).verify(drop).unwrap();
    assert_eq!((verified.records, verified.damaged), (30, vec![]));
}

#[test]
fn a_file_is_replaced_whole_or_not_at_all() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("cookie");
    replace_file(&path, true, |out| out.write_all(b"old")).unwrap();
    let fail = |out: &mut dyn io::Write| out.write_all(b"new").and(Err(io::Error::other("no")));
    replace_file(&path, true, fail).unwrap_err();
    assert_eq!(contents(dir.path()), [("cookie".into(), b"old".to_vec())].into());
    #[cfg(unix)]
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&path.metadata().unwrap()) & 0o077, 0);
}
