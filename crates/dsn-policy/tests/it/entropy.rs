//! The entropy model against the paper's numbers and against known distributions.

use dsn_policy::{Age, DurationCurve, Factor, SpendAges, window};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

const PAPER: DurationCurve = DurationCurve::PAPER;

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value / expected - 1.0).abs() < tolerance, "{value} is not near {expected}");
}

fn histogram(counts: impl IntoIterator<Item = (Age, usize)>) -> SpendAges {
    counts.into_iter().flat_map(|(age, count)| std::iter::repeat_n(age, count)).collect()
}

#[test]
fn the_papers_equations_follow_from_its_fit() {
    for depth in [1, 2, 10, 60] {
        let (fast, slow) = ((-2.005 * f64::from(depth)).exp(), (-0.1302 * f64::from(depth)).exp());
        assert_near(PAPER.density(depth.into()), 0.3233 * fast + 0.1092 * slow, 0.001);
        let usage = 0.0247 * fast + 0.1286 * slow;
        assert_near(PAPER.usage(depth), usage, 0.001);
        assert_near(PAPER.entropy(depth), -usage * usage.log2(), 0.001);
    }
    assert_eq!((PAPER.survival(0.0), PAPER.accuracy(0)), (1.0, 0.0));
    assert_near(1.0 - PAPER.accuracy(58), 0.0005, 0.05);
    assert_eq!((PAPER.entropy(u32::MAX), PAPER.accuracy(u32::MAX)), (0.0, 1.0));
}

#[test]
fn the_window_is_the_blocks_of_highest_entropy() {
    let mut heights: Vec<u32> = (0..=1000).collect();
    heights.sort_by(|a, b| PAPER.entropy(1001 - a).total_cmp(&PAPER.entropy(1001 - b)));
    let factor = Factor::new(10).unwrap();
    assert_eq!(window(0, 1000, factor, None).collect::<Vec<_>>(), heights[901..]);

    assert_eq!(window(0, 0, factor, None), 0..=0);
    assert_eq!(window(0, 9, factor, Some(0)), 9..=9);
    assert_eq!(window(0, 9, factor, Some(u32::MAX)), 0..=9);
    assert_eq!(window(995, 1000, factor, None), 995..=1000);
}

#[test]
fn the_fit_finds_the_curve_that_made_the_counts() {
    let counts = (0..120).map(|x| (Age::Exactly(x), PAPER.count(x.into()).round() as usize));
    let fit = histogram(counts).fit().unwrap();
    for (found, expected) in fit.curve.terms().iter().zip(PAPER.terms()) {
        assert_near(found.scale, expected.scale, 0.001);
        assert_near(found.rate, expected.rate, 0.001);
    }
    assert!(fit.r_squared > 0.999_999);
}

#[test]
fn any_sample_gives_a_sound_curve_and_its_true_r_squared() {
    for seed in 0..30 {
        println!("seed {seed}");
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let counts: Vec<usize> =
            (0..rng.random_range(5..60)).map(|x| rng.random_range(1..20 + 400 / (x + 1))).collect();
        let fit = histogram((0..).map(Age::Exactly).zip(counts.clone())).fit().unwrap();

        let mean = counts.iter().sum::<usize>() as f64 / counts.len() as f64;
        let error = |guess: &dyn Fn(f64) -> f64| -> f64 {
            (0..).zip(&counts).map(|(x, &n)| (n as f64 - guess(f64::from(x))).powi(2)).sum()
        };
        let r_squared = 1.0 - error(&|x| fit.curve.count(x)) / error(&|_| mean);
        assert!((fit.r_squared - r_squared).abs() < 1e-6, "{fit:?} against {r_squared}");
        assert!((1..100).all(|depth| fit.curve.entropy(depth) >= fit.curve.entropy(depth + 1)));
    }
    assert_eq!(histogram((0..4).map(|x| (Age::Exactly(x), 9))).fit(), None);
    assert_eq!(SpendAges::default().fit(), None);
}

#[test]
fn measured_ages_give_usage_entropy_and_accuracy() {
    let ages =
        histogram([(0, 8), (1, 2), (2, 1), (7, 4), (9, 1)].map(|(x, n)| (Age::Exactly(x), n)));
    assert_eq!(ages.usage(), [(1, 0.25), (2, 0.125), (7, 0.5), (9, 0.125)]);
    assert_eq!(ages.entropy()[0], (1, 0.5));
    assert_eq!(ages.highest_entropy(3), [1, 2, 7]);
    assert_eq!(ages.survival(1), 0.375);
    assert_eq!(ages.within(7).accuracy(), Some((0.9375, 0.9375)));
    assert_eq!(ages.without_same_block().within(6).accuracy(), Some((0.375, 0.375)));
    assert_eq!(SpendAges::default().within(1).accuracy(), None);
}

#[test]
fn spends_older_than_the_sample_do_not_bias_it() {
    let seed = 1;
    println!("seed {seed}");
    let mut rng = ChaCha8Rng::seed_from_u64(seed);
    // Ages are uniform below 100, and each is seen from somewhere in a run of 50 blocks.
    let ages: SpendAges = (0..100_000)
        .map(|_| match (rng.random_range(0..100), rng.random_range(0..50)) {
            (age, seen) if age <= seen => Age::Exactly(age),
            (_, seen) => Age::AtLeast(seen + 1),
        })
        .collect();
    assert_near(ages.survival(29), 0.7, 0.01);
    assert_near(ages.unknown() as f64, 74_500.0, 0.01);
    let (low, high) = ages.within(29).accuracy().unwrap();
    assert!(low < 0.25 && high > 0.35, "{low} to {high}");
}
