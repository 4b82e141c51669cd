//! Seeded histories that mix every fault of a drive, except rot.

use dsn_chain::{BlockId, Network};
use dsn_store::{FileOp, Store, TestDrive};
use rand::rngs::ChaCha8Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

const HEIGHTS: [u32; 6] = [0, 1, 2, 3, 1024, 1025];
/// A whole block ranks above any share.
const WHOLE: u16 = 9;

/// How much of a block is held: the sectors of its share, or [`WHOLE`].
fn rank(store: &Store, id: BlockId) -> u16 {
    let held = store.held(id);
    held.share.map_or(if held.whole { WHOLE } else { 0 }, |sectors| sectors.len())
}

/// Checks that a store has each block that was flushed, and each share with all its sectors.
fn assert_keeps(store: &Store, flushed: &[u16]) {
    for (id, &flushed) in HEIGHTS.map(id).into_iter().zip(flushed) {
        let (whole, found) = (store.block(id).unwrap(), store.share(id).unwrap());
        let sectors = found.map_or(0, |(sectors, _)| sectors.len());
        let kept =
            if flushed == WHOLE { whole.is_some() || sectors > 0 } else { sectors >= flushed };
        assert!(kept, "{id} had {flushed}, and has {sectors}");
    }
}

fn run(seed: u64) {
    let (drive, mut rng) = (TestDrive::new(seed), ChaCha8Rng::seed_from_u64(seed));
    let mut store = open_on(&drive);
    // Shares only grow, and a block goes only after its share has been put.
    let (mut flushed, mut widest) = ([0; HEIGHTS.len()], [1; HEIGHTS.len()]);
    // Some histories have shares that fill several files, and are compacted in steps.
    let len = if seed.is_multiple_of(5) { 40_000 } else { 20 };
    let mend = || (drive.heal(), drive.set_capacity(None), drive.set_away(false));
    for _ in 0..80 {
        let slot = rng.random_range(0..HEIGHTS.len());
        let id = id(HEIGHTS[slot]);
        match rng.random_range(0..24) {
            0..3 => drop(store.put_block(id, &vec![7; if slot == 3 { LARGE } else { 100 }])),
            3..9 => {
                widest[slot] = (widest[slot] + rng.random_range(0..2)).min(WHOLE - 1);
                let (sectors, share) = share(id, widest[slot], len);
                let _ = store.put_share(id, sectors, &share).and_then(|()| store.remove_block(id));
            }
            9..11 => drop((store.block(id), store.share(id))),
            11..15 if store.flush().is_ok() => {
                for (flushed, height) in flushed.iter_mut().zip(HEIGHTS) {
                    match rank(&store, self::id(height)) {
                        WHOLE if *flushed > 0 => {}
                        now if now > 0 && *flushed == WHOLE => *flushed = now,
                        now => *flushed = now.max(*flushed),
                    }
                }
                assert_keeps(&open_on(&drive.fork()), &flushed);
            }
            15..17 => {
                let op = *[FileOp::Read, FileOp::Write, FileOp::Sync].choose(&mut rng).unwrap();
                drive.fail(op, rng.random_range(0..6), rng.random_range(1..4));
            }
            17 => drive.make_unreadable(drive.files().choose(&mut rng).unwrap()),
            18 => {
                drive.set_capacity(Some(drive.used_bytes() + rng.random_range(0..20 * len as u64)))
            }
            19 => match rng.random_range(0..4) {
                0 => drive.set_away(true),
                1 => drive.unplug(),
                _ => drop(store.recheck()),
            },
            20 => {
                if rng.random() {
                    drive.power_cut();
                }
                drop(store);
                drive.set_away(false);
                store = drive.open(Network::Regtest, None).unwrap_or_else(|_| {
                    mend();
                    open_on(&drive)
                });
            }
            21.. => drop(mend()),
            _ => {}
        }
    }
    mend();
    store.recheck().unwrap();
    assert_keeps(&store, &flushed);
    store.flush().unwrap();
    assert_eq!(store.condition(), Default::default());
    assert!(drive.mount_point_is_untouched());
}

#[test]
fn nothing_that_was_flushed_is_lost() {
    let count = std::env::var("DSN_STORE_HISTORIES").map_or(300, |count| count.parse().unwrap());
    for seed in 0..count {
        println!("seed {seed}");
        run(seed);
    }
}
