//! The data directory of a downsampled Bitcoin node.
