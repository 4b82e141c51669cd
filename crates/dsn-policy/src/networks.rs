//! Counting the holders in one network as one. Identities are free, and addresses are not.

use std::collections::HashMap;

use crate::{Member, SectorSet, coverage::room};

/// Joins the items that share a network. One with no network stands for itself.
fn joined<T>(
    items: impl IntoIterator<Item = (Option<u64>, T)>,
    mut join: impl FnMut(&mut T, T),
) -> Vec<T> {
    let (mut all, mut places) = (Vec::new(), HashMap::new());
    for (network, item) in items {
        match network.map_or(all.len(), |it| *places.entry(it).or_insert(all.len())) {
            at if at < all.len() => join(&mut all[at], item),
            _ => all.push(item),
        }
    }
    all
}

/// All that each network has.
pub(crate) fn sectors(sets: impl IntoIterator<Item = (Option<u64>, SectorSet)>) -> Vec<SectorSet> {
    joined(sets, |all, more| *all |= more)
}

/// The largest parity seat of each network. Its other seats would fail along with that one, so
/// they may not count as further failures tolerated.
pub(crate) fn seats(seats: impl IntoIterator<Item = (Option<u64>, SectorSet)>) -> Vec<SectorSet> {
    joined(seats, |largest, other| {
        if other.len() > largest.len() {
            *largest = other;
        }
    })
}

/// One member for each network, with all that its nodes claim and hold. It has the key and the room
/// of the node that has most room, since that is the one to take on a repair.
pub(crate) fn members<'a>(members: impl IntoIterator<Item = &'a Member>) -> Vec<Member> {
    joined(members.into_iter().map(|it| (it.network, *it)), |all, other| {
        let roomiest = if room(&other) > room(all) { other } else { *all };
        *all = beside(&roomiest, &[*all, other]);
    })
}

/// `member`, with its own room, and with all that `neighbours` claim and hold.
pub(crate) fn beside(member: &Member, neighbours: &[Member]) -> Member {
    neighbours.iter().fold(*member, |all, it| {
        let (own, claimed, held) = (all.own | it.own, all.claimed | it.claimed, all.held | it.held);
        let max_sectors = claimed.len() + room(&all);
        Member { own, claimed, held, max_sectors, movable: false, ..all }
    })
}
