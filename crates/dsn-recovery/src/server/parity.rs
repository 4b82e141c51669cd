//! Answering a query for parity pieces.

use std::ops::Range;

use dsn_codec::parity::{self, Pieces, Span, WHOLE_UP_TO};
use dsn_wire::RecoveryAnswer;

use super::Kept;

/// Encoding makes and hashes four times the block, and as much as for this many bytes at the least.
const LEAST_ENCODING_WORK: usize = 256 << 10;

/// The span that a query names, if it names one.
pub(crate) fn span(runs: &[Range<u32>]) -> Option<Span> {
    let [run] = runs else { return None };
    Span::new(run.start.try_into().ok()?, run.len().try_into().ok()?)
}

pub(super) fn answer(runs: &[Range<u32>], kept: &Kept, work: &mut usize) -> Option<RecoveryAnswer> {
    let span = span(runs)?;
    match kept {
        Kept::Block(block) if block.bytes().len() <= WHOLE_UP_TO => {
            Some(RecoveryAnswer { data: block.bytes().clone(), ..RecoveryAnswer::default() })
        }
        // A block in the window has yet to be encoded.
        Kept::Block(block) => {
            *work += (4 * block.bytes().len()).max(LEAST_ENCODING_WORK);
            parity::encode(block.bytes(), [span]).1.first().map(carrying)
        }
        Kept::Pieces(all) => all.iter().find_map(|it| it.narrow(span)).as_ref().map(carrying),
        Kept::Share { .. } => None,
    }
}

pub(crate) fn carrying(pieces: &Pieces) -> RecoveryAnswer {
    RecoveryAnswer {
        payloads: pieces.data().clone(),
        proof: pieces.branch().clone(),
        block_length: pieces.message_len() as u32,
        ..RecoveryAnswer::default()
    }
}
