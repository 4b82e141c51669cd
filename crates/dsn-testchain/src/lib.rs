//! Seeded regtest chains with signed transactions.
//!
//! The blocks follow Bitcoin's consensus rules. Their transactions spend P2WPKH, P2TR and P2PKH
//! outputs of all ages, and their sizes follow those of mainnet blocks 831328 to 831335. The same
//! seed and the same calls give the same bytes on every platform.
//!
//! The keys are fixed and public: anyone can spend these coins.
//!
//! ```
//! let mut generator = dsn_testchain::Generator::new(7);
//! let funding = generator.fund();
//! let block = generator.mine(20);
//! assert_eq!(block.txdata.len(), 21);
//! assert_eq!(block.header.prev_blockhash, funding[100].block_hash());
//! ```

mod generator;
mod keys;
mod shape;
mod spend;
mod wallet;

use std::io::{self, Write};

pub use generator::Generator;

/// Writes regtest blocks as Bitcoin Core's `blk` files hold them: magic, length, block.
///
/// # Errors
///
/// Whatever `out` returns.
pub fn write_records<'a>(
    mut out: impl Write,
    blocks: impl IntoIterator<Item = &'a bitcoin::Block>,
) -> io::Result<()> {
    for block in blocks {
        let raw = bitcoin::consensus::serialize(block);
        let length = u32::try_from(raw.len()).map_err(io::Error::other)?;
        out.write_all(&bitcoin::Network::Regtest.magic().to_bytes())?;
        out.write_all(&length.to_le_bytes())?;
        out.write_all(&raw)?;
    }
    out.flush()
}
