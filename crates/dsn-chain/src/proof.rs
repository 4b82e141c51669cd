//! Merkle multiproofs: the part of a manifest that ties a few transactions to the header.
//!
//! A proof starts as the manifest does, with the count, the coinbase and its branch. In place of
//! the ids it has the last transaction's id, unless that transaction is itself proven, and then,
//! level by level and from the left, each sibling that the proven leaves do not give.
//!
//! The first and the last leaf are always among the proven ones. The first is a real coinbase,
//! which fixes the depth, so no inner node can pass for a transaction. The last fixes the count:
//! under a lower one a node would have to equal its sibling, and under a higher one it does.

use bitcoin::block::Header;
use bytes::Bytes;

use crate::hash::{Hash, halve, sha256d};
use crate::manifest::Head;
use crate::raw::RawTransaction;
use crate::{BodyError, ManifestError, Network, Share};

/// The proof for those of `indices` that the block has, from its encoded manifest. They must be
/// ascending. A block and a list have exactly one proof.
///
/// Returns `None` if the bytes are not laid out as a manifest.
pub fn prove(manifest: &[u8], indices: impl Iterator<Item = u32>) -> Option<Vec<u8>> {
    let (count, coinbase_at, coinbase) = Head::split(manifest)?;
    let (head, ids) = manifest.split_at(manifest.len().checked_sub(32 * (count - 1))?);
    let has_branch = head.len().checked_sub(coinbase_at + coinbase.bytes().len())? > 0;
    let first = if has_branch { [0; 32] } else { coinbase.txid() };
    let mut level = [&[first], ids.as_chunks().0].concat();

    let mut proof = head.to_vec();
    let others = indices.map(|index| index as usize).take_while(|&index| index < count);
    let mut known: Vec<usize> = std::iter::once(0).chain(others).collect();
    if known.last() != Some(&(count - 1)) {
        known.push(count - 1);
        proof.extend(level[count - 1]);
    }
    while level.len() > 1 {
        known.dedup();
        for family in known.chunk_by(|a, b| a / 2 == b / 2) {
            if let &[only] = family {
                proof.extend(level.get(only ^ 1).into_iter().flatten());
            }
        }
        known.iter_mut().for_each(|place| *place /= 2);
        halve(&mut level);
    }
    Some(proof)
}

/// Checks a proof and the transactions that it is for, witnesses included, against a header.
/// They must be in ascending order, and leave out the coinbase.
///
/// Returns them with the coinbase and the block's count. Whether any is missing is for the caller
/// to see.
///
/// # Errors
///
/// If the proof or any transaction is wrong. Only the manifest can tell which.
pub fn check_proof(
    proof: &[u8],
    header: &Header,
    height: u32,
    network: Network,
    mut transactions: Vec<(u32, Bytes)>,
) -> Result<Share, ManifestError> {
    let head = Head::check(proof, header, height, network)?;
    let (hashes, []) = proof[head.len..].as_chunks() else { return Err(ManifestError::Malformed) };
    let mut hashes = hashes.iter().copied();
    let mut next_hash = || hashes.next().ok_or(ManifestError::Malformed);

    let mut nodes: Vec<(usize, Hash)> = vec![(0, head.first_leaf())];
    for (index, bytes) in &transactions {
        let place = *index as usize;
        if place >= head.count || place <= nodes[nodes.len() - 1].0 {
            return Err(ManifestError::NoSuchTransaction(*index));
        }
        // Where no commitment binds, the leaf is a txid, which is a wtxid only without a witness.
        let whole = RawTransaction::read(bytes).filter(|raw| raw.bytes().len() == bytes.len());
        nodes.push((place, whole.ok_or(ManifestError::WrongTransaction(*index))?.wtxid()));
    }
    if nodes[nodes.len() - 1].0 < head.count - 1 {
        nodes.push((head.count - 1, next_hash()?));
    }

    let mut width = head.count;
    while width > 1 {
        let parent = |family: &[(usize, Hash)]| {
            let (place, hash) = family[0];
            let (left, right) = match family.get(1) {
                None if place ^ 1 == width => return Ok((place / 2, sha256d(&[&hash, &hash]))),
                None if place % 2 == 1 => (next_hash()?, hash),
                None => (hash, next_hash()?),
                Some(&(_, right)) => (hash, right),
            };
            if left == right {
                return Err(ManifestError::Mismatch(BodyError::Repeated));
            }
            Ok((place / 2, sha256d(&[&left, &right])))
        };
        nodes = nodes.chunk_by(|a, b| a.0 / 2 == b.0 / 2).map(parent).collect::<Result<_, _>>()?;
        width = width.div_ceil(2);
    }
    if hashes.next().is_some() {
        return Err(ManifestError::Malformed);
    }
    head.check_root(header, nodes[0].1)?;

    transactions.insert(0, (0, Bytes::copy_from_slice(head.coinbase.bytes())));
    Ok(Share { transaction_count: head.count as u32, manifest: None, transactions })
}
