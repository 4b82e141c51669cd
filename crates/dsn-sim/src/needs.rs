//! Summing up what many trials needed.

/// How much each of several trials needed. Some may not have finished within their limit.
#[derive(Debug)]
pub(crate) struct Needs {
    /// Of the trials that finished, in ascending order.
    sorted: Vec<u32>,
    trials: usize,
}

impl FromIterator<Option<u32>> for Needs {
    fn from_iter<I: IntoIterator<Item = Option<u32>>>(trials: I) -> Self {
        let all: Vec<_> = trials.into_iter().collect();
        let mut sorted: Vec<_> = all.iter().copied().flatten().collect();
        sorted.sort_unstable();
        Self { sorted, trials: all.len() }
    }
}

impl Needs {
    /// Known only if every trial finished.
    pub(crate) fn mean(&self) -> Option<f64> {
        let sum: f64 = self.sorted.iter().copied().map(f64::from).sum();
        (self.sorted.len() == self.trials).then(|| sum / self.trials as f64)
    }

    /// What sufficed in `percent` of the trials.
    pub(crate) fn percentile(&self, percent: usize) -> Option<f64> {
        let rank = (self.trials * percent).div_ceil(100).checked_sub(1)?;
        self.sorted.get(rank).copied().map(f64::from)
    }

    /// The percentage of trials in which `amount` sufficed.
    pub(crate) fn percent_within(&self, amount: u32) -> f64 {
        100.0 * self.sorted.partition_point(|&need| need <= amount) as f64 / self.trials as f64
    }
}
