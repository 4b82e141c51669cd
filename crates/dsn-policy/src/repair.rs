//! Which sectors a node takes on beyond its own, and when it gives them back.

use std::cmp::Reverse;

use crate::{Coverage, Member, SECTORS, SectorSet};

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
    Repair {
        take: assignment(me, others, min_copies, obtainable),
        give_back: (surplus(me, others, min_copies) | futile) - me.own,
    }
}

fn assignment(me: &Member, others: &[Member], min_copies: u16, wanted: SectorSet) -> SectorSet {
    let mut plan: Vec<Member> = [me].into_iter().chain(others).copied().collect();
    let mut claimed = Coverage::new(plan.iter().map(|member| member.claimed));
    let reachable = u16::try_from(plan.len()).unwrap_or(u16::MAX).min(min_copies);

    for copies in claimed.min_copies()..reachable {
        for run in (claimed.below(copies + 1) & wanted).runs() {
            let (mut start, end) = (*run.start(), *run.end() + 1);
            while start < end && room(&plan[0]) > 0 {
                let taker = plan
                    .iter_mut()
                    .map(|member| (reach(member, start).min(end), member))
                    .max_by_key(|(stop, member)| (*stop, Reverse(member.key)));
                let Some((stop, taker)) = taker else { break };
                let piece = SectorSet::run(start, stop);
                taker.claimed |= piece;
                claimed.add(piece);
                start = stop.max(start + 1);
            }
        }
    }
    plan[0].claimed - me.claimed
}

fn room(member: &Member) -> u16 {
    member.max_sectors.min(SECTORS).saturating_sub(member.claimed.len())
}

/// The end of the longest run from `start` that is new to `member` and fits its room.
fn reach(member: &Member, start: u16) -> u16 {
    member.claimed.first_from(start).unwrap_or(SECTORS).min(start + room(member))
}

/// The claims of `me` that enough others cover.
///
/// Owners rank first, then repairers by key. A fetched sector goes only if enough holders rank
/// ahead, so the first `min_copies` of them stay whatever the others decide at the same moment.
fn surplus(me: &Member, others: &[Member], min_copies: u16) -> SectorSet {
    let ahead = |other: &Member| if other.key < me.key { other.claimed } else { other.own };
    let holders = Coverage::new(others.iter().map(|other| other.held & ahead(other)));
    let rivals =
        Coverage::new(others.iter().map(|other| other.held & other.claimed | ahead(other)));
    // Even a node that asks for no copies does not delete the last one.
    let fetched = (me.claimed & me.held) - holders.below(min_copies.max(1));
    fetched | (me.claimed - me.held - rivals.below(min_copies))
}
