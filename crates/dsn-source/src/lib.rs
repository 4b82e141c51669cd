//! Bitcoin blocks from files and from Bitcoin Core's blocks directory.
//!
//! A path may be a file of raw blocks, of hex or of `blk` records, a directory of such files, or
//! Core's blocks or data directory. Formats are told by content. Files are never written to, and
//! memory grows with the number of blocks, not with their bytes.
//!
//! [`import`] feeds every good block to a [`Sink`]. [`read_chain`] visits the best chain alone.
//!
//! ```
//! use dsn_chain::Network;
//!
//! let file = tempfile::NamedTempFile::new()?;
//! std::fs::write(&file, Network::Signet.genesis_block())?;
//! let mut ids = Vec::new();
//! dsn_source::read_chain(&[file.path().into()], None, |block| ids.push(block.id()))?;
//! assert_eq!(ids, [Network::Signet.genesis()]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod best_chain;
mod catalog;
mod core_directory;
mod discover;
mod error;
mod file;
mod height;
mod import;
mod obfuscation;
mod raw;
mod recognise;
mod scan;
mod summary;
mod text;

pub use best_chain::read_chain;
pub use error::{ImportError, SinkError};
pub use import::{Sink, import};
#[doc(hidden)]
pub use recognise::recognise;
pub use summary::Summary;
#[doc(hidden)]
pub use text::{TextError, decode_hex, decode_text};
