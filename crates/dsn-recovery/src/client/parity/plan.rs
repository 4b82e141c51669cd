//! Whom to ask for which pieces.

use std::collections::BTreeMap;

use dsn_codec::parity::{NEEDED, Root, Span, WHOLE_UP_TO, piece_len};
use dsn_policy::parity::{PieceSet, pieces_of, spans};
use dsn_wire::recovery_query::Want;

use super::collected::OWN;
use crate::{
    Failure, Goal,
    client::{
        ask::Ask,
        estimates::Estimates,
        job::Job,
        peers::{Peers, Standing},
    },
};

/// No honest holder needs to be asked about one block this often.
const MAX_ANSWERS: u32 = 64;
/// The roots asked for in one round are those of holders with this many pieces together.
const SURVEY_PIECES: u16 = 3 * NEEDED;

/// A holder that may yet give pieces of the block.
struct PieceOffer {
    peer: usize,
    pieces: PieceSet,
    root: Option<Root>,
    /// It can be asked now.
    ready: bool,
}

fn union<'a>(start: PieceSet, offers: impl IntoIterator<Item = &'a PieceOffer>) -> PieceSet {
    offers.into_iter().fold(start, |all, offer| all | offer.pieces)
}

/// Whether the adverts show enough different pieces.
pub(in crate::client) fn has_enough_pieces<P: Copy>(job: &Job, peers: &Peers<P>) -> bool {
    let each = peers.remaining().map(|(_, it)| it.pieces_at(job.target.id.height));
    let own = job.parity.sources.get(&OWN).and_then(|own| own.root);
    each.fold(own.map(|root| job.parity.received(root)).unwrap_or_default(), |all, pieces| {
        all | pieces
    })
    .len()
        >= NEEDED
}

/// No asks means waiting, for answers or for a peer that is paused.
pub(in crate::client) fn next_asks<P: Copy>(
    job: &Job,
    peers: &Peers<P>,
    estimates: &Estimates,
) -> Result<Vec<Ask>, Failure> {
    let offers = offers(job, peers);
    let ready = || offers.iter().filter(|offer| offer.ready);
    let ask = |(peer, span): (usize, Span)| {
        let block_len = job.parity.block_len.unwrap_or(estimates.typical_block());
        Ask {
            span: Some(span),
            expected_bytes: usize::from(span.count()) * piece_len(block_len),
            ..job.ask(Want::Pieces, (peer, span.numbers().map(u32::from).collect()), 0)
        }
    };
    if let Goal::Pieces(span, _) = job.target.goal {
        let holds = |offer: &&PieceOffer| offer.pieces.is_superset(&pieces_of(span));
        let holder = ready().find(holds).filter(|_| job.parity.pending.is_empty());
        return match offers.iter().find(holds) {
            Some(_) => Ok(holder.map(|it| ask((it.peer, span))).into_iter().collect()),
            None => Err(Failure::Pieces { found: 0 }),
        };
    }

    let mut groups: BTreeMap<Option<Root>, Vec<&PieceOffer>> = BTreeMap::new();
    offers.iter().for_each(|offer| groups.entry(offer.root).or_default().push(offer));
    let unknown = groups.remove(&None).unwrap_or_default();
    let roots = job.parity.sources.values().filter_map(|source| source.root);
    roots.for_each(|root| _ = groups.entry(Some(root)).or_default());
    let received = |root: Option<Root>| root.map(|it| job.parity.received(it)).unwrap_or_default();
    let best = groups.iter().map(|(root, members)| union(received(*root), members.iter().copied()));
    let unknown_pieces = union(PieceSet::EMPTY, unknown.iter().copied());
    let found = best.map(|it| (it | unknown_pieces).len()).max().unwrap_or(unknown_pieces.len());

    // A small block comes whole, so one holder of any piece may be enough.
    let is_untried = job.parity.block_len.is_none();
    if is_untried && (found < NEEDED || estimates.typical_block() <= 2 * WHOLE_UP_TO) {
        let first = ready().next().filter(|_| !job.parity.is_awaiting());
        let most = if found < NEEDED { 1 } else { NEEDED };
        let span = |it: &PieceOffer| Some((it.peer, spans(it.pieces).next()?.at_most(most)));
        return match offers.is_empty() {
            true => Err(Failure::Pieces { found }),
            false => Ok(first.and_then(span).map(ask).into_iter().collect()),
        };
    }
    if found < NEEDED {
        return Err(Failure::Pieces { found });
    }
    if !job.parity.disputed {
        let root = groups.keys().next().copied().flatten();
        return Ok(share_out(job, received(root), ready()).into_iter().map(ask).collect());
    }

    // Liars could waste a block's worth of bytes each. So holders first show their root with a
    // single piece, and only a group that can finish is asked for more.
    let viable = groups.iter().filter_map(|(root, members)| {
        let (received, members) = (received(*root), members.iter().filter(|it| it.ready));
        let can_finish = union(received, members.clone().copied()).len() >= NEEDED;
        can_finish.then(|| (received, members.copied().collect::<Vec<_>>()))
    });
    let portions = match viable.max_by_key(|(received, _)| received.len()) {
        Some((received, members)) => share_out(job, received, members.into_iter()),
        None if job.parity.is_awaiting() => Vec::new(),
        None => survey(unknown.into_iter().filter(|it| it.ready)),
    };
    Ok(portions.into_iter().map(ask).collect())
}

/// The holders that are not gone, the best first.
fn offers<P: Copy>(job: &Job, peers: &Peers<P>) -> Vec<PieceOffer> {
    let offer = |(peer, holdings): (usize, &dsn_policy::Holdings)| {
        let (pieces, source) =
            (holdings.pieces_at(job.target.id.height), job.parity.sources.get(&peer));
        if pieces.is_empty() || source.is_some_and(|it| it.declined || it.answers >= MAX_ANSWERS) {
            return None;
        }
        let is_slow = job.parity.pending.iter().any(|it| it.peer == peer && it.slow);
        let ready = peers.standing(peer) == Standing::Ready && !is_slow;
        Some(PieceOffer { peer, pieces, root: source.and_then(|it| it.root), ready })
    };
    let mut offers: Vec<_> = peers.remaining().filter_map(offer).collect();
    offers.sort_by_cached_key(|offer| peers.cost(offer.peer));
    offers
}

/// Spans that bring the pieces `received` and on their way to 256.
///
/// After a holder was slow, its part is split among spare holders, so that it comes sooner. Half
/// as much again is asked for, since a spare may be slow too.
fn share_out<'a>(
    job: &Job,
    received: PieceSet,
    offers: impl Iterator<Item = &'a PieceOffer>,
) -> Vec<(usize, Span)> {
    let mut offers: Vec<_> = offers.collect();
    let coming = job.parity.pending.iter().filter(|it| !it.slow);
    let coming = coming.filter(|it| offers.iter().any(|offer| offer.peer == it.peer));
    let mut taken = coming.fold(received, |all, it| all | pieces_of(it.span));
    let (mut lacking, mut most) = (NEEDED.saturating_sub(taken.len()), NEEDED);
    if job.parity.had_slow_holder {
        most = (lacking / 2).max(1);
        lacking += lacking.div_ceil(2);
    }
    let mut portions = Vec::new();
    // Holders that are idle go first, and take a second turn only if there are too few of them.
    offers.sort_by_key(|offer| job.parity.pending.iter().any(|it| it.peer == offer.peer));
    for most in [most, NEEDED] {
        for offer in &offers {
            let mut room = most;
            while let Some(span) = spans(offer.pieces - taken).max_by_key(|it| it.count())
                && lacking.min(room) > 0
            {
                let span = span.at_most(lacking.min(room));
                (lacking, room) = (lacking - span.count(), room - span.count());
                taken |= pieces_of(span);
                portions.push((offer.peer, span));
            }
        }
    }
    portions
}

/// One piece from each of the first `offers`.
fn survey<'a>(offers: impl Iterator<Item = &'a PieceOffer>) -> Vec<(usize, Span)> {
    let mut room = SURVEY_PIECES;
    let chosen = offers.take_while(|offer| {
        let fits = room > 0;
        room = room.saturating_sub(offer.pieces.len().min(NEEDED));
        fits
    });
    chosen.filter_map(|it| Some((it.peer, spans(it.pieces).next()?.at_most(1)))).collect()
}
