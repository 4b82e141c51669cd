//! The only writer of history. It stores what it is given, and carries out what the planner says.
//!
//! It has no thread and reads no clock, so a test can run it under a virtual one. Every method
//! blocks.

use std::{io::Write, ops::RangeInclusive, sync::Arc, time::Duration};

use dsn_chain::{Block, BlockId, Network, Share};
use dsn_policy::{
    HeightSet, SectorSet,
    keeper::{self, Change, Sighting},
    planner::{self, Action, Layout, Plan, Room, ScrubPace, Situation, Usage},
};
use dsn_store::{StoreError, Table};

use super::{
    contents::Contents,
    deletion::{self, Receipt},
    gauge::Gauge,
    saved_plan,
    scrub::Scrub,
    settings, shares,
    snapshot::{Health, Outbox, Snapshot},
    stocktaker::Stocktaker,
};
use crate::{Error, Retention, chain::Chain};

/// Nothing announces that a drive is back or has room again, so trouble is looked at this often.
const RETRY_EVERY: Duration = Duration::from_secs(2);
/// On a nearly full disk small writes still succeed, so one success does not end the trouble.
const WRITE_ERROR_LINGERS: Duration = Duration::from_secs(15);

/// Something to store.
#[expect(clippy::large_enum_variant, reason = "either points to far more than its own size")]
pub(crate) enum Item {
    /// It is kept whole or cut down, as the plan has it.
    Block(Block),
    /// A share that is complete for these sectors, or a soliton draw.
    Share(BlockId, SectorSet, Share),
}

impl Item {
    fn size(&self) -> (BlockId, u64) {
        match self {
            Self::Block(block) => (block.id(), block.bytes().len() as u64),
            Self::Share(id, _, share) => (*id, shares::bytes_of(share)),
        }
    }
}

/// A small record to set, or with `None` to delete.
pub(crate) type Record = (Table, Vec<u8>, Option<Vec<u8>>);

pub(crate) struct Owner {
    contents: Contents,
    chain: Arc<Chain>,
    outbox: Arc<Outbox>,
    draw_seed: [u8; 32],
    /// As it is on disk.
    plan: Plan,
    stocktaker: Stocktaker,
    /// The chain whose headers the last flush made durable.
    flushed_tip: Option<BlockId>,
    scrub: Option<Scrub>,
    /// The heights that peers still need whole, and the tip that they were worked out for.
    awaited: (HeightSet, Option<BlockId>),
    gauge: Gauge,
    /// What the drive had no room for. It is tried again in place of further downloads.
    refused: Option<Item>,
    write_error: Option<(String, Duration)>,
    /// The heights at which the store has lost something by itself.
    damaged: HeightSet,
    revision: u64,
    now: Duration,
}

impl Owner {
    /// Applies the operator's `wish` to the saved plan. `peers` were live when the node last ran.
    pub(crate) fn open(
        contents: Contents,
        chain: Arc<Chain>,
        wish: &Retention,
        peers: &[Sighting<'_>],
        scrub: Option<ScrubPace>,
    ) -> Result<Self, Error> {
        let store = contents.store();
        let plan = settings::apply(store, &chain, wish, peers)?;
        // The last run may have left records that are not durable. A flush syncs them before it
        // needs any room, so a node on a full disk can still serve.
        let is_synced = store.flush().err().is_none_or(|error| error.is_disk_full());
        Ok(Self {
            outbox: Arc::new(Outbox::new(plan)),
            draw_seed: contents.draw_seed(),
            plan,
            stocktaker: Stocktaker::default(),
            flushed_tip: chain.tip().filter(|_| is_synced),
            scrub: scrub.map(|pace| Scrub::resume(store, pace)),
            awaited: (keeper::awaited(&plan.share(), peers), chain.tip()),
            gauge: Gauge::new(),
            refused: None,
            write_error: None,
            damaged: HeightSet::default(),
            revision: 0,
            now: Duration::ZERO,
            contents,
            chain,
        })
    }

    pub(crate) fn contents(&self) -> Contents {
        self.contents.clone()
    }

    pub(super) fn outbox(&self) -> Arc<Outbox> {
        self.outbox.clone()
    }

    pub(crate) fn plan(&self) -> Plan {
        self.plan
    }

    /// Whether it has no history. Genesis is built into every node, so that does not count.
    pub(super) fn is_empty(&mut self) -> bool {
        let is_empty = |(_, slot): (_, &planner::Slot)| *slot == planner::Slot::default();
        self.take_stock().is_ok() && self.stocktaker.stock.runs(1..=u32::MAX).all(is_empty)
    }

    /// The plan, applied to the chain's tip.
    pub(super) fn layout(&self) -> Option<Layout> {
        self.chain.tip().map(|tip| self.layout_at(tip))
    }

    fn layout_at(&self, tip: BlockId) -> Layout {
        let is_mainnet = self.chain.network == Network::Mainnet;
        Layout::new(self.plan, self.chain.base.height..=tip.height, is_mainnet)
    }

    /// Changes the plan, on disk first.
    pub(crate) fn change_plan(&mut self, changes: &[Change]) -> Result<(), Error> {
        let mut plan = self.plan;
        changes.iter().for_each(|change| plan.sectors.apply(*change));
        self.adopt(plan)
    }

    /// Makes this a parity node, unless it has shares already.
    pub(crate) fn take_parity(&mut self) -> Result<(), Error> {
        self.plan.on_parity().map_or(Ok(()), |plan| self.adopt(plan))
    }

    fn adopt(&mut self, plan: Plan) -> Result<(), Error> {
        let saved = saved_plan::replace(self.contents.store(), Some(&self.plan), &plan);
        self.written(saved)?;
        self.plan = plan;
        self.decide();
        self.contents.wake.notify_one();
        Ok(())
    }

    /// Takes the `heights` that peers still need whole, on the chain that ends at `tip`.
    pub(crate) fn set_awaited(&mut self, heights: HeightSet, tip: Option<BlockId>) {
        self.awaited = (heights, tip);
        if self.gauge.usage.old_blocks > 0 {
            self.contents.wake.notify_one();
        }
    }

    /// Likewise, and goes on waiting for the heights that it was told of before.
    pub(crate) fn add_awaited(&mut self, heights: &HeightSet, tip: Option<BlockId>) {
        let mut all = self.awaited();
        all.extend(heights.runs());
        self.awaited = (all, tip);
    }

    /// Peers cannot be known to have anything of a branch that has come since.
    fn awaited(&self) -> HeightSet {
        let (mut heights, tip) = self.awaited.clone();
        if !heights.is_empty() && !tip.is_some_and(|tip| self.chain.is_best(tip)) {
            heights.insert(self.chain.first_height_since(tip)..=u32::MAX);
        }
        heights
    }

    /// Stores `item` if there is room for it. It counts as held from the next step on.
    pub(crate) fn keep(&mut self, item: Item) -> Result<(), Error> {
        let (height, layout) = (item.size().0.height, self.layout());
        let room = self.need_room(layout.map_or(Room::Plenty, |it| it.room_needed(height)));
        let slot = self.stocktaker.stock.at(height);
        if !layout.is_some_and(|it| it.may_replace(height, slot, &self.usable())) {
            room?;
        }
        self.store(item)
    }

    /// Fails unless there is at least this much room.
    pub(crate) fn need_room(&mut self, needed: Room) -> Result<(), Error> {
        self.gauge.refresh(self.contents.store());
        match (self.usable().room(self.plan.budget), self.plan.budget) {
            (room, _) if room >= needed => Ok(()),
            (Room::BudgetSpent | Room::ForNewBlocks, Some(budget)) => {
                Err(Error::BudgetSpent { budget: budget.0 })
            }
            _ => Err(Error::DriveFull),
        }
    }

    /// Fails unless a block of the operator's, with this many `bytes`, would fit.
    pub(crate) fn need_room_for(&mut self, bytes: usize) -> Result<(), Error> {
        self.need_room(Room::ForNewBlocks)?;
        match self.plan.budget {
            Some(budget) if budget.is_spent(self.usable().total + bytes as u64) => {
                Err(Error::BudgetSpent { budget: budget.0 })
            }
            _ => Ok(()),
        }
    }

    /// Stores `item` without asking whether there is room.
    pub(crate) fn store(&mut self, item: Item) -> Result<(), Error> {
        let (id, bytes) = item.size();
        self.stocktaker.storing(id.height);
        self.gauge.storing(bytes);
        let is_old = self.layout().is_some_and(|layout| id.height < layout.whole_from);
        let (store, plan) = (self.contents.store(), &self.plan);
        let is_awaited =
            || self.usable().may_wait(plan.budget) && self.awaited().contains(id.height);
        let stored = match &item {
            Item::Share(_, sectors, share) => shares::put_share(store, plan, id, *sectors, share),
            Item::Block(block) if is_old && plan.cuts_blocks() && !is_awaited() => {
                shares::put_share_of(store, plan, &self.draw_seed, block)
            }
            Item::Block(_) if store.held(id).whole => Ok(()),
            Item::Block(block) => {
                self.gauge.usage.old_blocks += if is_old { bytes } else { 0 };
                store.put_block(id, block.bytes())
            }
        };
        if stored.as_ref().is_err_and(StoreError::is_disk_full) {
            self.refused = Some(item);
        }
        self.written(stored)
    }

    /// Writes small records durably.
    pub(crate) fn save(&mut self, records: &[Record]) -> Result<(), Error> {
        let store = self.contents.store();
        let write = |(table, key, value): &Record| match value {
            Some(value) => store.put(*table, key, value),
            None => store.delete(*table, key),
        };
        // On a full disk sled takes a record and then loses it, so only a flush shows it saved.
        let saved = records.iter().try_for_each(write).and_then(|()| store.flush());
        self.written(saved)
    }

    /// Replaces a snapshot. The headers go first, since one that is ahead of them is of no use.
    pub(crate) fn save_snapshot(
        &mut self,
        name: &str,
        fill: impl FnOnce(&mut dyn Write) -> std::io::Result<()>,
    ) -> Result<(), Error> {
        self.need_room(Room::BudgetSpent)?;
        self.flush()?;
        self.contents.wake.notify_one();
        Ok(self.contents.store().write_snapshot(name, fill)?)
    }

    /// Makes everything durable.
    pub(crate) fn flush(&mut self) -> Result<(), Error> {
        let tip = self.chain.tip();
        let flushed = Receipt::flush(&mut self.contents, &self.chain).map(drop);
        self.written(flushed)?;
        self.stocktaker.flushed();
        self.flushed_tip = tip;
        Ok(())
    }

    /// The first of `heights` at which the flushed stock lacks something that the plan wants.
    ///
    /// This is the check before bitcoind prunes. Nothing below the base is wanted.
    pub(crate) fn first_lacking(
        &mut self,
        heights: RangeInclusive<u32>,
    ) -> Result<Option<u32>, Error> {
        self.take_stock()?;
        self.contents.wake.notify_one();
        let (base, tip) = (self.chain.base.height, self.stocktaker.tip);
        let layout = tip.map(|tip| self.layout_at(tip));
        let mut lacking = layout.map(|it| it.shortfall(&self.stocktaker.stock).heights);
        let lacking = lacking.get_or_insert_default();
        lacking.insert(tip.map_or(base, |tip| tip.height + 1)..=u32::MAX);
        Ok(lacking.within(heights).next().map(|run| *run.start()))
    }

    /// Takes stock and publishes it, and leaves all else to the next step.
    pub(crate) fn look(&mut self) {
        drop(self.take_stock());
        self.decide();
        self.contents.wake.notify_one();
    }

    /// Takes stock, publishes it, and does one lot of what the planner says. Returns when the next
    /// step is due, if one is due although nothing else happens.
    pub(crate) fn step(&mut self, now: Duration) -> Option<Duration> {
        self.now = now;
        if let Some(item) = self.refused.take() {
            drop(self.store(item));
        }
        let is_flushed = self.take_stock().is_ok();
        let actions = self.decide();
        let before = is_flushed.then(|| self.stocktaker.stock.clone());
        let has_deleted = if is_flushed { self.delete_lot(&actions) } else { None };
        let mut has_worked = has_deleted.is_some();
        let (usage, budget) = (self.usable(), self.plan.budget);
        let room = if is_flushed && usage.may_overdraw(budget) { usage.lot(budget) } else { 0 };
        if let Some(scrub) = self.scrub.as_mut().filter(|_| actions.contains(&Action::Scrub)) {
            // A failure is the drive's absence or a failed write, and the next flush meets either.
            has_worked |= scrub.step(self.contents.store(), now, room).unwrap_or(false);
            has_worked |= self.note_losses();
        }
        if has_worked {
            drop(self.take_stock());
            self.decide();
        }

        let snapshot = self.outbox.snapshot.borrow().clone();
        let is_complete = snapshot.shortfall.heights.is_empty() && !snapshot.is_untidy;
        self.write_error.take_if(|(_, at)| {
            is_flushed && *at < now && (is_complete || now - *at > WRITE_ERROR_LINGERS)
        });
        let health = self.health(&snapshot);
        let is_troubled = snapshot.is_untidy
            || snapshot.is_away
            || snapshot.room == Room::DriveFull
            || health.write_error.is_some()
            || !health.unreadable_files.is_empty();
        self.outbox.publish(snapshot.clone(), health);
        // A record that reads only now and then changes the stock too, so that alone is no progress.
        let has_changed = before.is_some_and(|before| before != self.stocktaker.stock);
        // A write that fails can undo a deletion, so after one it pauses whatever it has done.
        let has_failed = self.write_error.as_ref().is_some_and(|(_, at)| *at == now);
        if snapshot.is_untidy && has_deleted == Some(true) && has_changed && !has_failed {
            return Some(now);
        }
        let scrub_at = self.scrub.as_ref().filter(|_| snapshot.tip.is_some()).map(|it| it.due);
        scrub_at.into_iter().chain(is_troubled.then_some(now + RETRY_EVERY)).min()
    }

    /// Flushes, and looks at what has changed. If the flush fails, the stock can only shrink.
    fn take_stock(&mut self) -> Result<(), Error> {
        let present = self.contents.store().recheck();
        let flushed = self.written(present).and_then(|()| self.flush());
        self.note_losses();
        // A reorganisation can bring back a stored block whose header is not durable.
        self.stocktaker.doubt_from(self.chain.first_height_since(self.flushed_tip));
        let looked = self.stocktaker.take(&self.chain, &self.contents, &self.plan);
        self.revision += u64::from(!looked.is_empty());
        self.outbox.changed.lock().extend(looked.runs());
        self.measure();
        flushed
    }

    /// Hears what the store has lost or regained by itself, and says whether there was any.
    fn note_losses(&mut self) -> bool {
        let heights = self.contents.store().take_changed_heights();
        heights.iter().for_each(|run| self.stocktaker.changed(run.clone()));
        self.damaged.extend(heights.iter().cloned());
        !heights.is_empty()
    }

    fn measure(&mut self) {
        let (tip, chain) = (self.stocktaker.tip, &self.chain);
        let layout = tip.map(|tip| self.layout_at(tip));
        let runs = || layout.iter().flat_map(|it| it.runs(&self.stocktaker.stock));
        let ids = |(run, _)| tip.map(|tip| chain.ids_towards(tip, run).flatten());
        let whole_from = layout.map_or(0, |it| it.whole_from);
        let old = runs().filter(|(run, slot)| slot.whole && *run.start() < whole_from);
        let contested = runs().filter(|(_, slot)| slot.stale).filter_map(ids).flatten();
        self.gauge.measure_all(self.contents.store(), old.filter_map(ids).flatten(), contested);
    }

    /// A refusal says more than the drive's own figure, which knows nothing of quotas.
    fn usable(&self) -> Usage {
        let usage = self.gauge.usage;
        Usage { free: if self.refused.is_some() { Some(0) } else { usage.free }, ..usage }
    }

    /// Asks the planner, and publishes the snapshot that goes with its answer.
    fn decide(&mut self) -> Vec<Action> {
        let mut snapshot = Snapshot::new(self.plan);
        snapshot.is_away = self.contents.store().condition().away;
        snapshot.unconfirmed = self.stocktaker.unflushed.clone();
        snapshot.unconfirmed.extend(self.contents.store().unscanned_heights());
        snapshot.damage_count = self.contents.damage_count();
        let Some(tip) = self.stocktaker.tip else {
            self.publish(snapshot);
            return Vec::new();
        };
        let (layout, stock, usage) = (&self.layout_at(tip), &self.stocktaker.stock, &self.usable());
        let (awaited, scrub_at) = (&self.awaited(), self.scrub.as_ref().map(|scrub| scrub.due));
        let situation = Situation { now: self.now, layout, stock, usage, awaited, scrub_at };
        let actions = planner::step(&situation);
        (snapshot.tip, snapshot.revision) = (Some(tip), self.revision);
        snapshot.describe(&situation, &actions);
        self.publish(snapshot);
        actions
    }

    /// Carries out the first of the planner's deletions, and says whether any was made. `None` if
    /// there was none to try.
    fn delete_lot(&mut self, actions: &[Action]) -> Option<bool> {
        let tip = self.stocktaker.tip?;
        let (layout, chain) = (self.layout_at(tip), self.chain.clone());
        let proposed = actions.iter().filter_map(|action| match action {
            Action::Delete(heights, deletion) => Some((heights.clone(), *deletion)),
            _ => None,
        });
        let proposed = proposed.flat_map(|(heights, deletion)| {
            chain.ids_towards(tip, heights).flatten().map(move |id| (id, deletion))
        });
        let (contents, stocktaker) = (&mut self.contents, &mut self.stocktaker);
        let most = self.gauge.usage.lot(self.plan.budget);
        let (has_deleted, result) =
            deletion::delete_lot(contents, &chain, stocktaker, &layout, proposed, most)?;
        drop(self.written(result));
        Some(has_deleted)
    }

    fn publish(&mut self, snapshot: Snapshot) {
        let health = self.health(&snapshot);
        self.outbox.publish(Arc::new(snapshot), health);
    }

    fn health(&mut self, snapshot: &Snapshot) -> Health {
        let lacking = self.damaged.runs().flat_map(|run| snapshot.shortfall.heights.within(run));
        self.damaged = lacking.flat_map(|run| snapshot.unreadable.outside(run)).collect();
        Health {
            usage: self.gauge.usage,
            write_error: self.write_error.as_ref().map(|(error, _)| error.clone()),
            unreadable_files: self.contents.store().condition().unreadable,
            damaged: self.damaged.clone(),
            scrub: self.scrub.as_ref().map(Scrub::status),
        }
    }

    /// Passes on the result of a write. A failure is logged once, and kept for status to show.
    pub(crate) fn written(&mut self, result: Result<(), StoreError>) -> Result<(), Error> {
        if let Err(error) = &result
            && self.write_error.replace((error.to_string(), self.now)).is_none()
        {
            tracing::error!("cannot write to the data directory: {error}");
            self.contents.wake.notify_one();
        }
        Ok(result?)
    }
}
