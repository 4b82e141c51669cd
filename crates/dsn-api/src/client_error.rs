//! Why a call on a running node failed.

use std::{io, path::PathBuf};

/// Why a call to the node failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// No node runs on the directory.
    #[error("no node is running on {}; start one with `dsn node`, or give --data-dir", .0.display())]
    NotRunning(PathBuf),
    /// The node's address or cookie cannot be read.
    #[error("cannot read {}: {cause}; run this as the user that the node runs as", file.display())]
    Unreadable {
        /// The file.
        file: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// The connection broke, or the answer made no sense.
    #[error("the node did not answer ({0}); see its log")]
    Broken(String),
    /// The node could not do it, and says why.
    #[error("{0}")]
    Failed(String),
}
