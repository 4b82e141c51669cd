//! Seats, and the failures that a swarm tolerates.

use dsn_policy::{
    Coverage, Factor, SectorSet,
    parity::{PieceSet, has_seats, seat, seat_of, seats, tolerates},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

fn factor(factor: u32) -> Factor {
    Factor::new(factor).unwrap()
}

#[test]
fn the_seats_of_a_factor_share_out_the_pieces() {
    assert_eq!(Factor::all().filter(|it| has_seats(*it)).count(), 9);
    for factor in Factor::all().filter(|it| has_seats(*it)) {
        assert_eq!(seats(factor), 4 * factor.get());
        let all = (0..seats(factor)).map(|number| seat(factor, number));
        assert_eq!(Coverage::new(all.clone().map(PieceSet::numbers)).copies(), &[1; 1024]);
        assert!(all.zip(0..).all(|(pieces, number)| seat_of(pieces) == Some((factor, number))));
    }
    let others = [PieceSet::EMPTY, PieceSet::ALL, (1..3).collect(), (0..3).collect()];
    assert_eq!(others.map(seat_of), [None; 4]);
}

#[test]
fn sixteen_nodes_at_factor_4_bear_3_9_or_12_failures() {
    let swarm = |on_sectors, on_parity| {
        let copies = Coverage::new((0..on_sectors).map(|number| factor(4).run(number)));
        tolerates(&copies, (0..on_parity).map(|number| seat(factor(4), number)))
    };
    assert_eq!([swarm(16, 0), swarm(4, 12), swarm(0, 16)], [Some(3), Some(9), Some(12)]);
    assert_eq!([swarm(3, 3), swarm(3, 4), swarm(4, 3)], [None, Some(0), Some(0)]);
}

#[test]
fn tolerates_agrees_with_trying_every_set_of_failures() {
    let mut seen = std::collections::BTreeSet::new();
    for seed in 0..400 {
        let mut rng = SmallRng::seed_from_u64(seed);
        // Seats are drawn from a part of the pieces, so that they often coincide or nest.
        let part = [1, 2, 4][rng.random_range(0..3)];
        let node = |_| match rng.random_ratio(1, 3) {
            true => (factor(rng.random_range(1..=3)).run(rng.random_range(0..6)), PieceSet::EMPTY),
            false => {
                let factor = factor([1, 2, 2, 4, 4, 4, 8, 8, 256][rng.random_range(0..9)]);
                (SectorSet::EMPTY, seat(factor, rng.random_range(0..part * factor.get())))
            }
        };
        let nodes: Vec<_> = (0..seed % 12).map(node).collect();

        let loses = |failed: &u32| {
            let left = nodes.iter().enumerate().filter(|(at, _)| failed >> at & 1 == 0);
            let none = (SectorSet::EMPTY, PieceSet::EMPTY);
            let (sectors, pieces) = left.fold(none, |all, (_, it)| (all.0 | it.0, all.1 | it.1));
            sectors != SectorSet::ALL && pieces.len() < 256
        };
        let fewest = (0..1 << nodes.len()).filter(loses).map(u32::count_ones).min().unwrap();
        let copies = Coverage::new(nodes.iter().map(|it| it.0));
        let found = tolerates(&copies, nodes.iter().map(|it| it.1));
        assert_eq!(found, fewest.checked_sub(1), "seed {seed}: {nodes:?}");
        seen.insert(found);
    }
    assert!(seen.len() >= 7, "the swarms were too alike: {seen:?}");
}

#[test]
fn a_holder_with_more_than_a_seat_counts_with_all_of_it() {
    let grown = |first: u16, more: u16| (first..first + 64).chain(900 - first..900 - first + more);
    let bears = |more| {
        let sets = [(0..128).collect(), grown(128, more).collect(), grown(256, more).collect()];
        tolerates(&Coverage::new([]), sets)
    };
    assert_eq!([bears(0), bears(63), bears(64)], [Some(0), Some(0), Some(1)]);
}
