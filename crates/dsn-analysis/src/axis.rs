//! A chart axis that is linear or logarithmic as chosen at run time.

use std::ops::Range;

use plotters::coord::ranged1d::{KeyPointHint, NoDefaultFormatting, Ranged, ValueFormatter};

#[derive(Clone, Debug, Default)]
pub(crate) struct Axis {
    pub(crate) label: String,
    pub(crate) log: bool,
    pub(crate) limits: Option<Range<f64>>,
}

impl Axis {
    /// Whether `value` has a place on the axis.
    pub(crate) fn shows(&self, value: f64) -> bool {
        let inside = |limits: &Range<f64>| (limits.start..=limits.end).contains(&value);
        value.is_finite() && (!self.log || value > 0.0) && self.limits.as_ref().is_none_or(inside)
    }

    /// Fits the axis around `values`, unless it has limits.
    pub(crate) fn scale(&self, values: impl Iterator<Item = f64>) -> Scale {
        let (log, limits) = (self.log, self.limits.as_ref());
        let position = |value: f64| if log { value.log10() } else { value };
        let given = limits.map(|limits| (position(limits.start), position(limits.end)));
        if let Some((low, high)) = given.filter(|(l, h)| l < h && (h - l).is_finite()) {
            return Scale { log, low, high };
        }
        let bounds =
            values.map(position).map(|p| (p, p)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        let (low, high) = bounds.unwrap_or((0.0, 1.0));
        let margin = if high > low { (high - low) * 0.03 } else { low.abs().max(1.0) * 0.5 };
        Scale { log, low: low - margin, high: high + margin }
    }
}

/// An axis with its ends, which are powers of ten if it is logarithmic.
pub(crate) struct Scale {
    log: bool,
    low: f64,
    high: f64,
}

impl Ranged for Scale {
    type FormatOption = NoDefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let position = if self.log { value.log10() } else { *value };
        let fraction = (position - self.low) / (self.high - self.low);
        first + (fraction.clamp(0.0, 1.0) * f64::from(last - first)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        let (most, range) = (hint.max_num_points(), self.range());
        let span = self.high - self.low;
        match self.log {
            _ if most == 0 => Vec::new(),
            true if span >= 3.0 => {
                let step = (span / most as f64).ceil();
                multiples(self.low..self.high, step).map(|power| 10f64.powf(power)).collect()
            }
            true if span >= 1.0 => multiples(self.low.floor()..self.high, 1.0)
                .flat_map(round_numbers)
                .filter(|tick| (range.start..=range.end).contains(tick))
                .collect(),
            _ => {
                let least = (range.end - range.start) / most as f64;
                let power = least.log10().floor();
                let mut steps = [power, power + 1.0].into_iter().flat_map(round_numbers);
                multiples(range, steps.find(|step| *step >= least).unwrap_or(least)).collect()
            }
        }
    }

    fn range(&self) -> Range<f64> {
        if self.log { 10f64.powf(self.low)..10f64.powf(self.high) } else { self.low..self.high }
    }
}

impl ValueFormatter<f64> for Scale {
    fn format(value: &f64) -> String {
        if *value != 0.0 && !(0.000_99..1e7).contains(&value.abs()) {
            return format!("{value:.2e}").replace("0e", "e").replace(".0e", "e");
        }
        // Adding zero turns a negative zero into a plain one.
        format!("{:.6}", value + 0.0).trim_end_matches('0').trim_end_matches('.').to_owned()
    }
}

fn round_numbers(power: f64) -> [f64; 3] {
    [1.0, 2.0, 5.0].map(|digit| digit * 10f64.powf(power))
}

fn multiples(range: Range<f64>, step: f64) -> impl Iterator<Item = f64> {
    let first = (range.start / step - 1e-9).ceil();
    (0..100)
        .map(move |n| (first + f64::from(n)) * step)
        .take_while(move |tick| *tick <= range.end + step * 1e-9)
}
