use dsn_codec::{Soliton, SolitonError};
use rand::{SeedableRng, rngs::SmallRng};

#[test]
fn the_mean_at_the_papers_parameters_follows_its_formula() {
    let mean = Soliton::paper(1000).unwrap().mean();
    assert!((mean - 12.2).abs() < 0.05, "{mean}");
}

#[test]
fn the_ideal_mean_is_the_harmonic_number() {
    let harmonic: f64 = (1..=500).map(|d| 1.0 / f64::from(d)).sum();
    assert!((Soliton::ideal(500).unwrap().mean() - harmonic).abs() < 1e-9);
}

#[test]
fn samples_follow_the_probabilities() {
    const DRAWS: u32 = 40_000;
    let mut rng = SmallRng::seed_from_u64(7);
    for k in [1, 2, 3, 10, 100, 1000] {
        let robust = |c| Soliton::robust(k, c, 0.05);
        for soliton in [Soliton::ideal(k), robust(0.05), robust(3.0)].map(Result::unwrap) {
            let total: f64 = (0..=k + 1).map(|degree| soliton.probability(degree)).sum();
            assert!((total - 1.0).abs() < 1e-9, "{soliton:?} sums to {total}");
            let mut seen = vec![0.0; k as usize + 1];
            (0..DRAWS).for_each(|_| seen[soliton.sample(&mut rng) as usize] += 1.0);
            assert_eq!(seen[0], 0.0);
            for (degree, seen) in (0..).zip(seen) {
                let expected = soliton.probability(degree) * f64::from(DRAWS);
                let slack = 5.0 * expected.sqrt() + 4.0;
                assert!((seen - expected).abs() < slack, "K {k}, degree {degree}: {seen}");
            }
        }
    }
}

#[test]
fn senseless_parameters_are_refused() {
    assert_eq!(Soliton::ideal(0).unwrap_err(), SolitonError::NoSymbols);
    for c in [0.0, -1.0, f64::NAN, f64::INFINITY] {
        assert!(matches!(Soliton::robust(9, c, 0.5), Err(SolitonError::Constant(_))));
    }
    for epsilon in [0.0, 1.0, f64::NAN] {
        assert!(matches!(Soliton::robust(9, 0.1, epsilon), Err(SolitonError::Epsilon(_))));
    }
}
