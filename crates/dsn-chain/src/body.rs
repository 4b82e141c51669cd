//! The checks that tie transactions to a header, which blocks, manifests and proofs all make.

use bitcoin::block::Header;
use bitcoin::hashes::Hash as _;

use crate::Network;
use crate::hash::{Hash, Tree, sha256d};
use crate::raw::{RawTransaction, Reader};

/// The most bytes that a valid block can have, witnesses included (BIP141).
pub const MAX_BLOCK_BYTES: usize = 4_000_000;

/// The most transactions that a valid block can have: each takes 60 of its million base bytes.
pub const MAX_TRANSACTIONS: u32 = 1_000_000 / 60;

/// Why some bytes are not the body that a header commits to. The fault lies with this copy: it
/// says nothing against the header.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BodyError {
    /// Larger than [`MAX_BLOCK_BYTES`].
    #[error("it is larger than the {MAX_BLOCK_BYTES} bytes that a block can have")]
    TooLarge,
    /// Shorter than a header.
    #[error("it is shorter than a block header")]
    NoHeader,
    /// The number of transactions is missing or impossible.
    #[error("its transaction count is missing or impossible")]
    Count,
    /// The transaction at this index cannot be read.
    #[error("transaction {0} is cut short or malformed")]
    Malformed(u32),
    /// This many bytes follow the last transaction.
    #[error("{0} bytes follow its last transaction")]
    TrailingBytes(usize),
    /// The first transaction is not a coinbase.
    #[error("its first transaction is not a coinbase")]
    NoCoinbase,
    /// The txids do not lead to the header's Merkle root.
    #[error("its transactions do not match the header's Merkle root")]
    MerkleRoot,
    /// Transactions are repeated in a way that leaves the root unchanged (CVE-2012-2459).
    #[error("it repeats transactions")]
    Repeated,
    /// Witness data that nothing commits to.
    #[error("it has witness data, but no witness commitment applies")]
    UnexpectedWitness,
    /// The coinbase has a commitment, but not the witness that goes with one.
    #[error("its witness data is missing; use a copy from a segwit node")]
    MissingWitness,
    /// The wtxids do not lead to the coinbase's commitment.
    #[error("its witness data does not match the coinbase's commitment")]
    WitnessCommitment,
}

pub(crate) fn read_transaction_count(reader: &mut Reader<'_>) -> Option<u32> {
    let count = u32::try_from(reader.count()?).ok()?;
    (1..=MAX_TRANSACTIONS).contains(&count).then_some(count)
}

/// Miners wrote commitments before segwit activated, into blocks that have no witness.
pub(crate) fn binding_commitment(
    coinbase: &RawTransaction<'_>,
    height: u32,
    network: Network,
) -> Option<Hash> {
    coinbase.commitment().filter(|_| height >= network.forks().segwit)
}

/// `txids` must start with the coinbase's.
pub(crate) fn check_root(header: &Header, txids: &[Hash]) -> Result<Tree, BodyError> {
    let tree = Tree::new(txids[0], &txids[1..]);
    if tree.root != header.merkle_root.to_byte_array() {
        return Err(BodyError::MerkleRoot);
    }
    if tree.repeated {
        return Err(BodyError::Repeated);
    }
    Ok(tree)
}

pub(crate) fn check_witness_root(
    coinbase: &RawTransaction<'_>,
    commitment: Hash,
    root: Hash,
) -> Result<(), BodyError> {
    let reserved = coinbase.reserved_value().ok_or(BodyError::MissingWitness)?;
    if sha256d(&[&root, reserved]) != commitment {
        return Err(BodyError::WitnessCommitment);
    }
    Ok(())
}
