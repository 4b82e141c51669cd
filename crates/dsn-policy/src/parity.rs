//! Seats under `parity` placement, and how many failures a swarm can bear.

pub use dsn_codec::parity::{NEEDED, PIECES, Span};

pub use crate::pieces::PieceSet;
use crate::{Coverage, Factor, SECTORS, SectorSet};

const _: () = assert!(PIECES == SECTORS);

/// Whether `factor` cuts the pieces into seats: it is a power of two up to 256.
pub fn has_seats(factor: Factor) -> bool {
    factor.get().is_power_of_two() && factor.get() <= NEEDED.into()
}

/// The number of seats at `factor`. Any quarter of them rebuild everything.
pub fn seats(factor: Factor) -> u32 {
    u32::from(PIECES / seat_len(factor))
}

/// The pieces of seat `number`, mod [`seats`]. A factor without seats is taken as the next lower
/// one that has them.
pub fn seat(factor: Factor, number: u32) -> PieceSet {
    let first = (number % seats(factor)) as u16 * seat_len(factor);
    PieceSet::numbered(SectorSet::run(first, first + seat_len(factor)))
}

fn seat_len(factor: Factor) -> u16 {
    (NEEDED >> factor.get().ilog2()).max(1)
}

/// The factor whose runs are the seats of `factor`. `None` if that has no seats.
pub fn run_factor(factor: Factor) -> Option<Factor> {
    has_seats(factor).then(|| Factor::new(seats(factor)).ok())?
}

/// The inverse of [`run_factor`].
pub fn factor_of_runs(runs: Factor) -> Factor {
    Factor::new(runs.get() / u32::from(PIECES / NEEDED)).unwrap_or(Factor::ONE)
}

/// The factor and number of the seat that is exactly `pieces`.
pub fn seat_of(pieces: PieceSet) -> Option<(Factor, u32)> {
    let span = spans(pieces).next().filter(|span| span.count() == pieces.len())?;
    Some((Factor::new((NEEDED / span.count()).into()).ok()?, (span.first() / span.count()).into()))
}

/// The fewest spans that make up `pieces`, ascending.
pub fn spans(pieces: PieceSet) -> impl Iterator<Item = Span> {
    pieces.numbers().runs().flat_map(|run| Span::cover(*run.start()..*run.end() + 1))
}

/// The pieces of `span`.
pub fn pieces_of(span: Span) -> PieceSet {
    PieceSet::numbered(SectorSet::run(span.first(), span.numbers().end))
}

/// The fewest holders whose failure leaves too few different pieces: 0 if there are too few now.
///
/// Each of `sets` is one holder's. The result is exact if they are all seats or none overlap, and
/// otherwise it may be too low.
pub fn failures_to_lose(sets: impl IntoIterator<Item = PieceSet>) -> u32 {
    // Seats are nodes of a binary tree over the pieces, with node 1 at the top.
    let mut holders = vec![0; 2 * usize::from(PIECES)];
    let (mut all, mut sizes) = (PieceSet::EMPTY, Vec::new());
    for set in sets {
        let largest = spans(set).max_by_key(|span| span.count());
        if let Some((factor, number)) = largest.and_then(|span| seat_of(pieces_of(span))) {
            holders[(seats(factor) + number) as usize] += 1;
        }
        all |= set;
        sizes.push(set.len());
    }
    if all.len() < NEEDED {
        return 0;
    }
    let by_seats = cheapest(&holders, 1, PIECES.into())[usize::from(NEEDED) - 1];
    by_seats.max(failures_by_size(all.len(), sizes))
}

/// The same among `distinct` pieces, if each failure takes as many with it as its holder has.
pub(crate) fn failures_by_size(mut distinct: u16, mut sizes: Vec<u16>) -> u32 {
    sizes.sort_unstable();
    let needed = sizes.into_iter().rev().take_while(|size| {
        let was_enough = distinct >= NEEDED;
        distinct = distinct.saturating_sub(*size);
        was_enough
    });
    needed.count() as u32
}

/// Entry n is the fewest failures after which at most n of the `size` pieces under `node` remain.
fn cheapest(holders: &[u32], node: usize, size: usize) -> Vec<u32> {
    // Unless all its own holders fail, every piece remains.
    let mut costs = vec![u32::MAX; size.min(NEEDED.into())];
    if size == 1 {
        costs[0] = holders[node];
    } else {
        let [left, right] = [2 * node, 2 * node + 1].map(|half| cheapest(holders, half, size / 2));
        for (remaining, left) in left.iter().enumerate() {
            for (cost, right) in costs.iter_mut().skip(remaining).zip(&right) {
                *cost = (*cost).min(holders[node] + left + right);
            }
        }
    }
    costs.push(0);
    costs
}

/// How many holders may fail, whichever they are, with nothing lost. `None` if something is missing
/// already.
///
/// History is lost only when some sector has no holder *and* too few pieces remain. No holder is in
/// both layers, so the failures that this takes add up.
pub fn tolerates(sectors: &Coverage, seats: impl IntoIterator<Item = PieceSet>) -> Option<u32> {
    (u32::from(sectors.min_copies()) + failures_to_lose(seats)).checked_sub(1)
}
