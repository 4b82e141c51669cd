//! Reading the whole store a little at a time.

use bitcoin::Txid;
use bitcoin::hashes::Hash;
use dsn_store::TestDrive;

use crate::support::*;

#[test]
fn a_pass_in_small_steps_and_across_restarts_finds_rot_in_any_file() {
    let drive = TestDrive::new(1);
    let store = open_on(&drive);
    store.append_headers(&(0..100).map(header).collect::<Vec<_>>()).unwrap();
    (1000..1050).for_each(|height| put_share(&store, id(height), 2, 200));
    store.put_block(id(1), &block(id(1), 100)).unwrap();
    store.write_snapshot("pool", |out| out.write_all(b"coins")).unwrap();
    let mut update = store.tx_index().update(id(1), None, &|| false).unwrap();
    let entries: Vec<_> = (0..1000_u32).map(|n| (n, Txid::hash(&n.to_le_bytes()))).collect();
    update.set(1, Some(1), &entries).unwrap();
    update.finish().unwrap();
    drop(store);

    for file in drive.files() {
        println!("{}", file.display());
        let drive = drive.fork();
        let (mut store, mut position, mut damaged) = (open_on(&drive), Some(0), 0);
        drive.rot(&file, 8300);
        let has_checksum = !file.ends_with("identity.key") && !file.ends_with("store.lock");
        // A start reads these itself.
        let read_at_start = file.extension().unwrap() == "idx" || file.ends_with("catalog.dat");
        while let Some(from) = position {
            let step = store.scrub(from, 2000, 0).unwrap();
            assert!(step.bytes < 7000, "{step:?}");
            (position, damaged) = (step.next, damaged + step.damaged);
            if !read_at_start {
                drop(store);
                store = open_on(&drive);
            }
        }
        assert_eq!(damaged, u64::from(has_checksum));
    }
}
