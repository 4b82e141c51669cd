//! Fields of varying length.

use bytes::{Buf, BufMut, Bytes};
use dsn_policy::SectorSet;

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
pub(crate) fn put_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.put_u8(number as u8 | 0x80);
        number >>= 7;
    }
    out.put_u8(number as u8);
}

pub(crate) fn get_number(input: &mut impl Buf) -> Option<u32> {
    let mut number = 0;
    for shift in [0, 7, 14, 21, 28] {
        let byte = input.try_get_u8().ok()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return number.try_into().ok();
        }
    }
    None
}
