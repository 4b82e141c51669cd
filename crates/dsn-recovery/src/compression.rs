//! Compressing an answer's block or transactions for the wire, and expanding them again.

use bytes::Bytes;
use dsn_codec::compression::{BadFrame, Compressed, Effort, Expanded, compress};
use dsn_wire::{RecoveryAnswer, recovery_query::Want};

use crate::Lie;

/// Whether an answer of this kind is worth compressing. XOR leaves little to gain, and manifests,
/// proofs and pieces have none.
pub(crate) fn compresses_well(want: Want) -> bool {
    matches!(want, Want::Block | Want::Plain | Want::Lookup)
}

fn bulk(answer: &mut RecoveryAnswer) -> &mut Bytes {
    if answer.data.is_empty() { &mut answer.payloads } else { &mut answer.data }
}

/// Compresses an answer if that gains anything. If it is just what is `stored`, that frame is used.
pub(crate) fn compress_answer(answer: &mut RecoveryAnswer, stored: Option<&Expanded>) {
    let raw = &*bulk(answer);
    let as_stored = stored.filter(|it| it.raw == *raw).map(|it| it.compressed.clone());
    if let Some(compressed) = as_stored.or_else(|| compress(raw, Effort::Sending)) {
        (*bulk(answer), answer.expanded_length) =
            (compressed.frame, compressed.expanded_len as u32);
    }
}

/// Expands an answer if it is compressed, and takes that from the `room` that its response has left.
pub(crate) fn expand_answer(answer: &mut RecoveryAnswer, room: &mut usize) -> Result<(), Lie> {
    let expanded_len = std::mem::take(&mut answer.expanded_length) as usize;
    if expanded_len == 0 {
        return Ok(());
    }
    let frame = bulk(answer).clone();
    let raw = Compressed { frame, expanded_len }.expand(*room).map_err(|bad| match bad {
        BadFrame::TooLong => Lie::Excess("bytes"),
        BadFrame::Malformed => Lie::Malformed(format!("an answer is compressed, but {bad}")),
    })?;
    *room -= raw.len();
    *bulk(answer) = raw;
    Ok(())
}
