//! The HTTP interface of a downsampled Bitcoin node.
