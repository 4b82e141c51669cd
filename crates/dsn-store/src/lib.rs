//! The data directory of a downsampled Bitcoin node.
//!
//! Headers, blocks and shares go to checksummed flat files, and small records to sled. A [`Store`]
//! can be shared between threads, and every method blocks. Whatever was written before
//! [`Store::flush`] survives a crash. A record that fails its checksum is never returned: it is
//! forgotten, so that the node fetches it again. One that cannot be read is not held either, but
//! stays on the disk. Each module gives the format of the file that it writes.
//!
//! ```
//! use dsn_chain::Network;
//! use dsn_store::Store;
//!
//! let dir = tempfile::tempdir()?;
//! let network = Network::Regtest;
//! let store = Store::open(dir.path(), network, None)?;
//! store.put_block(network.genesis(), &network.genesis_block())?;
//! store.flush()?;
//! assert!(store.held(network.genesis()).whole);
//! assert_eq!(store.block(network.genesis())?, Some(network.genesis_block()));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod block;
mod compaction;
mod conversion;
mod directory;
mod disk;
mod draft;
mod error;
mod fields;
mod files;
mod findings;
mod format;
mod group;
mod headers;
mod health;
mod holdings;
mod index;
mod large;
mod meta;
mod pieces;
mod record;
mod records;
mod salvage;
mod scrub;
mod segment;
mod segment_files;
mod segments;
mod share;
mod shelf;
mod sled_tables;
mod snapshots;
mod state;
mod store;
mod system;
mod tables;
mod test_drive;
mod txindex;

#[doc(hidden)]
pub use draft::{replace_file, replace_file_unsynced};
pub use error::{Result, StoreError};
pub use findings::Damage;
pub use format::FORMAT_VERSION;
#[doc(hidden)]
pub use health::Condition;
pub use health::Verified;
pub use meta::Origin;
#[doc(hidden)]
pub use pieces::Coded;
#[doc(hidden)]
pub use scrub::Scrubbed;
#[doc(hidden)]
pub use share::StoredShare;
#[doc(hidden)]
pub use store::Part;
pub use store::{Held, Store, Usage};
pub use tables::Table;
#[doc(hidden)]
pub use test_drive::{FileOp, TestDrive};
#[doc(hidden)]
pub use txindex::{IndexUpdate, TxIndex};
