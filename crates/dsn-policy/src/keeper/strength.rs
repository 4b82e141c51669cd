//! How many failures some holders bear, and which further pieces would let them bear more.

use super::{Claimant, Layer};
use crate::{
    Coverage, Member, SECTORS, SectorSet, networks,
    parity::{self, NEEDED, PieceSet},
};

/// One holder's layer, network, and sectors or pieces.
pub(super) type Holding = (Layer, Option<u64>, SectorSet);

/// What `pick` makes of each DSN among `peers`. The swarm has to outlive its archives.
pub(super) fn holdings<'a>(
    peers: impl Iterator<Item = &'a Claimant>,
    pick: impl Fn(&Member) -> SectorSet,
) -> Vec<Holding> {
    let dsns = peers.filter(|it| !it.archive);
    dsns.map(|it| (it.layer, it.member.network, pick(&it.member))).collect()
}

fn in_layer(all: &[Holding], layer: Layer) -> impl Iterator<Item = (Option<u64>, SectorSet)> {
    all.iter().filter(move |it| it.0 == layer).map(|(_, network, set)| (*network, *set))
}

/// The networks that hold each sector.
pub(super) fn copies(all: &[Holding]) -> Coverage {
    Coverage::new(networks::sectors(in_layer(all, Layer::Sectors)))
}

/// The fewest failures that lose the parity.
pub(super) fn of_parity(all: &[Holding]) -> u32 {
    let seats = networks::seats(in_layer(all, Layer::Parity));
    parity::failures_to_lose(seats.into_iter().map(PieceSet::numbered))
}

/// The fewest failures that lose history. It is one more than are tolerated.
pub(super) fn of_history(all: &[Holding]) -> u32 {
    u32::from(copies(all).min_copies()) + of_parity(all)
}

/// The further pieces that each of `members` should claim, so that it takes `failures` to lose the
/// parity, or as many as their room allows.
///
/// A failure costs the largest holder's pieces, so the smallest holders grow first, all to one
/// level. Everyone who has the members in the same order works out the same answer.
pub(super) fn growth(members: &[Member], failures: u32) -> Vec<SectorSet> {
    let claimed = members.iter().fold(SectorSet::EMPTY, |all, it| all | it.claimed);
    let gain = |it: &Member, level: u16| level.min(it.max_sectors).saturating_sub(it.claimed.len());
    let strength = |level: &u16| {
        let gained: u32 = members.iter().map(|it| u32::from(gain(it, *level))).sum();
        let distinct = (u32::from(claimed.len()) + gained).min(SECTORS.into()) as u16;
        let sizes = members.iter().map(|it| it.claimed.len() + gain(it, *level));
        parity::failures_by_size(distinct, sizes.collect()).min(failures)
    };
    // Of equal ones `max_by_key` takes the last, which is the lowest here.
    let level = (0..=NEEDED).rev().max_by_key(strength).unwrap_or(0);
    let mut free = (SectorSet::ALL - claimed).iter();
    members.iter().map(|it| free.by_ref().take(gain(it, level).into()).collect()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gains(sizes: &[(u16, u16)], failures: u32) -> Vec<u16> {
        let member = |(at, &(size, max_sectors)): (u16, _)| {
            let own = (at * 256..at * 256 + size).collect();
            Member { max_sectors, ..Member::new(at.into(), own) }
        };
        let members = Vec::from_iter((0..).zip(sizes).map(member));
        let grown = growth(&members, failures);
        let all = members.iter().map(|it| it.claimed).chain(grown.iter().copied());
        assert!(Coverage::new(all).below(2) == SectorSet::ALL, "a piece is taken twice");
        grown.iter().map(SectorSet::len).collect()
    }

    #[test]
    fn the_smallest_holders_grow_and_only_as_far_as_it_helps() {
        assert_eq!(gains(&[(128, 256), (64, 256), (64, 256)], 2), [0, 64, 64]);
        assert_eq!(gains(&[(128, 256), (128, 256), (128, 256)], 2), [0, 0, 0]);
        assert_eq!(gains(&[(128, 256), (128, 256)], 3), [128, 128]);
        assert_eq!(gains(&[(128, 128), (64, 100), (64, 100)], 2), [0, 0, 0]);
        assert_eq!(gains(&[(128, 256), (128, 256), (64, 100)], 2), [28, 28, 36]);
    }
}
