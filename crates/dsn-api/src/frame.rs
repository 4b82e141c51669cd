//! How long jobs stream their results: a line of JSON for each event.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// One line of a streamed response.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Frame<T> {
    Progress {
        done: u64,
        total: u64,
    },
    Result(T),
    /// The job failed, and this is the last line.
    Error(String),
}

impl<T: Serialize> Frame<T> {
    pub(crate) fn line(&self) -> Bytes {
        // These are plain structs, which always serialise.
        let mut line = serde_json::to_vec(self).unwrap_or_default();
        line.push(b'\n');
        line.into()
    }
}

/// The body of a response that is not a success.
#[derive(Serialize, Deserialize)]
pub(crate) struct Refusal {
    pub error: String,
}
