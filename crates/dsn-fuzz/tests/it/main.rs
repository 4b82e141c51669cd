//! Runs every target on its seeds and on some changes to them, without libFuzzer.

use dsn_fuzz::TARGETS;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

#[test]
fn every_target_survives_its_seeds_and_small_changes() {
    for (seed, target) in (0..).zip(&TARGETS) {
        println!("{}: seed {seed}", target.name);
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let inputs = (target.seeds)();
        assert!(!inputs.is_empty());
        inputs.iter().for_each(|input| (target.run)(input));
        for input in inputs.iter().cycle().take(150) {
            let (mut input, at) = (input.clone(), rng.random_range(0..input.len()));
            match rng.random_range(0..4) {
                0 => input.truncate(at),
                _ => input[at] = rng.random(),
            }
            (target.run)(&input);
        }
    }
}
