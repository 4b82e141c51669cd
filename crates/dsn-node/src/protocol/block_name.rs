//! A block's height and hash, as messages carry them.

use bitcoin::{BlockHash, hashes::Hash};
use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_wire::BlockName;

pub(crate) fn encode(id: BlockId) -> BlockName {
    BlockName { height: id.height, hash: Bytes::from_owner(id.hash.to_byte_array()) }
}

pub(crate) fn decode(name: &BlockName) -> Option<BlockId> {
    Some(BlockId { height: name.height, hash: BlockHash::from_slice(&name.hash).ok()? })
}
