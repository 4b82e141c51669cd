//! A disk that fails a sync, and then works again.

use std::{fs, os::unix::fs::symlink, path::Path};

use dsn_store::Store;

use crate::support::{header, headers, id, open, put_share, share};

/// Flushes while `file` is a device, on which a sync fails.
fn fail_a_flush(store: &Store, file: &Path) {
    let aside = file.with_extension("aside");
    fs::rename(file, &aside).unwrap();
    symlink("/dev/null", file).unwrap();
    store.flush().unwrap_err();
    fs::rename(&aside, file).unwrap();
}

#[test]
fn what_a_failed_sync_may_have_lost_is_not_vouched_for_by_the_next() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    put_share(&store, id(1), 1, 100);
    store.append_headers(&[header(1)]).unwrap();
    store.flush().unwrap();
    let assert_as_flushed = |store: &Store| {
        assert_eq!(store.share(id(1)).unwrap(), Some(share(id(1), 1, 100)));
        assert_eq!((store.held(id(2)).share, headers(store)), (None, vec![header(1)]));
    };

    let shares = fs::read_dir(dir.path().join("shares")).unwrap().map(|it| it.unwrap().path());
    let data = shares.into_iter().find(|it| it.extension().unwrap() == "dat").unwrap();
    for damage in 1..=2 {
        [1, 2].into_iter().for_each(|height| put_share(&store, id(height), 2, 100));
        fail_a_flush(&store, &data);
        store.flush().unwrap();
        assert_eq!(store.damage_count(), damage);
        assert_as_flushed(&store);
    }

    store.append_headers(&[header(2)]).unwrap();
    fail_a_flush(&store, &dir.path().join("headers.log"));
    store.flush().unwrap();
    assert_as_flushed(&store);
    drop(store);
    assert_as_flushed(&open(dir.path()));
}
