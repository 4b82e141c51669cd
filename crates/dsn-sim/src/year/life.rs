//! What happens to a swarm: it forms, and then has nights, reboots, departures and liars.

use std::time::Duration;

use dsn_policy::{
    Factor, SECTORS, SectorSet,
    budget::{MAINNET_HEIGHT, RECENT_BLOCK_BYTES, SHARE_OVERHEAD, mainnet_bytes},
    keeper::{Layer, Patience},
    parity::{NEEDED, run_factor},
};
use rand::{RngExt, seq::index::sample};

use super::{
    crowd::Crowd,
    peer::Peer,
    scenario::{Disks, Year},
    world::{Rules, Totals, World},
};
use crate::needs::Needs;

/// One block.
const TICK: Duration = Duration::from_secs(600);
const TICKS_PER_DAY: u32 = 144;
const NIGHT_TICKS: u32 = 48;
/// Nights begin within two hours of each other.
const DUSK_TICKS: u32 = 12;
pub(super) const ARCHIVE_DAYS: u32 = 7;
const LEAVING_PER_DAY: f64 = 0.05 * 12.0 / 365.0;
const LIARS: f64 = 0.1;
/// Up to this size a node is connected to most of the swarm, and notices a departure at once.
const SMALL_SWARM: u32 = 64;
/// How often half of the peers are made to vanish.
const TRIALS: u32 = 1000;

/// How one seed went.
#[derive(Default)]
pub(super) struct Run {
    pub totals: Totals,
    pub lost: SectorSet,
    /// The part of the time in which some sector could not be had from the peers that were on.
    pub unavailable: f64,
    pub days: Vec<Day>,
    /// At the end: the peers on parity, and all that is really stored, over the size of the chain.
    pub on_parity: usize,
    pub chains_stored: f64,
    /// The storage from which the forming swarm could lose half of its peers, if it got that far.
    pub chains_to_lose_half: Option<f64>,
}

/// The fewest and the mean real copies after a day, the real parity in chains, and the totals.
pub(super) struct Day {
    pub fewest: u16,
    pub mean: f64,
    pub parity: f64,
    pub totals: Totals,
}

pub(super) fn run(year: &Year, seed: u64) -> Run {
    let is_small = year.peers <= SMALL_SWARM;
    let rules = Rules {
        patience: Patience::LONG,
        min_copies: 3,
        is_named: year.parity.is_none(),
        tick: TICK,
        // Less often only makes a large swarm slower to react than a real one.
        step_every: if is_small { 1 } else { 3 },
        advert_delay: 0,
        absence_noticed: if is_small { Duration::ZERO } else { TICK * 8 },
        link: 10e6 / 8.0,
    };
    let mut world = World::new(rules, seed);
    world.sector_bytes = sector_bytes(0);
    let seats = form(&mut world, year);
    let mut run = Run { chains_to_lose_half: to_lose_half(&seats, &mut world), ..Run::default() };
    let count = world.peers.len();
    for at in sample(&mut world.rng, count, (count as f64 * LIARS).round() as usize) {
        make_liar(&mut world, at);
    }

    let mut leavers = 0.0;
    for day in 0..year.days {
        (world.archive, world.sector_bytes) = (day < ARCHIVE_DAYS, sector_bytes(day));
        if day == year.crowd_days {
            world.crowd = Crowd::default();
        }
        let mut dusks = vec![None; count];
        for at in sample(&mut world.rng, count, count / 3) {
            dusks[at] = Some(world.rng.random_range(0..DUSK_TICKS));
        }
        let mut fewest = u16::MAX;
        for tick in 0..TICKS_PER_DAY {
            leavers += count as f64 * LEAVING_PER_DAY / f64::from(TICKS_PER_DAY);
            let is_eventful = leavers >= 1.0 || tick == 0;
            while leavers >= 1.0 {
                leavers -= 1.0;
                replace_one(&mut world, year, &mut dusks);
            }
            // Only a departure or a deletion lowers the copies, and deletions are judged apart.
            if is_eventful {
                let copies = world.copies();
                fewest = fewest.min(copies.min_copies());
                if !world.archive && !world.parity_suffices() {
                    run.lost |= copies.below(1) - world.crowd.sectors;
                }
            }
            let in_week = u64::from(day % 7 * TICKS_PER_DAY + tick);
            for (at, dusk) in dusks.iter().enumerate() {
                let sleeps = dusk.is_some_and(|dusk| (dusk..dusk + NIGHT_TICKS).contains(&tick));
                let reboots = (world.peers[at].key >> 8) % u64::from(7 * TICKS_PER_DAY) == in_week;
                world.switch(at, !sleeps && !reboots);
            }
            world.tick();
            run.unavailable += f64::from(!world.is_available);
        }
        let stored = |layer| world.peers.iter().map(|it| chains(layer, it.real(layer))).sum();
        let (mean, parity) = (stored(Layer::Sectors), stored(Layer::Parity));
        run.days.push(Day { fewest, mean, parity, totals: world.totals });
        run.chains_stored = mean + parity;
    }
    run.unavailable /= f64::from(year.days * TICKS_PER_DAY);
    run.on_parity = world.peers.iter().filter(|it| it.layer == Layer::Parity).count();
    Run { totals: world.totals, ..run }
}

fn sector_bytes(day: u32) -> f64 {
    let chain_bytes =
        mainnet_bytes(0..=MAINNET_HEIGHT) + RECENT_BLOCK_BYTES * u64::from(day * TICKS_PER_DAY);
    chain_bytes as f64 * (1.0 + SHARE_OVERHEAD) / f64::from(SECTORS)
}

fn chains(layer: Layer, parts: SectorSet) -> f64 {
    f64::from(parts.len()) / f64::from(if layer == Layer::Parity { NEEDED } else { SECTORS })
}

/// Has the peers join in turn, each with its run already fetched. Returns their runs in that order.
fn form(world: &mut World, year: &Year) -> Vec<(Layer, SectorSet)> {
    let (factor, _) = year.disks.draw(&mut world.rng);
    world.crowd = Crowd::new(year.crowd, year.crowd_networks, factor, &mut world.rng);
    let on_parity = year.parity.filter(|_| run_factor(factor).is_some()).unwrap_or(0);
    let join = |number| {
        let given = if number < year.peers { Layer::Sectors } else { Layer::Parity };
        let has_source = world.rng.random_bool(year.sources);
        let at = newcomer(world, &year.disks, year.parity.map(|_| given), has_source);
        world.seat_and_fill(at);
        (world.peers[at].layer, world.peers[at].disk.plan.sectors.own)
    };
    (0..year.peers + on_parity).map(join).collect()
}

/// Starts a peer. Unless it is `given` a layer, it asks the node's own rule.
fn newcomer(world: &mut World, disks: &Disks, given: Option<Layer>, has_source: bool) -> usize {
    let (factor, budget) = disks.draw(&mut world.rng);
    let layer = given.unwrap_or_else(|| world.advice(factor, has_source).layer());
    let runs: Option<Factor> = run_factor(factor).filter(|_| layer == Layer::Parity);
    let at = world.join_layer(runs.map_or(Layer::Sectors, |_| layer), runs.unwrap_or(factor), None);
    (world.peers[at].has_source, world.peers[at].disk.plan.budget) = (has_source, budget);
    world.look();
    at
}

/// The storage of the fewest first `seats` that lose nothing in 99% of trials, when each of their
/// holders vanishes with a chance of one half.
fn to_lose_half(seats: &[(Layer, SectorSet)], world: &mut World) -> Option<f64> {
    let trial = |_| {
        let mut left = [SectorSet::EMPTY; 2];
        let last = seats.iter().position(|&(layer, run)| {
            left[layer as usize] |= if world.rng.random() { run } else { SectorSet::EMPTY };
            chains(layer, left[layer as usize]) >= 1.0
        });
        last.map(|at| at as u32 + 1)
    };
    let peers = (0..TRIALS).map(trial).collect::<Needs>().percentile(99)?;
    Some(seats[..peers as usize].iter().map(|&(layer, run)| chains(layer, run)).sum())
}

/// Half of the liars keep nothing. The others keep every second block, and pass some audits.
fn make_liar(world: &mut World, at: usize) {
    world.peers[at].honesty = if world.rng.random() { 0.0 } else { 0.5 };
    world.peers[at].advertise();
}

fn replace_one(world: &mut World, year: &Year, dusks: &mut Vec<Option<u32>>) {
    let leaver = world.rng.random_range(0..world.peers.len());
    let gone @ Peer { layer, has_source, .. } = world.leave(leaver);
    dusks.remove(leaver);
    let at = newcomer(world, &year.disks, year.parity.map(|_| layer), has_source);
    dusks.insert(at, None);
    if gone.is_liar() {
        make_liar(world, at);
    }
}
