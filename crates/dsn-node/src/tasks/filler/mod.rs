//! Fetching what the plan wants and the disk lacks.
//!
//! Two of these loops run side by side, so that a new block never waits for a sync or a repair.

mod availability;
mod batch;
mod download;

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::sync::watch;

use self::{
    availability::Availability,
    batch::Batch,
    download::{Download, Needs},
};
use super::steward::Orders;
use crate::{
    history::History,
    runtime::Counters,
    swarm::{BatchSize, Fetcher, Joining, fetch},
};

/// A long sync stops this often, so that its work is made durable and advertised.
const ROUND: Duration = Duration::from_secs(5);
const NEWEST: u32 = 8;
/// How many blocks past those being fetched a remote source is told to expect.
const FORESIGHT: usize = 256;
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// A block source changes its heights, and an import ends, without a signal.
const POLL_EVERY: Duration = Duration::from_secs(2);

/// The heights that one loop looks after.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stretch {
    /// The last [`NEWEST`].
    Newest,
    Older,
}

/// From the least that a round can achieve to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Outcome {
    Idle,
    /// Something is missing, and no live peer claims it or there is no room for it.
    Starved,
    /// What was tried did not work.
    Failed,
    Worked,
}

/// What one round passes on to the next.
#[derive(Clone, Copy, Default)]
struct Bookmark {
    batch_size: BatchSize,
    /// Where it stopped. Going on from there keeps a bad stretch from blocking the rest.
    cursor: u32,
}

pub(crate) struct Filler {
    pub history: Arc<History>,
    pub fetcher: Fetcher,
    pub joining: Joining,
    pub orders: watch::Receiver<Orders>,
    pub counters: Arc<Counters>,
}

impl Filler {
    pub(crate) async fn run(self: Arc<Self>, stretch: Stretch) {
        let history = &self.history;
        let (mut revisions, mut stock) = (history.revision.subscribe(), history.stock.subscribe());
        let mut peers = self.fetcher.view.peers.changed.subscribe();
        let mut catching_up = self.joining.catching_up.subscribe();
        let (mut bookmark, mut pause) = (Bookmark::default(), SHORTEST_PAUSE);
        loop {
            revisions.mark_unchanged();
            stock.mark_unchanged();
            peers.mark_unchanged();
            let (began, mut outcome) = (Instant::now(), Outcome::Starved);
            if !*catching_up.borrow_and_update() && !history.is_loading() {
                let round = move |this: &Arc<Self>| (this.round(stretch, &mut bookmark), bookmark);
                let Ok(done) = self.fetcher.runtime.blocking(&self, round).await else { return };
                (outcome, bookmark) = done;
            }
            match outcome {
                Outcome::Worked => pause = SHORTEST_PAUSE,
                Outcome::Failed => {
                    tokio::time::sleep(SHORTEST_PAUSE).await;
                    drop(tokio::time::timeout(pause, revisions.changed()).await);
                    pause = (pause * 2).min(LONGEST_PAUSE);
                }
                Outcome::Starved | Outcome::Idle => {
                    let starved = outcome == Outcome::Starved;
                    if starved {
                        // The peers may change without end, and a look at every height takes time.
                        let rest = (began.elapsed() * 4).clamp(SHORTEST_PAUSE / 10, ROUND);
                        tokio::time::sleep(rest).await;
                    }
                    tokio::select! {
                        _ = revisions.changed() => {}
                        _ = stock.changed() => {}
                        _ = catching_up.changed() => {}
                        _ = peers.changed(), if starved => {}
                        () = tokio::time::sleep(POLL_EVERY), if starved => {}
                    }
                }
            }
        }
    }

    fn round(&self, stretch: Stretch, bookmark: &mut Bookmark) -> Outcome {
        let history = &*self.history;
        let Some(layout) = history.layout().filter(|it| it.plan.is_seated()) else {
            return Outcome::Idle;
        };
        let (end, claimed) = (layout.tip.height + 1, layout.plan.claimed());
        let newest = end.saturating_sub(NEWEST).max(history.base.height);
        let needs = |sectors| Needs { history, layout, sectors };
        if stretch == Stretch::Newest {
            return self.fetch(&needs(claimed), (newest..end).rev(), bookmark);
        }
        let Range { start, end } = match &*history.stock.borrow() {
            stock if stock.missing == 0 => return Outcome::Idle,
            stock => stock.settled.min(newest)..newest,
        };
        if history.is_full() {
            return Outcome::Starved;
        }
        let cursor = bookmark.cursor.clamp(start, end);
        let heights = (cursor..end).chain(start..cursor);
        let first = (self.orders.borrow().fetch_first | layout.plan.sectors.own) & claimed;
        match self.fetch(&needs(first), heights.clone(), bookmark) {
            outcome if outcome == Outcome::Worked || first == claimed => outcome,
            outcome => outcome.max(self.fetch(&needs(claimed), heights, bookmark)),
        }
    }

    fn fetch(
        &self,
        needs: &Needs<'_>,
        heights: impl Iterator<Item = u32> + Clone + Send,
        bookmark: &mut Bookmark,
    ) -> Outcome {
        let mut heights = heights.peekable();
        while heights.next_if(|height| needs.lacking(*height).is_none()).is_some() {}
        if heights.peek().is_none() {
            return Outcome::Idle;
        }
        let (history, holders) = (needs.history, self.fetcher.view.holders());
        let queue = Mutex::new(Queue {
            heights,
            availability: Availability::new(holders.clone()),
            bookmark: *bookmark,
            lowest: None,
            stored: 0,
            halted: false,
        });
        let began = Instant::now();
        let is_outdated = || {
            history.tip() != Some(needs.layout.tip)
                || history.plan().claimed() != needs.layout.plan.claimed()
        };
        fetch::in_lanes(|| {
            loop {
                let downloads = queue.lock().next_batch(needs);
                if downloads.is_empty() {
                    return;
                }
                let mut batch = Batch {
                    fetcher: &self.fetcher,
                    counters: &self.counters,
                    holders: &holders,
                    stored: 0,
                    wire_bytes: 0,
                };
                let flow = batch.run(&downloads);
                let mut queue = queue.lock();
                queue.bookmark.batch_size.observe(batch.stored, batch.wire_bytes);
                queue.stored += batch.stored;
                queue.halted |= flow.is_break()
                    || began.elapsed() > ROUND
                    || is_outdated()
                    || history.is_full();
            }
        });
        let queue = queue.into_inner();
        *bookmark = queue.bookmark;
        match queue.lowest {
            None => Outcome::Starved,
            Some(lowest) if queue.stored > 0 => {
                history.touch(lowest);
                Outcome::Worked
            }
            Some(_) => Outcome::Failed,
        }
    }
}

/// What the lanes of one round share.
struct Queue<I> {
    heights: I,
    availability: Availability,
    bookmark: Bookmark,
    /// The lowest height that has been tried.
    lowest: Option<u32>,
    stored: usize,
    halted: bool,
}

impl<I: Iterator<Item = u32> + Clone> Queue<I> {
    fn next_batch(&mut self, needs: &Needs<'_>) -> Vec<Download> {
        let mut downloads = Vec::new();
        while !self.halted
            && downloads.len() < self.bookmark.batch_size.blocks()
            && let Some(height) = self.heights.next()
        {
            self.bookmark.cursor = height + 1;
            downloads.extend(needs.at(height, self.availability.at(height)));
        }
        self.lowest = downloads.iter().map(|it| it.id.height).chain(self.lowest).min();
        let mut remote: Vec<_> = downloads.iter().filter_map(Download::remote).collect();
        if !remote.is_empty() {
            // The source reads ahead, which keeps its peers busy from one round to the next.
            let next = self.heights.clone().take(FORESIGHT);
            let next = next.filter_map(|at| needs.at(at, self.availability.at(at)));
            remote.extend(next.filter_map(|download| download.remote()));
            needs.history.sources.expect(&remote);
        }
        downloads
    }
}
