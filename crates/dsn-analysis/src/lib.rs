//! How well a window serves a chain, what fits on a disk, and charts of both.
//!
//! [`AgeTracker`] finds the age of every spend in a run of blocks, [`Analysis`] turns ages into
//! broadcast accuracy, and [`Plan`] sizes a node.
//!
//! ```
//! use dsn_analysis::Analysis;
//! use dsn_policy::{Age, Factor};
//!
//! let factor = Factor::new(10)?;
//! let mut analysis = Analysis::new(&[factor]);
//! // Two transactions at height 1001, where the window is 100 blocks.
//! analysis.add_block(1001, &[vec![Age::Exactly(3)], vec![Age::Exactly(500)]]);
//! assert_eq!(analysis.blocks()[0].inputs[0].accuracy(), Some((0.5, 0.5)));
//! assert!(analysis.charts()[0].1.to_svg()?.starts_with("<svg"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod analysis;
mod axis;
mod chart;
#[doc(hidden)]
pub mod group;
mod plan;
mod plots;
mod tracker;

pub use analysis::{Accuracy, Analysis, BlockAccuracy};
pub use chart::Chart;
pub use plan::{ChainSize, Plan, mainnet_accuracy};
pub use tracker::AgeTracker;
