//! Least squares for the sum of two exponentials.
//!
//! For given rates the best scales solve a 2 × 2 linear system, so only the rates are searched:
//! first on a grid, which avoids local minima, and then in ever smaller steps.

use crate::{DurationCurve, Exponential};

const PARAMETERS: usize = 4;
/// The natural logarithms of the rates that are tried: from about 1e-7 to 20 a block.
const LOG_RATES: (f64, f64) = (-16.0, 3.0);
const GRID_STEP: f64 = 0.25;
const FINEST_STEP: f64 = 1e-6;
const MAX_STEPS: usize = 1000;

/// A curve fitted to measured ages.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fit {
    /// N(x), in spends.
    pub curve: DurationCurve,
    /// R². The few youngest ages decide it, so a value near 1 says little about the tail.
    pub r_squared: f64,
}

/// A rate, with the dot product of its exponential and the data.
#[derive(Clone, Copy)]
struct Basis {
    log_rate: f64,
    rate: f64,
    dot: f64,
}

struct Candidate {
    bases: [Basis; 2],
    scales: [f64; 2],
    /// How much lower the sum of squared errors is than that of the zero function.
    gain: f64,
}

/// Fits counts by ascending age. Ages that are left out count as zero.
pub(crate) fn two_exponentials(counts: &[(u32, f64)]) -> Option<Fit> {
    let len = f64::from(counts.last().filter(|_| counts.len() > PARAMETERS)?.0) + 1.0;
    let basis = |log_rate: f64| {
        let log_rate = log_rate.clamp(LOG_RATES.0, LOG_RATES.1);
        let rate = log_rate.exp();
        let terms = counts.iter().map(|&(age, count)| count * (-rate * f64::from(age)).exp());
        Basis { log_rate, rate, dot: terms.take_while(|term| *term > 0.0).sum() }
    };
    let best_of = |first: &[Basis], second: &[Basis]| {
        let pairs = first.iter().flat_map(|a| second.iter().map(|b| solve([*a, *b], len)));
        pairs.max_by(|a, b| a.gain.total_cmp(&b.gain))
    };

    let steps = ((LOG_RATES.1 - LOG_RATES.0) / GRID_STEP) as u32;
    let grid: Vec<_> = (0..=steps).map(|n| basis(LOG_RATES.0 + f64::from(n) * GRID_STEP)).collect();
    let (mut best, mut step) = (best_of(&grid, &grid)?, GRID_STEP);
    for _ in 0..MAX_STEPS {
        let near = best.bases.map(|b| [basis(b.log_rate - step), b, basis(b.log_rate + step)]);
        match best_of(&near[0], &near[1])? {
            better if better.gain > best.gain => best = better,
            _ if step < FINEST_STEP => break,
            _ => step /= 2.0,
        }
    }

    let squares: f64 = counts.iter().map(|(_, count)| count * count).sum();
    let variation = squares - counts.iter().map(|(_, count)| count).sum::<f64>().powi(2) / len;
    let error = (squares - best.gain).max(0.0);
    let mut terms = [0, 1].map(|i| Exponential { scale: best.scales[i], rate: best.bases[i].rate });
    terms.sort_by(|a, b| b.rate.total_cmp(&a.rate));
    // Equal counts at every age leave nothing to explain.
    let r_squared = if variation > squares * 1e-9 { 1.0 - error / variation } else { 0.0 };
    Some(Fit { curve: DurationCurve(terms), r_squared })
}

/// The best scales that are not negative, over the ages below `len`.
fn solve(bases: [Basis; 2], len: f64) -> Candidate {
    let [a, b] = bases;
    let geometric = |rate: f64| (-rate * len).exp_m1() / (-rate).exp_m1();
    let (aa, ab, bb) =
        (geometric(2.0 * a.rate), geometric(a.rate + b.rate), geometric(2.0 * b.rate));
    let determinant = aa * bb - ab * ab;
    let both = [(a.dot * bb - b.dot * ab) / determinant, (b.dot * aa - a.dot * ab) / determinant];
    let usable = determinant > aa * bb * 1e-6 && both.iter().all(|scale| *scale >= 0.0);
    let scales = if usable { both } else { [a.dot / aa, 0.0] };
    Candidate { bases, scales, gain: scales[0] * a.dot + scales[1] * b.dot }
}
