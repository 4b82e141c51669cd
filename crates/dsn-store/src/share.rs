//! The body of a share's record.

use bytes::{Buf, BufMut, Bytes};
use dsn_chain::{BlockId, Share};
use dsn_policy::SectorSet;

use crate::fields::{get_bytes, get_number, get_sectors, put_bytes, put_number, put_sectors};
use crate::record::{Record, Salt};
use crate::{Result, StoreError};

pub(crate) fn encode(salt: Salt, id: BlockId, sectors: SectorSet, share: &Share) -> Result<Record> {
    let transactions = &share.transactions;
    if !transactions.is_sorted_by(|a, b| a.0 < b.0) {
        return Err(StoreError::Invalid("a share whose transactions are out of order"));
    }
    let capacity = share.manifest.as_ref().map_or(0, Bytes::len)
        + transactions.iter().map(|(_, bytes)| bytes.len() + 4).sum::<usize>();
    Record::new(salt, id, capacity + 32, |body| {
        put_sectors(body, sectors);
        put_number(body, share.transaction_count.into());
        body.put_u8(share.manifest.is_some().into());
        if let Some(manifest) = &share.manifest {
            put_bytes(body, manifest);
        }
        let mut next = 0;
        for (index, bytes) in transactions {
            put_number(body, u64::from(*index) - next);
            put_bytes(body, bytes);
            next = u64::from(*index) + 1;
        }
    })
}

/// The parts of the share are slices of `body`.
pub(crate) fn decode(mut body: Bytes) -> Option<(SectorSet, Share)> {
    let sectors = get_sectors(&mut body)?;
    let transaction_count = get_number(&mut body)?;
    let manifest = if body.try_get_u8().ok()? == 0 { None } else { Some(get_bytes(&mut body)?) };
    let mut transactions: Vec<(u32, Bytes)> = Vec::new();
    while body.has_remaining() {
        let next = transactions.last().map_or(Some(0), |(index, _)| index.checked_add(1))?;
        transactions.push((next.checked_add(get_number(&mut body)?)?, get_bytes(&mut body)?));
    }
    Some((sectors, Share { transaction_count, manifest, transactions }))
}

/// One share with all that either has.
pub(crate) fn merge(mut first: Share, second: Share) -> Share {
    first.manifest = first.manifest.or(second.manifest);
    first.transactions.extend(second.transactions);
    first.transactions.sort_by_key(|(index, _)| *index);
    first.transactions.dedup_by_key(|(index, _)| *index);
    first
}
