//! `store.meta`: what a directory is for. Written once for each format, and kept twice over in the file.
//!
//! **`store.meta`** is these 65 bytes, twice. Every future version starts with the same two fields.
//!
//! | Size | Field |
//! |---|---|
//! | 8 | `DSNSTORE` |
//! | 4 | Format version |
//! | 4 | The network's magic |
//! | 8 | Salt |
//! | 1 + 4 + 32 | 1 and the checkpoint's height and hash, or zeros |
//! | 4 | Plain CRC-32 of the above |
//!
//! On a full disk an upgrade changes it in place, one copy after the other.

use std::io::Read;
use std::path::Path;

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use bytes::{Buf, BufMut};
use dsn_chain::{BlockId, Network};

use crate::FORMAT_VERSION;
use crate::error::At;
use crate::files::{Drive, Mode};
use crate::record::Salt;
use crate::{Result, StoreError, files};

pub(crate) const FILE: &str = "store.meta";
/// Every version of the file starts with these bytes and then its version number.
const MAGIC: &[u8] = b"DSNSTORE";
pub(crate) const COPY_BYTES: usize = 65;
pub(crate) const FILE_BYTES: u64 = 2 * COPY_BYTES as u64;

/// Where a directory's history comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Origin {
    /// The chain.
    pub network: Network,
    /// The first block, unless that is genesis.
    pub checkpoint: Option<BlockId>,
}

#[derive(Clone, Copy)]
pub(crate) struct Meta {
    pub(crate) version: u32,
    pub(crate) origin: Origin,
    pub(crate) salt: Salt,
}

impl Meta {
    /// Reads the first good copy, and tells whether the whole file is intact.
    pub(crate) fn read(drive: &dyn Drive, dir: &Path) -> Result<Option<(Self, bool)>> {
        let path = dir.join(FILE);
        let Some(file) = files::existing(drive.open(&path, Mode::Read)).at(&path)? else {
            return Ok(None);
        };
        let mut bytes = Vec::new();
        file.take(4096).read_to_end(&mut bytes).at(&path)?;

        if let Some(meta) = bytes.chunks(COPY_BYTES).find_map(Self::decode) {
            return Ok(Some((meta, meta.encode() == bytes)));
        }
        match bytes.strip_prefix(MAGIC).and_then(|mut rest| rest.try_get_u32_le().ok()) {
            Some(version) if version > FORMAT_VERSION => {
                Err(StoreError::NewerFormat { dir: dir.to_owned(), version })
            }
            _ => Err(StoreError::Unusable {
                file: path,
                cure: "restore it from a backup, or start again in a new data directory",
            }),
        }
    }

    /// Refuses a request for other history than the directory holds.
    pub(crate) fn check(&self, dir: &Path, wanted: Origin) -> Result<()> {
        let (dir, Origin { network, checkpoint }) = (dir.to_owned(), self.origin);
        if network != wanted.network {
            let requested = wanted.network;
            return Err(StoreError::WrongNetwork { dir, stored: network, requested });
        }
        match wanted.checkpoint {
            Some(requested) if requested != checkpoint.unwrap_or_else(|| network.genesis()) => {
                Err(StoreError::WrongCheckpoint { dir, stored: checkpoint, requested })
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let checkpoint = self.origin.checkpoint;
        let mut copy = MAGIC.to_vec();
        copy.put_u32_le(self.version);
        copy.put_slice(&self.origin.network.magic());
        copy.put_u64_le(self.salt.0);
        copy.put_u8(checkpoint.is_some().into());
        copy.put_u32_le(checkpoint.map_or(0, |id| id.height));
        copy.put_slice(&checkpoint.map_or([0; 32], |id| id.hash.to_byte_array()));
        copy.put_u32_le(crc32fast::hash(&copy));
        copy.repeat(2)
    }

    pub(crate) fn decode(copy: &[u8]) -> Option<Self> {
        let (body, checksum) = copy.split_last_chunk()?;
        if copy.len() != COPY_BYTES || crc32fast::hash(body) != u32::from_le_bytes(*checksum) {
            return None;
        }
        let mut rest = body.strip_prefix(MAGIC)?;
        let version = Some(rest.get_u32_le()).filter(|it| (1..=FORMAT_VERSION).contains(it))?;
        let network = Network::from_magic(rest.get_u32().to_be_bytes())?;
        let salt = Salt(rest.get_u64_le());
        let (present, height) = (rest.get_u8() != 0, rest.get_u32_le());
        let hash = BlockHash::from_byte_array(rest.try_into().ok()?);
        let checkpoint = present.then_some(BlockId { height, hash });
        Some(Self { version, origin: Origin { network, checkpoint }, salt })
    }
}
