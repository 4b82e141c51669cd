//! The crate through its public interface.

mod bodies;
mod data;
mod headers;
mod made;
mod mempool;
mod pins;
mod pool;
mod proofs;
mod scripts;
mod standard;
mod verdicts;
