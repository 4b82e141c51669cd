//! A year in the life of a mainnet swarm on home links. docs/simulation.md gives the model.
//!
//! What a node decides comes from its own keeper, planner and survey. Only what happens to it is
//! modelled here: links, nights, departures, liars and the luck of audits.

mod disk;
mod links;
mod peer;
#[cfg(test)]
mod tests;
mod views;
mod world;

use std::{
    sync::atomic::{AtomicU32, Ordering},
    thread,
    time::Duration,
};

use dsn_policy::{
    Factor, SECTORS, SectorSet,
    budget::{RECENT_BLOCK_BYTES, SHARE_OVERHEAD, mainnet_bytes},
    keeper::{Layer, Patience},
    parity::run_factor,
};
use rand::{RngExt, seq::index::sample};

use self::world::{Rules, Totals, World};
use crate::findings::{Findings, Plot, Row, Table};

/// One block.
const TICK: Duration = Duration::from_secs(600);
const TICKS_PER_DAY: u32 = 144;
const NIGHT_TICKS: u32 = 48;
/// Nights begin within two hours of each other.
const DUSK_TICKS: u32 = 12;
const FIRST_HEIGHT: u32 = 920_000;
const ARCHIVE_DAYS: u32 = 7;
const LEAVING_PER_DAY: f64 = 0.05 * 12.0 / 365.0;
const LIARS: f64 = 0.1;
/// Up to this size a node is connected to most of the swarm, and notices a departure at once.
const SMALL_SWARM: u32 = 64;

/// How one seed went.
struct Run {
    totals: Totals,
    lost: SectorSet,
    /// The part of the time in which some sector could not be had from the peers that were on.
    unavailable: f64,
    days: Vec<Day>,
}

/// The fewest and the mean real copies after a day, and the totals by then.
struct Day {
    fewest: u16,
    mean: f64,
    totals: Totals,
}

/// Runs the keepers of `peers` DSNs and `parity` parity nodes at `factor` for `days`, on `runs` seeds from `seed` up.
///
/// A third of the peers are off every night, all reboot weekly, 5% are replaced each month, and a
/// tenth claim what they lack. The plots are of the first seed. A factor that has no parity seats
/// gets no parity nodes.
pub fn year(peers: u32, parity: u32, factor: Factor, days: u32, runs: u32, seed: u64) -> Findings {
    let seed_of = |number: u32| seed.wrapping_add(number.into());
    let runs = in_parallel(runs, |number| run(peers, parity, factor, days, seed_of(number)));
    let row = |(run, number): (&Run, u32)| {
        let totals = &run.totals;
        let fewest = run.days.iter().skip(ARCHIVE_DAYS as usize).map(|day| day.fewest).min();
        Row::default()
            .text("seed", seed_of(number))
            .number("lost_sectors", f64::from(run.lost.len()), 0)
            .number("fewest_copies", fewest.map(f64::from), 0)
            .number("deletions", f64::from(totals.deletions), 0)
            .number("unsafe_deletions", f64::from(totals.unsafe_deletions), 0)
            .number("departed_gb", totals.departed_bytes / 1e9, 0)
            .number("joining_gb", totals.joining_bytes / 1e9, 0)
            .number("repair_gb", totals.repair_bytes / 1e9, 0)
            .number("repair_ratio", totals.repair_bytes / totals.departed_bytes, 2)
            .number("percent_unavailable", 100.0 * run.unavailable, 1)
    };
    let more = if parity > 0 { format!(" and {parity} parity nodes") } else { String::new() };
    let swarm = format!("{peers} peers{more} at factor {factor}");
    let title = format!(
        "{days} days of {swarm}. An unsafe deletion leaves fewer than 3 real copies. The repair\n\
         ratio is over the bytes that departed. History is unavailable while the peers that are on cannot give all of it."
    );
    let rows = runs.iter().zip(0..).map(row).collect();
    let plots = runs.first().map_or(Vec::new(), |run| plots(&run.days, &swarm));
    Findings { tables: vec![Table::new("year", title, rows)], plots }
}

fn in_parallel(count: u32, work: impl Fn(u32) -> Run + Sync) -> Vec<Run> {
    let next = AtomicU32::new(0);
    let worker = || {
        let numbers = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        numbers.take_while(|it| *it < count).map(|it| (it, work(it))).collect::<Vec<_>>()
    };
    let mut done: Vec<_> = thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let threads: Vec<_> = (0..cores).map(|_| scope.spawn(worker)).collect();
        let joined = threads.into_iter().map(|it| it.join());
        joined.flat_map(|it| it.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
    });
    done.sort_by_key(|(number, _)| *number);
    done.into_iter().map(|(_, run)| run).collect()
}

fn plots(days: &[Day], swarm: &str) -> Vec<Plot> {
    let line = |name: &str, value: fn(&Day) -> f64| {
        (name.to_owned(), (1..).map(f64::from).zip(days.iter().map(value)).collect())
    };
    let copies = Plot {
        name: "year-copies",
        title: format!("Real copies, {swarm}"),
        x_label: "day",
        y_label: "copies of a sector",
        log_x: false,
        lines: vec![line("mean", |day| day.mean), line("fewest", |day| day.fewest.into())],
    };
    let traffic = Plot {
        name: "year-traffic",
        title: format!("Repair traffic, {swarm}"),
        y_label: "terabytes so far",
        lines: vec![
            line("fetched for repairs", |day| day.totals.repair_bytes / 1e12),
            line("left for good", |day| day.totals.departed_bytes / 1e12),
        ],
        ..copies
    };
    vec![copies, traffic]
}

fn run(peers: u32, parity: u32, factor: Factor, days: u32, seed: u64) -> Run {
    let is_small = peers <= SMALL_SWARM;
    let rules = Rules {
        patience: Patience::LONG,
        min_copies: 3,
        tick: TICK,
        // Less often only makes a large swarm slower to react than a real one.
        step_every: if is_small { 1 } else { 3 },
        advert_delay: 0,
        absence_noticed: if is_small { Duration::ZERO } else { TICK * 8 },
        link: 10e6 / 8.0,
    };
    let mut world = World::new(rules, seed);
    (0..peers).for_each(|seat| _ = world.join(factor, Some(seat)));
    if let Some(runs) = run_factor(factor) {
        (0..parity).for_each(|seat| _ = world.join_layer(Layer::Parity, runs, Some(seat)));
    }
    let count = world.peers.len();
    let liars = (count as f64 * LIARS).round() as usize;
    for at in sample(&mut world.rng, count, liars) {
        make_liar(&mut world, at);
    }

    let mut run = Run {
        totals: Totals::default(),
        lost: SectorSet::EMPTY,
        unavailable: 0.0,
        days: Vec::new(),
    };
    let mut leavers = 0.0;
    for day in 0..days {
        world.archive = day < ARCHIVE_DAYS;
        let chain_bytes =
            mainnet_bytes(0..=FIRST_HEIGHT) + RECENT_BLOCK_BYTES * u64::from(day * TICKS_PER_DAY);
        world.sector_bytes = chain_bytes as f64 * (1.0 + SHARE_OVERHEAD) / f64::from(SECTORS);
        // The proofs that come with a share weigh more the smaller the share is.
        world.sector_wire_bytes = world.sector_bytes * (1.0 + f64::from(factor.get()) / 1000.0);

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
                replace_one(&mut world, &mut dusks);
            }
            // Only a departure or a deletion lowers the copies, and deletions are judged apart.
            if is_eventful {
                let copies = world.copies();
                fewest = fewest.min(copies.min_copies());
                let is_backed = world.archive || world.parity_suffices();
                run.lost |= if is_backed { SectorSet::EMPTY } else { copies.below(1) };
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
        let sum: f64 = world.copies().copies().iter().copied().map(f64::from).sum();
        run.days.push(Day { fewest, mean: sum / f64::from(SECTORS), totals: world.totals });
    }
    run.unavailable /= f64::from(days * TICKS_PER_DAY);
    Run { totals: world.totals, ..run }
}

/// Half of the liars keep nothing. The others keep every second block, and pass some audits.
fn make_liar(world: &mut World, at: usize) {
    world.peers[at].honesty = if world.rng.random() { 0.0 } else { 0.5 };
    world.peers[at].advertise();
}

fn replace_one(world: &mut World, dusks: &mut Vec<Option<u32>>) {
    let leaver = world.rng.random_range(0..world.peers.len());
    let was_liar = world.peers[leaver].is_liar();
    let (layer, factor) = (world.peers[leaver].layer, world.peers[leaver].disk.plan.sectors.factor);
    world.leave(leaver);
    dusks.remove(leaver);
    let at = world.join_layer(layer, factor, None);
    dusks.insert(at, None);
    if was_liar {
        make_liar(world, at);
    }
}
