//! Small records.
//!
//! In sled, each key starts with its table's number.
//!
//! | Table | Key | Value |
//! |---|---|---|
//! | 0, state | `plan` | What the node keeps, as JSON (below) |
//! | 0, state | `scrub` | The `current` pass's `position`, and the `last` pass as status gives it, as JSON |
//! | 0, state | `ruling` | bitcoind's last `tip` and the children that it `rejected`, as JSON |
//! | 0, state | `month` | The month's traffic as status gives it, as JSON |
//! | 0, state | `leaving` | Empty. It exists from `dsn leave` until `--cancel` |
//! | 1, peers | A binary peer id | 1 if the peer was live and else 0, then its last `SignedAdvert` |
//! | 2, bans | A binary peer id | The end of the ban as `u64` seconds since 1970, then the reason in UTF-8 |

use std::path::Path;

use crate::Result;

/// A key space for small records. Its number is the first byte of its keys in sled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Table {
    /// The node's settings. It is held in memory and rewritten whole, so keep it small.
    State = 0,
    /// Peers and their addresses.
    Peers = 1,
    /// Banned peers.
    Bans = 2,
    /// Where transactions were in format 1. The index that a node left there is dropped.
    TxIndex = 3,
}

impl Table {
    pub(crate) fn key(self, key: &[u8]) -> Vec<u8> {
        [&[self as u8], key].concat()
    }
}

/// Keys with their values.
pub(crate) type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

/// Where small records are kept: in sled, or in memory on a [`TestDrive`](crate::TestDrive).
pub(crate) trait Tables: Send + Sync {
    fn get(&self, table: Table, key: &[u8]) -> Result<Option<Vec<u8>>>;
    /// Sets a value, or deletes it.
    fn set(&self, table: Table, key: &[u8], value: Option<&[u8]>) -> Result<()>;
    fn scan(&self, table: Table, prefix: &[u8]) -> Result<Pairs>;
    fn sync(&self) -> Result<()>;
    /// The name under which it is reported when it cannot be read.
    fn dir(&self) -> &Path;

    /// Checks everything, and gives about how many bytes that was.
    fn verify(&self) -> Result<u64> {
        Ok(0)
    }

    /// Tries again to read it.
    fn recheck(&self) -> Result<()> {
        Ok(())
    }

    /// As of the last sync.
    fn disk_bytes(&self) -> u64 {
        0
    }
}
