//! Rebuilding a block from parity pieces.
//!
//! A header cannot check a piece, but every answer leads to a root, and all honest holders have the
//! same one. So pieces are grouped by root, and a group that reaches 256 is decoded and checked
//! against the header. If that fails, everyone in the group has lied. If it passes, everyone with
//! another root than the block's own has. That takes encoding the block, so it is found out only
//! if two roots were seen, or more answers are to come.

mod plan;
pub(super) mod spares;
mod stragglers;

use std::collections::BTreeMap;

use bytes::Bytes;
use dsn_chain::{Block, MAX_BLOCK_BYTES};
use dsn_codec::parity::{self, NEEDED, Pieces, Root, Span, WHOLE_UP_TO};
use dsn_policy::parity::{PieceSet, pieces_of};
use dsn_wire::RecoveryAnswer;

use self::stragglers::Truth;
use super::{
    absorb::Verdict,
    job::{Ask, Job},
};
use crate::{Goal, Lie, Output};

/// One honest group takes 4 MB at most. Past this, all but the largest group's pieces are dropped.
const MAX_PARITY_BYTES: usize = 4 * MAX_BLOCK_BYTES;
/// The place of the asker itself among the holders.
const OWN: usize = usize::MAX;

/// What a job has learnt about one holder of pieces.
#[derive(Debug, Default)]
struct Source {
    root: Option<Root>,
    pieces: Vec<Pieces>,
    answers: u32,
    /// It lacked what it advertised.
    declined: bool,
}

/// A query for pieces that is neither answered nor late.
#[derive(Debug)]
struct Pending {
    peer: usize,
    span: Span,
    /// It is not counted on any more, though its answer is still welcome.
    slow: bool,
}

#[derive(Debug, Default)]
pub(super) struct Parity {
    /// The job has turned to parity.
    pub(super) engaged: bool,
    sources: BTreeMap<usize, Source>,
    pending: Vec<Pending>,
    /// Two roots have been seen, or a false one.
    disputed: bool,
    /// Some holder has been slow.
    hurried: bool,
    /// The block's length, by the last answer.
    block_len: Option<usize>,
    /// Known once parity has given the block.
    truth: Option<Truth>,
}

impl Parity {
    /// Starts from the asker's own pieces, whose root is the true one.
    pub(super) fn with_own(pieces: Vec<Pieces>) -> Self {
        let Some(first) = pieces.first() else { return Self::default() };
        let (root, block_len) = (Some(first.root()), Some(first.message_len()));
        let own = Source { root, pieces, ..Source::default() };
        Self { sources: [(OWN, own)].into(), block_len, ..Self::default() }
    }

    pub(super) fn expect(&mut self, peer: usize, span: Span) {
        self.pending.push(Pending { peer, span, slow: false });
    }

    pub(super) fn stop_awaiting(&mut self, peer: usize, span: Span) {
        self.pending.retain(|it| (it.peer, it.span) != (peer, span));
    }

    /// Others are to be asked in the place of `peer`.
    pub(super) fn stop_counting_on(&mut self, peer: usize) {
        self.pending.iter_mut().filter(|it| it.peer == peer).for_each(|it| it.slow = true);
        self.hurried = true;
    }

    /// Whether pieces are on their way that are counted on.
    pub(super) fn is_awaiting(&self) -> bool {
        self.pending.iter().any(|it| !it.slow)
    }

    pub(super) fn forget(&mut self, liar: usize) {
        self.sources.remove(&liar);
    }

    pub(super) fn memory(&self) -> usize {
        self.sources.values().flat_map(|it| &it.pieces).map(|it| it.data().len()).sum()
    }

    fn group(&self, root: Root) -> impl Iterator<Item = (usize, &Source)> {
        let sources = self.sources.iter().map(|(peer, source)| (*peer, source));
        sources.filter(move |(_, source)| source.root == Some(root))
    }

    fn received(&self, root: Root) -> PieceSet {
        let all = self.group(root).flat_map(|(_, source)| &source.pieces);
        all.fold(PieceSet::EMPTY, |all, pieces| all | pieces_of(pieces.span()))
    }

    /// Their holders keep their roots, and can be asked again.
    fn shed(&mut self) {
        let roots = self.sources.values().filter_map(|source| source.root);
        let largest = roots.max_by_key(|root| self.received(*root).len());
        let rest = self.sources.iter_mut().filter(|(peer, it)| **peer != OWN && it.root != largest);
        rest.for_each(|(_, it)| it.pieces.clear());
    }
}

impl Job {
    pub(in crate::client) fn absorb_pieces(
        &mut self,
        ask: &Ask,
        span: Span,
        answer: &RecoveryAnswer,
        exposed: &mut Vec<(usize, Lie)>,
    ) -> Result<Verdict, Lie> {
        let source = self.parity.sources.entry(ask.peer).or_default();
        source.answers += 1;
        if answer.absent {
            source.declined = true;
            return Ok(Verdict::Short);
        }
        if let Some(truth) = &mut self.parity.truth {
            return stragglers::judge(truth.root(), span, answer).map(|()| Verdict::Useful);
        }
        self.tally.round_trips = self.tally.round_trips.max(ask.round_trip);
        if !answer.data.is_empty() {
            if answer.data.len() > WHOLE_UP_TO {
                return Err(Lie::Excess("bytes"));
            }
            let block = self.checked_block(Bytes::copy_from_slice(&answer.data))?;
            self.settle(block, None, exposed);
            return Ok(Verdict::Proven);
        }

        let pieces = read(span, answer)?;
        let (root, parity) = (pieces.root(), &mut self.parity);
        self.tally.add_pieces(ask.peer, span.count());
        if let Goal::Pieces(_, known) = self.target.goal {
            self.found = Some((root == known).then_some(Output::Pieces).ok_or(Lie::Pieces)?);
            return Ok(Verdict::Proven);
        }
        parity.disputed |= parity.sources.values().any(|it| it.root.is_some_and(|it| it != root));
        let source = parity.sources.entry(ask.peer).or_default();
        if *source.root.get_or_insert(root) != root {
            return Err(Lie::Pieces);
        }
        parity.block_len = Some(pieces.message_len());
        source.pieces.push(pieces);
        if parity.received(root).len() >= NEEDED {
            return self.decode(root, exposed);
        }
        if parity.memory() > MAX_PARITY_BYTES {
            parity.shed();
        }
        Ok(Verdict::Useful)
    }

    fn decode(&mut self, root: Root, exposed: &mut Vec<(usize, Lie)>) -> Result<Verdict, Lie> {
        let bytes = parity::decode(self.parity.group(root).flat_map(|(_, it)| &it.pieces));
        let Some(block) = bytes.and_then(|bytes| self.checked_block(bytes.into()).ok()) else {
            // The true root's pieces would have given the true block.
            let group = self.parity.group(root).filter(|(peer, _)| *peer != OWN);
            exposed.extend(group.map(|(peer, _)| (peer, Lie::Pieces)));
            self.parity.disputed = true;
            return Err(Lie::Pieces);
        };
        self.settle(block, Some(root), exposed);
        Ok(Verdict::Useful)
    }

    /// Ends with `block`, which came from the group under `root` if from any.
    fn settle(&mut self, block: Block, root: Option<Root>, exposed: &mut Vec<(usize, Lie)>) {
        let sources = std::mem::take(&mut self.parity.sources);
        let roots = || sources.iter().filter_map(|(peer, source)| Some((*peer, source.root?)));
        let truth = self.parity.truth.insert(Truth::Block(block.bytes().clone()));
        if roots().any(|(_, other)| Some(other) != root) {
            // The winning root proves nothing: liars could put 256 true pieces under a false one,
            // to have the honest holders banned.
            let truth = truth.root();
            let liars = roots().filter(|(peer, root)| *peer != OWN && *root != truth);
            exposed.extend(liars.map(|(peer, _)| (peer, Lie::Pieces)));
        }
        self.rebuilt = Some(block);
    }

    /// Takes what the goal wants from a block that parity gave.
    pub(in crate::client) fn use_rebuilt_block(&mut self) {
        let Some(block) = self.rebuilt.take() else { return };
        match self.target.goal {
            Goal::Block(_) => self.found = Some(Output::Block(block)),
            Goal::Pieces(..) => self.found = Some(Output::Pieces),
            _ => {
                let transactions = (0..block.transaction_count())
                    .filter_map(|index| Some((index, block.transaction(index)?)));
                if let Goal::Transaction(txid) = self.target.goal
                    && let Some((index, bytes)) =
                        transactions.clone().find(|(_, it)| dsn_chain::txid(it) == Some(txid))
                {
                    let bytes = Bytes::copy_from_slice(&bytes);
                    self.found = Some(Output::Transaction { index, bytes });
                    return;
                }
                if self.body.is_none() {
                    self.set_manifest(block.manifest());
                }
                let Some(body) = &mut self.body else { return };
                let missing: Vec<_> = body.missing().collect();
                transactions
                    .filter(|(index, _)| missing.binary_search(index).is_ok())
                    .for_each(|(index, bytes)| body.add_own(index, &bytes));
            }
        }
    }
}

fn read(span: Span, answer: &RecoveryAnswer) -> Result<Pieces, Lie> {
    // Copies, because slices would keep the whole response in memory.
    let [data, branch] = [&answer.payloads, &answer.proof].map(|it| Bytes::copy_from_slice(it));
    let len = Some(answer.block_length as usize).filter(|len| *len <= MAX_BLOCK_BYTES);
    let pieces = len.and_then(|len| Pieces::new(span, len, data, branch));
    pieces.ok_or_else(|| Lie::Malformed("its parity pieces have the wrong length".to_owned()))
}
