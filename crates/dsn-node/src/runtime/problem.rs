//! Something that is wrong, named so that a monitor can match on it.

use serde::{Deserialize, Serialize};

/// Something that an operator should mend.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// A name for its kind, such as `bitcoind-unusable`.
    pub code: String,
    /// The cause and the cure, in plain words.
    pub message: String,
    /// Whether it keeps the node from doing its job, and so fails `/health`.
    pub severe: bool,
}

impl Problem {
    /// Describes a problem.
    pub fn new(code: &str, message: String, severe: bool) -> Self {
        Self { code: code.into(), message, severe }
    }
}
