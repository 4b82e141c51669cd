//! Drawing codewords over the transactions that a node holds.

use dsn_chain::MAX_BLOCK_BYTES;
use dsn_codec::{Encoder, Soliton};
use dsn_wire::{RecoveryAnswer, RecoveryQuery};
use rand::{SeedableRng, rngs::SmallRng};

use super::Selected;
use crate::{
    MAX_RESPONSE_BYTES,
    limits::{max_edges, wave_size},
    pack::CodewordWriter,
};

/// The longest member of a size class is at most this many percent longer than the shortest.
const CLASS_WIDTH: usize = 10;
/// Smaller classes are left to the top-up: too many of their codewords would be redundant.
const MIN_CLASS: usize = 8;
/// An answer ends once this many bytes have been summed, whatever the query allows.
const MAX_SUMMED: usize = 128 << 20;

pub(super) fn max_payload(query: &RecoveryQuery) -> usize {
    match query.max_bytes as usize {
        0 => MAX_BLOCK_BYTES,
        bytes => bytes.min(MAX_BLOCK_BYTES),
    }
}

/// The paper's answer: one codeword, the XOR of all that is held.
pub(super) fn sum(held: &[Selected], query: &RecoveryQuery) -> RecoveryAnswer {
    let mut writer = CodewordWriter::default();
    if query.max_codewords > 0 && held.iter().all(|(_, tx)| tx.len() <= max_payload(query)) {
        writer.push(held.iter().map(|(index, bytes)| (*index, &bytes[..])));
    }
    writer.finish()
}

/// What many of the paper's nodes would send: codewords that pay no regard to size.
pub(super) fn spray(held: &[Selected], query: &RecoveryQuery, work: &mut usize) -> RecoveryAnswer {
    let count = (query.max_codewords as usize).min(2 * held.len() + 64);
    let mut drawing = Drawing::new(query, count, held);
    drawing.draw(held, count);
    drawing.finish(work)
}

/// Codewords within size classes, so that little of each is padding.
pub(super) fn wave(
    mut held: Vec<Selected>,
    query: &RecoveryQuery,
    work: &mut usize,
) -> RecoveryAnswer {
    let total = held.len();
    let count = (query.max_codewords as usize).min(wave_size(total));
    let mut drawing = Drawing::new(query, count, &held);
    held.sort_unstable_by_key(|(index, bytes)| (bytes.len(), *index));
    let mut rest = &mut held[..];
    while let Some((_, shortest)) = rest.first() {
        let longest = shortest.len() * (100 + CLASS_WIDTH) / 100;
        let size = rest.partition_point(|(_, bytes)| bytes.len() <= longest);
        let (class, after) = rest.split_at_mut(if size < MIN_CLASS { 1 } else { size });
        if size >= MIN_CLASS {
            class.sort_unstable_by_key(|(index, _)| *index);
            drawing.draw(class, size * count / total);
        }
        rest = after;
    }
    drawing.finish(work)
}

/// An answer in the making, and what is left of its limits.
struct Drawing {
    writer: CodewordWriter,
    rng: SmallRng,
    max_payload: usize,
    edges_left: usize,
    summed: usize,
}

impl Drawing {
    fn new(query: &RecoveryQuery, count: usize, held: &[Selected]) -> Self {
        Self {
            writer: CodewordWriter::with_capacity(held.iter().map(|(_, tx)| tx.len()).sum()),
            rng: SmallRng::seed_from_u64(query.seed.into()),
            max_payload: max_payload(query),
            edges_left: max_edges(count, held.len()),
            summed: 0,
        }
    }

    /// Draws `count` codewords over `among`, which is in index order, or as many as fit.
    fn draw(&mut self, among: &[Selected], count: usize) {
        let Ok(degrees) = Soliton::paper(among.len() as u32) else { return };
        let mut encoder = Encoder::new(degrees);
        for _ in 0..count {
            let members = encoder.draw(&mut self.rng).iter().map(|&place| {
                let (index, bytes) = &among[place as usize];
                (*index, &bytes[..])
            });
            let lengths = members.clone().map(|(_, bytes)| bytes.len());
            let payload = self.writer.payload_len() + lengths.clone().max().unwrap_or(0);
            // Each varint takes 5 bytes at most, and the fields around them less than 32.
            let tags = self.writer.tags_len() + 5 * (members.len() + 2) + 32;
            if payload > self.max_payload
                || payload + tags > MAX_RESPONSE_BYTES
                || members.len() > self.edges_left
                || self.summed > MAX_SUMMED
            {
                return;
            }
            self.edges_left -= members.len();
            self.summed += lengths.sum::<usize>();
            self.writer.push(members);
        }
    }

    fn finish(self, work: &mut usize) -> RecoveryAnswer {
        // Summing is far quicker than reading and checking.
        *work += self.summed / 8;
        self.writer.finish()
    }
}
