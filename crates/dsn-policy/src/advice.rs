//! Whether a new node does more good on sectors or on parity.
//!
//! A node that chooses for itself, the advice in status and the simulator all ask [`advise`].
//!
//! 1. If a sector has no holder, the node takes sectors.
//! 2. Otherwise it takes whichever needs fewer disks of its size for each further failure that the
//!    swarm would tolerate, looking two failures ahead. That finishes a copy that is more than half
//!    there, and prefers parity after that.
//! 3. Parity costs a download of the whole chain. A node that has no Bitcoin peers and no full
//!    bitcoind would take that from the swarm. So it stays on sectors if the swarm already
//!    tolerates the failure of 40% of its holders.
//!
//! A node with `--seat`, or with a factor that parity cannot have, takes sectors. Nodes that join
//! at the same moment cannot see each other's choice, so they all choose alike.

use std::fmt;

use crate::{
    Coverage, Factor, SectorSet,
    keeper::Layer,
    networks,
    parity::{self, PieceSet},
};

/// How many further failures the rule looks ahead. Parity's first costs as much as a whole copy,
/// and only the second shows how cheap the rest are. A longer view would leave a nearly finished
/// copy unfinished, for a gain that takes many more nodes.
const FAILURES_AHEAD: u32 = 2;

/// A swarm that bears the failure of this many percent of its holders is not worth a download of
/// the whole chain from its members. A third of home nodes may be off on one night.
const SAFE_PERCENT: u32 = 40;

/// What a live DSN means to hold.
#[derive(Clone, Copy, Debug)]
pub struct Holder {
    /// What `claimed` is a set of.
    pub layer: Layer,
    /// Its sectors or pieces, fetched or not, so that two newcomers do not fill one gap.
    pub claimed: SectorSet,
    /// As [`Member::network`](crate::Member::network).
    pub network: Option<u64>,
}

/// Where a new node belongs. It displays as the reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advice {
    /// Sectors, because its factor cannot be a parity node's.
    NoSeats,
    /// Sectors, because some have no holder.
    Hole,
    /// Sectors, because this many such nodes bear one more failure, and parity is no cheaper.
    Sectors(u32),
    /// Sectors, because the swarm bears this many failures, and parity would cost it a download.
    Safe(u32),
    /// Parity, because it is cheaper than this many such nodes for each failure.
    Parity(u32),
}

impl Advice {
    /// The layer to take a seat in.
    pub fn layer(self) -> Layer {
        if matches!(self, Self::Parity(_)) { Layer::Parity } else { Layer::Sectors }
    }
}

impl fmt::Display for Advice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoSeats => write!(f, "parity needs a factor of 2, 4, 8 and so on up to 256"),
            Self::Hole => write!(f, "some sectors have no holder"),
            Self::Sectors(nodes) => write!(
                f,
                "{nodes} such node(s) on sectors let the swarm bear one more failure, and parity \
                 is no cheaper"
            ),
            Self::Safe(failures) => write!(
                f,
                "the swarm already bears {failures} failure(s), and parity would download the \
                 whole chain from it"
            ),
            Self::Parity(nodes) => write!(
                f,
                "on sectors it takes {nodes} such node(s) to bear one more failure, and parity is \
                 cheaper"
            ),
        }
    }
}

/// The layer in which nodes of `factor` buy a tolerated failure with the fewest disks.
///
/// Making pieces reads every block. A node that `has_source` of whole blocks outside the swarm
/// costs the swarm nothing for that.
pub fn advise(factor: Factor, has_source: bool, holders: &[Holder]) -> Advice {
    let of = |layer| {
        holders.iter().filter(move |it| it.layer == layer).map(|it| (it.network, it.claimed))
    };
    let (runs, seats) = (networks::sectors(of(Layer::Sectors)), networks::seats(of(Layer::Parity)));
    let sectors = Coverage::new(runs.iter().copied());
    if sectors.min_copies() == 0 {
        return Advice::Hole;
    }
    if factor == Factor::ONE || !parity::has_seats(factor) {
        return Advice::NoSeats;
    }
    let borne = failures_with(&seats, factor, 0);
    // The most parity nodes that are fewer, for each failure, than any number on sectors.
    let most_nodes = |gain: u32| {
        let cheaper = |ahead| (gain * nodes_on_sectors(&sectors, factor, ahead) - 1) / ahead;
        (1..=FAILURES_AHEAD).map(cheaper).min().unwrap_or(0)
    };
    let is_cheaper = |gain| failures_with(&seats, factor, most_nodes(gain)) >= borne + gain;
    let nodes = nodes_on_sectors(&sectors, factor, 1);
    let tolerated = u32::from(sectors.min_copies()) + borne - 1;
    let is_safe = 100 * tolerated >= SAFE_PERCENT * (runs.len() + seats.len()) as u32;
    match (1..=FAILURES_AHEAD).any(is_cheaper) {
        false => Advice::Sectors(nodes),
        true if is_safe && !has_source => Advice::Safe(tolerated),
        true => Advice::Parity(nodes),
    }
}

/// How many disks of `factor` it takes to give the thinnest sector `more` copies. The gaps need not
/// line up with runs, since repairs fill what a run leaves.
fn nodes_on_sectors(sectors: &Coverage, factor: Factor, more: u32) -> u32 {
    let wanted = u32::from(sectors.min_copies()) + more;
    let lacking = sectors.copies().iter().map(|copies| wanted.saturating_sub((*copies).into()));
    lacking.sum::<u32>().div_ceil(factor.run_len().into())
}

/// The failures that it takes to lose the parity, once `more` nodes have taken the emptiest seats.
fn failures_with(seats: &[SectorSet], factor: Factor, more: u32) -> u32 {
    let pieces = Coverage::new(seats.iter().copied());
    let mut emptiest: Vec<_> =
        (0..parity::seats(factor)).map(|it| parity::seat(factor, it)).collect();
    emptiest.sort_by_cached_key(|seat| pieces.of(seat.numbers()).map(u32::from).sum::<u32>());
    let added = emptiest.into_iter().cycle().take(more as usize);
    parity::failures_to_lose(seats.iter().copied().map(PieceSet::numbered).chain(added))
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn factor(factor: u32) -> Factor {
        Factor::new(factor).unwrap()
    }

    fn runs(m: u32, seats: Range<u32>) -> Vec<Holder> {
        let claims = seats.map(|seat| factor(m).run(seat));
        claims.map(|claimed| Holder { layer: Layer::Sectors, claimed, network: None }).collect()
    }

    fn seats(m: u32, seats: Range<u32>) -> Vec<Holder> {
        let runs = runs(4 * m, seats).into_iter();
        runs.map(|it| Holder { layer: Layer::Parity, ..it }).collect()
    }

    #[test]
    fn a_hole_comes_first_however_much_parity_there_is() {
        let swarm = [runs(4, 0..3), seats(4, 0..12)].concat();
        assert_eq!(advise(factor(4), true, &swarm), Advice::Hole);
    }

    #[test]
    fn a_quarter_on_one_copy_is_finished_by_a_node_of_any_size() {
        let in_one_run = [runs(2, 0..3), runs(4, 2..3)].concat();
        let in_both_halves = [runs(2, 0..2), runs(8, 0..3), runs(8, 4..7)].concat();
        for swarm in [in_one_run, in_both_halves] {
            let advice = [2, 4, 8].map(|m| advise(factor(m), true, &swarm));
            assert_eq!(advice, [Advice::Sectors(1), Advice::Sectors(1), Advice::Sectors(2)]);
        }
    }

    #[test]
    fn one_whole_copy_is_followed_by_parity_to_its_end() {
        for taken in [0, 1, 15, 16, 17, 63] {
            let swarm = [runs(16, 0..16), seats(16, 0..taken)].concat();
            assert_eq!(advise(factor(16), true, &swarm), Advice::Parity(16), "{taken}");
        }
        for m in [1, 12, 512] {
            assert_eq!(advise(factor(m), true, &runs(16, 0..16)), Advice::NoSeats);
        }
    }

    #[test]
    fn only_a_swarm_that_needs_it_serves_the_whole_chain_to_a_newcomer() {
        let advice = |taken, has_source| {
            advise(factor(16), has_source, &[runs(16, 0..16), seats(16, 0..taken)].concat())
        };
        assert_eq!(advice(20, false), Advice::Parity(16));
        assert_eq!(advice(50, false), Advice::Safe(35));
        assert_eq!(advice(50, true), Advice::Parity(16));
    }

    #[test]
    fn one_network_is_one_copy_and_one_seat() {
        let together = |holders: Vec<Holder>| {
            Vec::from_iter(holders.into_iter().map(|it| Holder { network: Some(7), ..it }))
        };
        assert_eq!(advise(factor(16), false, &runs(16, 0..31)), Advice::Sectors(1));
        assert_eq!(advise(factor(16), false, &together(runs(16, 0..31))), Advice::Parity(16));
        let swarm = [runs(16, 0..16), together(seats(16, 0..50))].concat();
        assert_eq!(advise(factor(16), false, &swarm), Advice::Parity(16));
    }
}
