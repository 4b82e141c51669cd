//! One seeded history: a node, what befalls it, and the oracle's checks in between.

use std::{fmt::Debug, time::Duration};

use dsn_chain::Block;
use dsn_policy::{
    Placement, SectorSet,
    keeper::{Action, Audit, Change, Layer, Outcome, Purpose},
    planner::{Layout, Plan, Room},
};
use dsn_store::{FileOp, Held, TestDrive};
use rand::{RngExt, SeedableRng, rngs::ChaCha8Rng, seq::IndexedRandom};
use tokio_util::sync::CancellationToken;

use super::{
    blocks::{self, BRANCHES, LAST_HEIGHT},
    custodian::{Custodian, hand_over},
    draws::{self, factor, wish},
    node::{Node, hear_of, share_of},
    oracle::{Has, Oracle, whole_from},
    swarm::{Peer, Swarm},
    tally::{Event, Tally},
    witnesses::Witnesses,
};
use crate::{
    Error, Retention,
    disk::{self, Item},
};

const ROUNDS: u32 = 40;
/// The rounds that a node has to become complete in, once faults have ended.
const ROUNDS_TO_RECOVER: u32 = 60;
/// The blocks that come after that, so that stale ones leave the window of a node with a budget.
const LAST_BLOCKS: usize = 3;
const SHARES: &str = "shares/00000.dat";
const REPAIRS: &str = "extras/00000.dat";

pub(super) struct History {
    rng: ChaCha8Rng,
    is_traced: bool,
    drive: TestDrive,
    node: Node,
    custodian: Custodian,
    min_copies: u16,
    /// The time since the node's start.
    now: Duration,
    /// The true best chain.
    best: &'static [Block],
    /// Whether the chain may have large blocks, for which no budget here has room.
    has_large_blocks: bool,
    swarm: Swarm,
    /// A block that no peer has anything of.
    common_gap: Option<u32>,
    /// Whether old blocks can be had from outside the swarm, as from a bitcoind.
    has_source: bool,
    /// How many of a hundred rounds bring a fault.
    fault_rate: u32,
    /// How many of a hundred other rounds end all faults.
    healing_rate: u32,
    /// The drive has been given a fault since it was last healed.
    is_faulty: bool,
    /// An index file has rotted since the node's start.
    has_rotten_index: bool,
    /// The operator has given `--force`, and what that gave up has not all gone yet.
    is_forced: bool,
    /// What [`Self::change_mind`] has claimed again.
    reclaimed: SectorSet,
    witnesses: Witnesses,
    oracle: Oracle,
    tally: Tally,
}

impl History {
    pub(super) fn run(seed: u64) -> Tally {
        let mut history = Self::new(seed);
        for _ in 0..ROUNDS {
            history.befall();
            history.round();
        }
        history.recover();
        history.tally
    }

    fn new(seed: u64) -> Self {
        let (mut rng, drive) = (ChaCha8Rng::seed_from_u64(seed), TestDrive::new(seed));
        let placement = match rng.random_range(0..6) {
            0 => Placement::Soliton,
            1 => Placement::Parity,
            _ => Placement::Sectors,
        };
        let has_large_blocks = rng.random_ratio(1, 8);
        let node = Node::open(&drive, &wish(&mut rng, placement, has_large_blocks), &[]).unwrap();
        let min_copies = rng.random_range(1..=2);
        let mut history = Self {
            is_traced: super::setting("DSN_SEED").is_some(),
            custodian: Custodian::new(&node, min_copies, rng.random()),
            oracle: Oracle::new(drive.clone()),
            now: Duration::ZERO,
            best: &BRANCHES[0][..1],
            swarm: Swarm::default(),
            has_source: rng.random_ratio(2, 3),
            has_large_blocks,
            common_gap: rng.random_ratio(1, 3).then(|| rng.random_range(1..6)),
            fault_rate: rng.random_range(10..60),
            healing_rate: rng.random_range(20..80),
            is_faulty: false,
            has_rotten_index: false,
            is_forced: false,
            reclaimed: SectorSet::EMPTY,
            witnesses: Witnesses::default(),
            tally: Tally::default(),
            rng,
            drive,
            node,
            min_copies,
        };
        let height = history.rng.random_range(1..14);
        let branch = if has_large_blocks { BRANCHES.len() - 1 } else { 0 };
        history.switch_to(&BRANCHES[branch][..=height]);
        if history.rng.random_ratio(1, 8) {
            history.add_own_block();
            history.inherit_share();
        }
        (0..history.rng.random_range(0..4)).for_each(|_| history.add_peer());
        history
    }

    fn trace(&self, what: &str, detail: impl Debug) {
        if self.is_traced {
            println!("{:>5} s, tip {}: {what} {detail:?}", self.now.as_secs(), self.best.len() - 1);
        }
    }

    fn plan(&self) -> Plan {
        self.node.disk.owner().plan()
    }

    fn check(&mut self) {
        self.oracle.check(&self.node, &mut self.tally);
    }

    /// Lets something happen to the chain, the swarm or the node.
    fn befall(&mut self) {
        match self.rng.random_range(0..20) {
            0..5 => drop(self.grow(false)),
            5 | 6 => drop(self.grow(true)),
            7 | 8 => self.import(),
            9..12 => self.restart(),
            12..15 => self.add_peer(),
            15..18 => self.change_peer(),
            _ => self.check_pruning(),
        }
    }

    /// Adds a few blocks, on another branch if `forks`.
    fn grow(&mut self, forks: bool) -> Option<()> {
        self.longer_chain(forks).map(|chain| self.switch_to(chain))
    }

    fn longer_chain(&mut self, forks: bool) -> Option<&'static [Block]> {
        let tip = self.best.len() - 1;
        let is_wanted = |it: &&Vec<Block>| forks || it[tip].id() == self.best[tip].id();
        let allowed = &BRANCHES[..BRANCHES.len() - usize::from(!self.has_large_blocks)];
        let branches: Vec<_> = allowed.iter().filter(is_wanted).collect();
        let branch: &'static [Block] = branches[self.rng.random_range(0..branches.len())];
        let new_tip = tip + self.rng.random_range(1..=3);
        branch[..branch.len() - LAST_BLOCKS].get(..=new_tip)
    }

    fn switch_to(&mut self, chain: &'static [Block]) {
        let common = blocks::common(self.best, chain);
        self.tally.note_if((common as usize) < self.best.len(), Event::Reorganisation);
        self.swarm.peers.iter_mut().for_each(|it| it.end = it.end.min(common));
        self.best = chain;
        self.trace("new blocks from", common);
        self.oracle.watch(chain);
        self.node.hear_of(chain);
    }

    fn import(&mut self) {
        if !self.plan().is_seated() {
            return;
        }
        if self.rng.random() {
            self.grow(false);
        }
        self.hand_over();
        let blocks = &self.best[self.rng.random_range(0..self.best.len())..];
        let record = |block: &Block| {
            let magic = bitcoin::Network::Regtest.magic().to_bytes();
            [&magic, &(block.bytes().len() as u32).to_le_bytes(), &block.bytes()[..]].concat()
        };
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, Vec::from_iter(blocks.iter().map(record)).concat()).unwrap();
        self.check();
        let (before, old) = (self.shown(), self.plan());
        let has_history = self.best[1..].iter().any(|it| self.oracle.owes_some_of(it));

        let Node { disk, chain, .. } = &self.node;
        let stop = CancellationToken::new();
        let imported = disk::import(disk, chain, &[file.path().into()], &stop, |_, _| ());
        self.trace("import", (blocks[0].id().height, imported.as_ref().map(|it| it.added)));
        self.tally.note_if(imported.is_ok_and(|it| it.added > 0), Event::Import);
        assert!(!has_history || self.plan().kept() == old.kept(), "an import dropped sectors");
        self.check();
        self.oracle.check_advert(&self.node);
        for (height, (before, after)) in (0..).zip(before.into_iter().zip(self.shown())) {
            let is_cut = before.0 == Has::default() && after.0 != before.0 && !after.0.whole;
            let is_sure = !before.1 && !after.1 && !self.has_had_trouble();
            let must_wait = self.oracle.must_wait(self.best, height);
            assert!(!(is_cut && is_sure && must_wait), "{height} was cut as it was imported");
        }
    }

    /// Whether the store may have lost or regained something by itself.
    fn has_had_trouble(&self) -> bool {
        self.node.store.damage_count() > 0 || self.node.disk.health().1.write_error.is_some()
    }

    /// What the store shows of each block of the best chain, and whether it hides more.
    fn shown(&self) -> Vec<(Has, bool)> {
        let store = &self.node.store;
        self.best
            .iter()
            .map(|it| (Has::shown(store, it.id()), store.held(it.id()).unreadable))
            .collect()
    }

    /// Stops the node or cuts its power, and starts it again, often with other settings.
    fn restart(&mut self) {
        let placement = self.plan().placement;
        let mut wish = match self.rng.random_ratio(2, 3) {
            true => wish(&mut self.rng, placement, self.has_large_blocks),
            false => Retention::default(),
        };
        wish.force = self.rng.random_ratio(1, 12);
        if self.rng.random::<bool>() {
            // A cut is worth most in the middle of work, and a failure stops that at some point.
            self.is_faulty = true;
            self.drive.fail(FileOp::Sync, self.rng.random_range(0..6), u32::MAX);
            self.drive.fail(FileOp::Write, self.rng.random_range(0..12), u32::MAX);
            self.round();
            self.trace("power cut", ());
            self.drive.power_cut();
            self.drive.heal();
            self.tally.note(Event::PowerCut);
        }
        self.start(wish);
    }

    fn start(&mut self, mut wish: Retention) {
        // Another node stands in while this one is closed.
        self.node = Node::open(&TestDrive::new(0), &Retention::default(), &[]).unwrap();
        self.drive.set_away(false);
        self.tally.note(Event::Restart);
        let mut is_healthy = false;
        let (node, old) = loop {
            let old = self.oracle.plan_on_copy();
            self.is_forced |= wish.force;
            let opened =
                self.swarm.sighted(|it| !it.is_doubted, |it| Node::open(&self.drive, &wish, it));
            self.trace("start", (wish, opened.as_ref().map(|it| it.disk.snapshot().plan)));
            match opened {
                Ok(node) => break (node, old),
                Err(Error::LastCopy { .. }) => {
                    self.tally.note(Event::RefusedSettings);
                    wish = Retention::default();
                }
                Err(error) => {
                    assert!(!std::mem::replace(&mut is_healthy, true), "cannot start: {error}");
                    self.heal();
                }
            }
        };
        // A failed flush can leave a plan that is readable and not yet durable.
        if !self.oracle.is_plan_unsure && !wish.force {
            self.oracle.check_settings(&old, &node, &self.swarm);
        }
        self.is_forced &= !node.disk.snapshot().plan.sectors.leaving.is_empty();
        self.witnesses = Witnesses::default();
        (self.node, self.now, self.has_rotten_index) = (node, Duration::ZERO, false);
        self.custodian = Custodian::new(&self.node, self.min_copies, self.rng.random());
        *self.custodian.leaves() = self.rng.random_ratio(1, 12);
        self.oracle.is_cramped = self.node.store.free_bytes().is_some();
        self.oracle.note_needs(&self.node, &self.swarm);
        self.node.hear_of(self.best);
        self.check();
        self.step();
    }

    fn add_peer(&mut self) {
        let peer = draws::peer(&mut self.rng, self.best.len() as u32, self.common_gap);
        self.trace("joins", &peer);
        self.swarm.peers.push(peer);
    }

    fn change_peer(&mut self) {
        draws::change_peer(&mut self.rng, &mut self.swarm.peers, self.best.len() as u32);
        self.trace("peers", &self.swarm.peers);
    }

    fn break_something(&mut self) {
        self.is_faulty = true;
        let (rng, drive) = (&mut self.rng, &self.drive);
        let (after, times) = (rng.random_range(0..8), *[1, 1, 2, 3, 1000].choose(rng).unwrap());
        let mut files = drive.files();
        // The rest say whose directory this is, and a node does not start without them.
        files.retain(|it| it.components().count() > 1 || it.ends_with("headers.log"));
        let records = files.iter().filter(|it| it.extension().is_some_and(|it| it == "dat"));
        files.extend(Vec::from_iter(records.cloned()));
        let (mut file, mut kind) = (files.choose(rng).unwrap().clone(), rng.random_range(0..16));
        // What waits for other holders is most easily dropped while it cannot be read.
        let is_leaving = !self.node.disk.snapshot().plan.sectors.leaving.is_empty();
        if is_leaving && files.contains(&REPAIRS.into()) && rng.random() {
            (file, kind) = (REPAIRS.into(), 7);
            // Without its index, a node that starts cannot even tell what the file has.
            if rng.random_ratio(1, 3) {
                drive.make_unreadable(&file);
                drive.make_unreadable(&file.with_extension("idx"));
                return self.start(Retention::default());
            }
        }
        // A share that waits beside its block is most easily trusted while it rots.
        let is_both = |it: &Block| {
            matches!(self.node.store.held(it.id()), Held { whole: true, share: Some(_), .. })
        };
        if self.best.iter().any(is_both) && files.contains(&SHARES.into()) && rng.random() {
            return self.rot(SHARES.as_ref(), 40);
        }
        match kind {
            0 => drive.fail(FileOp::Read, after * 3, times),
            1 | 2 => drive.fail(FileOp::Write, after, times),
            3..7 => drive.fail(FileOp::Sync, after, times),
            7..9 => {
                drive.make_unreadable(&file);
                self.serve();
            }
            9..13 => return self.rot(&file, 8),
            13 => {
                let free = *[0, 300, 5000, 140_000].choose(rng).unwrap();
                drive.set_capacity(Some(drive.used_bytes() + free));
                self.oracle.is_cramped = true;
            }
            14 => drive.set_away(true),
            _ => drive.unplug(),
        }
        self.trace("fault", (kind, after, times, file));
        self.tally.note_if(kind == 0, Event::ReadFault);
        self.tally.note_if((1..3).contains(&kind), Event::WriteFault);
        self.tally.note_if((3..7).contains(&kind), Event::SyncFault);
        self.tally.note_if((7..9).contains(&kind), Event::UnreadableFile);
        self.tally.note_if(kind == 15, Event::Unplugged);
    }

    fn rot(&mut self, file: &std::path::Path, most_bits: u32) {
        // Without an index the oracle's copy finds dead records too, and could not tell that the
        // live one has rotted.
        let is_index = file.extension().is_some_and(|it| it == "idx");
        if self.has_rotten_index && file.extension().is_some_and(|it| it == "dat") {
            return;
        }
        self.has_rotten_index |= is_index;
        // The oracle sees only durable records, so it could not tell which other one has rotted.
        if self.node.disk.owner().flush().is_ok() {
            self.check();
            for _ in 0..self.rng.random_range(1..most_bits) {
                self.drive.rot(file, self.rng.random());
            }
            self.trace("rot", file);
            self.oracle.note_rot(&mut self.tally);
        }
    }

    fn heal(&mut self) {
        self.trace("healed", ());
        self.is_faulty = false;
        self.drive.heal();
        self.drive.set_capacity(None);
        self.drive.set_away(false);
    }

    /// Reads everything, as peers that sync from the node do.
    fn serve(&self) {
        let contents = &self.node.disk.contents;
        for id in self.best.iter().map(Block::id) {
            drop((contents.block(id), contents.share(id), contents.pieces(id)));
        }
    }

    /// Asks how far bitcoind may prune.
    fn check_pruning(&mut self) {
        let (best, plan) = (self.node.best(), self.plan());
        let first = self.rng.random_range(0..best.len());
        let lacking = self.node.disk.owner().first_lacking(first as u32..=LAST_HEIGHT + 1);
        self.trace("first lacking", (first, &lacking));
        self.check();
        self.tally.note_if(lacking.is_err(), Event::FailedFlush);
        if let Ok(lacking) = lacking {
            self.oracle.check_durable(&plan, best, &best[first..lacking.unwrap() as usize]);
            assert_eq!(self.oracle.saved, Some(plan), "a flush saved another plan");
        }
        // The question has woken the owner, which publishes long before the keeper's next turn.
        self.node.disk.owner().look();
    }

    /// Lets some time pass, in which every loop of the node has a turn.
    fn round(&mut self) {
        // Now and then the machine sleeps for longer than an audit counts.
        let longest = if self.fault_rate > 0 && self.rng.random_ratio(1, 12) { 900 } else { 40 };
        self.now += Duration::from_secs(self.rng.random_range(1..longest));
        for peer in self.swarm.peers.iter_mut().filter(|it| !it.is_stalled) {
            if self.rng.random_ratio(2, 3) {
                peer.end = self.best.len() as u32;
            }
        }
        let is_faulty = self.rng.random_range(0..100) < self.fault_rate;
        if !is_faulty && self.rng.random_range(0..100) < self.healing_rate {
            self.heal();
        }
        let fault_before = is_faulty.then(|| self.rng.random_range(0..4));
        for turn in 0..3 {
            if fault_before.map(|it: u32| it.min(2)) == Some(turn) {
                self.break_something();
            }
            match turn {
                0 => self.keep(),
                1 => self.fetch(),
                _ if self.fault_rate > 0 && self.rng.random_ratio(1, 8) => self.check_pruning(),
                _ => self.step(),
            }
        }
        if self.fault_rate == 0 || self.rng.random() {
            self.hand_over();
        }
        self.tally.bytes += self.drive.used_bytes();
    }

    fn hand_over(&mut self) {
        hand_over(&self.node, &self.swarm);
        self.oracle.note_needs(&self.node, &self.swarm);
    }

    fn keep(&mut self) {
        for _ in 0..2 {
            if self.fault_rate > 0 && self.rng.random_ratio(1, 6) {
                self.change_mind();
            }
            let actions = self.custodian.step(self.now, &self.node, &mut self.swarm);
            for action in &actions {
                self.trace("keeper", action);
                match *action {
                    Action::Change(change) => self.change_plan(change),
                    Action::Audit(audit) => {
                        let is_busy = self.fault_rate > 0 && self.rng.random_ratio(1, 20);
                        self.audit(audit, is_busy);
                        // A routine audit can end just after one that a deletion relies on.
                        if self.fault_rate > 0
                            && audit.purpose == Purpose::Deletion
                            && self.rng.random_ratio(1, 12)
                        {
                            self.audit(Audit { purpose: Purpose::Routine, ..audit }, true);
                        }
                    }
                    Action::FetchFirst(_) => {}
                }
            }
            if actions.is_empty() || self.rng.random_ratio(1, 3) {
                return;
            }
            // An audit is worth least when its holder changes just after it.
            if self.fault_rate > 0 && self.rng.random_ratio(1, 8) {
                self.change_peer();
            }
        }
    }

    fn audit(&mut self, audit: Audit, is_busy: bool) {
        let outcome = self.custodian.audit(self.now, &self.node, &self.swarm, audit, is_busy);
        self.tally.note_if(outcome == Outcome::Failed, Event::FailedAudit);
        self.witnesses.note(audit, outcome, self.now, &self.plan());
    }

    /// Claims half of what is leaving again, or withdraws such a claim. The keeper does both as a
    /// shortage comes and goes, but seldom just after an audit.
    fn change_mind(&mut self) {
        // In a node every change is the keeper's, so it has seen each before the next.
        if !self.custodian.has_seen(&self.plan()) {
            return;
        }
        let sectors = self.plan().sectors;
        let half = sectors.leaving.iter().take(usize::from(sectors.leaving.len() / 2)).collect();
        if self.reclaimed.is_empty() && !sectors.leaving.is_empty() {
            self.reclaimed = half;
            self.change_plan(Change::Take(half));
        } else if !self.reclaimed.is_empty() {
            let again = std::mem::take(&mut self.reclaimed);
            self.change_plan(Change::Release(again));
        }
    }

    fn change_plan(&mut self, change: Change) {
        let old = self.plan();
        match change {
            Change::Drop(dropped) => {
                let checked = if self.is_forced { dropped & old.sectors.vouched } else { dropped };
                self.oracle.check_drop(&self.node, &self.swarm, checked, self.min_copies);
                self.witnesses.check_drop(checked, self.now);
                assert!(self.is_forced || !*self.custodian.leaves(), "a node that leaves deletes");
                self.oracle.check_own_run(&old, self.node.best(), &self.swarm);
                self.tally.note_if(checked != dropped, Event::ForcedDrop);
                let is_parity = old.is_parity();
                self.tally.note(if is_parity {
                    Event::DroppedPieces
                } else {
                    Event::DroppedSectors
                });
            }
            Change::Take(_) => self.tally.note(Event::Repair),
            Change::Halve(..) => self.tally.note(Event::Halving),
            _ => {}
        }
        let saved = self.node.disk.owner().change_plan(&[change]);
        self.check();
        self.tally.note_if(saved.is_err(), Event::FailedPlan);
        let is_saved = self.oracle.saved == Some(self.plan());
        assert!(
            if saved.is_ok() { is_saved } else { self.plan() == old },
            "an unsaved plan is used"
        );
        self.oracle.is_plan_unsure = saved.is_err();
        self.witnesses.plan_changed(&self.plan());
    }

    /// Supplies some of what the node asks for.
    fn fetch(&mut self) {
        let (snapshot, best) = (self.node.disk.snapshot(), self.node.best());
        let plan = snapshot.plan;
        if !plan.is_seated() || snapshot.is_away {
            return self.add_own_block();
        }
        // The filler looks for the newest blocks by itself.
        let newest = (best.len() as u32).saturating_sub(Layout::NEWEST);
        let most = if self.fault_rate == 0 { 100 } else { self.rng.random_range(0..30) };
        let asked =
            |it: &&Block| it.id().height >= newest || snapshot.fetches.contains(it.id().height);
        let mut stored = Vec::new();
        for block in best.iter().rev().filter(asked) {
            let (id, is_old) = (block.id(), block.id().height < whole_from(&plan, best));
            let (has, offer) = (Has::shown(&self.node.store, id), self.swarm.real_parts(id.height));
            let is_whole = self.has_source || offer.rebuild() || !(1..newest).contains(&id.height);
            let is_share = is_old && plan.layer() == Some(Layer::Sectors);
            let sectors = (plan.claimed() - has.parts)
                & if is_whole { SectorSet::ALL } else { offer.sectors };
            let item = match is_whole {
                _ if has.is_enough(&plan, is_old) || stored.len() >= most => continue,
                true if !is_share || self.rng.random_ratio(1, 4) => Item::Block(block.clone()),
                _ if is_share && !sectors.is_empty() => share_of(block, sectors),
                _ => continue,
            };
            stored.push((id.height, self.node.disk.owner().keep(item).is_ok()));
        }
        if plan.layer() == Some(Layer::Sectors) && self.fault_rate > 0 && self.rng.random() {
            // Late answers, for blocks that have meanwhile come whole from an import.
            let sectors = factor(&mut self.rng, &[1, 1, 4]).run(self.rng.random());
            for block in best.iter().filter(|it| self.node.store.held(it.id()).whole) {
                drop(self.node.disk.owner().keep(share_of(block, sectors)));
            }
        }
        self.trace("fetched", stored);
    }

    /// Gives a node that has no run yet a block, as a miner does. It has no share to cut that to.
    fn add_own_block(&mut self) {
        let block = self.node.best().choose(&mut self.rng).unwrap();
        if !self.plan().is_seated()
            && self.node.disk.owner().store(Item::Block(block.clone())).is_ok()
        {
            assert!(self.node.store.held(block.id()).whole, "{} is cut to nothing", block.id());
        }
    }

    /// Leaves a share to a node that has no run yet, as a restored copy of its settings would. The
    /// node may come to keep just that.
    fn inherit_share(&mut self) {
        let (plan, block) = (self.plan(), &self.best[1]);
        if let (true, Item::Share(id, sectors, share)) =
            (plan.is_unplaced(), share_of(block, SectorSet::ALL))
        {
            self.node.store.put_share(id, sectors, &share).unwrap();
            self.step();
            assert!(
                self.node.store.held(id) != Held::default(),
                "{id} went before there was a run"
            );
        }
    }

    /// Steps the owner for as long as it asks for another at once.
    fn step(&mut self) {
        for _ in 0..50 {
            // A block that reads again and is cut down at once shows only in the drive's size, and
            // catching up with what the store already shows only in the snapshot.
            let progress = |it: &Self| {
                let (store, held) = (&it.node.store, it.node.disk.snapshot().exact.clone());
                (it.oracle.shown(&it.node), store.damage_count(), it.drive.used_bytes(), held)
            };
            let before = progress(self);
            let (due, is_overtaken) = self.step_once();
            let snapshot = self.node.disk.snapshot();
            let error = self.node.disk.health().1.write_error;
            self.trace("step", (due, &snapshot.holdings, snapshot.room, error));
            self.check();
            self.oracle.check_advert(&self.node);
            self.tally.note_if(snapshot.damage_count > 0, Event::SawDamage);
            self.tally.note_if(!snapshot.unreadable.is_empty(), Event::SawUnreadable);
            self.tally.note_if(snapshot.is_away, Event::SawAway);
            self.tally.note_if(snapshot.room == Room::DriveFull, Event::SawFullDrive);
            self.tally.note_if(snapshot.room == Room::BudgetSpent, Event::SawSpentBudget);
            if due.is_none_or(|due| due > self.now) {
                let is_sound = !(is_overtaken || self.is_faulty || self.has_had_trouble());
                assert!(
                    !(is_sound && snapshot.is_untidy),
                    "the check refuses what the planner proposes"
                );
                return;
            }
            assert!(
                is_overtaken || progress(self) != before,
                "a step did nothing, and wants another at once"
            );
        }
        panic!("the owner never rests");
    }

    /// Now and then another branch wins after the owner has chosen what to delete. Says if one did.
    fn step_once(&mut self) -> (Option<Duration>, bool) {
        let may_fork = self.fault_rate > 0 && self.rng.random_ratio(1, 8);
        let rival = may_fork.then(|| self.longer_chain(true)).flatten();
        if let Some(rival) = rival {
            let (chain, known) = (self.node.chain.clone(), self.node.best());
            super::BEFORE_DELETING.set(Some(Box::new(move || hear_of(&chain, known, rival))));
        }
        let due = self.node.disk.owner().step(self.now);
        let has_come = super::BEFORE_DELETING.take().is_none();
        let rival = rival.filter(|_| has_come);
        if let Some(rival) = rival {
            self.oracle.overtaken = Some(self.best);
            self.tally.note(Event::ReorganisationInStep);
            self.switch_to(rival);
        }
        (due, rival.is_some())
    }

    /// Ends all faults, and gives the node honest peers that have everything. If they are too few,
    /// it may not give up what it has vouched for, whatever its budget says.
    fn recover(&mut self) {
        self.heal();
        (self.fault_rate, self.has_source, *self.custodian.leaves()) = (0, false, false);
        let branch =
            BRANCHES.iter().find(|it| blocks::common(it, self.best) as usize == self.best.len());
        self.switch_to(&branch.unwrap()[..self.best.len() + LAST_BLOCKS]);
        let (end, has_copies) = (self.best.len() as u32, self.rng.random_ratio(2, 3));
        let seat = has_copies.then_some((Layer::Sectors, SectorSet::ALL));
        self.swarm.peers = vec![Peer::new(1, seat, end), Peer::new(2, seat, end)];
        for round in 1..=ROUNDS_TO_RECOVER {
            self.round();
            let (plan, snapshot) = (self.plan(), self.node.disk.snapshot());
            let is_within = plan.budget.is_none_or(|it| self.drive.used_bytes() <= it.0);
            let is_left = plan.sectors.leaving.is_empty() || !has_copies;
            if is_within
                && is_left
                && self.oracle.is_complete(&plan, self.best)
                && snapshot.is_complete_at(self.node.chain.tip())
            {
                self.oracle.check_durable(&plan, self.best, self.best);
                self.tally.note_if(plan.archive, Event::EndedArchive);
                self.tally.note_if(plan.budget.is_some(), Event::EndedWithinBudget);
                return assert!(self.drive.mount_point_is_untouched());
            }
            let is_full = plan.budget.is_some_and(|it| self.drive.used_bytes() > it.0 * 9 / 10);
            let is_a_copy =
                plan.layer() == Some(Layer::Sectors) && !plan.sectors.vouched.is_empty();
            if round > ROUNDS_TO_RECOVER / 3 && is_full && is_a_copy && !has_copies {
                return self.tally.note(Event::EndedOnLastCopy);
            }
        }
        panic!("not recovered: {:?}", self.node.disk.health());
    }
}
