//! Which run of sectors a node takes as its own.
//!
//! A joining node takes the run with the fewest owners: it sorts each run's counts by sector and
//! takes the lowest list, so the thinnest sector decides. Repairs only break ties, since they are
//! given back once an owner arrives. A hash of the peer id breaks the rest.
//!
//! Nodes that join together cannot see each other's choice, so a node stays *movable* for a while.
//! Each works out the same list of moves for all movable nodes, most crowded run first, and makes
//! only its own. A move must make coverage strictly more even, and never takes away the only
//! fetched copy of a sector.

use std::collections::HashMap;

use crate::{Coverage, Factor, Member, SectorSet};

/// The least-held run of `factor`, for a node that joins `others`.
///
/// Owners count first, since repairs are given back once an owner has arrived. Among equal runs
/// `key` decides, so that nodes which join at the same moment spread out.
pub fn choose_run(factor: Factor, key: u64, others: &[Member]) -> SectorSet {
    let owned = Coverage::new(others.iter().map(|member| member.own));
    let claimed = Coverage::new(others.iter().map(|member| member.claimed));
    best_run(factor, key, |run| (crowding(&owned, run), crowding(&claimed, run)))
}

/// A better run for `me`, if the swarm is uneven and `me` is one of those who should move.
///
/// Nodes that join together cannot see each other's choice. Each therefore plans the same moves
/// for all movable members, most crowded run first, and carries out only its own. A move must make
/// coverage strictly more even, and never takes away the only fetched copy of a sector.
pub fn rebalance(factor: Factor, me: &Member, others: &[Member]) -> Option<SectorSet> {
    if !me.movable {
        return None;
    }
    let everyone = || others.iter().chain([me]);
    let mut owned = Coverage::new(everyone().map(|member| member.own));
    let mut held = Coverage::new(everyone().map(|member| member.held & member.claimed));

    let mut movers: HashMap<SectorSet, Vec<&Member>> = HashMap::new();
    for member in everyone().filter(|member| member.movable) {
        movers.entry(member.own).or_default().push(member);
    }
    movers.values_mut().for_each(|queue| queue.sort_by_key(|member| member.key));

    loop {
        let (&run, queue) = movers
            .iter_mut()
            .filter(|(_, queue)| !queue.is_empty())
            .max_by_key(|(run, queue)| (owned.of(**run).min(), queue.last().map(|m| m.key)))?;
        let mover = queue.pop()?;
        let is_me = std::ptr::eq(mover, me);
        let Some(factor) = (if is_me { Some(factor) } else { Factor::of_run(run) }) else {
            continue;
        };
        if held.of(mover.held & run).any(|copies| copies <= 1) {
            continue;
        }

        owned.remove(run);
        let best = best_run(factor, mover.key, |run| crowding(&owned, run));
        if crowding(&owned, best) >= crowding(&owned, run) {
            // The others on this run would find the same.
            owned.add(run);
            queue.clear();
        } else if is_me {
            return Some(best);
        } else {
            owned.add(best);
            held.remove(mover.held & run);
        }
    }
}

/// The copies of a run's sectors, ascending. The run that compares lowest has the thinnest sector,
/// or more sectors that are as thin, and so gains most from another holder.
fn crowding(coverage: &Coverage, run: SectorSet) -> Vec<u16> {
    let mut copies: Vec<u16> = coverage.of(run).collect();
    copies.sort_unstable();
    copies
}

fn best_run<T: Ord>(factor: Factor, key: u64, cost: impl Fn(SectorSet) -> T) -> SectorSet {
    let first = (key % u64::from(factor.get())) as u32;
    let seat = (first..first + factor.get()).min_by_key(|&seat| cost(factor.run(seat)));
    factor.run(seat.unwrap_or(first))
}
