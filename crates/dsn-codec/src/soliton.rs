//! The degree distributions of section V-B of the paper.

use rand::{Rng, RngExt};

/// Parameters that describe no distribution.
#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum SolitonError {
    /// There must be something to encode.
    #[error("a soliton distribution needs at least one symbol")]
    NoSymbols,
    /// `c` is out of range.
    #[error("c must be above 0 and at most 1000, not {0}")]
    Constant(f64),
    /// `epsilon` is out of range.
    #[error("epsilon must be between 0 and 1, not {0}")]
    Epsilon(f64),
}

/// A distribution of degrees from 1 to K.
///
/// The ideal part ρ has a closed-form inverse, so only the robust part τ is a table, of about
/// √K entries. That keeps one distribution per block, or per size class, cheap.
#[derive(Debug, Clone)]
pub struct Soliton {
    k: u32,
    /// Running sums of τ(1), τ(2), …, up to the spike.
    tau_sums: Vec<f64>,
}

impl Soliton {
    /// The ideal soliton distribution: ρ(1) = 1/K and ρ(d) = 1/(d(d − 1)).
    ///
    /// # Errors
    ///
    /// If `k` is zero.
    pub fn ideal(k: u32) -> Result<Self, SolitonError> {
        if k == 0 {
            return Err(SolitonError::NoSymbols);
        }
        Ok(Self { k, tau_sums: Vec::new() })
    }

    /// The robust soliton distribution (ρ + τ)/Z, with S = c ln(K/ε) √K.
    ///
    /// The spike of τ is at K/S, rounded. For small K that is above K, and there is no spike.
    ///
    /// # Errors
    ///
    /// If `k` is zero, `c` is not in (0, 1000] or `epsilon` is not in (0, 1).
    pub fn robust(k: u32, c: f64, epsilon: f64) -> Result<Self, SolitonError> {
        let mut soliton = Self::ideal(k)?;
        if !(c > 0.0 && c <= 1000.0) {
            return Err(SolitonError::Constant(c));
        }
        if !(epsilon > 0.0 && epsilon < 1.0) {
            return Err(SolitonError::Epsilon(epsilon));
        }
        let symbols = f64::from(k);
        let ripple = c * (symbols.ln() - epsilon.ln()) * symbols.sqrt();
        let spike = (symbols / ripple).round().max(1.0);
        let mut sum = 0.0;
        for degree in (1..=spike.min(symbols) as u32).map(f64::from) {
            let weight =
                if degree < spike { 1.0 / degree } else { (ripple.ln() - epsilon.ln()).max(0.0) };
            sum += ripple / symbols * weight;
            soliton.tau_sums.push(sum);
        }
        Ok(soliton)
    }

    /// The robust soliton distribution with the paper's parameters, c = ε = 0.05.
    ///
    /// # Errors
    ///
    /// If `k` is zero.
    pub fn paper(k: u32) -> Result<Self, SolitonError> {
        Self::robust(k, 0.05, 0.05)
    }

    /// K, the number of symbols and so the highest degree.
    pub fn symbols(&self) -> u32 {
        self.k
    }

    /// Draws a degree.
    pub fn sample(&self, rng: &mut impl Rng) -> u32 {
        let point = rng.random::<f64>() * self.total();
        if point >= 1.0 {
            let below = self.tau_sums.partition_point(|&sum| sum <= point - 1.0);
            return (below as u32).saturating_add(1).min(self.k);
        }
        // Degree d covers (1/d, 1/(d − 1)], which leaves [0, 1/K] for degree 1.
        let degree = (1.0 / point).floor() + 1.0;
        if degree > f64::from(self.k) { 1 } else { degree as u32 }
    }

    /// The chance of drawing `degree`.
    pub fn probability(&self, degree: u32) -> f64 {
        if degree == 0 || degree > self.k {
            return 0.0;
        }
        let d = f64::from(degree);
        let rho = if degree == 1 { 1.0 / f64::from(self.k) } else { 1.0 / (d * (d - 1.0)) };
        let tau = match self.tau_sums.get(..degree as usize) {
            Some([.., before, sum]) => sum - before,
            Some([sum]) => *sum,
            _ => 0.0,
        };
        (rho + tau) / self.total()
    }

    /// The mean degree. Takes time linear in K.
    pub fn mean(&self) -> f64 {
        (1..=self.k).map(|degree| f64::from(degree) * self.probability(degree)).sum()
    }

    /// The paper's Z.
    fn total(&self) -> f64 {
        1.0 + self.tau_sums.last().unwrap_or(&0.0)
    }
}
