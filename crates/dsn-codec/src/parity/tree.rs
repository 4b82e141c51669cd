//! The Merkle tree over the pieces.
//!
//! Its shape is fixed, and the root covers the length that sets the size of a leaf. So no inner
//! node can pass for a piece, and the hashes need no tags.
//!
//! ```text
//! leaf = SHA-256(piece)
//! node = SHA-256(left ‖ right)
//! root = SHA-256(the message's length as a little-endian u32 ‖ top node)
//! ```

use sha2::{Digest, Sha256};

use super::Span;

pub(super) type Hash = [u8; 32];

/// A full binary tree. Node 1 is the top, and the children of node n are 2n and 2n + 1.
pub(super) struct Tree(Vec<Hash>);

impl Tree {
    /// The number of `pieces` must be a power of two.
    pub(super) fn new<'a>(pieces: impl ExactSizeIterator<Item = &'a [u8]>) -> Self {
        let leaves = pieces.len();
        let mut nodes = Vec::with_capacity(2 * leaves);
        nodes.resize(leaves, Hash::default());
        nodes.extend(pieces.map(|piece| Hash::from(Sha256::digest(piece))));
        for node in (1..leaves).rev() {
            nodes[node] = pair(&nodes[2 * node], &nodes[2 * node + 1]);
        }
        Self(nodes)
    }

    pub(super) fn top(&self) -> Hash {
        self.0[1]
    }

    /// The branch of the `count` leaves from `first`, which must be all those under one node.
    pub(super) fn branch(&self, first: usize, count: usize) -> Vec<u8> {
        let start = (self.0.len() / 2 + first) / count;
        let path = std::iter::successors(Some(start), |node| Some(node / 2));
        path.take_while(|node| *node > 1).flat_map(|node| self.0[node ^ 1]).collect()
    }
}

/// The top of the whole tree, from the `hash` of `span` and its branch.
pub(super) fn climb(hash: Hash, span: Span, branch: &[Hash]) -> Hash {
    let place = span.first() / span.count();
    branch.iter().enumerate().fold(hash, |hash, (level, sibling)| match place >> level & 1 {
        0 => pair(&hash, sibling),
        _ => pair(sibling, &hash),
    })
}

pub(super) fn root(message_len: usize, top: &Hash) -> Root {
    pair(&(message_len as u32).to_le_bytes(), top)
}

fn pair(left: &[u8], right: &[u8]) -> Hash {
    Sha256::new().chain_update(left).chain_update(right).finalize().into()
}

/// A hash of a message's length and all its pieces.
pub type Root = [u8; 32];
