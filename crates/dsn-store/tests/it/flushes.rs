//! What a flush promises when one of its syncs fails.

use dsn_store::{FileOp, Table, TestDrive};

use crate::support::*;

#[test]
fn whichever_sync_fails_the_next_flush_makes_durable_what_is_held() {
    for after in 0..24 {
        println!("after {after}");
        let drive = TestDrive::new(1);
        let store = open_on(&drive);
        store.put_block(id(1), &block(id(1), 100)).unwrap();
        store.put_block(id(2), &block(id(2), LARGE)).unwrap();
        put_share(&store, id(3), 2, 50);
        store.flush().unwrap();

        drive.fail(FileOp::Sync, after, 1);
        put_share(&store, id(2), 2, 50);
        let _ = store.remove_block(id(2));
        put_share(&store, id(1), 2, 50);
        store.remove_block(id(1)).unwrap();
        put_share(&store, id(3), 4, 50);
        put_share(&store, id(2000), 2, 50);
        let _ = store.put_block(id(4000), &block(id(4000), LARGE));
        store.append_headers(&[header(0)]).unwrap();
        store.put(Table::State, b"key", b"value").unwrap();
        let _ = store.flush();
        drive.heal();
        store.flush().unwrap();

        let copy = open_on(&drive.fork());
        for id in [1, 2, 3, 2000, 4000].map(id) {
            let held = store.held(id);
            assert_eq!((held, store.share(id).unwrap()), (copy.held(id), copy.share(id).unwrap()));
            assert!(id.height > 3 || held.whole || held.share.is_some(), "{id} is lost");
        }
        assert_eq!(store.take_header_log_cut(), headers(&copy).is_empty());
        assert!(copy.get(Table::State, b"key").unwrap().is_some());
    }
}
