//! Reed-Solomon pieces of a message, under a Merkle root.
//!
//! The message is padded to a multiple of 512 bytes and cut into 256 parts, from which 1,024 parity
//! pieces are made. Any 256 of those rebuild it. A piece cannot be checked alone, but everyone who
//! has encoded the message has the same [`Root`], and [`Pieces`] lead to the root that they are under.
//!
//! The padding is zeros, and the pieces are `reed-solomon-simd`'s recovery shards. A message of up
//! to 512 bytes is kept and sent whole.

mod span;
mod tree;

use std::sync::Mutex;

use bytes::Bytes;
use reed_solomon_simd::{ReedSolomonDecoder, ReedSolomonEncoder};

pub use self::span::{NEEDED, PIECES, Span};
pub use self::tree::Root;
use self::tree::{Hash, Tree};

/// A message of up to this length is kept whole. Pieces and their branch would save next to
/// nothing, and decoding has a fixed cost that is large beside it.
pub const WHOLE_UP_TO: usize = 512;
/// The longest message.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;

/// The length of each piece of a message. The code works on pairs of bytes.
pub fn piece_len(message_len: usize) -> usize {
    message_len.div_ceil(usize::from(NEEDED)).next_multiple_of(2).max(2)
}

/// The pieces of one [`Span`], and the branch that leads from them to a root.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pieces {
    span: Span,
    message_len: usize,
    data: Bytes,
    branch: Bytes,
}

impl Pieces {
    /// Takes pieces from outside. `None` if the lengths do not fit together.
    pub fn new(span: Span, message_len: usize, data: Bytes, branch: Bytes) -> Option<Self> {
        let fits = (1..=MAX_MESSAGE_BYTES).contains(&message_len)
            && data.len() == usize::from(span.count()) * piece_len(message_len)
            && branch.len() == span.depth() * size_of::<Hash>();
        fits.then_some(Self { span, message_len, data, branch })
    }

    /// Which pieces they are.
    pub fn span(&self) -> Span {
        self.span
    }

    /// The length of the whole message.
    pub fn message_len(&self) -> usize {
        self.message_len
    }

    /// The pieces, end to end.
    pub fn data(&self) -> &Bytes {
        &self.data
    }

    /// The hashes beside the path from the span to the top of the tree, lowest first.
    pub fn branch(&self) -> &Bytes {
        &self.branch
    }

    /// Hashes the pieces. Any change to them, their place or the length gives another root.
    pub fn root(&self) -> Root {
        let top = tree::climb(self.tree().top(), self.span, self.branch.as_chunks().0);
        tree::root(self.message_len, &top)
    }

    /// Some of the pieces, with their longer branch. `None` if they are not all among these.
    pub fn narrow(&self, span: Span) -> Option<Self> {
        if span == self.span {
            return Some(self.clone());
        }
        let skipped = usize::from(self.span.offset_of(span)?);
        let (count, len) = (usize::from(span.count()), piece_len(self.message_len));
        let branch = [&self.tree().branch(skipped, count), &self.branch[..]].concat().into();
        let data = self.data.slice(skipped * len..(skipped + count) * len);
        Some(Self { span, message_len: self.message_len, data, branch })
    }

    fn each(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.data.chunks(piece_len(self.message_len))
    }

    fn tree(&self) -> Tree {
        Tree::new(self.each())
    }
}

/// Keeps one coder between calls. Its buffer is several times the message, and getting that afresh
/// from the operating system takes as long as encoding.
struct Idle<T>(Mutex<Option<T>>);

static ENCODER: Idle<ReedSolomonEncoder> = Idle(Mutex::new(None));
static DECODER: Idle<ReedSolomonDecoder> = Idle(Mutex::new(None));

impl<T> Idle<T> {
    fn take(&self) -> Option<T> {
        self.0.lock().ok()?.take()
    }

    fn put(&self, coder: T) {
        if let Ok(mut idle) = self.0.lock() {
            *idle = Some(coder);
        }
    }
}

/// Encodes `message`, and returns its root and the pieces of each of `spans`.
pub fn encode(message: &[u8], spans: impl IntoIterator<Item = Span>) -> (Root, Vec<Pieces>) {
    let (parts, pieces, len) = (NEEDED.into(), PIECES.into(), piece_len(message.len()));
    let run = || -> Result<_, reed_solomon_simd::Error> {
        let mut encoder =
            ENCODER.take().map_or_else(|| ReedSolomonEncoder::new(parts, pieces, len), Ok)?;
        encoder.reset(parts, pieces, len)?;
        let (full, rest) = message.split_at(message.len() / len * len);
        let mut tail = rest.to_vec();
        tail.resize(parts * len - full.len(), 0);
        for part in full.chunks(len).chain(tail.chunks(len)) {
            encoder.add_original_shard(part)?;
        }
        let encoded = encoder.encode()?;
        let all: Vec<&[u8]> = encoded.recovery_iter().collect();
        let tree = Tree::new(all.iter().copied());
        let cut = |span: Span| {
            let (first, count) = (usize::from(span.first()), usize::from(span.count()));
            let (data, branch) = (all[first..first + count].concat(), tree.branch(first, count));
            Pieces { span, message_len: message.len(), data: data.into(), branch: branch.into() }
        };
        let result = (tree::root(message.len(), &tree.top()), spans.into_iter().map(cut).collect());
        drop(encoded);
        ENCODER.put(encoder);
        Ok(result)
    };
    run().expect("the counts are fixed, and the parts are of one even length")
}

/// The message that `pieces` give. It is the true one only if they are true, so check it.
///
/// `None` if fewer than [`NEEDED`] are different, or they disagree about the length.
pub fn decode<'a>(pieces: impl IntoIterator<Item = &'a Pieces>) -> Option<Vec<u8>> {
    let mut pieces = pieces.into_iter().peekable();
    let message_len = pieces.peek()?.message_len;
    let mut found: Vec<Option<&[u8]>> = vec![None; PIECES.into()];
    for some in pieces {
        if some.message_len != message_len {
            return None;
        }
        some.span.numbers().zip(some.each()).for_each(|(n, it)| found[usize::from(n)] = Some(it));
    }
    let (parts, count, len) = (NEEDED.into(), PIECES.into(), piece_len(message_len));
    if found.iter().flatten().count() < parts {
        return None;
    }
    let mut decoder =
        DECODER.take().map_or_else(|| ReedSolomonDecoder::new(parts, count, len), Ok).ok()?;
    decoder.reset(parts, count, len).ok()?;
    let numbered = found.into_iter().enumerate().filter_map(|(n, piece)| Some((n, piece?)));
    for (number, piece) in numbered.take(parts) {
        decoder.add_recovery_shard(number, piece).ok()?;
    }
    let mut message = Vec::with_capacity(parts * len);
    decoder.decode().ok()?.restored_original_iter().for_each(|(_, part)| message.extend(part));
    DECODER.put(decoder);
    message.truncate(message_len);
    Some(message)
}
