//! Sharing history out among the disks of a group, for the least disk in all.
//!
//! Sizes are counted in sectors, of which a parity piece is four. They are powers of two, so runs
//! that are laid end to end from the largest down all start on a seat.

use std::cmp::Reverse;

use dsn_policy::{
    Coverage, Factor, Placement, SECTORS,
    budget::Budget,
    parity::{self, NEEDED},
};

use crate::{ChainSize, Plan};

const WHOLE: u32 = SECTORS as u32;
const PIECE: u32 = WHOLE / NEEDED as u32;
/// All the pieces that there are.
const ALL_PARITY: u32 = WHOLE * PIECE;

/// What a group asks for.
#[derive(Clone, Copy, Debug)]
pub struct Wish {
    /// The chain to hold.
    pub chain: ChainSize,
    /// The nodes that may fail, whichever they are.
    pub survive: u32,
    /// The only placement to use.
    pub placement: Option<Placement>,
    /// The window, in place of the one that each disk picks.
    pub window: Option<u32>,
}

/// What one disk holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Part {
    /// Its size.
    pub budget: u64,
    /// Sectors or parity.
    pub placement: Placement,
    /// Its factor.
    pub factor: Factor,
    /// Its seat.
    pub seat: u32,
    /// What it takes today.
    pub disk_bytes: u64,
    /// What it downloads from a swarm that has the chain.
    pub download_bytes: u64,
    /// Until it has to shrink, if blocks stay as large as the recent ones.
    pub years: f64,
}

/// A part for each disk, in the order given.
#[derive(Clone, Debug, PartialEq)]
pub struct Group {
    /// The parts.
    pub parts: Vec<Part>,
    /// The failures that they tolerate.
    pub tolerates: u32,
}

impl Wish {
    /// The layout that takes the least disk, and of those the one with the least parity.
    pub fn plan(&self, disks: &[u64]) -> Option<Group> {
        let mut order = Vec::from_iter(0..disks.len());
        order.sort_by_key(|at| Reverse(disks[*at]));
        let room = |at: &usize, placement| self.room(disks[*at], placement);
        let rooms: Vec<u32> =
            order.iter().map(|at| room(at, Placement::Sectors)).collect::<Option<_>>()?;
        let piece_rooms =
            Vec::from_iter(order.iter().map(|at| room(at, Placement::Parity).unwrap_or(0)));
        let splits = (0..=rooms.len()).filter(|split| match self.placement {
            Some(Placement::Parity) => *split == 0,
            Some(_) => *split == rooms.len(),
            None => true,
        });
        let needed = self.survive.checked_add(1).filter(|it| *it as usize <= disks.len())?;
        let layouts = splits.flat_map(|it| (0..=needed).map(move |copies| (it, copies)));
        let (sectors, coded) = layouts
            .filter_map(|(split, copies)| {
                let (plain, coded) = (&rooms[..split], &piece_rooms[split..]);
                Some((sector_sizes(plain, copies)?, parity_sizes(coded, needed - copies)?))
            })
            .min_by_key(|(sectors, coded)| {
                (sectors.iter().chain(coded).sum::<u32>(), coded.len())
            })?;

        // Parity seats are set apart where they can be, so that a node can grow into unused pieces.
        let spread = 1 << (ALL_PARITY / coded.iter().sum::<u32>().max(1)).ilog2();
        let plain = seats(&sectors, 1, WHOLE).map(|it| (Placement::Sectors, it));
        let all = plain.chain(seats(&coded, spread, ALL_PARITY).map(|it| (Placement::Parity, it)));
        let mut parts = Vec::new();
        for (at, (placement, (size, seat))) in order.into_iter().zip(all) {
            parts
                .push((at, self.part(disks[at], placement, Factor::new(WHOLE / size).ok()?, seat)));
        }
        parts.sort_by_key(|(at, _)| *at);
        let parts = Vec::from_iter(parts.into_iter().map(|(_, part)| part));
        Some(Group { tolerates: tolerates(&parts)?, parts })
    }

    /// The size that the smaller disks must be raised to for there to be a plan, if any will do.
    pub fn least_disk(&self, disks: &[u64]) -> Option<u64> {
        let works = |least: u64| {
            self.plan(&Vec::from_iter(disks.iter().map(|it| least.max(*it)))).is_some()
        };
        // Sizes of three digits, which people can read and type.
        let sizes = (0..16).flat_map(|power| (100..1000).map(move |it| it * 10_u64.pow(power)));
        let sizes = Vec::from_iter(sizes);
        sizes.get(sizes.partition_point(|it| !works(*it))).copied()
    }

    fn settings(&self, budget: u64, chain: ChainSize, factor: Factor) -> Plan {
        let window = self.window.unwrap_or(Budget(budget).window());
        let mut plan = Plan::new(chain, factor, Some(window));
        plan.repair_bytes = 0;
        plan
    }

    /// The largest run that fits.
    fn room(&self, budget: u64, placement: Placement) -> Option<u32> {
        let chain = self.chain.kept_as(placement);
        let fits = |it: &Factor| {
            Budget(budget).has_room_for(self.settings(budget, chain, *it).total_bytes())
        };
        Factor::all()
            .filter(|it| it.get().is_power_of_two())
            .find(fits)
            .map(|it| it.run_len().into())
    }

    fn part(&self, budget: u64, placement: Placement, factor: Factor, seat: u32) -> Part {
        let chain = self.chain.kept_as(placement);
        let plan = self.settings(budget, chain, factor);
        let later = self.settings(budget, chain.a_year_later(), factor).total_bytes();
        let free = Budget(budget).usable().saturating_sub(plan.total_bytes());
        let download_bytes = match placement {
            Placement::Parity => self.chain.bytes,
            _ => self.chain.bytes.min(plan.share_bytes + plan.window_bytes),
        };
        let years = free as f64 / later.saturating_sub(plan.total_bytes()).max(1) as f64;
        Part {
            budget,
            placement,
            factor,
            seat,
            disk_bytes: plan.total_bytes(),
            download_bytes,
            years,
        }
    }
}

fn sector_sizes(rooms: &[u32], copies: u32) -> Option<Vec<u32>> {
    let is_enough = |sizes: &[u32]| sizes.iter().sum::<u32>() >= copies * WHOLE;
    least_sizes(rooms, 1, is_enough).filter(|_| rooms.is_empty() == (copies == 0))
}

/// Sizes such that it takes `failures` to lose the parity.
fn parity_sizes(rooms: &[u32], failures: u32) -> Option<Vec<u32>> {
    let Some(survived) = failures.checked_sub(1) else { return rooms.is_empty().then(Vec::new) };
    let is_enough = |sizes: &[u32]| sizes.iter().skip(survived as usize).sum::<u32>() >= WHOLE;
    least_sizes(rooms, PIECE, is_enough).filter(|it| it.iter().sum::<u32>() <= ALL_PARITY)
}

/// Fills all `rooms` to the lowest level that is enough, and then halves what is not needed, on the
/// smallest disks first. Both `rooms` and the result descend.
fn least_sizes(rooms: &[u32], least: u32, is_enough: impl Fn(&[u32]) -> bool) -> Option<Vec<u32>> {
    let levels = (least.ilog2()..=WHOLE.ilog2()).map(|power| 1 << power);
    let mut filled = levels.map(|level| Vec::from_iter(rooms.iter().map(|it| level.min(*it))));
    let mut sizes =
        filled.find(|it| is_enough(it)).filter(|it| it.iter().all(|size| *size >= least))?;
    let halved = |sizes: &[u32], at: usize| {
        let mut fewer = sizes.to_vec();
        fewer[at] /= 2;
        (fewer[at] >= least && fewer.is_sorted_by(|a, b| a >= b) && is_enough(&fewer))
            .then_some(fewer)
    };
    while let Some(fewer) = (0..sizes.len()).find_map(|at| halved(&sizes, at)) {
        sizes = fewer;
    }
    Some(sizes)
}

/// Each size with its seat, when they are laid `spread` times their length apart around `ring`.
fn seats(sizes: &[u32], spread: u32, ring: u32) -> impl Iterator<Item = (u32, u32)> {
    sizes.iter().scan(0, move |start, &size| {
        let seat = *start % ring / size;
        *start += size * spread;
        Some((size, seat))
    })
}

/// By the rule that running nodes report.
fn tolerates(parts: &[Part]) -> Option<u32> {
    let of = |placement| parts.iter().filter(move |it| it.placement == placement);
    let sectors = Coverage::new(of(Placement::Sectors).map(|it| it.factor.run(it.seat)));
    parity::tolerates(&sectors, of(Placement::Parity).map(|it| parity::seat(it.factor, it.seat)))
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    const GB: u64 = 1_000_000_000;

    fn wish(survive: u32, placement: Option<Placement>) -> Wish {
        Wish {
            chain: ChainSize::new(920_000, 700 * GB, 1_700_000),
            survive,
            placement,
            window: None,
        }
    }

    fn factors(group: &Group) -> Vec<u32> {
        group.parts.iter().map(|it| it.factor.get()).collect()
    }

    #[test]
    fn parity_is_taken_only_where_it_saves_disk() {
        let disks = [250, 1000, 500, 500].map(|it| it * GB);
        let coded = wish(1, None).plan(&disks).unwrap();
        assert_eq!((factors(&coded), coded.tolerates), (vec![4, 2, 2, 4], 1));
        assert!(coded.parts.iter().all(|it| it.placement == Placement::Parity));

        let plain = wish(0, None).plan(&disks).unwrap();
        assert_eq!(factors(&plain), [4; 4]);
        assert!(plain.parts.iter().all(|it| it.placement == Placement::Sectors));
        assert_eq!(factors(&wish(1, Some(Placement::Sectors)).plan(&disks).unwrap()), [4, 1, 2, 4]);
    }

    #[test]
    fn every_plan_fits_and_keeps_its_promise_and_so_does_the_advice_for_small_disks() {
        let (mut rng, mut planned, mut advised) = (StdRng::seed_from_u64(1), 0, 0);
        for _ in 0..200 {
            let count = rng.random_range(1..12);
            let mut disks = Vec::from_iter((0..count).map(|_| (20 * GB) << rng.random_range(0..8)));
            let placement = [None, None, Some(Placement::Sectors)][rng.random_range(0..3)];
            let wish = wish(rng.random_range(0..count.min(6)), placement);
            if wish.plan(&disks).is_some() {
                planned += 1;
            } else {
                let least = wish.least_disk(&disks).unwrap();
                disks.iter_mut().for_each(|it| *it = least.max(*it));
                advised += 1;
            }
            let group = wish.plan(&disks).unwrap();
            assert!(group.tolerates >= wish.survive, "{disks:?}: {group:?}");
            for (part, disk) in group.parts.iter().zip(disks) {
                assert!(part.budget == disk && Budget(disk).has_room_for(part.disk_bytes));
            }
        }
        assert!(planned > 20 && advised > 20, "{planned}, {advised}");
        assert_eq!(wish(2, None).least_disk(&[GB, GB]), None);
    }
}
