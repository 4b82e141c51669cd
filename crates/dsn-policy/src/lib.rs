//! What a downsampled node (DSN) keeps: its window of whole blocks, its share of every older block,
//! and the repairs that it takes on for the swarm.
//!
//! Nothing here does I/O or reads a clock, so nodes with the same view of the swarm reach the
//! same decisions without talking. A block hash is 32 bytes in internal order.
//!
//! ```
//! use dsn_policy::{Coverage, Factor, transaction_sector, window};
//!
//! let factor = Factor::new(4)?;
//! assert_eq!(window(0, 1000, factor, None), 751..=1000);
//! assert!(factor.run(1).contains(transaction_sector(&[0; 32], 300)));
//! assert_eq!(Coverage::new((0..16).map(|seat| factor.run(seat))).min_copies(), 4);
//! # Ok::<(), dsn_policy::PolicyError>(())
//! ```

#[doc(hidden)]
pub mod advice;
mod ages;
#[doc(hidden)]
pub mod budget;
mod coverage;
mod entropy;
mod error;
mod fit;
mod heights;
mod holdings;
#[doc(hidden)]
pub mod keeper;
mod networks;
#[doc(hidden)]
pub mod parity;
mod pieces;
mod placement;
#[doc(hidden)]
pub mod planner;
mod repair;
mod seating;
mod sectors;
mod supply;
mod window;

pub use ages::{Age, SpendAges, Tally};
pub use coverage::{Coverage, Member};
pub use entropy::{DurationCurve, Exponential};
pub use error::PolicyError;
pub use fit::Fit;
#[doc(hidden)]
pub use heights::HeightSet;
pub use holdings::Holdings;
pub use placement::{Factor, Placement, manifest_sector, soliton_draw, transaction_sector};
pub use repair::{Repair, repair};
pub use seating::{choose_run, rebalance};
pub use sectors::{SECTORS, SectorSet};
#[doc(hidden)]
pub use supply::{Offer, Supply};
pub use window::window;
