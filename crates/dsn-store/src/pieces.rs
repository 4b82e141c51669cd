//! The body of a record of parity pieces.
//!
//! A body of pieces is their set and the block's length as a number. Then come the pieces and the
//! branch of each span, both as bytes, or the block itself if it has at most 512 bytes.

use bytes::{Buf, BufMut, Bytes};
use dsn_chain::BlockId;
use dsn_codec::parity::{Pieces, WHOLE_UP_TO};
use dsn_policy::parity::{PieceSet, spans};

use crate::fields::{get_bytes, get_number, get_sectors, put_bytes, put_number, put_sectors};
use crate::record::{Record, Salt};
use crate::{Result, StoreError};

/// What a parity node keeps of an old block.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Coded {
    /// A block that is too small to be worth encoding.
    Whole(Bytes),
    /// One entry for each of the set's [`spans`].
    Pieces(Vec<Pieces>),
}

pub(crate) fn encode(salt: Salt, id: BlockId, set: PieceSet, coded: &Coded) -> Result<Record> {
    let (len, fields) = match coded {
        Coded::Whole(block) if block.len() <= WHOLE_UP_TO => (block.len(), Vec::new()),
        Coded::Pieces(all) if all.iter().map(Pieces::span).eq(spans(set)) => {
            let len = all.first().map(Pieces::message_len).filter(|len| *len > WHOLE_UP_TO);
            let len = len.ok_or(StoreError::Invalid("pieces of a block that is kept whole"))?;
            (len, all.iter().flat_map(|it| [it.data(), it.branch()]).collect())
        }
        _ => return Err(StoreError::Invalid("pieces that are not those of their set")),
    };
    let capacity = fields.iter().map(|it| it.len() + 4).sum::<usize>() + WHOLE_UP_TO;
    Record::new(salt, id, false, capacity, |body| {
        put_sectors(body, set.numbers());
        put_number(body, len as u64);
        fields.iter().for_each(|field| put_bytes(body, field));
        if let Coded::Whole(block) = coded {
            body.put_slice(block);
        }
    })
}

pub(crate) fn decode(mut body: Bytes) -> Option<(PieceSet, Coded)> {
    let (set, len) = (PieceSet::numbered(get_sectors(&mut body)?), get_number(&mut body)? as usize);
    if len <= WHOLE_UP_TO {
        return (body.len() == len).then_some((set, Coded::Whole(body)));
    }
    let read = |span| Pieces::new(span, len, get_bytes(&mut body)?, get_bytes(&mut body)?);
    let all = spans(set).map(read).collect::<Option<_>>()?;
    (!body.has_remaining()).then_some((set, Coded::Pieces(all)))
}
