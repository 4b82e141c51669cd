//! Judging a node by what a power cut would leave of its drive, and by what its peers really hold.
//!
//! The oracle opens a copy of the durable bytes as a plain store, reads every record, and compares
//! it with the true block. It asks neither the planner nor the owner what ought to be there.
//!
//! It keeps account of what the node *owes*: all that has been both durable and on show. A removal
//! becomes durable only with a later flush, so a debt ends when the store stops showing a record at
//! a moment at which that may go. Whatever else is owed must still be on the copy.

use std::collections::{BTreeMap, BTreeSet};

use bitcoin::hashes::Hash;
use dsn_chain::{Block, BlockId};
use dsn_policy::{
    Placement, SectorSet, keeper::Layer, manifest_sector, planner::Plan, transaction_sector,
};
use dsn_store::{Coded, Store, TestDrive};

use super::{
    blocks::{self, LAST_HEIGHT, NETWORK},
    node::Node,
    swarm::Swarm,
    tally::{Event, Tally},
};
use crate::{chain::LAG, disk::saved_plan};

/// What there is of one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Has {
    pub whole: bool,
    /// A soliton draw.
    pub draw: bool,
    /// Its sectors, or its pieces.
    pub parts: SectorSet,
}

impl Has {
    const NOTHING: Self = Self { whole: false, draw: false, parts: SectorSet::EMPTY };
    const ALL: Self = Self { whole: true, draw: true, parts: SectorSet::ALL };

    /// What the store's index shows, flushed or not.
    pub(super) fn shown(store: &Store, id: BlockId) -> Self {
        let held = store.held(id);
        let parts = held.share.or(held.pieces.map(|it| it.numbers())).unwrap_or_default();
        Self { whole: held.whole, draw: held.share.is_some_and(|it| it.is_empty()), parts }
    }

    /// What can be read. It panics if that is not what the block has.
    pub(super) fn read(store: &Store, block: &Block) -> Self {
        let (id, mut has) = (block.id(), Self::NOTHING);
        // A read that finds damage can bring another record to light, so it is tried again.
        if let Ok(Some(raw)) = store.block(id).or_else(|_| store.block(id)) {
            assert!(raw == block.bytes(), "{id} has wrong bytes");
            has.whole = true;
        }
        if let Ok(Some((sectors, share))) = store.share(id).or_else(|_| store.share(id)) {
            let hash = id.hash.to_byte_array();
            let is_there = |index| share.transactions.iter().any(|it| it.0 == index);
            let is_due = |index: &u32| sectors.contains(transaction_sector(&hash, *index));
            let is_true = |(index, raw): &(u32, _)| block.transaction(*index).as_ref() == Some(raw);
            assert!(share.transactions.iter().all(is_true), "{id} has a wrong share");
            assert!((0..block.transaction_count()).filter(is_due).all(is_there), "{id} has gaps");
            assert!(share.manifest.is_some() || !sectors.contains(manifest_sector(&hash)));
            (has.draw, has.parts) = (sectors.is_empty(), sectors);
        }
        if let Ok(Some((pieces, coded))) = store.pieces(id).or_else(|_| store.pieces(id)) {
            assert!(!matches!(coded, Coded::Whole(raw) if raw != block.bytes()));
            has.parts = pieces.numbers();
        }
        has
    }

    fn and(self, other: Self) -> Self {
        let (whole, draw) = (self.whole && other.whole, self.draw && other.draw);
        Self { whole, draw, parts: self.parts & other.parts }
    }

    fn or(self, other: Self) -> Self {
        let (whole, draw) = (self.whole || other.whole, self.draw || other.draw);
        Self { whole, draw, parts: self.parts | other.parts }
    }

    fn without(self, other: Self) -> Self {
        let (whole, draw) = (self.whole && !other.whole, self.draw && !other.draw);
        Self { whole, draw, parts: self.parts - other.parts }
    }

    /// Whether it has a share with these `parts`, or a draw if that is what `plan` keeps.
    fn has_share(self, plan: &Plan, parts: SectorSet) -> bool {
        match plan.placement {
            Placement::Soliton => self.draw,
            _ => !parts.is_empty() && self.parts.is_superset(&parts),
        }
    }

    /// Whether it is all that `plan` wants of a block.
    pub(super) fn is_enough(self, plan: &Plan, is_old: bool) -> bool {
        self.whole || (is_old && self.has_share(plan, plan.claimed()))
    }
}

/// The lowest height that `plan` keeps whole.
pub(super) fn whole_from(plan: &Plan, chain: &[Block]) -> u32 {
    let tip = chain.len() as u32 - 1;
    let window = plan.window.unwrap_or(tip / plan.factor().get()).max(1);
    if plan.archive { 0 } else { (tip + 1).saturating_sub(window) }
}

struct Account {
    block: &'static Block,
    durable: Has,
    owed: Has,
    /// What the copy showed before anything was read.
    indexed: Has,
    /// What has rotted, and is still on show, or would be again after a power cut.
    rotten: Has,
}

pub(super) struct Oracle {
    drive: TestDrive,
    accounts: BTreeMap<(u32, [u8; 32]), Account>,
    /// The blocks whose headers, and whose ancestors' headers, are durable.
    logged: BTreeSet<[u8; 32]>,
    is_log_rotten: bool,
    /// The plan that a power cut would leave.
    pub saved: Option<Plan>,
    /// A change of the plan has failed, so the next start may find either.
    pub is_plan_unsure: bool,
    /// Whether a peer needed each height at the last handover, and the chain of that time.
    needed: (Vec<bool>, &'static [Block]),
    /// The drive has had a limit since the node's start.
    pub is_cramped: bool,
    has_room: bool,
    /// The best chain at the beginning of a step in which another took its place.
    pub overtaken: Option<&'static [Block]>,
}

fn key(block: &Block) -> (u32, [u8; 32]) {
    (block.id().height, block.id().hash.to_byte_array())
}

impl Oracle {
    pub(super) fn new(drive: TestDrive) -> Self {
        Self {
            drive,
            accounts: BTreeMap::new(),
            logged: BTreeSet::new(),
            is_log_rotten: false,
            saved: None,
            is_plan_unsure: false,
            needed: (Vec::new(), &[]),
            is_cramped: false,
            has_room: true,
            overtaken: None,
        }
    }

    /// Opens an account for each block of `chain`.
    pub(super) fn watch(&mut self, chain: &'static [Block]) {
        let (durable, owed, indexed, rotten) = Default::default();
        for block in chain {
            self.accounts.entry(key(block)).or_insert(Account {
                block,
                durable,
                owed,
                indexed,
                rotten,
            });
        }
    }

    /// Notes what the peers need whole, at a moment at which the node is told of them.
    pub(super) fn note_needs(&mut self, node: &Node, swarm: &Swarm) {
        let plan = node.disk.snapshot().plan;
        let is_needed = |height| {
            let mut seated = swarm.peers.iter().filter(|it| !it.is_doubted && it.seat.is_some());
            let theirs = swarm.parts(height, |it| !it.is_doubted);
            let staying = plan.layer().map_or(theirs, |it| theirs.with(it, plan.claimed()));
            seated.any(|it| !it.says_it_has(height)) && !staying.rebuild()
        };
        self.needed = ((0..=LAST_HEIGHT + 1).map(is_needed).collect(), node.best());
    }

    /// Whether a peer needs the block at `height` whole. None has anything of a newer branch.
    fn is_needed(&self, best: &[Block], height: u32) -> bool {
        let (needed, then) = &self.needed;
        let common = blocks::common(best, then);
        let is_other = height >= common && (common as usize) < then.len();
        needed.get(if is_other { LAST_HEIGHT + 1 } else { height } as usize) == Some(&true)
    }

    /// Whether the block at `height` had to stay whole during what was last checked.
    pub(super) fn must_wait(&self, best: &[Block], height: u32) -> bool {
        self.has_room && self.is_needed(best, height)
    }

    /// The plan that a power cut would leave now.
    pub(super) fn plan_on_copy(&self) -> Plan {
        saved_plan::load(&self.drive.fork().open(NETWORK, None).unwrap()).unwrap().unwrap()
    }

    pub(super) fn owes_some_of(&self, block: &Block) -> bool {
        self.accounts[&key(block)].owed != Has::NOTHING
    }

    /// What the node's store shows on every branch.
    pub(super) fn shown(&self, node: &Node) -> Vec<Has> {
        self.accounts.values().map(|it| Has::shown(&node.store, it.block.id())).collect()
    }

    fn read_copy(&mut self) {
        let store = self.drive.fork().open(NETWORK, None).expect("the copy opens");
        self.saved = saved_plan::load(&store).unwrap();
        self.logged = BTreeSet::from([NETWORK.genesis().hash.to_byte_array()]);
        let log = |header: bitcoin::block::Header| {
            if self.logged.contains(header.prev_blockhash.as_byte_array()) {
                self.logged.insert(header.block_hash().to_byte_array());
            }
        };
        store.read_headers(log).unwrap();
        for it in self.accounts.values_mut() {
            it.indexed = Has::shown(&store, it.block.id());
            it.durable = Has::read(&store, it.block);
        }
    }

    /// Writes off what has just rotted. All that the store shows must have been durable.
    pub(super) fn note_rot(&mut self, tally: &mut Tally) {
        let logged = self.logged.len();
        let before: Vec<_> = self.accounts.values().map(|it| it.durable).collect();
        self.read_copy();
        for (it, before) in self.accounts.values_mut().zip(before) {
            it.rotten = it.rotten.or(before.without(it.durable));
            it.owed = it.owed.and(it.durable);
            tally.note_if(before != it.durable, Event::Rot);
        }
        self.is_log_rotten |= self.logged.len() < logged;
        tally.note_if(self.logged.len() < logged, Event::HeaderRot);
    }

    /// What would survive of `block`, with any rot that nothing has read.
    fn credited(&self, block: &Block) -> Has {
        let account = &self.accounts[&key(block)];
        if self.is_logged(block) { account.durable.or(account.rotten) } else { Has::NOTHING }
    }

    fn is_logged(&self, block: &Block) -> bool {
        self.is_log_rotten || self.logged.contains(&key(block).1)
    }

    /// What may be deleted of `block` now.
    fn spare(&self, block: &Block, plan: &Plan, best: &[Block]) -> Has {
        let (height, has) = (block.id().height, self.accounts[&key(block)].durable);
        let is_old = height < whole_from(plan, best);
        let Some(rival) = best.get(height as usize) else { return Has::NOTHING };
        if rival.id() != block.id() {
            let is_replaced = self.accounts[&key(rival)].durable.is_enough(plan, is_old);
            let may_go = is_old && is_replaced && self.is_logged(rival);
            // On any branch, a whole block replaces its own share.
            let own = if has.whole { Has { whole: false, ..Has::ALL } } else { Has::NOTHING };
            return if may_go { Has::ALL } else { own };
        }
        let kept = plan.kept() | self.saved.map_or(SectorSet::ALL, |it| it.kept());
        Has {
            whole: is_old && has.has_share(plan, plan.kept()) && !self.must_wait(best, height),
            draw: has.whole,
            // `check_drop` has seen the rest with peers.
            parts: if has.whole { SectorSet::ALL } else { SectorSet::ALL - kept },
        }
    }

    /// Checks that nothing intact has gone without a replacement.
    pub(super) fn check(&mut self, node: &Node, tally: &mut Tally) {
        self.read_copy();
        let (plan, best) = (node.disk.owner().plan(), node.best());
        let overtaken = self.overtaken.take();
        let peak = self.drive.take_peak_bytes();
        self.has_room = !self.is_cramped && plan.budget.is_none_or(|it| peak < it.0 * 9 / 10);
        self.is_log_rotten &= !self.logged.contains(&key(&best[best.len() - 1]).1);
        for block in Vec::from_iter(self.accounts.values().map(|it| it.block)) {
            let (id, mut spare) = (block.id(), self.spare(block, &plan, best));
            // A block may still be cut down as was decided. What is best now must not go as stale.
            if let Some(was) = overtaken.filter(|it| it.iter().any(|it| it.id() == id)) {
                spare = spare.or(self.spare(block, &plan, was));
            }
            let is_best = best.get(id.height as usize).is_some_and(|it| it.id() == id);
            let is_needed = is_best && self.is_needed(best, id.height);
            let (it, shown) =
                (self.accounts.get_mut(&key(block)).unwrap(), Has::shown(&node.store, id));
            let (gone, durable) = (it.owed.without(it.durable), it.durable);
            assert_eq!(gone.without(spare), Has::NOTHING, "{id} is lost: {durable:?}, {plan:?}");
            it.rotten = it.rotten.and(shown.or(it.indexed.without(durable)));
            // In place of a rotten record the copy may find an earlier one, which is dead space.
            it.owed = durable.and(shown.without(it.rotten).or(it.owed.without(spare)));

            let is_old = id.height < whole_from(&plan, best);
            tally.note_if(is_needed && is_old && durable.whole, Event::KeptForPeer);
            tally.note_if(is_needed && gone.whole, Event::CutForRoom);
            if gone != Has::NOTHING {
                tally.note(match plan.placement {
                    _ if !is_best => Event::DeletedStale,
                    Placement::Sectors if gone.whole => Event::CutToSectors,
                    Placement::Parity if gone.whole => Event::CutToPieces,
                    _ if gone.whole => Event::CutToDraw,
                    _ if durable.whole => Event::DeletedShare,
                    Placement::Parity => Event::NarrowedPieces,
                    _ => Event::NarrowedShare,
                });
            }
        }
    }

    /// Checks a snapshot that the owner has just published after taking stock.
    pub(super) fn check_advert(&self, node: &Node) {
        let snapshot = node.disk.snapshot();
        for block in snapshot.tip.map_or(&[][..], blocks::chain_to) {
            let (id, holdings) = (block.id(), &snapshot.holdings);
            let has = self.credited(block).and(Has::shown(&node.store, id));
            let said = Has {
                whole: holdings.whole_at(id.height),
                draw: holdings.drawn_at(id.height),
                parts: holdings.sectors_at(id.height) | holdings.pieces_at(id.height).numbers(),
            };
            let is_true = has.whole || said.without(has) == Has::NOTHING;
            assert!(is_true, "{id} is advertised as {said:?}, and has {has:?}");
        }
    }

    /// Checks that all that `plan` wants of `blocks` would survive a power cut.
    pub(super) fn check_durable(&self, plan: &Plan, best: &[Block], blocks: &[Block]) {
        for block in blocks {
            let (has, is_old) = (self.credited(block), block.id().height < whole_from(plan, best));
            assert!(has.is_enough(plan, is_old), "{} has only {has:?} for {plan:?}", block.id());
        }
    }

    /// Whether the drive has just what `plan` keeps, intact, but for blocks that may stay whole.
    pub(super) fn is_complete(&self, plan: &Plan, best: &[Block]) -> bool {
        let is_right = |it: &Account| {
            let (id, has) = (it.block.id(), it.durable);
            let is_old = id.height < whole_from(plan, best);
            if best[id.height as usize].id() != id {
                return !is_old || has == Has::NOTHING;
            }
            let may_be_whole = !is_old || !plan.sectors.leaving.is_empty();
            let is_tidy = plan.kept().is_superset(&has.parts) && (may_be_whole || !has.whole);
            has.is_enough(plan, is_old) && is_tidy
        };
        !self.is_log_rotten && self.accounts.values().all(is_right)
    }

    /// Checks that honest peers hold all that the node has of the `dropped` sectors or pieces, but
    /// for the newest blocks. Where it has been a copy of a sector, `copies` DSNs must.
    pub(super) fn check_drop(&self, node: &Node, swarm: &Swarm, dropped: SectorSet, copies: u16) {
        let (plan, best) = (node.disk.snapshot().plan, node.best());
        for block in best.iter().rev().skip(LAG as usize).filter(|it| it.id().height > 0) {
            let (height, has) = (block.id().height, self.accounts[&key(block)].owed);
            let going = if has.whole { dropped } else { dropped & has.parts };
            let theirs = swarm.real_parts(height);
            let is_held = match plan.is_parity() {
                true => theirs.rebuild() || theirs.pieces.is_superset(&going),
                false => theirs.sectors.is_superset(&going),
            };
            assert!(is_held, "{going:?} of {height} are dropped, and peers have {theirs:?}");
            let holders = swarm.peers.iter().filter(|it| !it.is_liar && it.says_it_has(height));
            let runs = holders.filter_map(|it| it.seat).filter(|it| it.0 == Layer::Sectors);
            let runs: Vec<_> = runs.map(|it| it.1).collect();
            let is_copied = |at| runs.iter().filter(|it| it.contains(at)).count() >= copies.into();
            let vouched = going & plan.sectors.vouched;
            assert!(plan.is_parity() || vouched.iter().all(is_copied), "{height} has few copies");
        }
    }

    /// Checks that a node with room for both has begun on its new run before it drops its old one.
    pub(super) fn check_own_run(&self, plan: &Plan, best: &[Block], swarm: &Swarm) {
        let settled = best.len().saturating_sub(LAG as usize).min(whole_from(plan, best) as usize);
        let old = best.get(1..settled).unwrap_or_default();
        let lacks = |block: &Block| {
            let it = &self.accounts[&key(block)];
            let has = it.durable.or(it.rotten);
            let is_offered = swarm.advertised_parts(block.id().height).rebuild();
            is_offered && !has.whole && !has.parts.is_superset(&plan.sectors.own)
        };
        let has_none = old.len() > 4 && old.iter().all(lacks);
        assert!(plan.budget.is_some() || !has_none, "{plan:?} drops before it has its run");
    }

    /// Checks settings that a start has accepted. Only the keeper may give a sector up, and a block
    /// leaves the window only if the peers of the last run said that they had the rest of it.
    pub(super) fn check_settings(&self, old: &Plan, node: &Node, swarm: &Swarm) {
        let (new, best) = (node.disk.snapshot().plan, node.best());
        assert!(new.archive || new.kept().is_superset(&old.kept()), "{old:?} became {new:?}");
        let keeps_all = new.layer().is_none() || new.kept() == SectorSet::ALL;
        assert!(!old.archive || keeps_all, "an archive became {new:?}");
        for height in whole_from(old, best).max(1)..whole_from(&new, best) {
            let theirs = swarm.advertised_parts(height);
            let all = new.layer().map_or(theirs, |layer| theirs.with(layer, new.claimed()));
            assert!(all.rebuild(), "{new:?} cuts the last copy of {height}");
        }
    }
}
