//! What is put comes back.

use std::collections::BTreeMap;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use dsn_chain::Share;
use dsn_policy::SectorSet;
use dsn_store::{Held, StoreError, Table};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use tempfile::tempdir;

use crate::support::*;

#[test]
fn random_operations_agree_with_a_map() {
    let heights = [0, 1, 2, 1023, 1024, 1025, 70_000, u32::MAX];
    for seed in 0..4 {
        println!("seed {seed}");
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let dir = restore(&BTreeMap::new());
        let mut store = open(dir.path());
        let (mut blocks, mut shares) = (BTreeMap::new(), BTreeMap::new());
        for _ in 0..600 {
            let id = fork(heights[rng.random_range(0..heights.len())], rng.random_range(0..3));
            match rng.random_range(0..20) {
                0..4 => {
                    let len = [0, 81, 5000, LARGE, LARGE + 1][rng.random_range(0..5)];
                    blocks.insert(id, block(id, len));
                    store.put_block(id, &blocks[&id]).unwrap();
                }
                4..11 => {
                    let (sectors, len) = (rng.random_range(0..60), rng.random_range(0..200));
                    put_share(&store, id, sectors, len);
                    shares.insert(id, share(id, sectors, len));
                }
                11..14 => {
                    blocks.remove(&id);
                    store.remove_block(id).unwrap();
                }
                14..16 => {
                    shares.remove(&id);
                    store.remove_share(id).unwrap();
                }
                16 => {
                    blocks.retain(|other, _| other.height != id.height || *other == id);
                    shares.retain(|other, _| other.height != id.height || *other == id);
                    store.remove_others(id).unwrap();
                }
                17 | 18 => store.flush().unwrap(),
                _ => {
                    drop(store);
                    store = open(dir.path());
                }
            }
            for id in heights.into_iter().flat_map(|h| (0..3).map(move |branch| fork(h, branch))) {
                let Held { whole, share, .. } = store.held(id);
                assert_eq!(
                    (whole, share),
                    (blocks.contains_key(&id), shares.get(&id).map(|s| s.0))
                );
                assert_eq!(store.block(id).unwrap().as_ref(), blocks.get(&id));
                assert_eq!(store.share(id).unwrap().as_ref(), shares.get(&id));
            }
        }
        let verified = store.verify(drop).unwrap();
        assert_eq!(verified.damaged, []);
        assert_eq!(verified.records as usize, blocks.len() + shares.len());
    }
}

#[test]
fn readers_see_whole_records_while_threads_replace_and_compact_them() {
    let dir = restore(&BTreeMap::new());
    let store = open(dir.path());
    (0..16).for_each(|height| put_share(&store, id(height), 1, 100));
    let done = AtomicBool::new(false);
    let write = |first: u32| {
        for round in 2..40 {
            (first..16).step_by(2).for_each(|height| put_share(&store, id(height), round, 100));
            store.put_block(id(0), &block(id(0), LARGE)).unwrap();
            store.flush().unwrap();
            store.remove_block(id(0)).unwrap();
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| {
            for id in (0..16).map(id).cycle().take_while(|_| !done.load(Ordering::Relaxed)) {
                let found = store.share(id).unwrap().unwrap();
                assert_eq!(found, share(id, found.0.len(), 100));
                assert!(store.block(id).unwrap().is_none_or(|found| found == block(id, LARGE)));
            }
        });
        let results = [0, 1].map(|first| scope.spawn(move || write(first))).map(|w| w.join());
        done.store(true, Ordering::Relaxed);
        results.into_iter().for_each(Result::unwrap);
    });
    assert!((0..16).all(|height| store.held(id(height)).share.unwrap().len() == 39));
    assert_eq!(store.verify(drop).unwrap().damaged, []);
}

#[test]
fn headers_tables_and_snapshots_survive_a_restart() {
    let dir = tempdir().unwrap();
    let store = open(dir.path());
    let all: Vec<_> = (0..5000).map(header).collect();
    store.append_headers(&all[..4999]).unwrap();
    for (table, key) in
        [(Table::Peers, "ab"), (Table::Peers, "aa"), (Table::Peers, "b"), (Table::Bans, "a")]
    {
        store.put(table, key.as_bytes(), b"value").unwrap();
    }
    store.put(Table::State, b"long", &block(id(0), 100_000)).unwrap();
    store.put(Table::State, b"gone", b"").unwrap();
    store.flush().unwrap();
    store.delete(Table::State, b"gone").unwrap();
    store.delete(Table::Peers, b"b").unwrap();
    store.write_snapshot("pool", |out| out.write_all(b"first")).unwrap();
    store.write_snapshot("pool", |_| Err(io::Error::other("gave up"))).unwrap_err();
    drop(store);

    let store = open(dir.path());
    store.append_headers(&all[4999..]).unwrap();
    assert_eq!(headers(&store), all);
    let pair = |key: &str| (key.as_bytes().to_vec(), b"value".to_vec());
    assert_eq!(store.scan(Table::Peers, b"").unwrap(), [pair("aa"), pair("ab")]);
    assert_eq!(store.scan(Table::Peers, b"ab").unwrap(), [pair("ab")]);
    assert_eq!(store.scan(Table::State, b"").unwrap().len(), 1);
    assert_eq!(store.get(Table::Bans, b"aa").unwrap(), None);
    assert_eq!(store.get(Table::State, b"long").unwrap().unwrap(), block(id(0), 100_000));
    let read = |name| store.read_snapshot(name, |input| io::read_to_string(input)).unwrap();
    assert_eq!((read("pool").as_deref(), read("other")), (Some("first"), None));
}

#[test]
fn what_the_format_cannot_hold_is_refused() {
    let dir = tempdir().unwrap();
    let store = open(dir.path());
    let unordered =
        Share { transactions: vec![(2, "a".into()), (2, "b".into())], ..Share::default() };
    for result in [
        store.put_share(id(1), SectorSet::ALL, &unordered),
        store.put_block(id(1), &vec![0; 17 << 20]),
        store.write_snapshot("../pool", |_| Ok(())),
    ] {
        assert!(matches!(result, Err(StoreError::Invalid(_))), "{result:?}");
    }
    assert_eq!(store.held(id(1)), Held::default());
}
