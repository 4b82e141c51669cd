//! The version of the data directory.

/// The version of the directory format that this release writes, and the newest that it reads.
pub const FORMAT_VERSION: u32 = 3;
