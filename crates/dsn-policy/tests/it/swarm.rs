//! A swarm in which each node sees each other's advert late, by its own delay.

use std::collections::VecDeque;

use dsn_policy::{Coverage, Factor, Member, SectorSet, choose_run, rebalance, repair};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

/// The most ticks that an advert takes to arrive.
const MAX_DELAY: usize = 3;

pub(crate) struct Node {
    pub(crate) member: Member,
    factor: Factor,
    alive: bool,
    /// Its adverts at the last few ticks, newest first. `None` before its start and after its end.
    adverts: VecDeque<Option<Member>>,
}

/// What nodes have done, in sectors and in moves.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Work {
    pub(crate) taken: u32,
    pub(crate) given_back: u32,
    pub(crate) moves: u32,
}

pub(crate) struct Swarm {
    pub(crate) rng: ChaCha8Rng,
    nodes: Vec<Node>,
    pub(crate) min_copies: u16,
    /// While there is one, any sector can be fetched.
    pub(crate) archive: bool,
    /// The fewest copies that any sector has had since this was last set.
    pub(crate) lowest: u16,
}

impl Swarm {
    pub(crate) fn new(seed: u64) -> Self {
        println!("seed {seed}");
        let rng = ChaCha8Rng::seed_from_u64(seed);
        Self { rng, nodes: Vec::new(), min_copies: 0, archive: true, lowest: 0 }
    }

    /// Nodes with these factors that have spread out, and then stay put and repair.
    pub(crate) fn settled(seed: u64, factors: &[u32]) -> Self {
        let mut swarm = Self::new(seed);
        factors.iter().for_each(|&factor| swarm.join(factor));
        swarm.settle();
        swarm.nodes.iter_mut().for_each(|node| node.member.movable = false);
        (swarm.min_copies, swarm.archive) = (3, false);
        swarm.settle();
        swarm.lowest = swarm.coverage().min_copies();
        swarm
    }

    pub(crate) fn join(&mut self, factor: u32) {
        let (factor, key) = (Factor::new(factor).unwrap(), self.rng.random());
        let own = choose_run(factor, key, &self.view(self.nodes.len()));
        let mut member = Member::new(key, own);
        (member.max_sectors, member.movable) = (2 * own.len(), true);
        self.nodes.push(Node { member, factor, alive: true, adverts: VecDeque::new() });
    }

    /// Kills one of the holders of `sector`.
    pub(crate) fn kill_holder(&mut self, sector: u16) {
        let holds = |node: &&mut Node| node.alive && node.member.held.contains(sector);
        let mut holders: Vec<_> = self.nodes.iter_mut().filter(holds).collect();
        let victim = self.rng.random_range(0..holders.len());
        holders[victim].alive = false;
    }

    pub(crate) fn members(&self) -> impl Iterator<Item = &Member> {
        self.nodes.iter().filter(|node| node.alive).map(|node| &node.member)
    }

    pub(crate) fn coverage(&self) -> Coverage {
        Coverage::new(self.members().map(|member| member.held))
    }

    /// Runs until nothing has changed for a long while. A swarm that oscillates fails here.
    pub(crate) fn settle(&mut self) -> Work {
        let (mut work, mut quiet) = (Work::default(), 0);
        for _ in 0..400 {
            let before: Vec<_> = self.members().copied().collect();
            self.tick(&mut work);
            let fetched = self.members().all(|m| m.held == m.claimed);
            quiet = if fetched && self.members().eq(&before) { quiet + 1 } else { 0 };
            if quiet > 2 * MAX_DELAY + 4 {
                return work;
            }
        }
        panic!("the swarm did not settle: {work:?}");
    }

    fn view(&self, me: usize) -> Vec<Member> {
        let others = self.nodes.iter().enumerate().filter(|(other, _)| *other != me);
        let advert = |(other, node): (usize, &Node)| {
            let delay = (node.member.key >> (me % 32 * 2)) as usize + other;
            *node.adverts.get(delay % (MAX_DELAY + 1))?
        };
        others.filter_map(advert).collect()
    }

    fn tick(&mut self, work: &mut Work) {
        for node in &mut self.nodes {
            node.adverts.push_front(node.alive.then_some(node.member));
            node.adverts.truncate(MAX_DELAY + 1);
        }
        for me in 0..self.nodes.len() {
            // A new node listens until every advert has had time to arrive.
            let listening = self.nodes[me].adverts.len() <= MAX_DELAY;
            if self.nodes[me].alive && !listening && self.rng.random_bool(0.7) {
                self.act(me, work);
            }
        }
        self.lowest = self.lowest.min(self.coverage().min_copies());
    }

    fn act(&mut self, me: usize, work: &mut Work) {
        let view = self.view(me);
        let supply = |members: &mut dyn Iterator<Item = &Member>| match self.archive {
            true => SectorSet::ALL,
            false => members.fold(SectorSet::EMPTY, |all, member| all | member.held),
        };
        let (advertised, available) = (supply(&mut view.iter()), supply(&mut self.members()));
        let Node { member, factor, .. } = &mut self.nodes[me];

        if self.rng.random_bool(0.3) {
            member.held |= member.claimed & available;
        }
        if let Some(run) = rebalance(*factor, member, &view) {
            (member.own, member.claimed) = (run, (member.claimed - member.own) | run);
            work.moves += 1;
        } else {
            let repair = repair(member, &view, self.min_copies, advertised | member.held);
            assert!((repair.take & member.claimed).is_empty());
            assert!((member.claimed - member.own).is_superset(&repair.give_back));
            member.claimed = (member.claimed | repair.take) - repair.give_back;
            work.taken += u32::from(repair.take.len());
            work.given_back += u32::from(repair.give_back.len());
        }
        member.held &= member.claimed;
        assert!(member.claimed.len() <= member.max_sectors);
    }
}
