//! Which sectors a node takes on beyond its own, and when it gives them back.

use crate::coverage::room;
use crate::{Coverage, Member, SECTORS, SectorSet, networks};

/// What one node should change in its claim.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Repair {
    /// Sectors to claim, and then to fetch.
    pub take: SectorSet,
    /// Repairs that are no longer needed. Adverts are only claims, so spot-check the other holders
    /// before deleting anything.
    pub give_back: SectorSet,
}

/// The part that `me` plays in bringing every sector to `min_copies` holders.
///
/// Every node works out the same assignment from the same view and takes only its own part, so
/// there is no stampede. The thinnest sectors go first, in runs that are as long as possible.
/// No room is spent on sectors outside `obtainable`, which nobody could supply.
pub fn repair(me: &Member, others: &[Member], min_copies: u16, obtainable: SectorSet) -> Repair {
    let futile = me.claimed - me.held - obtainable;
    let claims = Coverage::new(others.iter().chain([me]).map(|member| member.claimed));
    Repair {
        take: assignment(me, others.iter(), claims, min_copies, |_| obtainable),
        give_back: (surplus(me, others.iter(), min_copies) | futile) - me.own,
    }
}

/// A member that has room, while an assignment is being worked out.
struct Taker {
    key: u64,
    claimed: SectorSet,
    room: u16,
}

impl Taker {
    fn new(member: &Member) -> Self {
        Self { key: member.key, claimed: member.claimed, room: room(member) }
    }

    /// The end of the longest run from `start` that is new to it and fits its room.
    fn reach(&self, start: u16) -> u16 {
        self.claimed.first_from(start).unwrap_or(SECTORS).min(start + self.room)
    }
}

/// What `me` should claim, if it and `others` share out the sectors that have too few `claims`.
/// `wanted` says which of the sectors with a given number of claims are to get another.
pub(crate) fn assignment<'a>(
    me: &Member,
    others: impl Iterator<Item = &'a Member>,
    mut claims: Coverage,
    min_copies: u16,
    wanted: impl Fn(u16) -> SectorSet,
) -> SectorSet {
    let mut takers: Vec<Taker> = others.map(Taker::new).filter(|it| it.room > 0).collect();
    takers.sort_by_key(|it| it.key);
    let mine = takers.partition_point(|it| it.key < me.key);
    takers.insert(mine, Taker::new(me));
    let most_room = takers.iter().map(|it| it.room).max().unwrap_or(0);

    for copies in claims.min_copies()..min_copies {
        for run in (claims.below(copies + 1) & wanted(copies)).runs() {
            let (mut start, end) = (*run.start(), *run.end() + 1);
            while start < end && takers[mine].room > 0 {
                let (at, stop) = furthest(&takers, start, end.min(start + most_room));
                let piece = SectorSet::run(start, stop);
                takers[at].claimed |= piece;
                takers[at].room -= stop - start;
                claims.add(piece);
                start = stop.max(start + 1);
            }
        }
        if takers[mine].room == 0 || takers[mine].claimed.is_superset(&wanted(copies + 1)) {
            break;
        }
    }
    takers[mine].claimed - me.claimed
}

/// The first taker of those that get furthest from `start` towards `end`, and how far that is.
fn furthest(takers: &[Taker], start: u16, end: u16) -> (usize, u16) {
    let mut best = (0, start);
    for (at, taker) in takers.iter().enumerate() {
        let stop = taker.reach(start).min(end);
        if stop > best.1 {
            best = (at, stop);
        }
        if stop == end {
            break;
        }
    }
    best
}

/// The claims of `me` that enough others cover.
///
/// Owners rank first, then repairers by key. A fetched sector goes only if holders in enough networks
/// rank ahead, so the first `min_copies` of those stay whatever the others decide at the same moment.
pub(crate) fn surplus<'a>(
    me: &Member,
    others: impl Iterator<Item = &'a Member> + Clone,
    min_copies: u16,
) -> SectorSet {
    let ahead = |other: &Member| if other.key < me.key { other.claimed } else { other.own };
    let holders = networks::sectors(others.clone().map(|it| (it.network, it.held & ahead(it))));
    let rivals = networks::sectors(others.map(|it| (it.network, it.held & it.claimed | ahead(it))));
    // Even a node that asks for no copies does not delete the last one.
    let fetched = me.claimed & me.held & SectorSet::in_at_least(min_copies.max(1), holders);
    fetched | ((me.claimed - me.held) & SectorSet::in_at_least(min_copies, rivals))
}
