//! Damage costs only the blocks that it touches.

use std::fs::OpenOptions;
use std::io::Write;

use dsn_chain::Network;
use rand::rngs::ChaCha8Rng;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};

use crate::support::*;

#[test]
fn zero_gaps_pass_in_silence_and_junk_is_reported() {
    let blocks = chain(&[]);
    let (early, late) = (records(&blocks[..50]), records(&blocks[50..]));
    // Core's preallocated tail is zero on disk, so it is not zero once unmasked.
    let gap = [masked(&[&early[..], &[0; 999], &late].concat()), vec![0; 70_000]].concat();
    let (sink, summary) = import_bytes(&gap);
    assert!(sink.raw() == blocks);
    assert_eq!(summary.unwrap().notes, [""; 0]);

    let (sink, summary) = import_bytes(&[b"junk", &early[..], &[7; 70_000], &late].concat());
    let notes = summary.unwrap().notes;
    assert!(sink.raw() == blocks);
    assert_eq!(notes.len(), 2);
    assert_mentions(&notes[0], "byte 0: 4 bytes that are not a block");
    assert_mentions(&notes[1], &format!("byte {}: 70000 bytes", early.len() + 4));
}

#[test]
fn a_broken_record_hides_neither_its_neighbours_nor_a_good_copy() {
    let blocks = chain(&[5, 200, 5]);
    for victim in [101, 102] {
        let good = record(&blocks[victim]);
        let with_length = |length: u32| [&good[..4], &length.to_le_bytes(), &good[8..]].concat();
        let mut flipped = good.clone();
        flipped[good.len() - 10] ^= 1;
        for (broken, words) in [
            (good[..8].to_vec(), "no block in it"),
            (good[..50].to_vec(), "no block in it"),
            (good[..88].to_vec(), "torn"),
            (good[..good.len() / 2].to_vec(), "torn"),
            (good[..good.len() - 2].to_vec(), &format!("block {}", victim + 1)),
            (with_length(u32::MAX), "absurd length"),
            (with_length(0), "torn"),
            (with_length(3_000_000), "cut short"),
            (flipped, &format!("block {}", victim + 1)),
        ] {
            let file = [records(&blocks[..victim]), broken, records(&blocks[victim..])].concat();
            let (sink, summary) = import_bytes(&file);
            let summary = summary.unwrap();
            assert!(sink.raw() == blocks, "{words}");
            assert_eq!(summary.skipped, 0);
            assert_mentions(&summary.notes.join("\n"), words);
        }
    }
}

#[test]
fn a_wrong_length_alone_loses_nothing() {
    let blocks = chain(&[5]);
    let mut file = records(&blocks);
    file[7] = 0x7f;
    let (sink, summary) = import_bytes(&file);
    assert!(sink.raw() == blocks);
    assert_eq!(summary.unwrap().notes.len(), 1);
}

#[test]
fn a_torn_block_still_links_the_blocks_after_it() {
    let blocks = chain(&[5, 5]);
    let torn = &record(&blocks[101])[..400];
    let (sink, summary) =
        import_bytes(&[&records(&blocks[..101]), torn, &record(&blocks[102])].concat());
    assert_eq!(sink.heights(), Vec::from_iter((1..=101).chain([103])));
    assert_eq!(summary.unwrap().skipped, 1);
}

#[test]
fn a_block_that_core_is_still_writing_waits_for_the_next_import() {
    let blocks = chain(&[200]);
    let file = masked(&records(&blocks));
    let (written, pending) = file.split_at(file.len() - 30_000);
    for preallocated in [0, 100_000] {
        let directory = directory(&[("blk00000.dat", &[written, &vec![0; preallocated]].concat())]);
        let mut sink = Collector::regtest();
        let summary = sink.import(&directory).unwrap();
        assert_eq!((summary.added, summary.skipped, summary.notes.len()), (101, 1, 1));
        assert_eq!(sink.chain.tip().unwrap().height, 101, "the torn block became the tip");

        let path = directory.path().join("blk00000.dat");
        let mut core = OpenOptions::new().write(true).open(path).unwrap();
        core.write_all(&[written, pending].concat()).unwrap();
        assert_eq!(sink.import(&directory).unwrap().added, 1);
        assert!(sink.raw() == blocks);
    }
}

#[test]
fn a_masked_file_with_a_damaged_start_takes_the_key_from_its_directory() {
    let blocks = chain(&[]);
    let damaged = masked(&[&[1; 200][..], &records(&blocks[..50])].concat());
    let sibling = masked(&records(&blocks[50..]));
    for (other, added) in [(("xor.dat", &KEY[..]), 50), (("blk00001.dat", &sibling), 101)] {
        let directory = directory(&[("blk00000.dat", &damaged), other]);
        assert_eq!(Collector::regtest().import(&directory).unwrap().added, added);
    }
}

#[test]
fn notes_are_bounded() {
    let file = [Network::Regtest.magic(), [0; 4]].concat().repeat(5_000);
    let (_, summary) = import_bytes(&[file, records(&chain(&[]))].concat());
    let summary = summary.unwrap();
    assert_eq!((summary.added, summary.notes.len()), (101, 51));
    assert_eq!(summary.notes[50], "and 4950 more");
}

#[test]
fn every_intact_record_survives_random_damage_around_it() {
    let blocks = chain(&[2, 30, 150, 8]);
    for seed in 0..150 {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut pieces: Vec<_> = blocks.iter().map(|raw| record(raw)).collect();
        for _ in 0..20 {
            let mut piece = record(&blocks[rng.random_range(95..blocks.len())]);
            let reach = 1 << rng.random_range(3..20);
            let at = rng.random_range(0..piece.len().min(reach));
            match rng.random_range(0..5) {
                0 => piece.truncate(at),
                1 => piece[at] ^= 1 << rng.random_range(0..8),
                2 => piece[at..].fill(0),
                3 => rng.fill_bytes(&mut piece[at..]),
                _ => drop(piece.drain(..at)),
            }
            pieces.push(piece);
        }
        pieces.shuffle(&mut rng);
        let file = masked(&pieces.concat());
        let mut sink = Collector::regtest();
        let summary = sink.import(directory(&[("blk00000.dat", &file), ("xor.dat", &KEY)]));
        assert!(summary.is_ok(), "seed {seed}: {summary:?}");
        // A flipped header bit can leave a valid header, and so make one more block.
        let imported = sink.raw();
        assert!(blocks.iter().all(|raw| imported.contains(raw)), "seed {seed}: {summary:?}");
    }
}
