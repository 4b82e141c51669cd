//! The packed fields of `proto/recovery.proto`, and bounded reading of its lists.

use std::ops::Range;

use bytes::Bytes;
use dsn_chain::MAX_TRANSACTIONS;
use dsn_codec::append_xor;
use dsn_wire::{RecoveryAnswer, scan};
use prost::encoding::{decode_varint, encode_varint};

/// Bytes that do not follow the format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Malformed(pub(crate) &'static str);

pub(crate) fn put_varint(out: &mut Vec<u8>, value: u32) {
    encode_varint(value.into(), out);
}

fn take_varint(bytes: &mut &[u8]) -> Result<u32, Malformed> {
    let wide = decode_varint(bytes).or(Err(Malformed("a varint is cut short or too long")))?;
    u32::try_from(wide).map_err(|_| Malformed("a varint is too large"))
}

/// Splits a message into at most `max` entries of its field 1, skipping other fields.
///
/// The entries have no lists of their own, so prost may decode them.
pub(crate) fn split_list(message: &Bytes, max: usize) -> Result<Vec<Bytes>, Malformed> {
    let mut entries = Vec::new();
    for field in scan::fields(message) {
        let field = field.ok_or(Malformed("a field is cut short, or of an unknown wire type"))?;
        if let (1, Some(entry)) = (field.number, field.content) {
            if entries.len() == max {
                return Err(Malformed("a list has too many entries"));
            }
            entries.push(message.slice_ref(entry));
        }
    }
    Ok(entries)
}

/// Appends an entry of field 1, and returns how many bytes that took.
pub(crate) fn append_entry(out: &mut Vec<u8>, entry: &impl prost::Message) -> usize {
    let start = out.len();
    prost::encoding::message::encode(1, entry, out);
    out.len() - start
}

/// How many bytes an entry of `len` bytes takes in its list.
pub(crate) fn entry_len(len: usize) -> usize {
    1 + prost::length_delimiter_len(len) + len
}

/// Packs strictly ascending indices as runs.
pub(crate) fn pack_indices(indices: &[u32]) -> Bytes {
    pack_runs(indices.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len() as u32))
}

/// Packs runs that ascend and are not empty.
pub(crate) fn pack_runs(runs: impl Iterator<Item = Range<u32>>) -> Bytes {
    let mut out = Vec::new();
    let mut next = 0;
    for run in runs {
        let len = run.end - run.start;
        put_varint(&mut out, (run.start - next) << 1 | u32::from(len > 1));
        if len > 1 {
            put_varint(&mut out, len - 2);
        }
        next = run.end;
    }
    out.into()
}

/// The runs of an index list. They stay runs, as three bytes can name a whole block.
pub(crate) fn unpack_indices(mut bytes: &[u8]) -> Result<Vec<Range<u32>>, Malformed> {
    let mut runs = Vec::new();
    let mut next = 0u32;
    while !bytes.is_empty() {
        let head = take_varint(&mut bytes)?;
        let len = if head & 1 == 1 { take_varint(&mut bytes)?.saturating_add(2) } else { 1 };
        let start = next + (head >> 1);
        next = start.saturating_add(len);
        if next > MAX_TRANSACTIONS {
            return Err(Malformed("an index is beyond any block"));
        }
        runs.push(start..next);
    }
    Ok(runs)
}

/// Builds the `tags` and `payloads` of an answer.
#[derive(Debug, Default)]
pub(crate) struct CodewordWriter {
    tags: Vec<u8>,
    payloads: Vec<u8>,
}

impl CodewordWriter {
    pub(crate) fn with_capacity(payload_bytes: usize) -> Self {
        Self { tags: Vec::new(), payloads: Vec::with_capacity(payload_bytes) }
    }

    /// Appends the codeword of `members`: indices in ascending order, with their transactions.
    pub(crate) fn push<'a>(
        &mut self,
        members: impl ExactSizeIterator<Item = (u32, &'a [u8])> + Clone,
    ) {
        let len = append_xor(&mut self.payloads, members.clone().map(|(_, bytes)| bytes));
        put_varint(&mut self.tags, members.len() as u32);
        put_varint(&mut self.tags, len as u32);
        let mut last = 0;
        for (index, _) in members {
            put_varint(&mut self.tags, index - last);
            last = index;
        }
    }

    pub(crate) fn payload_len(&self) -> usize {
        self.payloads.len()
    }

    pub(crate) fn tags_len(&self) -> usize {
        self.tags.len()
    }

    pub(crate) fn finish(self) -> RecoveryAnswer {
        let (tags, payloads) = (self.tags.into(), self.payloads.into());
        RecoveryAnswer { tags, payloads, ..RecoveryAnswer::default() }
    }
}

/// Reads the codewords of an answer, without allocating for each.
#[derive(Debug)]
pub(crate) struct CodewordReader<'a> {
    tags: &'a [u8],
    payloads: &'a [u8],
    members: Vec<u32>,
}

/// A codeword as it came. Whether its members make sense is for the decoder to say.
#[derive(Debug)]
pub(crate) struct Codeword<'a> {
    pub(crate) members: &'a [u32],
    pub(crate) payload: &'a [u8],
}

impl<'a> CodewordReader<'a> {
    pub(crate) fn new(answer: &'a RecoveryAnswer) -> Self {
        Self { tags: &answer.tags, payloads: &answer.payloads, members: Vec::new() }
    }

    pub(crate) fn next(&mut self) -> Result<Option<Codeword<'_>>, Malformed> {
        if self.tags.is_empty() {
            return match self.payloads {
                [] => Ok(None),
                _ => Err(Malformed("a payload has no tag")),
            };
        }
        let degree = take_varint(&mut self.tags)?;
        if degree > MAX_TRANSACTIONS {
            return Err(Malformed("a degree is beyond any block"));
        }
        let len = take_varint(&mut self.tags)? as usize;
        let payload = self.payloads.split_off(..len).ok_or(Malformed("a payload is cut short"))?;
        self.members.clear();
        let mut index = 0u32;
        for _ in 0..degree {
            index = index.saturating_add(take_varint(&mut self.tags)?);
            self.members.push(index);
        }
        Ok(Some(Codeword { members: &self.members, payload }))
    }
}

#[cfg(test)]
mod tests {
    use dsn_wire::{RecoveryQuery, RecoveryRequest};
    use prost::Message;
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn index_lists_come_back_at_any_density() {
        let mut rng = SmallRng::seed_from_u64(1);
        for density in [0.0, 0.002, 0.3, 0.9, 1.0] {
            let indices: Vec<_> =
                (0..MAX_TRANSACTIONS).filter(|_| rng.random_bool(density)).collect();
            let packed = pack_indices(&indices);
            assert!(packed.len() < crate::MAX_REQUEST_BYTES / 2);
            assert!(unpack_indices(&packed).unwrap().into_iter().flatten().eq(indices));
        }
    }

    #[test]
    fn index_lists_cannot_reach_beyond_a_block() {
        assert!(unpack_indices(&pack_indices(&[MAX_TRANSACTIONS])).is_err());
        assert!(unpack_indices(&[0x01, 0xff, 0xff, 0xff, 0xff, 0x0f]).is_err());
        assert!(unpack_indices(&[0x02, 0xfe, 0xff, 0xff, 0xff, 0x0f]).is_err());
        assert!(unpack_indices(&[0x01]).is_err());
    }

    #[test]
    fn lists_are_what_prost_reads_and_writes() {
        let query = |height| RecoveryQuery { height, ..RecoveryQuery::default() };
        let request = RecoveryRequest { queries: vec![query(0), query(900_000)] };
        let mut bytes = Vec::new();
        for query in &request.queries {
            assert_eq!(append_entry(&mut bytes, query), entry_len(query.encoded_len()));
        }
        assert_eq!(bytes, request.encode_to_vec());

        // Fields of a later version: a varint, 8 bytes, a string and 4 bytes.
        bytes.extend(b"\x10\x81\x01\x1912345678\x22\x02ab\x2d1234");
        let bytes = Bytes::from(bytes);
        let entries = split_list(&bytes, 2).unwrap();
        let decoded = entries.into_iter().map(|entry| RecoveryQuery::decode(entry).unwrap());
        assert!(decoded.eq(request.queries));
        assert!(split_list(&bytes, 1).is_err());
    }
}
