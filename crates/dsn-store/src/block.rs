//! The body of a whole block's record.
//!
//! A block's body is the block, or if compressed its length as a number and then the frame.

use bytes::BufMut;
use dsn_chain::BlockId;
use dsn_codec::compression::{Compressed, Packed};

use crate::Result;
use crate::fields::{get_number, put_number};
use crate::record::{MAX_BODY_BYTES, Record, Salt, compress_for_body};

pub(crate) fn encode(salt: Salt, id: BlockId, block: &[u8]) -> Result<Record> {
    match compress_for_body(block) {
        Some(Compressed { frame, expanded_len }) => {
            Record::new(salt, id, true, frame.len() + 4, |body| {
                put_number(body, expanded_len as u64);
                body.put_slice(&frame);
            })
        }
        None => Record::new(salt, id, false, block.len(), |body| body.put_slice(block)),
    }
}

/// The block as it is stored.
pub(crate) fn packed(record: &Record) -> Option<Packed> {
    let mut body = record.body();
    if !record.is_compressed {
        return Some(Packed::Raw(body));
    }
    let expanded_len = get_number(&mut body).filter(|it| *it <= MAX_BODY_BYTES)? as usize;
    Some(Packed::Compressed(Compressed { frame: body, expanded_len }))
}

pub(crate) fn decode(record: &Record) -> Option<bytes::Bytes> {
    packed(record)?.expand(MAX_BODY_BYTES as usize).ok()
}
