//! Checking the data directory against its checksums.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::History;
use crate::Error;

/// The result of reading everything in the data directory against its checksums.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Verified {
    /// The records read.
    pub records: u64,
    /// Their size.
    pub bytes: u64,
    /// What failed. The node has forgotten it and will fetch it again.
    pub damaged: Vec<Damage>,
}

/// Something that failed its checksum.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Damage {
    /// The height of the block or share, if it was one and that is known.
    pub height: Option<u32>,
    /// The path of its file.
    pub file: String,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.height {
            Some(height) => write!(f, "block {height} in {}", self.file),
            None => f.write_str(&self.file),
        }
    }
}

impl History {
    pub(crate) fn verify(&self, progress: impl FnMut(u64)) -> Result<Verified, Error> {
        let found = self.store.verify(progress)?;
        if !found.damaged.is_empty() {
            self.recheck_log()?;
            self.cache.lock().clear();
            self.touch(0);
        }
        let damaged = found
            .damaged
            .iter()
            .map(|it| Damage { height: it.height, file: it.file.display().to_string() })
            .collect();
        Ok(Verified { records: found.records, bytes: found.bytes, damaged })
    }
}
