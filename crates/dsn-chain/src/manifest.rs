//! Manifests: a block's list of transaction ids, with the proof that ties it to the header.
//!
//! A block has exactly one manifest:
//!
//! | Field | Where a witness commitment binds | Elsewhere |
//! |---|---|---|
//! | Number of transactions | CompactSize | CompactSize |
//! | Coinbase | With its witness | As it is |
//! | The coinbase's Merkle branch | ⌈log₂ count⌉ hashes | Absent |
//! | One id for each other transaction | wtxid | txid |
//!
//! The branch ties the coinbase to the header, and the coinbase's commitment ties the wtxids to it.
//! The count sets the depth of both trees. The manifest of a block with one transaction is its
//! coinbase and one byte.

use std::fmt;
use std::ops::Range;

use bitcoin::block::Header;
use bitcoin::hashes::Hash as _;
use bytes::Bytes;

use crate::body::{binding_commitment, check_root, check_witness_root, read_transaction_count};
use crate::hash::{HEADER_BYTES, Hash, Tree, climb, depth, header_bytes};
use crate::raw::{RawTransaction, Reader, write_count};
use crate::{BodyError, MAX_BLOCK_BYTES, Network};

/// Why a manifest, or a transaction checked against one, was refused. Its sender is at fault.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ManifestError {
    /// The bytes are not laid out as a manifest.
    #[error("the manifest is malformed")]
    Malformed,
    /// The manifest describes some other body.
    #[error("the manifest does not match the header: {0}")]
    Mismatch(#[from] BodyError),
    /// The block has no transaction at this index.
    #[error("the block has no transaction {0}")]
    NoSuchTransaction(u32),
    /// The bytes are not the transaction at this index.
    #[error("transaction {0} does not match the manifest")]
    WrongTransaction(u32),
    /// The transaction at this index is followed by something other than zeros.
    #[error("the padding of transaction {0} is not zero")]
    Padding(u32),
}

/// A block's transaction ids, proven against its header.
///
/// A block has exactly one encoding, with these fields in order:
///
/// | Field | With a binding witness commitment | Without |
/// |---|---|---|
/// | count | CompactSize | CompactSize |
/// | coinbase | with its witness | as it is |
/// | branch | the coinbase's, ⌈log₂ count⌉ hashes | none |
/// | ids of the other transactions | wtxids | txids |
///
/// A real coinbase is the first leaf, so the tree's depth is fixed and inner nodes cannot pass for
/// ids. The count sets the branch's length, which gives the witness tree that same depth.
#[derive(Clone, PartialEq, Eq)]
pub struct Manifest {
    encoded: Bytes,
    coinbase: Range<usize>,
    ids_at: usize,
    witnessed: bool,
}

impl Manifest {
    /// Checks an encoded manifest against a header.
    ///
    /// # Errors
    ///
    /// Unless the bytes are exactly those of that block's manifest.
    pub fn check(
        encoded: Bytes,
        header: &Header,
        height: u32,
        network: Network,
    ) -> Result<Self, ManifestError> {
        let head = Head::check(&encoded, header, height, network)?;
        if encoded.len() - head.len != 32 * (head.count - 1) {
            return Err(ManifestError::Malformed);
        }
        let tree = Tree::new(head.first_leaf(), encoded[head.len..].as_chunks().0);
        head.check_root(header, tree.root)?;
        if tree.repeated {
            return Err(BodyError::Repeated.into());
        }
        let coinbase = head.coinbase_at..head.coinbase_at + head.coinbase.bytes().len();
        let (ids_at, witnessed) = (head.len, head.commitment.is_some());
        Ok(Self { encoded, coinbase, ids_at, witnessed })
    }

    pub(crate) fn encode(coinbase: &[u8], branch: Option<&[Hash]>, ids: &[Hash]) -> Self {
        let witnessed = branch.is_some();
        let (branch, ids) = (branch.unwrap_or_default().as_flattened(), ids.as_flattened());
        let mut encoded = Vec::with_capacity(3 + coinbase.len() + branch.len() + ids.len());
        write_count(&mut encoded, ids.len() / 32 + 1);
        let span = encoded.len()..encoded.len() + coinbase.len();
        let ids_at = span.end + branch.len();
        for field in [coinbase, branch, ids] {
            encoded.extend_from_slice(field);
        }
        Self { encoded: encoded.into(), coinbase: span, ids_at, witnessed }
    }

    /// The encoding, as it is stored and sent.
    pub fn bytes(&self) -> &Bytes {
        &self.encoded
    }

    /// How many transactions the block has; at least one.
    pub fn transaction_count(&self) -> u32 {
        self.ids().len() as u32 + 1
    }

    /// Transaction 0.
    pub fn coinbase(&self) -> Bytes {
        self.encoded.slice(self.coinbase.clone())
    }

    /// Checks that `padded` is the transaction at `index`, witness included, followed by nothing
    /// but zeros. Returns the transaction's length.
    ///
    /// # Errors
    ///
    /// If it is anything else.
    pub fn check_transaction(&self, index: u32, padded: &[u8]) -> Result<usize, ManifestError> {
        if index >= self.transaction_count() {
            return Err(ManifestError::NoSuchTransaction(index));
        }
        let transaction = RawTransaction::read(padded)
            .filter(|transaction| match index.checked_sub(1) {
                None => transaction.bytes() == &self.encoded[self.coinbase.clone()],
                Some(other) => {
                    (self.witnessed || !transaction.has_witness())
                        && transaction.wtxid() == self.ids()[other as usize]
                }
            })
            .ok_or(ManifestError::WrongTransaction(index))?;
        let len = transaction.bytes().len();
        // With no early exit, the loop is vectorised.
        if padded[len..].iter().fold(0, |bits, byte| bits | byte) != 0 {
            return Err(ManifestError::Padding(index));
        }
        Ok(len)
    }

    /// The bytes of the block, and where each transaction starts and the last one ends.
    pub(crate) fn join<'a>(
        &self,
        header: &Header,
        transactions: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(Bytes, Vec<u32>), BodyError> {
        let count = self.ids().len() + 1;
        let transactions: Vec<_> = (transactions.take(count + 1).zip(0..))
            .map(|(bytes, index)| RawTransaction::read(bytes).ok_or(BodyError::Malformed(index)))
            .collect::<Result<_, _>>()?;
        if transactions.len() != count {
            return Err(BodyError::Count);
        }
        let body: usize = transactions.iter().map(|transaction| transaction.bytes().len()).sum();
        let len = HEADER_BYTES + self.coinbase.start + body;
        if len > MAX_BLOCK_BYTES {
            return Err(BodyError::TooLarge);
        }
        if self.witnessed {
            let others = (transactions[1..].iter().zip(self.ids()))
                .map(|(raw, wtxid)| if raw.has_witness() { raw.txid() } else { *wtxid });
            let txids: Vec<_> = std::iter::once(transactions[0].txid()).chain(others).collect();
            check_root(header, &txids)?;
        }
        let mut raw = Vec::with_capacity(len);
        raw.extend_from_slice(&header_bytes(header));
        write_count(&mut raw, count);
        let mut offsets = Vec::with_capacity(count + 1);
        offsets.push(raw.len() as u32);
        for transaction in transactions {
            raw.extend_from_slice(transaction.bytes());
            offsets.push(raw.len() as u32);
        }
        Ok((raw.into(), offsets))
    }

    /// A copy that does not keep alive the much larger message of which this may be a slice.
    pub(crate) fn detached(&self) -> Self {
        Self { encoded: Bytes::copy_from_slice(&self.encoded), ..self.clone() }
    }

    fn ids(&self) -> &[Hash] {
        self.encoded[self.ids_at..].as_chunks().0
    }
}

/// What a manifest and a proof both start with: the count, the coinbase and its branch.
pub(crate) struct Head<'a> {
    pub(crate) count: usize,
    pub(crate) coinbase: RawTransaction<'a>,
    coinbase_at: usize,
    /// The witness commitment, if one binds. The hashes that follow are then of the witness tree.
    commitment: Option<Hash>,
    /// Its length in bytes.
    pub(crate) len: usize,
}

impl<'a> Head<'a> {
    /// The count, where the coinbase starts, and the coinbase, all unchecked.
    pub(crate) fn split(encoded: &'a [u8]) -> Option<(usize, usize, RawTransaction<'a>)> {
        let mut reader = Reader::new(encoded, 0);
        let count = read_transaction_count(&mut reader)? as usize;
        Some((count, reader.position(), RawTransaction::read(&encoded[reader.position()..])?))
    }

    /// Checks all that can be checked without the hashes that follow.
    pub(crate) fn check(
        encoded: &'a [u8],
        header: &Header,
        height: u32,
        network: Network,
    ) -> Result<Self, ManifestError> {
        let parts = Self::split(encoded).filter(|_| encoded.len() <= MAX_BLOCK_BYTES);
        let (count, coinbase_at, coinbase) = parts.ok_or(ManifestError::Malformed)?;
        if !coinbase.is_coinbase() {
            return Err(BodyError::NoCoinbase.into());
        }
        let commitment = binding_commitment(&coinbase, height, network);
        let mut len = coinbase_at + coinbase.bytes().len();
        if commitment.is_some() {
            let branch = encoded[len..].get(..32 * depth(count)).ok_or(ManifestError::Malformed)?;
            if climb(coinbase.txid(), branch.as_chunks().0) != header.merkle_root.to_byte_array() {
                return Err(BodyError::MerkleRoot.into());
            }
            len += branch.len();
        } else if coinbase.has_witness() {
            return Err(BodyError::UnexpectedWitness.into());
        }
        Ok(Self { count, coinbase, coinbase_at, commitment, len })
    }

    /// The coinbase's leaf. In the witness tree it counts as zero (BIP141).
    pub(crate) fn first_leaf(&self) -> Hash {
        if self.commitment.is_some() { [0; 32] } else { self.coinbase.txid() }
    }

    /// Checks the root that the hashes after the head lead to.
    pub(crate) fn check_root(&self, header: &Header, root: Hash) -> Result<(), BodyError> {
        match self.commitment {
            Some(commitment) => check_witness_root(&self.coinbase, commitment, root),
            None if root == header.merkle_root.to_byte_array() => Ok(()),
            None => Err(BodyError::MerkleRoot),
        }
    }
}

impl fmt::Debug for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Manifest({} transactions)", self.transaction_count())
    }
}
