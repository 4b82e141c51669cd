//! One seeded history: a node, what befalls it, and the oracle's checks in between.

mod events;
mod faults;
mod turns;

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

    /// Whether the store may have lost or regained something by itself.
    fn has_had_trouble(&self) -> bool {
        self.node.store.damage_count() > 0 || self.node.disk.health().1.write_error.is_some()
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
