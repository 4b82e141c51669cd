//! A block in sixteen slices, each of which can be checked against the header alone.
//!
//! Runs of sixteen transactions are dealt out in turn. So the slices are about equally large, and each
//! is a few whole subtrees, whose proof is short. A block has exactly one slice of each number.

use bitcoin::block::Header;
use bytes::Bytes;

use crate::hash::header_bytes;
use crate::raw::write_count;
use crate::{Block, ManifestError, Network, Share, check_proof, prove, transaction_len};

/// How many slices a block has.
pub const SLICES: u32 = 16;
const RUN: u32 = 16;

/// The places in a slice, but for the coinbase's. They go on past the end of any block.
fn places(slice: u32) -> impl Iterator<Item = u32> {
    (1..=crate::MAX_TRANSACTIONS).filter(move |place| place / RUN % SLICES == slice)
}

/// The proof of a slice, and its transactions one after another.
pub fn cut_slice(block: &Block, slice: u32) -> Option<(Vec<u8>, Vec<u8>)> {
    let transactions = Vec::from_iter(places(slice).map_while(|place| block.transaction(place)));
    Some((prove(block.manifest().bytes(), places(slice))?, transactions.concat()))
}

/// Checks that `raw` is all of that slice of the block, and nothing else.
///
/// # Errors
///
/// If it is not.
pub fn check_slice(
    slice: u32,
    (proof, mut raw): (&[u8], Bytes),
    header: &Header,
    height: u32,
    network: Network,
) -> Result<Share, ManifestError> {
    let (mut places, mut transactions) = (places(slice), Vec::new());
    while !raw.is_empty() {
        let (place, len) =
            places.next().zip(transaction_len(&raw)).ok_or(ManifestError::Malformed)?;
        transactions.push((place, raw.split_to(len)));
    }
    let share = check_proof(proof, header, height, network, transactions)?;
    match places.next() {
        Some(left_out) if left_out < share.transaction_count => Err(ManifestError::Malformed),
        _ => Ok(share),
    }
}

/// The raw block, from all its checked slices in any order.
pub fn join_slices(header: &Header, slices: Vec<Share>) -> Bytes {
    let mut transactions = Vec::from_iter(slices.into_iter().flat_map(|it| it.transactions));
    transactions.sort_unstable_by_key(|(place, _)| *place);
    // Every slice has the coinbase.
    transactions.dedup_by_key(|(place, _)| *place);
    let mut raw = header_bytes(header).to_vec();
    write_count(&mut raw, transactions.len());
    transactions.iter().for_each(|(_, transaction)| raw.extend_from_slice(transaction));
    raw.into()
}
