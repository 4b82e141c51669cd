//! Checking the data directory against its checksums.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Disk;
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
    /// What could not be read. The node keeps it, and fetches it again too.
    pub unreadable: Vec<Damage>,
}

/// Something that failed its checksum, or could not be read.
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

/// Reads everything, and has the owner take stock of what is left. It blocks.
///
/// The owner goes on meanwhile, since the store deals with what is found as it does after any read.
pub(crate) fn verify(disk: &Disk, progress: impl FnMut(u64)) -> Result<Verified, Error> {
    let found = disk.contents.store().verify(progress)?;
    disk.owner().look();
    let listed = |all: &[dsn_store::Damage]| {
        let damage = |it: &dsn_store::Damage| Damage {
            height: it.height,
            file: it.file.display().to_string(),
        };
        all.iter().map(damage).collect()
    };
    Ok(Verified {
        records: found.records,
        bytes: found.bytes,
        damaged: listed(&found.damaged),
        unreadable: listed(&found.unreadable),
    })
}
