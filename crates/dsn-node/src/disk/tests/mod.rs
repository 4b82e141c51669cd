//! The disk's owner, the planner, the keeper and the store together, on a drive that fails.
//!
//! `DSN_HISTORIES=10000` sets how many seeded histories run. `DSN_SEED=17` runs that one alone, and
//! prints each of its events.

mod blocks;
mod custodian;
mod draws;
mod flushes;
mod history;
mod node;
mod oracle;
mod swarm;
mod tally;
mod witnesses;

use std::cell::Cell;

use self::{history::History, tally::Tally};

const HISTORIES: u64 = 200;
/// Histories that reach what the first few hundred do not, such as a failed sync just before a start.
const RARE_SEEDS: [u64; 8] = [220, 249, 332, 732, 947, 4621, 5178, 7536];
const MOST_FAILURES: usize = 10;

thread_local! {
    /// What another thread does between the owner's choice of deletions and their check.
    static BEFORE_DELETING: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
}

pub(super) fn before_deleting() {
    BEFORE_DELETING.take().into_iter().for_each(|happen| happen());
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|it| it.parse().expect("a number"))
}

fn run(seed: u64) -> Option<Tally> {
    let tally = std::panic::catch_unwind(|| History::run(seed));
    tally.inspect_err(|_| eprintln!("repeat that history with DSN_SEED={seed}")).ok()
}

#[test]
fn no_history_loses_or_hides_what_is_on_the_disk() {
    if let Some(seed) = setting("DSN_SEED") {
        return println!("{}", History::run(seed));
    }
    let (count, mut all) = (setting("DSN_HISTORIES").unwrap_or(HISTORIES), Tally::default());
    let mut failed = Vec::new();
    let rare = RARE_SEEDS.into_iter().filter(|seed| *seed >= count);
    let seeds: Vec<_> = (0..count).chain(rare).collect();
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    for lot in seeds.chunks(50 * threads) {
        std::thread::scope(|scope| {
            let run_all = |seeds: &[u64]| Vec::from_iter(seeds.iter().map(|it| (*it, run(*it))));
            let running = Vec::from_iter(lot.chunks(50).map(|it| scope.spawn(move || run_all(it))));
            for (seed, tally) in running.into_iter().flat_map(|it| it.join().unwrap()) {
                tally.map_or_else(|| failed.push(seed), |tally| all.add(&tally));
            }
        });
        if failed.len() >= MOST_FAILURES {
            break;
        }
    }
    assert!(failed.is_empty(), "the histories of these seeds failed: {failed:?}");
    println!("{count} histories:\n{all}");
    assert!(count < HISTORIES || all.never().is_empty(), "never happened: {:?}", all.never());
}

#[test]
fn a_seed_gives_the_same_history_every_time() {
    (0..8).for_each(|seed| assert_eq!(run(seed), run(seed), "seed {seed}"));
}
