//! Soliton distributions, XOR codewords and a peeling decoder.

mod soliton;

pub use soliton::{Soliton, SolitonError};
