//! Fetching what the plan wants and the disk lacks, and cutting down what it no longer keeps.

mod batch;
mod supply;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use self::{
    batch::{Batch, Job},
    supply::Supply,
};
use crate::{
    history::{
        History,
        stock::{Layout, Stocktaker},
    },
    runtime::Counters,
    swarm::{
        Fetcher, Joining,
        fetch::{self, BatchSize},
    },
};

/// A long sync stops this often to make its work durable and to advertise it.
const ROUND: Duration = Duration::from_secs(5);
/// These go first, so that a node in a long sync still follows the tip.
const NEWEST: u32 = 8;
/// How many blocks past those being fetched a remote source is told to expect.
const FORESIGHT: usize = 256;
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
const REPORT_EVERY: Duration = Duration::from_secs(30);

enum Outcome {
    /// Something changed on disk, so stock must be taken again at once.
    Worked,
    /// Something is missing, and no live peer claims it.
    Starved,
    /// What was tried did not work.
    Failed,
    Idle,
}

#[derive(Default)]
struct Rounds {
    stocktaker: Stocktaker,
    batch_size: BatchSize,
    /// Where the last round stopped. Going on from there keeps a bad stretch from blocking the rest.
    cursor: u32,
}

pub(crate) struct Filler {
    pub history: Arc<History>,
    pub fetcher: Fetcher,
    pub joining: Joining,
    pub counters: Arc<Counters>,
}

pub(crate) async fn run(filler: Arc<Filler>) {
    let history = &filler.history;
    let (mut revisions, mut peers) =
        (history.revision.subscribe(), filler.fetcher.view.peers.changed.subscribe());
    let mut catching_up = filler.joining.catching_up.subscribe();
    let (mut rounds, mut pause) = (Rounds::default(), SHORTEST_PAUSE);
    let (mut reported, mut behind) = (Instant::now(), true);
    loop {
        revisions.mark_unchanged();
        peers.mark_unchanged();
        let preoccupied = *catching_up.borrow_and_update() || history.is_loading();
        let began = Instant::now();
        let round = filler
            .fetcher
            .runtime
            .blocking(&filler, move |filler| (rounds.round(filler, !preoccupied), rounds));
        let Ok((outcome, back)) = round.await else { return };
        rounds = back;

        let stock = history.stock.borrow().clone();
        if behind && filler.joining.is_synced(history) {
            behind = false;
            tracing::info!(height = stock.tip.map(|tip| tip.height), "synced");
        } else if stock.missing > NEWEST && reported.elapsed() > REPORT_EVERY {
            (reported, behind) = (Instant::now(), true);
            tracing::info!("{} blocks to go", stock.missing);
        }

        match outcome {
            Outcome::Worked => pause = SHORTEST_PAUSE,
            Outcome::Failed => {
                tokio::time::sleep(SHORTEST_PAUSE).await;
                drop(tokio::time::timeout(pause, revisions.changed()).await);
                pause = (pause * 2).min(LONGEST_PAUSE);
            }
            Outcome::Starved | Outcome::Idle => {
                let starved = matches!(outcome, Outcome::Starved);
                if preoccupied || starved {
                    // The tip or the peers may change without end, and stock takes time to take.
                    tokio::time::sleep((began.elapsed() * 4).clamp(SHORTEST_PAUSE / 10, ROUND))
                        .await;
                }
                // A block source changes its heights, and an import its files, without a signal.
                let polled = preoccupied || starved || !history.sources.is_empty();
                tokio::select! {
                    _ = revisions.changed() => {}
                    _ = catching_up.changed() => {}
                    _ = peers.changed(), if starved => {}
                    () = tokio::time::sleep(Duration::from_secs(2)), if polled => {}
                }
            }
        }
    }
}

impl Rounds {
    fn round(&mut self, filler: &Filler, may_fetch: bool) -> Outcome {
        let history = &filler.history;
        let Some(layout) = self.stocktaker.take(history) else { return Outcome::Idle };
        let missing = history.stock.borrow().missing > 0;
        let fetched = if missing && may_fetch && layout.plan.is_seated() {
            self.fetch(filler, layout)
        } else {
            Outcome::Idle
        };
        match self.stocktaker.tidy(history, &layout) {
            Ok(true) => Outcome::Worked,
            Ok(false)
                if matches!(fetched, Outcome::Idle) && history.write_error.lock().is_some() =>
            {
                Outcome::Failed
            }
            Ok(false) => fetched,
            Err(error) => {
                drop(history.written(Err(error)));
                Outcome::Failed
            }
        }
    }

    fn fetch(&mut self, filler: &Filler, layout: Layout) -> Outcome {
        let (first, end) = (self.stocktaker.settled, layout.tip.height + 1);
        let newest = end.saturating_sub(NEWEST).max(first);
        let cursor = self.cursor.clamp(first, newest);
        let holders = filler.fetcher.view.holders();
        let queue = Mutex::new(Queue {
            heights: (newest..end).rev().chain(cursor..newest).chain(first..cursor),
            supply: Supply::new(holders.clone()),
            batch_size: self.batch_size,
            cursor,
            tried: 0,
            stored: 0,
            halted: false,
        });
        let (began, revision) = (Instant::now(), *filler.history.revision.borrow());
        fetch::in_lanes(|| {
            loop {
                let jobs = queue.lock().next_batch(&filler.history, &layout, newest);
                if jobs.is_empty() {
                    return;
                }
                let mut batch = Batch {
                    fetcher: &filler.fetcher,
                    counters: &filler.counters,
                    holders: &holders,
                    stored: 0,
                    wire_bytes: 0,
                };
                let flow = batch.run(&jobs);
                let mut queue = queue.lock();
                queue.batch_size.observe(batch.stored, batch.wire_bytes);
                queue.stored += batch.stored;
                queue.halted |= flow.is_break()
                    || began.elapsed() > ROUND
                    || *filler.history.revision.borrow() != revision;
            }
        });
        let queue = queue.into_inner();
        (self.batch_size, self.cursor) = (queue.batch_size, queue.cursor);
        match (queue.tried, queue.stored) {
            (0, _) => Outcome::Starved,
            (_, 0) => Outcome::Failed,
            _ => Outcome::Worked,
        }
    }
}

/// What the lanes of one round share.
struct Queue<I> {
    heights: I,
    supply: Supply,
    batch_size: BatchSize,
    cursor: u32,
    tried: usize,
    stored: usize,
    halted: bool,
}

impl<I: Iterator<Item = u32> + Clone> Queue<I> {
    fn next_batch(&mut self, history: &History, layout: &Layout, newest: u32) -> Vec<Job> {
        let mut jobs = Vec::new();
        while !self.halted
            && jobs.len() < self.batch_size.blocks()
            && let Some(height) = self.heights.next()
        {
            if height < newest {
                self.cursor = height + 1;
            }
            jobs.extend(Job::at(history, layout, height, self.supply.at(height)));
        }
        self.tried += jobs.len();
        let mut remote: Vec<_> = jobs.iter().filter_map(Job::remote).collect();
        if !remote.is_empty() {
            // The source reads ahead, which keeps its peers busy from one round to the next.
            let next = self.heights.clone().take(FORESIGHT);
            let next = next.filter_map(|at| Job::at(history, layout, at, self.supply.at(at)));
            remote.extend(next.filter_map(|job| job.remote()));
            history.sources.expect(&remote);
        }
        jobs
    }
}
