//! The body of a share's record.
//!
//! A share's body is:
//!
//! 1. The sectors for which it is complete.
//! 2. The number of transactions in the block.
//! 3. A 0 byte, or a 1 byte and the manifest as bytes.
//! 4. If compressed, the length of all its transactions end to end as a number, and their frame as
//!    bytes.
//! 5. For each transaction, the number of indices skipped since the last one, and its length as a
//!    number. Unless the body is compressed, the transaction itself follows.

use bytes::{Buf, BufMut, Bytes};
use dsn_chain::{BlockId, Share};
use dsn_codec::compression::{Compressed, Expanded};
use dsn_policy::SectorSet;

use crate::fields::{get_bytes, get_number, get_sectors, put_bytes, put_number, put_sectors};
use crate::record::{MAX_BODY_BYTES, Record, Salt, compress_for_body};
use crate::{Result, StoreError};

/// A share as it was read.
#[derive(Debug)]
pub struct StoredShare {
    /// The sectors for which it is complete.
    pub sectors: SectorSet,
    /// Its transactions and manifest.
    pub share: Share,
    /// Its transactions end to end, if they are stored compressed. That is also how a peer that asks
    /// for all of them gets them.
    pub frame: Option<Expanded>,
}

pub(crate) fn encode(salt: Salt, id: BlockId, sectors: SectorSet, share: &Share) -> Result<Record> {
    let transactions = &share.transactions;
    if !transactions.is_sorted_by(|a, b| a.0 < b.0) {
        return Err(StoreError::Invalid("a share whose transactions are out of order"));
    }
    let joined = transactions.iter().map(|(_, bytes)| &bytes[..]).collect::<Vec<_>>().concat();
    let frame = compress_for_body(&joined).map(|it| it.frame);
    let capacity = share.manifest.as_ref().map_or(0, Bytes::len)
        + frame.as_ref().map_or(joined.len(), Bytes::len)
        + 4 * transactions.len();
    Record::new(salt, id, frame.is_some(), capacity + 32, |body| {
        put_sectors(body, sectors);
        put_number(body, share.transaction_count.into());
        body.put_u8(share.manifest.is_some().into());
        if let Some(manifest) = &share.manifest {
            put_bytes(body, manifest);
        }
        if let Some(frame) = &frame {
            put_number(body, joined.len() as u64);
            put_bytes(body, frame);
        }
        let mut next = 0;
        for (index, bytes) in transactions {
            put_number(body, u64::from(*index) - next);
            put_number(body, bytes.len() as u64);
            if frame.is_none() {
                body.put_slice(bytes);
            }
            next = u64::from(*index) + 1;
        }
    })
}

/// The parts of the share are slices of the record, or of its expanded frame.
pub(crate) fn decode(record: &Record) -> Option<StoredShare> {
    let mut body = record.body();
    let sectors = get_sectors(&mut body)?;
    let transaction_count = get_number(&mut body)?;
    let manifest = if body.try_get_u8().ok()? == 0 { None } else { Some(get_bytes(&mut body)?) };
    let frame = if record.is_compressed { Some(get_frame(&mut body)?) } else { None };
    let mut joined = frame.as_ref().map(|it| it.raw.clone());
    let mut transactions: Vec<(u32, Bytes)> = Vec::new();
    while body.has_remaining() {
        let next = transactions.last().map_or(Some(0), |(index, _)| index.checked_add(1))?;
        let index = next.checked_add(get_number(&mut body)?)?;
        let len = get_number(&mut body)? as usize;
        let source = joined.as_mut().unwrap_or(&mut body);
        transactions.push((index, (len <= source.len()).then(|| source.split_to(len))?));
    }
    let share = Share { transaction_count, manifest, transactions };
    joined.is_none_or(|rest| rest.is_empty()).then_some(StoredShare { sectors, share, frame })
}

fn get_frame(body: &mut Bytes) -> Option<Expanded> {
    let expanded_len = get_number(body)? as usize;
    let compressed = Compressed { frame: get_bytes(body)?, expanded_len };
    Some(Expanded { raw: compressed.expand(MAX_BODY_BYTES as usize).ok()?, compressed })
}

/// One share with all that either has.
pub(crate) fn merge(mut first: Share, second: Share) -> Share {
    first.manifest = first.manifest.or(second.manifest);
    first.transactions.extend(second.transactions);
    first.transactions.sort_by_key(|(index, _)| *index);
    first.transactions.dedup_by_key(|(index, _)| *index);
    first
}
