//! The turns of the node's loops: the keeper, the filler and the disk's owner.

use super::*;

impl History {
    pub(super) fn hand_over(&mut self) {
        hand_over(&self.node, &self.swarm);
        self.oracle.note_needs(&self.node, &self.swarm);
    }

    pub(super) fn keep(&mut self) {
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
    pub(super) fn fetch(&mut self) {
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
    pub(super) fn add_own_block(&mut self) {
        let block = self.node.best().choose(&mut self.rng).unwrap();
        if !self.plan().is_seated()
            && self.node.disk.owner().store(Item::Block(block.clone())).is_ok()
        {
            assert!(self.node.store.held(block.id()).whole, "{} is cut to nothing", block.id());
        }
    }

    /// Steps the owner for as long as it asks for another at once.
    pub(super) fn step(&mut self) {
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
            super::super::BEFORE_DELETING
                .set(Some(Box::new(move || hear_of(&chain, known, rival))));
        }
        let due = self.node.disk.owner().step(self.now);
        let has_come = super::super::BEFORE_DELETING.take().is_none();
        let rival = rival.filter(|_| has_come);
        if let Some(rival) = rival {
            self.oracle.overtaken = Some(self.best);
            self.tally.note(Event::ReorganisationInStep);
            self.switch_to(rival);
        }
        (due, rival.is_some())
    }
}
