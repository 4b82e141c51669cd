//! Telling from some bytes whether a block starts there.

use bitcoin::VarInt;
use bitcoin::block::Header;
use bitcoin::consensus::{deserialize, deserialize_partial};
use dsn_chain::transaction_len;

pub(crate) const HEADER_BYTES: usize = 80;

/// The length of the block that `bytes` start with.
pub(crate) fn block_len(bytes: &[u8]) -> Option<usize> {
    let (VarInt(count), count_len) = deserialize_partial(bytes.get(HEADER_BYTES..)?).ok()?;
    let next = |len: usize, _| Some(len + transaction_len(bytes.get(len..)?)?);
    (0..count).try_fold(HEADER_BYTES + count_len, next).filter(|_| count > 0)
}

/// The header that `bytes` start with, if it has the proof of work that it claims.
pub(crate) fn proven_header(bytes: &[u8]) -> Option<Header> {
    let header = deserialize::<Header>(bytes.get(..HEADER_BYTES)?).ok();
    // No network has a target above 2^255, and larger exponents overflow.
    let sane = |header: &Header| header.bits.to_consensus() >> 24 <= 0x20;
    header.filter(|header| sane(header) && header.target().is_met_by(header.block_hash()))
}
