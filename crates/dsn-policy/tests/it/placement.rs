//! Sectors, runs, draws and adverts.

use std::collections::BTreeSet;

use dsn_policy::*;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

#[test]
fn the_sector_function_is_fixed() {
    let mut hash = [0xaa; 32];
    hash[..2].copy_from_slice(&[0xfe, 0x07]);
    let sectors = [0, 1, 2, 1026, u32::MAX].map(|index| transaction_sector(&hash, index));
    assert_eq!(sectors, [1022, 1023, 0, 0, 1021]);
    assert_eq!(manifest_sector(&hash), 1021);
}

#[test]
fn the_seats_of_every_factor_cover_every_sector() {
    for factor in Factor::all() {
        let runs: Vec<_> = (0..factor.get()).map(|seat| factor.run(seat)).collect();
        let len = 1024u32.div_ceil(factor.get());
        assert!(runs.iter().all(|run| u32::from(run.len()) == len && run.runs().count() == 1));
        assert_eq!(Coverage::new(runs).min_copies(), 1, "factor {factor}");
        assert_eq!(factor.run(u32::MAX), factor.run(u32::MAX % factor.get()));
    }
    for text in ["0", "1025", "65537", "-1", "four", ""] {
        assert!(text.parse::<Factor>().unwrap_err().to_string().contains("1 to 1024"));
    }
}

#[test]
fn sets_agree_with_a_plain_set() {
    for seed in 0..200 {
        println!("seed {seed}");
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let [a, b]: [BTreeSet<u16>; 2] = [(); 2].map(|()| {
            let density = [0.0, 0.01, 0.5, 0.99, 1.0][rng.random_range(0..5)];
            (0..SECTORS).filter(|_| rng.random_bool(density)).collect()
        });
        let [x, y]: [SectorSet; 2] = [&a, &b].map(|set| set.iter().copied().collect());
        for (set, plain) in [(x | y, &a | &b), (x & y, &a & &b), (x - y, &a - &b)] {
            assert!(set.iter().eq(plain.iter().copied()));
            assert_eq!(usize::from(set.len()), plain.len());
            assert_eq!(SectorSet::from_bytes(&set.to_bytes()), Ok(set));
        }
        assert_eq!(x.is_superset(&y), a.is_superset(&b));
    }
}

#[test]
fn a_set_has_one_text_and_one_encoding() {
    let set: SectorSet = (0..256).chain([512, 1024, u16::MAX]).collect();
    assert_eq!(set.to_string(), "0-255,512");
    assert_eq!(set.to_bytes(), [0, 0, 255, 0, 0, 2, 0, 2]);
    assert!(!SectorSet::ALL.contains(1024));
    let bad: [&[u16]; 6] = [&[1], &[2, 1], &[0, 1024], &[0, 1, 2, 3], &[5, 6, 0, 1], &[0, 65535]];
    for numbers in bad {
        let bytes: Vec<u8> = numbers.iter().flat_map(|number| number.to_le_bytes()).collect();
        assert!(SectorSet::from_bytes(&bytes).is_err(), "{numbers:?}");
    }
}

#[test]
fn draws_are_uniform_with_the_robust_solitons_mean() {
    let (nodes, mut holders) = (20_000u32, vec![0; 1000]);
    for node in 0..nodes {
        let mut seed = [0; 32];
        seed[..4].copy_from_slice(&node.to_le_bytes());
        let draw = soliton_draw(&seed, &[7; 32], 1000);
        assert!(!draw.is_empty() && draw.is_sorted_by(|a, b| a < b));
        draw.iter().for_each(|&index| holders[index as usize] += 1);
    }
    let mean = f64::from(holders.iter().sum::<u32>()) / f64::from(nodes);
    assert!((mean - 12.2).abs() < 0.7, "mean degree {mean}");
    assert!(holders.iter().all(|count| (170..320).contains(count)));

    assert_eq!(soliton_draw(&[1; 32], &[2; 32], 500), soliton_draw(&[1; 32], &[2; 32], 500));
    assert_ne!(soliton_draw(&[1; 32], &[2; 32], 500), soliton_draw(&[1; 32], &[3; 32], 500));
    assert_eq!(soliton_draw(&[1; 32], &[2; 32], 1), [0]);
    assert_eq!(soliton_draw(&[1; 32], &[2; 32], 0), []);
}

#[test]
fn sectors_are_held_through_a_range_only_without_a_gap() {
    let [a, b] = [0, 1].map(|seat| Factor::new(4).unwrap().run(seat));
    let mut holdings = Holdings::default().with_whole(0..=2).with_whole(3..=4).with_whole(6..=10);
    holdings.sectors = vec![(a, 0..=10), (a | b, 11..=20), (b, 5..=9), (b, 21..=u32::MAX)];
    for (from, to) in (0..25).flat_map(|from| (from..25).map(move |to| (from, to))) {
        let expected = (from..=to).fold(SectorSet::ALL, |all, h| all & holdings.sectors_at(h));
        assert_eq!(holdings.sectors_through(from..=to), expected);
        assert_eq!(holdings.whole_through(from..=to), (from..=to).all(|h| holdings.whole_at(h)));
    }
    assert_eq!(holdings.sectors_through(0..=20), a);
    assert_eq!(holdings.obtainable_through(0..=20), a | b);
    assert_eq!(holdings.sectors_through(11..=u32::MAX), b);
}
