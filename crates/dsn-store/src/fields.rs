//! Fields of varying length.
//!
//! Integers are little-endian. A *number* is unsigned LEB128, and *bytes* are a number followed by
//! that many bytes. A set of sectors is encoded as on the wire, and written as bytes.

use bytes::{Buf, BufMut, Bytes};
use dsn_policy::SectorSet;
use unsigned_varint::{decode, encode};

pub(crate) fn put_sectors(out: &mut Vec<u8>, sectors: SectorSet) {
    put_bytes(out, &sectors.to_bytes());
}

pub(crate) fn get_sectors(input: &mut impl Buf) -> Option<SectorSet> {
    SectorSet::from_bytes(&get_bytes(input)?).ok()
}

pub(crate) fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_number(out, bytes.len() as u64);
    out.put_slice(bytes);
}

pub(crate) fn get_bytes(input: &mut impl Buf) -> Option<Bytes> {
    let len = get_number(input)? as usize;
    (len <= input.remaining()).then(|| input.copy_to_bytes(len))
}

/// Unsigned LEB128.
pub(crate) fn put_number(out: &mut Vec<u8>, number: u64) {
    out.put_slice(encode::u64(number, &mut encode::u64_buffer()));
}

/// `input` must be contiguous.
pub(crate) fn get_number(input: &mut impl Buf) -> Option<u32> {
    let (number, rest) = decode::u64(input.chunk()).ok()?;
    input.advance(input.chunk().len() - rest.len());
    number.try_into().ok()
}
