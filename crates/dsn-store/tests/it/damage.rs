//! Flipped bits, files cut short and files that vanish.

use std::collections::BTreeMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use dsn_store::{Store, StoreError, Table};

use crate::support::*;

const SHARES: &str = "shares/00000.dat";
const SHARES_INDEX: &str = "shares/00000.idx";

/// Three headers, three shares, a small block, a large one, a snapshot and a table entry.
fn sample() -> BTreeMap<PathBuf, Vec<u8>> {
    let dir = restore(&BTreeMap::new());
    let store = open(dir.path());
    store.append_headers(&[0, 1, 2].map(header)).unwrap();
    fill(&store);
    store.put(Table::State, b"key", b"value").unwrap();
    drop(store);
    contents(dir.path())
}

/// Puts what is missing, as a node would.
fn fill(store: &Store) {
    for id in (0..3).map(id).filter(|id| store.held(*id).share.is_none()) {
        put_share(store, id, 2, 5);
    }
    for (id, len) in [(id(3), 13), (id(4), LARGE)] {
        if !store.held(id).whole {
            store.put_block(id, &block(id, len)).unwrap();
        }
    }
    store.write_snapshot("pool", |out| out.write_all(b"coins")).unwrap();
}

/// Reads everything, and gives the heights that are missing. Whatever is served must be right.
fn lost(store: &Store) -> Vec<u32> {
    fn served<T>(result: Result<Option<T>, StoreError>) -> Option<T> {
        result.unwrap_or_else(|error| if error.is_corrupt() { None } else { panic!("{error}") })
    }
    let snapshot = served(store.read_snapshot("pool", |input| io::read_to_string(input)));
    assert!(snapshot.is_none_or(|text| text == "coins"));
    assert_eq!(store.get(Table::State, b"key").unwrap().unwrap(), b"value");
    let missing = |&height: &u32| {
        let (id, len) = (id(height), if height == 3 { 13 } else { LARGE });
        let found = match height {
            0..3 => served(store.share(id)).map(|found| assert_eq!(found, share(id, 2, 5))),
            _ => served(store.block(id)).map(|found| assert!(found == block(id, len))),
        };
        let held = store.held(id);
        assert_eq!(held.whole || held.share.is_some(), found.is_some(), "height {height}");
        found.is_none()
    };
    (0..5).filter(missing).collect()
}

/// Every position in a short file. In a long one, its start, its end and some between.
fn positions(len: usize) -> impl Iterator<Item = usize> {
    (0..len).filter(move |&at| len < 400 || at < 60 || at + 8 >= len || at % (len / 20) == 0)
}

#[test]
fn a_flipped_bit_is_found_and_costs_at_most_its_own_record() {
    let files = sample();
    let checked = |name: &Path| !name.starts_with("tables") && !name.ends_with("identity.key");
    for (name, bytes) in files.iter().filter(|(name, _)| checked(name)) {
        let has_records =
            name.extension().is_some_and(|e| e == "dat") && !name.starts_with("snapshots");
        for position in positions(bytes.len()) {
            println!("{} at {position}", name.display());
            let dir = restore(&files);
            flip(&dir.path().join(name), position);
            let store = open(dir.path());
            // Damage is met by a read in one half of the cases, and by the check in the other.
            let early = (position % 2 == 0).then(|| lost(&store));
            let damaged = store.verify(drop).unwrap().damaged;
            let lost = early.unwrap_or_else(|| lost(&store));
            assert_eq!(lost.len(), usize::from(has_records));
            let reported: Vec<_> = damaged.into_iter().map(|d| (d.file, d.height)).collect();
            assert_eq!(reported, [(dir.path().join(name), lost.first().copied())]);
            assert_eq!(headers(&store), [0, 1, 2].map(header));
        }
    }
}

#[test]
fn without_an_index_a_flipped_bit_still_costs_one_record() {
    let mut files = sample();
    files.remove(Path::new(SHARES_INDEX));
    for position in 0..files[Path::new(SHARES)].len() {
        let dir = restore(&files);
        flip(&dir.path().join(SHARES), position);
        assert_eq!(lost(&open(dir.path())).len(), 1, "at {position}");
    }
}

#[test]
fn a_record_inside_a_block_is_not_taken_for_one() {
    let (theirs, dir) = (sample(), restore(&BTreeMap::new()));
    open(dir.path()).put_block(id(9), &theirs[Path::new("small/00000.dat")]).unwrap();
    fs::remove_file(dir.path().join("small/00000.idx")).unwrap();
    flip(&dir.path().join("small/00000.dat"), 0);
    assert!(!open(dir.path()).held(id(3)).whole);
}

#[test]
fn damage_is_gone_from_the_disk_once_it_has_been_fetched_again() {
    let dir = restore(&sample());
    let store = open(dir.path());
    // So many that one dead record is not worth a rewrite for its space alone.
    (100..300).for_each(|height| put_share(&store, id(height), 2, 5));
    for (name, bytes) in contents(dir.path()) {
        if name.extension().is_some_and(|e| e == "dat") || name.ends_with("headers.log") {
            flip(&dir.path().join(name), 50.min(bytes.len() - 1));
        }
    }
    assert_eq!(store.verify(drop).unwrap().damaged.len(), 6);
    fill(&store);
    drop(store);

    // Without its index, the whole of the data file is read.
    fs::remove_file(dir.path().join(SHARES_INDEX)).unwrap();
    let store = open(dir.path());
    assert_eq!(lost(&store), []);
    assert_eq!(store.verify(drop).unwrap().damaged, []);
}

#[test]
fn a_file_cut_anywhere_keeps_what_came_before() {
    let files = sample();
    for name in [SHARES, SHARES_INDEX, "headers.log"].map(Path::new) {
        for len in (0..files[name].len()).step_by(3) {
            println!("{} cut to {len}", name.display());
            let dir = restore(&files);
            fs::write(dir.path().join(name), &files[name][..len]).unwrap();
            let store = open(dir.path());
            let logged = if name == "headers.log" { len as u32 / 84 } else { 3 };
            // The shares at even heights have a manifest, and are longer.
            let ends = [88, 160, 248];
            let cut = (0..3).filter(|&height| name == SHARES && ends[height as usize] > len);
            assert_eq!(lost(&store), cut.collect::<Vec<u32>>());
            store.append_headers(&(logged..3).map(header).collect::<Vec<_>>()).unwrap();
            fill(&store);
            drop(store);

            let store = open(dir.path());
            assert_eq!((lost(&store), headers(&store)), (vec![], [0, 1, 2].map(header).to_vec()));
            assert_eq!(store.verify(drop).unwrap().damaged, []);
        }
    }
}

#[test]
fn a_replacement_cut_short_leaves_the_earlier_share() {
    let mut files = sample();
    let dir = restore(&files);
    let store = open(dir.path());
    put_share(&store, id(1), 4, 5);
    let grown = fs::read(dir.path().join(SHARES)).unwrap();
    for len in files[Path::new(SHARES)].len()..=grown.len() {
        // A power cut can also leave the file at its full length, with zeros for the rest.
        let mut torn = grown[..len].to_vec();
        torn.resize(if len % 2 == 0 { len } else { grown.len() }, 0);
        let expected = share(id(1), if torn == grown { 4 } else { 2 }, 5);
        files.insert(SHARES.into(), torn);
        let dir = restore(&files);
        assert_eq!(open(dir.path()).share(id(1)).unwrap(), Some(expected), "at {len}");
    }
}

#[test]
fn a_ruined_header_ends_the_log() {
    let mut files = sample();
    files.get_mut(Path::new("headers.log")).unwrap()[90..130].fill(0xff);
    let dir = restore(&files);
    let store = open(dir.path());
    assert_eq!(headers(&store), [header(0)]);
    store.append_headers(&[header(1)]).unwrap();
    assert_eq!(headers(&store), [0, 1].map(header));
}

#[test]
fn files_deleted_under_a_running_store_are_forgotten() {
    let files = sample();
    let dir = restore(&files);
    let store = open(dir.path());
    for name in files.keys().filter(|name| name.extension().is_some_and(|e| e == "dat")) {
        fs::remove_file(dir.path().join(name)).unwrap();
    }
    assert_eq!(lost(&store), [0, 1, 2, 3, 4]);
    fill(&store);
    drop(store);
    assert_eq!(lost(&open(dir.path())), []);
}

#[test]
fn damage_in_sled_costs_no_block_or_state_and_leaves_it_usable() {
    let files = sample();
    for (name, bytes) in files.iter().filter(|(name, _)| name.starts_with("tables")) {
        let used = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        for position in positions(used) {
            println!("{} at {position}", name.display());
            let dir = restore(&files);
            flip(&dir.path().join(name), position);
            let store = open(dir.path());
            assert_eq!(lost(&store), []);
            store.put(Table::Peers, b"key", b"new").unwrap();
            drop(store);
            // The state is back in sled too.
            fs::remove_file(dir.path().join("snapshots/state-table.dat")).unwrap();
            let store = open(dir.path());
            assert_eq!(lost(&store), []);
            assert_eq!(store.get(Table::Peers, b"key").unwrap().unwrap(), b"new");
        }
    }
}

#[test]
fn damage_in_a_long_table_never_gives_a_wrong_value() {
    let dir = restore(&BTreeMap::new());
    let store = open(dir.path());
    for n in 0..3000 {
        let key = id(n).hash;
        store.put(Table::TxIndex, key.as_ref(), &block(id(n), 40)).unwrap();
        if n % 500 == 0 {
            store.flush().unwrap();
        }
    }
    drop(store);
    let files = contents(dir.path());
    let len = files[Path::new("tables/db")].len();
    for position in (0..len).step_by(len / 100) {
        println!("at {position}");
        let dir = restore(&files);
        flip(&dir.path().join("tables/db"), position);
        let store = open(dir.path());
        for n in (0..3000).step_by(7) {
            match store.get(Table::TxIndex, id(n).hash.as_ref()) {
                Ok(value) => assert!(value.is_none_or(|value| value == block(id(n), 40))),
                Err(error) => assert!(error.is_corrupt(), "{error}"),
            }
        }
        store.verify(drop).unwrap();
        // Some damage shows only on a write, and the table then starts afresh.
        if let Err(error) = store.put(Table::Peers, b"key", b"new") {
            assert!(error.is_corrupt(), "{error}");
            store.put(Table::Peers, b"key", b"new").unwrap();
        }
        store.flush().unwrap();
        assert_eq!(store.scan(Table::Peers, b"").unwrap().len(), 1);
    }
}
