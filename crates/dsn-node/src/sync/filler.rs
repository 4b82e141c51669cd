//! Fetching what the plan wants and the disk lacks.
//!
//! Two of these loops run side by side, so that a new block never waits for a sync or a repair.

use std::{
    collections::{BTreeMap, HashSet},
    ops::RangeInclusive,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use dsn_chain::Network;
use dsn_policy::{
    SectorSet,
    planner::{Layout, Room},
};
use dsn_recovery::{Goal, Holder, Output, Strategy};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::{downloads::Downloads, readiness::Readiness};
use crate::{
    custody::Orders,
    disk::{Disk, Item},
    net::Need,
    peers::Holders,
    read::{Ask, BatchSize, LANES, Reader},
    runtime::{Counters, Runtime, Signals},
};

/// A long sync stops this often, so that its work is made durable and advertised.
const ROUND: Duration = Duration::from_secs(5);
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// How often a batch that is waiting looks for better holders.
const RECONSIDER_EVERY: Duration = Duration::from_millis(500);

/// The heights that one loop looks after.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stretch {
    /// The last [`Layout::NEWEST`].
    Newest,
    Older,
}

/// From the least that a round can achieve to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum RoundEnd {
    /// There is nothing to fetch, or no room for it.
    Idle,
    /// Something is missing, and no live peer claims it.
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

/// What the lanes of one round share.
struct Round {
    downloads: Arc<Mutex<Downloads>>,
    holders: Holders,
    layout: Layout,
    began: Instant,
    tally: Mutex<Tally>,
}

#[derive(Default)]
struct Tally {
    batch_size: BatchSize,
    has_asked: bool,
    has_stored: bool,
    is_halted: bool,
}

pub(crate) struct Filler {
    pub disk: Arc<Disk>,
    pub reader: Reader,
    pub readiness: Readiness,
    pub orders: watch::Receiver<Orders>,
    pub counters: Arc<Counters>,
    pub runtime: Runtime,
}

impl Filler {
    pub(crate) async fn run(self: Arc<Self>, stretch: Stretch) {
        let mut own = self.readiness.signals().and(self.reader.fetcher.net.allowance.changes());
        let mut peers = Signals::default().and(self.reader.fetcher.view.peers.changed.subscribe());
        let (mut bookmark, mut pause) = (Bookmark::default(), SHORTEST_PAUSE);
        loop {
            let began = Instant::now();
            match self.round(stretch, &mut bookmark).await {
                RoundEnd::Worked => {
                    self.disk.wake();
                    pause = SHORTEST_PAUSE;
                }
                RoundEnd::Failed => {
                    tokio::time::sleep(SHORTEST_PAUSE).await;
                    own.next_or(Some(tokio::time::Instant::now() + pause)).await;
                    pause = (pause * 2).min(LONGEST_PAUSE);
                }
                RoundEnd::Starved => {
                    // The peers may change without end, and each look at them takes time.
                    tokio::time::sleep((began.elapsed() * 4).clamp(SHORTEST_PAUSE / 10, ROUND))
                        .await;
                    tokio::select! {
                        () = own.next() => {}
                        () = peers.next() => {}
                    }
                }
                RoundEnd::Idle => own.next().await,
            }
        }
    }

    /// Whether there is a use, room and allowance for anything of that stretch.
    pub(crate) fn may_fetch(&self, stretch: Stretch) -> bool {
        let snapshot = self.disk.snapshot();
        // A spent budget still has room for what replaces a stale block.
        let is_asked = stretch == Stretch::Older && !snapshot.fetches.is_empty();
        let has_room = (snapshot.room >= Room::ForNewBlocks || is_asked) && !snapshot.is_away;
        let need = if stretch == Stretch::Newest { Need::Tip } else { Need::Bulk };
        let is_allowed = self.reader.fetcher.net.allowance.levels().may_download(need);
        has_room && is_allowed && snapshot.plan.is_seated() && self.readiness.has_final_tip()
    }

    async fn round(&self, stretch: Stretch, bookmark: &mut Bookmark) -> RoundEnd {
        let is_ready = self.may_fetch(stretch);
        let (local, snapshot) = (&self.reader.local, self.disk.snapshot());
        let (chain, plan) = (&local.chain, snapshot.plan);
        let Some(tip) = chain.tip().filter(|_| is_ready) else { return RoundEnd::Idle };
        let layout =
            Layout::new(plan, chain.base.height..=tip.height, chain.network == Network::Mainnet);
        let newest = (tip.height + 1).saturating_sub(Layout::NEWEST).max(layout.base);
        if stretch == Stretch::Newest {
            // These are found without the disk's owner, which may be in the middle of a large lot.
            let lacks = |height: &u32| {
                let slot = chain.id_at(*height).map(|id| local.contents.slot(id, &plan));
                slot.is_some_and(|slot| layout.lacks(*height, &slot))
            };
            let heights = (newest..=tip.height).rev().filter(lacks).map(|it| it..=it).collect();
            return self.fetch(layout, plan.claimed(), heights, bookmark).await;
        }
        let Some(last) = newest.checked_sub(1) else { return RoundEnd::Idle };
        let (fetches, cursor) = (&snapshot.fetches, bookmark.cursor.min(newest));
        let before = cursor.checked_sub(1).into_iter().flat_map(|it| fetches.within(0..=it));
        let heights: Vec<_> = fetches.within(cursor..=last).chain(before).collect();
        let claimed = plan.claimed();
        let first = (self.orders.borrow().fetch_first | plan.sectors.own) & claimed;
        // With only repairs missing, looking for the node's own run at each height would be wasted.
        let skips_first = first == plan.sectors.own && snapshot.shortfall.first_own.is_none();
        drop(snapshot);
        let mut outcome = RoundEnd::Idle;
        if first != claimed && !skips_first {
            outcome = self.fetch(layout, first, heights.clone(), bookmark).await;
        }
        if outcome != RoundEnd::Worked {
            outcome = outcome.max(self.fetch(layout, claimed, heights, bookmark).await);
        }
        outcome
    }

    /// Fetches what is lacking at `heights`. Of old blocks it wants only `sectors`.
    async fn fetch(
        &self,
        layout: Layout,
        sectors: SectorSet,
        heights: Vec<RangeInclusive<u32>>,
        bookmark: &mut Bookmark,
    ) -> RoundEnd {
        if heights.is_empty() {
            return RoundEnd::Idle;
        }
        let prepared = self.runtime.blocking(&self.reader, move |reader| {
            let holders = reader.fetcher.view.holders(true);
            (Downloads::new(reader.local.clone(), layout, sectors, &holders, &heights), holders)
        });
        let Ok((downloads, holders)) = prepared.await else { return RoundEnd::Idle };
        let tally = Mutex::new(Tally { batch_size: bookmark.batch_size, ..Tally::default() });
        let downloads = Arc::new(Mutex::new(downloads));
        let round = Round { downloads, holders, layout, began: Instant::now(), tally };
        futures::future::join_all((0..LANES).map(|_| self.lane(&round))).await;

        let tally = round.tally.into_inner();
        *bookmark =
            Bookmark { batch_size: tally.batch_size, cursor: round.downloads.lock().cursor };
        match (tally.has_stored, tally.has_asked) {
            (true, _) => RoundEnd::Worked,
            (_, true) => RoundEnd::Failed,
            _ => RoundEnd::Starved,
        }
    }

    /// Takes one batch after another, until there is none or the round is halted.
    async fn lane(&self, round: &Round) {
        while !round.tally.lock().is_halted {
            let count = round.tally.lock().batch_size.blocks();
            let asks =
                self.runtime.blocking(&round.downloads, move |it| it.lock().next_batch(count));
            let Some(asks) = asks.await.ok().filter(|it| !it.is_empty()) else { return };
            round.tally.lock().has_asked = true;
            let goes_on = self.batch(round, asks).await.is_some();
            let is_outdated = self.reader.local.chain.tip().map(|it| it.height)
                != Some(round.layout.tip)
                || self.disk.snapshot().plan.claimed() != round.layout.plan.claimed();
            round.tally.lock().is_halted |=
                !goes_on || is_outdated || round.began.elapsed() > ROUND;
        }
    }

    /// Fetches and stores one batch. `None` if nothing more can be stored, or a new round would do
    /// better.
    async fn batch(&self, round: &Round, asks: Vec<Ask>) -> Option<()> {
        let mut open: BTreeMap<_, _> = asks.iter().map(|it| (it.id, it.goal)).collect();
        let mut reading = self.reader.fill(asks);
        let (mut considered, mut stored, mut bytes) = (Instant::now(), 0, 0);
        while let Some(answers) = reading.next().await {
            let mut items = Vec::new();
            for answer in answers {
                let (id, wire_bytes) = (answer.id, answer.report.wire_bytes);
                self.counters.downloaded_bytes.fetch_add(wire_bytes, Ordering::Relaxed);
                bytes += wire_bytes;
                match (answer.result, open.remove(&id).flatten()) {
                    (Ok(Output::Block(block)), _) => {
                        bytes += if answer.is_recovered { 0 } else { block.bytes().len() as u64 };
                        items.push(Item::Block(block));
                    }
                    (Ok(Output::Share(share)), Some(Goal::Share(sectors))) => {
                        items.push(Item::Share(id, sectors, share));
                    }
                    (Ok(Output::Share(draw)), _) => {
                        items.push(Item::Share(id, SectorSet::EMPTY, draw));
                    }
                    _ => tracing::debug!(block = %id, "not fetched"),
                }
            }
            stored += items.len();
            self.store(round, items).await?;
            // A new block may have come in slices meanwhile.
            if !open.is_empty() && open.keys().all(|id| self.disk.contents.held(*id).whole) {
                round.tally.lock().has_stored = true;
                return None;
            }
            if reading.recovery().is_some() && considered.elapsed() > RECONSIDER_EVERY {
                considered = Instant::now();
                let newest = open.last_key_value().map(|(id, goal)| (id.height, *goal));
                if newest.is_some_and(|(height, goal)| self.is_stuck(round, height, goal)) {
                    return None;
                }
            }
        }
        round.tally.lock().batch_size.observe(stored, bytes);
        Some(())
    }

    async fn store(&self, round: &Round, items: Vec<Item>) -> Option<()> {
        if items.is_empty() {
            return Some(());
        }
        let count = items.len();
        let kept = self.runtime.blocking(&self.disk, move |disk| {
            let mut owner = disk.owner();
            let kept = items.into_iter().map_while(|item| owner.keep(item).ok()).count();
            if kept < count {
                // The snapshot must say that there is no room before the next round looks at it.
                owner.look();
            }
            kept
        });
        let kept = kept.await.ok()?;
        round.tally.lock().has_stored |= kept > 0;
        (kept == count).then_some(())
    }

    /// Whether everyone that this round can ask for the block is late, and someone else is not.
    /// Otherwise a silent peer that claims every block in advance would delay each new one.
    fn is_stuck(&self, round: &Round, height: u32, goal: Option<Goal>) -> bool {
        let offers = |holder: &Holder<_>| holder.holdings.anything_at(height);
        let usable = round.holders.iter().filter(|it| match goal {
            Some(Goal::Block(Strategy::Whole)) => it.holdings.whole_at(height),
            _ => offers(it),
        });
        let (usable, now): (HashSet<_>, _) =
            (usable.map(|it| it.peer).collect(), self.reader.fetcher.view.holders(true));
        let mut prompt = now.iter().filter(|it| it.misses == 0 && offers(it)).peekable();
        prompt.peek().is_some() && prompt.all(|it| !usable.contains(&it.peer))
    }
}
