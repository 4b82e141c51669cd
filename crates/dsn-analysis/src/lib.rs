//! Charts.

mod axis;
mod chart;

pub use chart::Chart;
