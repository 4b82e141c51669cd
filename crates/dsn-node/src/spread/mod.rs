//! Spreading a new block in slices. See docs/reference/protocol.md.
//!
//! Sent whole, a block has to arrive before any of it can be passed on, and only its holders' uplinks
//! work. So a node that has a large new block gives each slice to one neighbour, and the neighbours
//! trade them. Each slice is checked against the header before it is passed on.
//!
//! This only runs beside the filler, which goes on asking for the whole block. Holders put that off
//! for a few seconds at most, so whatever goes wrong here delays a block by no more than that.

mod board;
mod collector;
mod partners;

pub(crate) use self::{board::Board, collector::Collector};

/// A set of slices, in which bit i stands for slice i.
type Slices = u32;

const ALL: Slices = (1 << dsn_chain::SLICES) - 1;

fn numbers(slices: Slices) -> impl Iterator<Item = u32> {
    (0..dsn_chain::SLICES).filter(move |number| slices >> number & 1 == 1)
}
