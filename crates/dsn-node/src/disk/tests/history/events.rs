//! What befalls the chain, the swarm and the operator's settings.

use super::*;

impl History {
    /// Lets something happen to the chain, the swarm or the node.
    pub(super) fn befall(&mut self) {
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

    pub(super) fn longer_chain(&mut self, forks: bool) -> Option<&'static [Block]> {
        let tip = self.best.len() - 1;
        let is_wanted = |it: &&Vec<Block>| forks || it[tip].id() == self.best[tip].id();
        let allowed = &BRANCHES[..BRANCHES.len() - usize::from(!self.has_large_blocks)];
        let branches: Vec<_> = allowed.iter().filter(is_wanted).collect();
        let branch: &'static [Block] = branches[self.rng.random_range(0..branches.len())];
        let new_tip = tip + self.rng.random_range(1..=3);
        branch[..branch.len() - LAST_BLOCKS].get(..=new_tip)
    }

    pub(super) fn switch_to(&mut self, chain: &'static [Block]) {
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

    /// What the store shows of each block of the best chain, and whether it hides more.
    pub(super) fn shown(&self) -> Vec<(Has, bool)> {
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

    pub(super) fn start(&mut self, mut wish: Retention) {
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

    pub(super) fn add_peer(&mut self) {
        let peer = draws::peer(&mut self.rng, self.best.len() as u32, self.common_gap);
        self.trace("joins", &peer);
        self.swarm.peers.push(peer);
    }

    pub(super) fn change_peer(&mut self) {
        draws::change_peer(&mut self.rng, &mut self.swarm.peers, self.best.len() as u32);
        self.trace("peers", &self.swarm.peers);
    }

    /// Asks how far bitcoind may prune.
    pub(super) fn check_pruning(&mut self) {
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
}
