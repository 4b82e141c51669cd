//! Many nodes under a virtual clock: stepping their keepers, and doing what those decide.

use std::{rc::Rc, time::Duration};

use dsn_policy::{
    Coverage, Factor, SECTORS, SectorSet,
    advice::{Advice, advise},
    keeper::{Action, Audit, Change, Keeper, Layer, Outcome, Patience, Settings, Snapshot, Stock},
    parity::NEEDED,
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use super::{
    crowd::Crowd,
    disk::{Disk, HISTORY},
    links::{Links, Wire},
    peer::{Advert, Peer},
    views::Views,
};

/// Peers have odd keys.
const ARCHIVE: u64 = 0;
/// A node steps again at once after it has acted. This many steps see a deletion through.
const STEPS_AT_ONCE: usize = 4;
const LAYERS: [Layer; 2] = [Layer::Sectors, Layer::Parity];

/// What stays the same throughout a run.
#[derive(Clone, Copy)]
pub(super) struct Rules {
    pub patience: Patience,
    pub min_copies: u16,
    /// Whether it is a named swarm, whose nodes rely on parity.
    pub is_named: bool,
    pub tick: Duration,
    /// Each keeper steps, and progress is advertised, once in this many ticks.
    pub step_every: u64,
    /// Each peer sees the adverts as they were up to this many ticks ago. With 0, a change of plan
    /// is seen at once.
    pub advert_delay: usize,
    /// How long a peer that is off still looks reachable.
    pub absence_noticed: Duration,
    /// The bytes a second that one holder can send, and that one fetch can take.
    pub link: f64,
}

/// What has happened so far.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Totals {
    pub repair_bytes: f64,
    pub joining_bytes: f64,
    /// The real copies and pieces on the disks of those who left for good.
    pub departed_bytes: f64,
    /// Sectors claimed as repairs, whether or not they were kept.
    pub taken: u32,
    pub moves: u32,
    /// Deletions of real copies, and the sectors in them.
    pub deletions: u32,
    pub deleted: u32,
    /// Those that left a sector with fewer real copies than wanted.
    pub unsafe_deletions: u32,
}

pub(super) struct World {
    pub rules: Rules,
    pub rng: SmallRng,
    pub now: Duration,
    ticks: u64,
    /// By key.
    pub peers: Vec<Peer>,
    /// While there is one, anything can be fetched. It is never counted as a copy.
    pub archive: bool,
    /// It too serves, and is never counted as a real copy.
    pub crowd: Crowd,
    /// What it takes to store one sector.
    pub sector_bytes: f64,
    pub totals: Totals,
    archive_advert: Rc<Advert>,
    /// For each of [`LAYERS`].
    views: [Views; 2],
    /// Whether all of history could be had in the last tick.
    pub is_available: bool,
}

impl World {
    pub(super) fn new(rules: Rules, seed: u64) -> Self {
        Self {
            rules,
            rng: SmallRng::seed_from_u64(seed),
            now: Duration::ZERO,
            ticks: 0,
            peers: Vec::new(),
            archive: true,
            sector_bytes: 1e6,
            crowd: Crowd::default(),
            totals: Totals::default(),
            archive_advert: Rc::new(Advert::of_archive(ARCHIVE)),
            views: LAYERS.map(Views::new),
            is_available: true,
        }
    }

    /// Starts a peer, and returns its place. `factor` is that of the layer's runs. With a `seat` it
    /// has that run already.
    pub(super) fn join_layer(&mut self, layer: Layer, factor: Factor, seat: Option<u32>) -> usize {
        let (key, run) =
            (self.rng.random::<u64>() | 1, seat.map(|it| factor.run(it)).unwrap_or_default());
        let at = self.peers.partition_point(|it| it.key < key);
        self.peers.insert(at, Peer::new(key, layer, Disk::new(layer, factor, run)));
        self.peers[at].replan(self.now, self.sector_bytes);
        self.switch(at, true);
        at
    }

    /// Has a new peer choose its run, and hands that to it at once.
    pub(super) fn seat_and_fill(&mut self, at: usize) {
        self.step(at);
        let disk = &mut self.peers[at].disk;
        disk.store(HISTORY, disk.plan.sectors.own);
        disk.plan.sectors.apply(Change::Vouch(disk.plan.sectors.own));
        self.peers[at].replan(self.now, self.sector_bytes);
    }

    /// Where a newcomer belongs, going by the peers that are on. It has dialled them all.
    pub(super) fn advice(&self, factor: Factor, has_source: bool) -> Advice {
        let on = self.peers.iter().filter(|it| it.is_on()).map(|it| &it.advert);
        let holders = on.chain(&self.crowd.adverts).filter_map(|it| it.sighting(false).holder());
        advise(factor, has_source, &Vec::from_iter(holders))
    }

    pub(super) fn leave(&mut self, at: usize) -> Peer {
        let gone = self.peers.remove(at);
        let sectors = gone.real(gone.layer).len() * (SECTORS / gone.disk.plan.parts_of_a_block());
        self.totals.departed_bytes += f64::from(sectors) * self.sector_bytes;
        gone
    }

    pub(super) fn switch(&mut self, at: usize, on: bool) {
        let (peer, Rules { patience, min_copies, .. }) = (&mut self.peers[at], self.rules);
        if on && !peer.is_on() {
            let mut settings = Settings::new(peer.key, min_copies, patience);
            settings.relies_on_parity = self.rules.is_named;
            peer.keeper = Some(Keeper::new(settings.in_layer(peer.layer), self.rng.random()));
            peer.fetch_first = SectorSet::EMPTY;
        } else if !on && peer.keeper.take().is_some() {
            peer.off_since = self.now;
        }
    }

    /// The real copies on all disks, on or off.
    pub(super) fn copies(&self) -> Coverage {
        Coverage::new(self.peers.iter().map(|it| it.real(Layer::Sectors)))
    }

    /// Whether the real pieces on all disks rebuild everything.
    pub(super) fn parity_suffices(&self) -> bool {
        let pieces = self.peers.iter().map(|it| it.real(Layer::Parity));
        pieces.fold(SectorSet::EMPTY, |all, it| all | it).len() >= NEEDED
    }

    pub(super) fn tick(&mut self) {
        self.fetch();
        if self.ticks.is_multiple_of(self.rules.step_every) {
            self.look();
        }
        for at in 0..self.peers.len() {
            if ((self.peers[at].key >> 32) + self.ticks).is_multiple_of(self.rules.step_every) {
                (0..STEPS_AT_ONCE).all(|_| self.step(at));
            }
        }
        self.ticks += 1;
        self.now += self.rules.tick;
    }

    fn fetch(&mut self) {
        let links =
            Links::new(&self.peers, if self.archive { SectorSet::ALL } else { self.crowd.sectors });
        self.is_available = links.offer_everything();
        let tick_bytes = self.rules.link * self.rules.tick.as_secs_f64();
        let wire = Wire { tick_bytes, sector_bytes: self.sector_bytes };
        let (traffic, changed) = links.carry(&mut self.peers, wire);
        self.totals.joining_bytes += traffic.joining;
        self.totals.repair_bytes += traffic.repair;
        changed.into_iter().for_each(|at| self.peers[at].replan(self.now, self.sector_bytes));
    }

    /// Lets the adverts of all who seem to be there get round.
    pub(super) fn look(&mut self) {
        let Rules { patience, advert_delay, absence_noticed, .. } = &self.rules;
        let seems_on = |it: &&Peer| it.is_on() || self.now - it.off_since < *absence_noticed;
        let mut adverts = Vec::with_capacity(self.peers.len() + 1);
        adverts.extend(self.archive.then_some(&self.archive_advert));
        adverts.extend(self.peers.iter().filter(seems_on).map(|it| &it.advert));
        adverts.extend(&self.crowd.adverts);
        for (views, layer) in self.views.iter_mut().zip(LAYERS) {
            if self.peers.iter().any(|it| it.layer == layer) {
                views.look(self.now, &adverts, patience, *advert_delay);
            }
        }
    }

    /// Returns whether the keeper did something that it may want to follow up.
    fn step(&mut self, at: usize) -> bool {
        let peer = &mut self.peers[at];
        let Some(keeper) = &mut peer.keeper else { return false };
        let view = self.views[peer.layer as usize].delayed((peer.key >> 16) as usize);
        let (survey, disk) = (view.survey(keeper), &peer.disk);
        let stock = Stock {
            held: survey.held(peer.layer, disk.plan.kept(), &disk.exact),
            supply: if peer.has_source { SectorSet::ALL } else { survey.obtainable() },
            affordable: disk.affordable,
            network: None,
        };
        let (plan, census) = (Some(disk.plan.sectors), Some(&view.census));
        let actions = keeper.step(self.now, &Snapshot { plan, stock: Some(stock), census });
        if std::mem::replace(&mut peer.terms, keeper.terms()) != keeper.terms() {
            peer.advertise();
        }

        let mut again = false;
        for action in actions {
            match action {
                Action::Change(change) => {
                    self.change(at, change);
                    again = true;
                }
                Action::FetchFirst(sectors) => self.peers[at].fetch_first = sectors,
                Action::Audit(audit) => {
                    let outcome = self.audit(at, audit);
                    let peer = &mut self.peers[at];
                    peer.keeper.iter_mut().for_each(|it| it.audited(self.now, audit, outcome));
                    again |= !peer.disk.plan.sectors.leaving.is_empty();
                }
            }
        }
        again
    }

    fn change(&mut self, at: usize, change: Change) {
        let peer = &mut self.peers[at];
        let (before, real) = (peer.disk.plan.sectors, peer.real(Layer::Sectors));
        peer.disk.plan.sectors.apply(change);
        peer.replan(self.now, self.sector_bytes);
        let (plan, deleted) = (peer.disk.plan.sectors, real - peer.real(Layer::Sectors));
        self.totals.taken += u32::from((plan.repairs - before.repairs).len());
        self.totals.moves +=
            u32::from(!before.own.is_empty() && !before.own.is_superset(&plan.own));

        if !deleted.is_empty() {
            let thin = self.copies().below(self.rules.min_copies.max(1));
            self.totals.deletions += 1;
            self.totals.deleted += u32::from(deleted.len());
            self.totals.unsafe_deletions += u32::from(!(deleted & thin).is_empty());
        }
        if self.rules.advert_delay == 0 && plan.claimed() != before.claimed() {
            self.look();
        }
    }

    /// Peer `at` asks the holder for its present advert, and then for samples.
    fn audit(&mut self, at: usize, audit: Audit) -> Outcome {
        if (audit.holder == ARCHIVE && self.archive) || self.crowd.has(audit.holder) {
            return Outcome::Passed(audit.sectors);
        }
        let place = self.peers.binary_search_by_key(&audit.holder, |it| it.key).ok();
        let holder = place.map(|place| &self.peers[place]).filter(|it| it.is_on());
        let auditor = &self.peers[at];
        let (Some(holder), Some(keeper)) = (holder, &auditor.keeper) else {
            return Outcome::Evaded;
        };
        let survey = self.views[auditor.layer as usize].delayed(0).survey(keeper);
        let asked = audit.sectors & holder.disk.plan.claimed();
        let shown = survey.held(holder.layer, asked, &holder.advert.holdings);
        let chance = holder.honesty.powi(audit.blocks() as i32);
        if shown.is_empty() || self.rng.random_bool(chance) {
            Outcome::Passed(shown)
        } else {
            Outcome::Failed
        }
    }
}
