//! A year in the life of a mainnet swarm on home links. docs/design/simulation.md gives the model.
//!
//! What a node decides comes from its own keeper, planner and survey. Only what happens to it is
//! modelled here: links, nights, departures, liars and the luck of audits.
//!
//! | The node's own code decides | The model supplies |
//! |---|---|
//! | Sectors or parity, what to claim, whom to audit and what may go | Who is on, who lies, and whether an audit catches a lie |
//! | Which heights to fetch and delete, and what fits a budget | How many bytes arrive in a step |
//! | What an advert says, who is a copy, and whose claim is idle | When adverts arrive |
//!
//! The model is coarser than a real swarm in these ways:
//!
//! - History is 1,024 heights of equal size, which grow each day. No block arrives or leaves the
//!   window, and nothing rots, so handing over new blocks and the scrub are not exercised.
//! - Nothing is compressed, although a budget picks its factor as if it were. So a real disk fills
//!   later.
//! - Only complete copies serve downloads. While a sector is offline, so is the manifest of one
//!   height, and that height has to wait.
//! - Peers that see the same adverts share one census, whose idle timers outlast a reboot. They
//!   share the survey too, unless they differ in their doubts about a liar who alone offers
//!   something. That is followed for up to four such liars at a time.
//!
//! Above 64 peers, keepers step every 30 minutes and notice an absence after 80.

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
