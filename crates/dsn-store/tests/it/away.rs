//! A drive that goes away and comes back.

use std::fs;

use dsn_chain::Network;
use dsn_store::{Store, StoreError, Table, TestDrive};

use crate::support::*;

#[test]
fn nothing_is_dropped_and_nothing_is_written_on_the_mount_point() {
    type Use = fn(&Store) -> Result<(), StoreError>;
    let uses: [Use; 10] = [
        |store| store.share(id(1)).map(drop),
        |store| store.block(id(2)).map(drop),
        |store| store.put_block(id(5), &[0; 10]),
        |store| store.put_block(id(5), &[0; LARGE]),
        |store| store.append_headers(&[header(1)]),
        |store| store.put(Table::Peers, b"key", b"value"),
        |store| store.read_snapshot("pool", |_| Ok(())).map(drop),
        |store| store.tx_index().update(id(1), None, &|| false).map(drop),
        |store| store.verify(drop).map(drop),
        Store::flush,
    ];
    for first in 0..uses.len() {
        let dir = tempfile::tempdir().unwrap();
        let (path, moved) = (dir.path().join("n"), dir.path().join("drive"));
        let store = open(&path);
        store.append_headers(&[header(0)]).unwrap();
        put_share(&store, id(1), 2, 50);
        store.put_block(id(2), &block(id(2), LARGE)).unwrap();
        fs::rename(&path, &moved).unwrap();
        fs::create_dir(&path).unwrap();
        for attempt in uses.iter().cycle().skip(first).take(uses.len()) {
            assert!(matches!(attempt(&store), Err(StoreError::Away { .. })), "from {first}");
        }
        assert!(store.condition().away && store.recheck().is_err());
        assert!(store.held(id(1)).share.is_some() && store.held(id(2)).whole);

        // This fails unless it is empty.
        fs::remove_dir(&path).unwrap();
        fs::rename(&moved, &path).unwrap();
        uses.iter().for_each(|attempt| attempt(&store).unwrap());
        assert_eq!((store.condition(), store.damage_count()), (Default::default(), 0));
        assert_eq!(store.verify(drop).unwrap().records, 3);
        assert_eq!(headers(&store), [0, 1].map(header));
    }
}

#[test]
fn a_remount_is_noticed_and_what_it_lost_is_no_longer_held() {
    let mut losses = 0;
    for seed in 0..20 {
        println!("seed {seed}");
        let drive = TestDrive::new(seed);
        let store = open_on(&drive);
        put_share(&store, id(1), 2, 50);
        store.flush().unwrap();
        put_share(&store, id(2), 2, 50);
        store.append_headers(&[header(0)]).unwrap();
        drive.unplug();
        drive.set_away(false);
        store.flush().unwrap();

        let copy = open_on(&drive.fork());
        assert_eq!(store.held(id(2)), copy.held(id(2)));
        assert_eq!(store.take_header_log_cut(), headers(&copy).is_empty());
        if store.held(id(2)).share.is_none() {
            losses += 1;
            assert!(store.take_changed_heights().iter().any(|run| run.contains(&2)));
        }
        assert!(matches!(drive.open(Network::Regtest, None), Err(StoreError::Locked { .. })));
    }
    assert!(losses > 0);
}
