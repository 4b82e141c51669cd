//! Analyses, charts and plans.

mod accuracy;
mod charts;
mod plans;
mod real_spends;
