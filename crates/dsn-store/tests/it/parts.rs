//! A share that lies in two records.

use dsn_chain::Share;
use dsn_policy::SectorSet;
use dsn_store::Part;

use crate::support::{contents, id, open, share};

#[test]
fn an_extra_part_comes_and_goes_without_touching_the_main_one() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path());
    let (all, whole) = share(id(2), 4, 100);
    let (main_sectors, main) = share(id(2), 2, 100);
    let extra = Share { manifest: None, transactions: whole.transactions[2..].to_vec(), ..main };
    store.put_part(id(2), Part::Main, main_sectors, &main).unwrap();
    store.flush().unwrap();
    let before = contents(&dir.path().join("shares"));

    store.put_part(id(2), Part::Extra, all - main_sectors, &extra).unwrap();
    drop(store);
    let store = open(dir.path());
    assert_eq!(
        (store.held(id(2)).share, store.share(id(2)).unwrap()),
        (Some(all), Some((all, whole)))
    );
    assert_eq!(store.verify(drop).unwrap().records, 2);

    store.remove_part(id(2), Part::Extra).unwrap();
    store.flush().unwrap();
    assert_eq!(store.share(id(2)).unwrap(), Some((main_sectors, main.clone())));
    assert!(contents(&dir.path().join("extras")).is_empty());
    assert_eq!(contents(&dir.path().join("shares")), before);

    // A whole share still takes the place of all that was there.
    store.put_part(id(2), Part::Extra, SectorSet::ALL, &extra).unwrap();
    store.put_share(id(2), main_sectors, &main).unwrap();
    assert_eq!(store.share(id(2)).unwrap(), Some((main_sectors, main)));
}
