//! The policy, through its public interface.

mod decisions;
mod entropy;
mod parity;
mod placement;
