//! Rebuilding a block from parity pieces.
//!
//! A header cannot check a piece, but every answer leads to a root, and all honest holders have the
//! same one. So pieces are grouped by root, and a group that reaches 256 is decoded and checked
//! against the header. If that fails, everyone in the group has lied. If it passes, everyone with
//! another root than the block's own has. That takes encoding the block, so it is found out only
//! if two roots were seen, or more answers are to come.

pub(super) mod collected;
pub(super) mod plan;
pub(super) mod spares;
pub(super) mod stragglers;
pub(super) mod timings;

use bytes::Bytes;
use dsn_chain::{Block, MAX_BLOCK_BYTES};
use dsn_codec::parity::{self, NEEDED, Root, Span, WHOLE_UP_TO};
use dsn_wire::RecoveryAnswer;

use self::collected::{OWN, Truth, read};
use super::{
    ask::{Ask, Verdict},
    job::Job,
};
use crate::{Goal, Lie, Output};

/// One honest group takes 4 MB at most. Past this, all but the largest group's pieces are dropped.
const MAX_PARITY_BYTES: usize = 4 * MAX_BLOCK_BYTES;

pub(super) fn take_pieces(
    job: &mut Job,
    ask: &Ask,
    span: Span,
    answer: &RecoveryAnswer,
    exposed: &mut Vec<(usize, Lie)>,
) -> Result<Verdict, Lie> {
    let source = job.parity.sources.entry(ask.peer).or_default();
    source.answers += 1;
    if answer.absent {
        source.declined = true;
        return Ok(Verdict::Short);
    }
    if let Some(truth) = &mut job.parity.truth {
        return stragglers::judge(truth.root(), span, answer).map(|()| Verdict::Useful);
    }
    job.tally.round_trips = job.tally.round_trips.max(ask.round_trip);
    if !answer.data.is_empty() {
        if answer.data.len() > WHOLE_UP_TO {
            return Err(Lie::Excess("bytes"));
        }
        let block = job.checked_block(Bytes::copy_from_slice(&answer.data))?;
        settle(job, block, None, exposed);
        return Ok(Verdict::Proven);
    }

    let pieces = read(span, answer)?;
    let (root, parity) = (pieces.root(), &mut job.parity);
    job.tally.add_pieces(ask.peer, span.count());
    if let Goal::Pieces(_, known) = job.target.goal {
        job.found = Some((root == known).then_some(Output::Pieces).ok_or(Lie::Pieces)?);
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
        return decode(job, root, exposed);
    }
    if parity.memory() > MAX_PARITY_BYTES {
        parity.shed();
    }
    Ok(Verdict::Useful)
}

fn decode(job: &mut Job, root: Root, exposed: &mut Vec<(usize, Lie)>) -> Result<Verdict, Lie> {
    let bytes = parity::decode(job.parity.group(root).flat_map(|(_, it)| &it.pieces));
    let Some(block) = bytes.and_then(|bytes| job.checked_block(bytes.into()).ok()) else {
        // The true root's pieces would have given the true block.
        let group = job.parity.group(root).filter(|(peer, _)| *peer != OWN);
        exposed.extend(group.map(|(peer, _)| (peer, Lie::Pieces)));
        job.parity.disputed = true;
        return Err(Lie::Pieces);
    };
    settle(job, block, Some(root), exposed);
    Ok(Verdict::Useful)
}

/// Ends with `block`, which came from the group under `root` if from any.
fn settle(job: &mut Job, block: Block, root: Option<Root>, exposed: &mut Vec<(usize, Lie)>) {
    let sources = std::mem::take(&mut job.parity.sources);
    let roots = || sources.iter().filter_map(|(peer, source)| Some((*peer, source.root?)));
    let truth = job.parity.truth.insert(Truth::Block(block.bytes().clone()));
    if roots().any(|(_, other)| Some(other) != root) {
        // The winning root proves nothing: liars could put 256 true pieces under a false one,
        // to have the honest holders banned.
        let truth = truth.root();
        let liars = roots().filter(|(peer, root)| *peer != OWN && *root != truth);
        exposed.extend(liars.map(|(peer, _)| (peer, Lie::Pieces)));
    }
    job.rebuilt = Some(block);
}

/// Takes what the goal wants from a block that parity gave.
pub(super) fn use_rebuilt_block(job: &mut Job) {
    let Some(block) = job.rebuilt.take() else { return };
    match job.target.goal {
        Goal::Block(_) => job.found = Some(Output::Block(block)),
        Goal::Pieces(..) => job.found = Some(Output::Pieces),
        _ => {
            let transactions = (0..block.transaction_count())
                .filter_map(|index| Some((index, block.transaction(index)?)));
            if let Goal::Transaction(txid) = job.target.goal
                && let Some((index, bytes)) =
                    transactions.clone().find(|(_, it)| dsn_chain::txid(it) == Some(txid))
            {
                let bytes = Bytes::copy_from_slice(&bytes);
                job.found = Some(Output::Transaction { index, bytes });
                return;
            }
            if job.body.is_none() {
                job.set_manifest(block.manifest());
            }
            let Some(body) = &mut job.body else { return };
            let missing: Vec<_> = body.missing().collect();
            transactions
                .filter(|(index, _)| missing.binary_search(index).is_ok())
                .for_each(|(index, bytes)| body.add_own(index, &bytes));
        }
    }
}
