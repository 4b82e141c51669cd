//! Who may open a directory, and what it remembers about itself.

use std::fs;

use dsn_chain::Network;
use dsn_store::{Store, StoreError};
use tempfile::tempdir;

use crate::support::{contents, id, open};

#[test]
fn a_directory_has_one_user_at_a_time() {
    let dir = tempdir().unwrap();
    for _ in 0..20 {
        let _first = open(dir.path());
        let second = Store::open(dir.path(), Network::Regtest, None);
        assert!(matches!(second, Err(StoreError::Locked { .. })), "{second:?}");
        assert_eq!(Store::peek(dir.path()).unwrap().unwrap().network, Network::Regtest);
    }
}

#[test]
fn network_and_checkpoint_are_fixed_at_the_first_start() {
    let dir = tempdir().unwrap();
    let path = dir.path().join("new/nested");
    assert_eq!(Store::peek(&path).unwrap(), None);
    drop(Store::open(&path, Network::Signet, Some(id(7))).unwrap());

    let error = Store::open(&path, Network::Mainnet, None).unwrap_err();
    assert!(error.to_string().contains("--network signet"), "{error}");
    let error = Store::open(&path, Network::Signet, Some(id(8))).unwrap_err();
    assert!(matches!(error, StoreError::WrongCheckpoint { .. }), "{error}");
    for checkpoint in [None, Some(id(7))] {
        let store = Store::open(&path, Network::Signet, checkpoint).unwrap();
        assert_eq!(store.origin().checkpoint, Some(id(7)));
    }

    drop(open(dir.path()));
    let error = Store::open(dir.path(), Network::Regtest, Some(id(8))).unwrap_err();
    assert!(error.to_string().contains("starts at genesis"), "{error}");
}

#[test]
fn a_newer_format_is_refused_and_left_alone() {
    let dir = tempdir().unwrap();
    fs::write(dir.path().join("store.meta"), b"DSNSTORE\x04\0\0\0laid out differently").unwrap();
    let before = contents(dir.path());
    let error = Store::open(dir.path(), Network::Regtest, None).unwrap_err();
    assert!(matches!(error, StoreError::NewerFormat { version: 4, .. }), "{error}");
    assert_eq!(contents(dir.path()), before);
}

#[test]
fn only_directories_that_could_be_harmed_are_refused() {
    for (name, refused) in [
        ("chainstate/CURRENT", true),
        ("blocks/blk00000.dat", true),
        ("xor.dat", true),
        ("snapshots/holiday.tmp", true),
        ("config.toml", false),
        ("notes.tmp", false),
        ("blocks/5.bin", false),
    ] {
        let dir = tempdir().unwrap();
        let path = dir.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, "theirs").unwrap();
        let opened = Store::open(dir.path(), Network::Regtest, None).map(drop);
        assert_eq!(fs::read(&path).unwrap(), b"theirs");
        if refused {
            assert!(matches!(opened, Err(StoreError::Foreign { .. })), "{name}: {opened:?}");
            assert_eq!(contents(dir.path()).len(), 1, "{name}");
        } else {
            opened.unwrap();
        }
    }
}

#[test]
fn the_identity_is_private_and_lasts() {
    let (dir, other) = (tempdir().unwrap(), tempdir().unwrap());
    let identity = open(dir.path()).identity();
    assert_eq!(open(dir.path()).identity(), identity);

    let given = other.path().join("identity.key");
    fs::write(&given, [9; 33]).unwrap();
    let error = Store::open(other.path(), Network::Regtest, None).unwrap_err();
    assert!(error.to_string().contains("32 bytes"), "{error}");
    fs::write(&given, [9; 32]).unwrap();
    assert_eq!(open(other.path()).identity(), [9; 32]);

    #[cfg(unix)]
    for key in [given, dir.path().join("identity.key")] {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(fs::metadata(key).unwrap().permissions().mode() & 0o777, 0o600);
    }
}
