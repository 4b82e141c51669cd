//! The frame around every block and share: a head, the body, and zeros up to a multiple of 8.
//!
//! A data file is a run of records, and a later record for a block replaces an earlier one.
//!
//! | Size | Field |
//! |---|---|
//! | 4 + 32 | Height, and hash in internal order |
//! | 4 | Length of the body, at most 16 MiB. The top bit is set if the body is compressed |
//! | 4 | Checksum of the body and its padding |
//! | 4 | Checksum of the 44 bytes above |
//! | | The body, then zeros up to a multiple of 8 |
//!
//! A frame expands to at most 16 MiB, and counts as damaged unless it has exactly the stated
//! length.
//!
//! A *checksum* is the `u32` CRC-32 (IEEE) continued from the low 32 bits of the store's random
//! salt. So bytes that somebody planted in a transaction cannot pass for a record when a damaged
//! file is searched. It also means that files cannot be moved between stores.

use std::io::{self, ErrorKind, Read, Seek, SeekFrom};

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use bytes::{Buf, BufMut, Bytes};
use dsn_chain::BlockId;
use dsn_codec::compression::{Compressed, Effort, compress};

use crate::files::File;
use crate::{Result, StoreError};

pub(crate) const HEAD_BYTES: usize = 48;
pub(crate) const ALIGNMENT: u64 = 8;
/// Room for the largest block with its manifest and indices, twice over.
pub(crate) const MAX_BODY_BYTES: u32 = 16 << 20;

/// Set in the head's length if the body is in its compressed form.
const COMPRESSED: u32 = 1 << 31;

/// The frame to store in place of `raw`, if that is worth it. What is too long to be expanded again
/// stays raw, so that its record is refused for its length.
pub(crate) fn compress_for_body(raw: &[u8]) -> Option<Compressed> {
    if raw.len() > MAX_BODY_BYTES as usize { None } else { compress(raw, Effort::Storing) }
}

/// A store's random number. It keys the checksums, so that bytes which somebody put into a
/// transaction cannot pass for a record when a damaged file is searched.
#[derive(Clone, Copy)]
pub(crate) struct Salt(pub(crate) u64);

impl Salt {
    pub(crate) fn hasher(self) -> crc32fast::Hasher {
        crc32fast::Hasher::new_with_initial(self.0 as u32)
    }

    pub(crate) fn checksum(self, bytes: &[u8]) -> u32 {
        let mut hasher = self.hasher();
        hasher.update(bytes);
        hasher.finalize()
    }

    /// `bytes` without the checksum at their end, if it matches.
    pub(crate) fn checked(self, bytes: &[u8]) -> Option<&[u8]> {
        let (body, checksum) = bytes.split_last_chunk()?;
        (self.checksum(body) == u32::from_le_bytes(*checksum)).then_some(body)
    }

    /// A hash cut to 64 bits. Keyed, so that nobody can mine a collision.
    pub(crate) fn mix(self, hash: &[u8; 32]) -> u64 {
        hash.as_chunks::<8>().0.iter().fold(self.0, |state, word| {
            let product = u128::from(state ^ u64::from_le_bytes(*word)) * 0x9e37_79b9_7f4a_7c15;
            product as u64 ^ (product >> 64) as u64
        })
    }

    /// What the index keeps of a block's hash.
    pub(crate) fn key(self, id: BlockId) -> Key {
        Key { height: id.height, tag: (self.mix(id.hash.as_byte_array()) >> 32) as u32 }
    }
}

/// A block, as far as the index tells blocks apart.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    pub(crate) height: u32,
    pub(crate) tag: u32,
}

/// The length of the record around a body of `len` bytes.
pub(crate) fn framed(len: u32) -> u64 {
    HEAD_BYTES as u64 + u64::from(len).next_multiple_of(ALIGNMENT)
}

/// A record in memory, with good checksums.
pub(crate) struct Record {
    pub(crate) id: BlockId,
    pub(crate) len: u32,
    pub(crate) is_compressed: bool,
    pub(crate) bytes: Bytes,
}

impl Record {
    /// Frames the body that `fill` appends, which is about `capacity` bytes long.
    pub(crate) fn new(
        salt: Salt,
        id: BlockId,
        is_compressed: bool,
        capacity: usize,
        fill: impl FnOnce(&mut Vec<u8>),
    ) -> Result<Self> {
        let mut bytes = Vec::with_capacity(HEAD_BYTES + capacity + ALIGNMENT as usize);
        bytes.resize(HEAD_BYTES, 0);
        fill(&mut bytes);
        let Ok(len @ ..=MAX_BODY_BYTES) = u32::try_from(bytes.len() - HEAD_BYTES) else {
            return Err(StoreError::Invalid("a block or share of more than 16 MiB"));
        };
        bytes.resize(framed(len) as usize, 0);

        let (head, body) = bytes.split_at_mut(HEAD_BYTES);
        let (fields, mut checksum) = head.split_at_mut(HEAD_BYTES - 4);
        let mut cursor = &mut *fields;
        cursor.put_u32_le(id.height);
        cursor.put_slice(id.hash.as_byte_array());
        cursor.put_u32_le(if is_compressed { len | COMPRESSED } else { len });
        cursor.put_u32_le(salt.checksum(body));
        checksum.put_u32_le(salt.checksum(fields));
        Ok(Self { id, len, is_compressed, bytes: bytes.into() })
    }

    pub(crate) fn body(&self) -> Bytes {
        self.bytes.slice(HEAD_BYTES..HEAD_BYTES + self.len as usize)
    }
}

/// Where a record is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Place {
    pub(crate) key: Key,
    pub(crate) offset: u64,
    /// Of the body.
    pub(crate) len: u32,
}

impl Place {
    /// The record, or `None` if it is damaged or its file has vanished.
    pub(crate) fn read(
        self,
        salt: Salt,
        file: Option<&mut Box<dyn File>>,
    ) -> io::Result<Option<Record>> {
        let Some(file) = file else { return Ok(None) };
        let mut bytes = vec![0; framed(self.len) as usize];
        file.seek(SeekFrom::Start(self.offset))?;
        match file.read_exact(&mut bytes) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
            other => other?,
        }
        let head = bytes.first_chunk().and_then(|head| Head::decode(salt, head));
        Ok(head
            .filter(|head| head.len == self.len && salt.key(head.id) == self.key)
            .filter(|head| head.checksum == salt.checksum(&bytes[HEAD_BYTES..]))
            .map(|head| Record {
                id: head.id,
                len: head.len,
                is_compressed: head.is_compressed,
                bytes: bytes.into(),
            }))
    }
}

pub(crate) struct Head {
    pub(crate) id: BlockId,
    pub(crate) len: u32,
    is_compressed: bool,
    /// Of the body and its padding.
    pub(crate) checksum: u32,
}

impl Head {
    pub(crate) fn decode(salt: Salt, bytes: &[u8; HEAD_BYTES]) -> Option<Self> {
        let mut fields = salt.checked(bytes)?;
        let height = fields.get_u32_le();
        let (hash, mut fields) = fields.split_first_chunk()?;
        let id = BlockId { height, hash: BlockHash::from_byte_array(*hash) };
        let (len, checksum) = (fields.get_u32_le(), fields.get_u32_le());
        let (len, is_compressed) = (len & !COMPRESSED, len & COMPRESSED != 0);
        (len <= MAX_BODY_BYTES).then_some(Self { id, len, is_compressed, checksum })
    }
}
