//! Looking through a message before it is decoded.
//!
//! prost builds a struct of 100 bytes or more for each 2-byte entry of a list, before anyone can
//! count them. A reader that counts the fields first bounds that memory.

use prost::encoding::{WireType, decode_key, decode_varint};

/// A field at the top level of a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    pub number: u32,
    /// Its content, if it is a message, a string or bytes.
    pub content: Option<&'a [u8]>,
}

/// The fields of `message` in order, without allocating. A malformed one is `None`, and the last.
pub fn fields(mut message: &[u8]) -> impl Iterator<Item = Option<Field<'_>>> {
    std::iter::from_fn(move || {
        (!message.is_empty()).then(|| {
            let field = take_field(&mut message);
            message = if field.is_some() { message } else { &[] };
            field
        })
    })
}

fn take_field<'a>(rest: &mut &'a [u8]) -> Option<Field<'a>> {
    let (number, kind) = decode_key(rest).ok()?;
    let len = match kind {
        WireType::Varint => decode_varint(rest).ok().map(|_| 0)?,
        WireType::SixtyFourBit => 8,
        WireType::ThirtyTwoBit => 4,
        WireType::LengthDelimited => decode_varint(rest).ok()?.try_into().ok()?,
        // proto3 has no groups.
        WireType::StartGroup | WireType::EndGroup => return None,
    };
    let value = rest.split_off(..len)?;
    Some(Field { number, content: (kind == WireType::LengthDelimited).then_some(value) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_field_is_passed_and_a_malformed_one_ends_the_scan() {
        let message = b"\x10\x81\x01\x1912345678\x22\x02ab\x2d1234";
        let found: Vec<_> = fields(message).flatten().map(|it| (it.number, it.content)).collect();
        assert_eq!(found, [(2, None), (3, None), (4, Some(&b"ab"[..])), (5, None)]);
        for malformed in [&b"\x22\x03ab"[..], b"\x10\x81", b"\x0b\x0c", b"\x00\x10\x01"] {
            assert_eq!(fields(malformed).collect::<Vec<_>>(), [None]);
        }
    }
}
