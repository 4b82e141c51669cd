//! Double SHA-256 and Merkle trees. `sha2` picks the CPU's SHA instructions at run time.

use bitcoin::BlockHash;
use bitcoin::block::Header;
use bitcoin::hashes::Hash as _;
use sha2::{Digest, Sha256};

pub(crate) type Hash = [u8; 32];

pub(crate) const HEADER_BYTES: usize = 80;

/// The double SHA-256 of the parts, joined.
pub(crate) fn sha256d(parts: &[&[u8]]) -> Hash {
    let mut first = Sha256::new();
    for part in parts {
        first.update(part);
    }
    Sha256::digest(first.finalize()).into()
}

pub(crate) fn header_bytes(header: &Header) -> [u8; HEADER_BYTES] {
    let mut bytes = [0; HEADER_BYTES];
    bytes[..4].copy_from_slice(&header.version.to_consensus().to_le_bytes());
    bytes[4..36].copy_from_slice(header.prev_blockhash.as_byte_array());
    bytes[36..68].copy_from_slice(header.merkle_root.as_byte_array());
    bytes[68..72].copy_from_slice(&header.time.to_le_bytes());
    bytes[72..76].copy_from_slice(&header.bits.to_consensus().to_le_bytes());
    bytes[76..].copy_from_slice(&header.nonce.to_le_bytes());
    bytes
}

pub(crate) fn header_hash(header: &Header) -> BlockHash {
    BlockHash::from_byte_array(sha256d(&[&header_bytes(header)]))
}

/// What matters of a Merkle tree.
pub(crate) struct Tree {
    pub(crate) root: Hash,
    /// The siblings on the path from the first leaf to the root.
    pub(crate) branch: Vec<Hash>,
    /// Two siblings are equal, so a shorter list has the same root (CVE-2012-2459).
    pub(crate) repeated: bool,
}

impl Tree {
    pub(crate) fn new(first: Hash, rest: &[Hash]) -> Self {
        let mut level = [&[first], rest].concat();
        let mut branch = Vec::new();
        let mut repeated = false;
        while level.len() > 1 {
            branch.push(level[1]);
            repeated |= halve(&mut level);
        }
        Self { root: level[0], branch, repeated }
    }
}

/// Turns a level of a tree into the one above. Returns whether two siblings were equal.
pub(crate) fn halve(level: &mut Vec<Hash>) -> bool {
    let (parents, mut repeated) = (level.len().div_ceil(2), false);
    for parent in 0..parents {
        let (left, right) = (&level[2 * parent], level.get(2 * parent + 1));
        repeated |= right == Some(left);
        level[parent] = sha256d(&[left, right.unwrap_or(left)]);
    }
    level.truncate(parents);
    repeated
}

/// The length of a branch in a tree of this many leaves.
pub(crate) fn depth(leaves: usize) -> usize {
    leaves.next_power_of_two().trailing_zeros() as usize
}

/// The root that a first leaf and its branch lead to.
pub(crate) fn climb(first: Hash, branch: &[Hash]) -> Hash {
    branch.iter().fold(first, |node, sibling| sha256d(&[&node, sibling]))
}
