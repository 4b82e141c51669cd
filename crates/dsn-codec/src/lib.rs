//! A fountain code over symbols of unequal length: soliton distributions, XOR codewords and a
//! peeling decoder. It knows nothing of Bitcoin.
//!
//! A codeword is the XOR of some symbols, zero-padded to the longest, together with their
//! indices. The decoder shows each symbol to the caller before it uses it. The caller says how
//! long the symbol really is, or refuses it, so a bad codeword never spoils another.
//!
//! ```
//! use dsn_codec::rand::{SeedableRng, rngs::SmallRng};
//! use dsn_codec::{Decoder, Encoder, Soliton, append_xor};
//!
//! let symbols = ["down", "sampled", "node"].map(str::as_bytes);
//! let mut encoder = Encoder::new(Soliton::paper(3)?);
//! let mut decoder = Decoder::new(3);
//! let mut rng = SmallRng::seed_from_u64(1);
//! while !decoder.is_complete() {
//!     let members = encoder.draw(&mut rng);
//!     let mut payload = Vec::new();
//!     append_xor(&mut payload, members.iter().map(|&index| symbols[index as usize]));
//!     decoder.add(0, members, &payload)?;
//!     // A real caller compares a hash here.
//!     decoder.peel(|_, padded| padded.iter().rposition(|&byte| byte != 0).map(|last| last + 1))?;
//! }
//! assert_eq!(decoder.symbol(1), Some(&b"sampled"[..]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod adjacency;
#[doc(hidden)]
pub mod compression;
mod decoder;
mod encoder;
#[doc(hidden)]
pub mod parity;
mod soliton;
mod unlock;
mod xor;

pub use decoder::{CodewordError, Decoder, Rejected};
pub use encoder::{Encoder, append_xor};
/// The release of `rand` whose generators this crate takes.
pub use rand;
pub use soliton::{Soliton, SolitonError};
pub use unlock::Unlock;
