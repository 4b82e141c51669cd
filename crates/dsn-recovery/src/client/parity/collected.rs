//! The pieces that a job has collected or is waiting for, by holder and by root.

use std::collections::BTreeMap;

use bytes::Bytes;
use dsn_chain::MAX_BLOCK_BYTES;
use dsn_codec::parity::{self, Pieces, Root, Span};
use dsn_policy::parity::{PieceSet, pieces_of};
use dsn_wire::RecoveryAnswer;

use crate::Lie;

/// The place of the asker itself among the holders.
pub(super) const OWN: usize = usize::MAX;

/// What a job has learnt about one holder of pieces.
#[derive(Debug, Default)]
pub(super) struct Source {
    pub(super) root: Option<Root>,
    pub(super) pieces: Vec<Pieces>,
    pub(super) answers: u32,
    /// It lacked what it advertised.
    pub(super) declined: bool,
}

/// A query for pieces that is neither answered nor late.
#[derive(Debug)]
pub(super) struct Pending {
    pub(super) peer: usize,
    pub(super) span: Span,
    /// It is not counted on any more, though its answer is still welcome.
    pub(super) slow: bool,
}

#[derive(Debug, Default)]
pub(in crate::client) struct Parity {
    /// The job has turned to parity.
    pub(in crate::client) engaged: bool,
    pub(super) sources: BTreeMap<usize, Source>,
    pub(super) pending: Vec<Pending>,
    /// Two roots have been seen, or a false one.
    pub(super) disputed: bool,
    /// Some holder has been slow.
    pub(super) had_slow_holder: bool,
    /// The block's length, by the last answer.
    pub(super) block_len: Option<usize>,
    /// Known once parity has given the block.
    pub(super) truth: Option<Truth>,
}

impl Parity {
    /// Starts from the asker's own pieces, whose root is the true one.
    pub(in crate::client) fn with_own(pieces: Vec<Pieces>) -> Self {
        let Some(first) = pieces.first() else { return Self::default() };
        let (root, block_len) = (Some(first.root()), Some(first.message_len()));
        let own = Source { root, pieces, ..Source::default() };
        Self { sources: [(OWN, own)].into(), block_len, ..Self::default() }
    }

    pub(in crate::client) fn expect(&mut self, peer: usize, span: Span) {
        self.pending.push(Pending { peer, span, slow: false });
    }

    pub(in crate::client) fn stop_awaiting(&mut self, peer: usize, span: Span) {
        self.pending.retain(|it| (it.peer, it.span) != (peer, span));
    }

    /// Others are to be asked in the place of `peer`.
    pub(in crate::client) fn stop_counting_on(&mut self, peer: usize) {
        self.pending.iter_mut().filter(|it| it.peer == peer).for_each(|it| it.slow = true);
        self.had_slow_holder = true;
    }

    /// Whether pieces are on their way that are counted on.
    pub(in crate::client) fn is_awaiting(&self) -> bool {
        self.pending.iter().any(|it| !it.slow)
    }

    pub(in crate::client) fn forget(&mut self, liar: usize) {
        self.sources.remove(&liar);
    }

    pub(in crate::client) fn memory(&self) -> usize {
        self.sources.values().flat_map(|it| &it.pieces).map(|it| it.data().len()).sum()
    }

    pub(super) fn group(&self, root: Root) -> impl Iterator<Item = (usize, &Source)> {
        let sources = self.sources.iter().map(|(peer, source)| (*peer, source));
        sources.filter(move |(_, source)| source.root == Some(root))
    }

    pub(super) fn received(&self, root: Root) -> PieceSet {
        let all = self.group(root).flat_map(|(_, source)| &source.pieces);
        all.fold(PieceSet::EMPTY, |all, pieces| all | pieces_of(pieces.span()))
    }

    /// Their holders keep their roots, and can be asked again.
    pub(super) fn shed(&mut self) {
        let roots = self.sources.values().filter_map(|source| source.root);
        let largest = roots.max_by_key(|root| self.received(*root).len());
        let rest = self.sources.iter_mut().filter(|(peer, it)| **peer != OWN && it.root != largest);
        rest.for_each(|(_, it)| it.pieces.clear());
    }
}

/// A block that has passed its checks. Its root takes a whole encoding, so that waits for a need.
#[derive(Debug)]
pub(super) enum Truth {
    Block(Bytes),
    Root(Root),
}

impl Truth {
    pub(super) fn root(&mut self) -> Root {
        let root = match self {
            Self::Block(bytes) => parity::encode(bytes, []).0,
            Self::Root(root) => *root,
        };
        *self = Self::Root(root);
        root
    }
}

pub(super) fn read(span: Span, answer: &RecoveryAnswer) -> Result<Pieces, Lie> {
    // Copies, because slices would keep the whole response in memory.
    let [data, branch] = [&answer.payloads, &answer.proof].map(|it| Bytes::copy_from_slice(it));
    let len = Some(answer.block_length as usize).filter(|len| *len <= MAX_BLOCK_BYTES);
    let pieces = len.and_then(|len| Pieces::new(span, len, data, branch));
    pieces.ok_or_else(|| Lie::Malformed("its parity pieces have the wrong length".to_owned()))
}
