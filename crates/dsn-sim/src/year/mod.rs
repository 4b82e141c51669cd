//! A year in the life of a mainnet swarm on home links. docs/design/simulation.md gives the model.
//!
//! What a node decides comes from its own keeper, planner and survey. Only what happens to it is
//! modelled here: links, nights, departures, liars and the luck of audits.

mod crowd;
mod disk;
mod life;
mod links;
mod peer;
mod scenario;
mod tables;
#[cfg(test)]
mod tests;
mod views;
mod world;

use std::{
    sync::atomic::{AtomicU32, Ordering},
    thread,
};

use dsn_policy::Factor;

use self::life::Run;
pub use self::scenario::{Disks, Year};
use crate::findings::Findings;

/// Runs the keepers of `peers` DSNs and `parity` parity nodes at `factor` for `days`, on `runs` seeds from `seed` up.
///
/// A third of the peers are off every night, all reboot weekly, 5% are replaced each month, and a
/// tenth claim what they lack. The plots are of the first seed. A factor that has no parity seats
/// gets no parity nodes.
pub fn year(peers: u32, parity: u32, factor: Factor, days: u32, runs: u32, seed: u64) -> Findings {
    let named = Year::new(peers, Disks::Factor(factor), days);
    Year { parity: Some(parity), sources: 0.0, ..named }.run(runs, seed)
}

impl Year {
    /// Runs it on `runs` seeds from `seed` up.
    pub fn run(&self, runs: u32, seed: u64) -> Findings {
        let runs = in_parallel(runs, |number| life::run(self, seed.wrapping_add(number.into())));
        tables::findings(&self.to_string(), self.days, &runs, seed)
    }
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
