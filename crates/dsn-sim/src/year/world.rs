//! Many keepers under a virtual clock, with their disks, their links and their audits.

use std::{collections::VecDeque, time::Duration};

use dsn_policy::{
    Coverage, Factor, Member, SECTORS, SectorSet,
    keeper::{
        Action, Audit, Census, Change, Claimant, Keeper, Layer, Outcome, Patience, Sectors,
        Settings, Snapshot, Stock,
    },
    parity::NEEDED,
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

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
    pub tick: Duration,
    /// Each keeper steps once in this many ticks.
    pub step_every: u64,
    /// Each peer sees the adverts as they were up to this many ticks ago. With 0, a change of plan
    /// is seen at once.
    pub advert_delay: usize,
    /// How long a peer that is off still looks reachable.
    pub absence_noticed: Duration,
    /// The bytes a second that one holder can send, and that one fetch can take.
    pub link: f64,
}

pub(super) struct Peer {
    pub key: u64,
    pub layer: Layer,
    pub plan: Sectors,
    /// The sectors that it says it has in full.
    held: SectorSet,
    /// The part of their blocks that it really has. Below 1 it is a liar, and never fetches.
    pub honesty: f64,
    /// Sectors that are partly fetched, and how far.
    begun: Vec<(SectorSet, f64)>,
    fetch_first: SectorSet,
    fetched_at: Duration,
    /// How many sectors its disk budget has room for.
    pub affordable: Option<u16>,
    /// A peer that is off has none, so it comes back without its timers and doubts.
    keeper: Option<Keeper>,
    off_since: Duration,
    offer: (u16, bool),
}

impl Peer {
    /// The sectors or pieces of which it is a real copy.
    pub(super) fn real(&self, layer: Layer) -> SectorSet {
        if self.honesty < 1.0 || self.layer != layer { SectorSet::EMPTY } else { self.held }
    }

    pub(super) fn is_on(&self) -> bool {
        self.keeper.is_some()
    }

    fn lacking(&self) -> SectorSet {
        self.plan.claimed() - self.held
    }
}

/// What has happened so far.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Totals {
    pub repair_bytes: f64,
    pub joining_bytes: f64,
    /// The real copies on the disks of those who left for good.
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
    /// What it takes to store one sector, and to fetch one.
    pub sector_bytes: f64,
    pub sector_wire_bytes: f64,
    pub totals: Totals,
    /// Newest first, for each of [`LAYERS`] that has peers.
    censuses: VecDeque<[Option<Census>; 2]>,
    /// The real copies on the peers that are on, as of the last tick, and whether their pieces
    /// rebuild everything.
    pub online: Coverage,
    pub parity_is_online: bool,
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
            sector_bytes: 1.0,
            sector_wire_bytes: 1.0,
            totals: Totals::default(),
            censuses: VecDeque::new(),
            online: Coverage::new([]),
            parity_is_online: false,
        }
    }

    /// Starts a peer, and returns its place. With a `seat` it has that run already.
    pub(super) fn join(&mut self, factor: Factor, seat: Option<u32>) -> usize {
        self.join_layer(Layer::Sectors, factor, seat)
    }

    /// The same in either layer. `factor` is that of the layer's runs.
    pub(super) fn join_layer(&mut self, layer: Layer, factor: Factor, seat: Option<u32>) -> usize {
        let (key, run) =
            (self.rng.random::<u64>() | 1, seat.map(|it| factor.run(it)).unwrap_or_default());
        let peer = Peer {
            key,
            layer,
            plan: Sectors { own: run, vouched: run, ..Sectors::new(factor) },
            held: run,
            honesty: 1.0,
            begun: Vec::new(),
            fetch_first: SectorSet::EMPTY,
            fetched_at: self.now,
            affordable: None,
            keeper: None,
            off_since: self.now,
            offer: (0, false),
        };
        let at = self.peers.partition_point(|it| it.key < key);
        self.peers.insert(at, peer);
        self.switch(at, true);
        at
    }

    pub(super) fn leave(&mut self, at: usize) {
        let gone = self.peers.remove(at);
        self.totals.departed_bytes +=
            f64::from(gone.real(Layer::Sectors).len()) * self.sector_bytes;
    }

    pub(super) fn switch(&mut self, at: usize, on: bool) {
        let (peer, Rules { patience, min_copies, .. }) = (&mut self.peers[at], self.rules);
        if on && !peer.is_on() {
            let settings = Settings { key: peer.key, min_copies, max_sectors: None, patience };
            peer.keeper = Some(Keeper::new(settings.in_layer(peer.layer), self.rng.random()));
            (peer.fetch_first, peer.fetched_at) = (SectorSet::EMPTY, self.now);
        } else if !on && peer.keeper.take().is_some() {
            peer.off_since = self.now;
        }
    }

    /// The real copies on all disks, on or off.
    pub(super) fn copies(&self) -> Coverage {
        Coverage::new(self.peers.iter().map(|it| it.real(Layer::Sectors)))
    }

    /// Whether the real pieces of the peers that `count` rebuild everything.
    pub(super) fn parity_suffices(&self, count: impl Fn(&Peer) -> bool) -> bool {
        let peers = self.peers.iter().filter(|it| it.layer == Layer::Parity && count(it));
        peers.fold(SectorSet::EMPTY, |all, it| all | it.real(Layer::Parity)).len() >= NEEDED
    }

    pub(super) fn tick(&mut self) {
        self.fetch();
        self.censuses.truncate(self.rules.advert_delay);
        self.censuses.push_front(self.census());
        for at in 0..self.peers.len() {
            if ((self.peers[at].key >> 32) + self.ticks).is_multiple_of(self.rules.step_every) {
                (0..STEPS_AT_ONCE).all(|_| self.step(at));
            }
        }
        self.ticks += 1;
        self.now += self.rules.tick;
    }

    fn census(&self) -> [Option<Census>; 2] {
        let claimant = |peer: &Peer| {
            let mut member = Member::new(peer.key, peer.plan.own);
            (member.claimed, member.held) = (peer.plan.claimed(), peer.held & peer.plan.claimed());
            (member.max_sectors, member.movable) = peer.offer;
            let reached = peer.is_on() || self.now - peer.off_since < self.rules.absence_noticed;
            let idle = if member.held == member.claimed {
                Duration::ZERO
            } else {
                self.now - peer.fetched_at
            };
            reached.then_some(Claimant { member, layer: peer.layer, archive: false, reached, idle })
        };
        let mut all = Vec::with_capacity(self.peers.len() + 1);
        if self.archive {
            let mut member = Member::new(ARCHIVE, SectorSet::EMPTY);
            member.held = SectorSet::ALL;
            all.push(Claimant {
                member,
                layer: Layer::Sectors,
                archive: true,
                reached: true,
                idle: Duration::ZERO,
            });
        }
        all.extend(self.peers.iter().filter_map(claimant));
        LAYERS.map(|layer| {
            let is_used = self.peers.iter().any(|it| it.layer == layer);
            is_used.then(|| Census::new(all.clone(), layer, &self.rules.patience))
        })
    }

    /// Returns whether the keeper did something that it may want to follow up.
    fn step(&mut self, at: usize) -> bool {
        let peer = &mut self.peers[at];
        let Some(keeper) = &mut peer.keeper else { return false };
        let delay = (peer.key >> 16) as usize % self.censuses.len();
        let supply = if self.parity_is_online { SectorSet::ALL } else { SectorSet::EMPTY };
        let stock = Stock { held: peer.held, supply, affordable: peer.affordable };
        let snapshot = Snapshot {
            plan: Some(peer.plan),
            stock: Some(stock),
            census: self.censuses[delay][usize::from(peer.layer == Layer::Parity)].as_ref(),
        };
        let actions = keeper.step(self.now, &snapshot);
        peer.offer = (keeper.terms().max_sectors, keeper.terms().movable);

        let mut again = false;
        for action in actions {
            match action {
                Action::Change(change) => {
                    self.change(at, change);
                    again = true;
                }
                Action::FetchFirst(sectors) => self.peers[at].fetch_first = sectors,
                Action::Audit(audit) => {
                    let outcome = self.audit(audit);
                    let peer = &mut self.peers[at];
                    peer.keeper.iter_mut().for_each(|it| it.audited(self.now, audit, outcome));
                    again |= !peer.plan.leaving.is_empty();
                }
            }
        }
        again
    }

    fn change(&mut self, at: usize, change: Change) {
        let peer = &mut self.peers[at];
        let (before, real) = (peer.plan, peer.real(Layer::Sectors));
        peer.plan.apply(change);
        let (plan, kept) = (peer.plan, peer.plan.kept());
        peer.held &= kept;
        peer.begun.iter_mut().for_each(|(sectors, _)| *sectors &= kept);
        if !(plan.claimed() - before.claimed()).is_empty() {
            peer.fetched_at = self.now;
        }
        self.totals.taken += u32::from((plan.repairs - before.repairs).len());
        self.totals.moves +=
            u32::from(!before.own.is_empty() && !before.own.is_superset(&plan.own));

        let deleted = real - kept;
        if !deleted.is_empty() {
            let thin = self.copies().below(self.rules.min_copies.max(1));
            self.totals.deletions += 1;
            self.totals.deleted += u32::from(deleted.len());
            self.totals.unsafe_deletions += u32::from(!(deleted & thin).is_empty());
        }
        if self.rules.advert_delay == 0 && plan.claimed() != before.claimed() {
            self.censuses[0] = self.census();
        }
    }

    fn audit(&mut self, audit: Audit) -> Outcome {
        if audit.holder == ARCHIVE && self.archive {
            return Outcome::Passed(audit.sectors);
        }
        let at = self.peers.binary_search_by_key(&audit.holder, |it| it.key).ok();
        let Some(holder) = at.map(|at| &self.peers[at]).filter(|it| it.is_on()) else {
            return Outcome::Unknown;
        };
        let claimed = audit.sectors & holder.held & holder.plan.claimed();
        let chance = holder.honesty.powi(audit.blocks() as i32);
        if claimed.is_empty() || self.rng.random_bool(chance) {
            Outcome::Passed(claimed)
        } else {
            Outcome::Failed
        }
    }

    /// One tick's downloads. The holders of a sector share their uplinks among those who fetch it.
    fn fetch(&mut self) {
        let on = self.peers.iter().filter(|it| it.is_on());
        self.online = Coverage::new(on.map(|it| it.real(Layer::Sectors)));
        self.parity_is_online = self.parity_suffices(Peer::is_on);
        let uncoded =
            if self.archive { SectorSet::ALL } else { SectorSet::ALL - self.online.below(1) };
        let offered = if self.parity_is_online { SectorSet::ALL } else { uncoded };
        let mut fetches = Vec::new();
        for (at, peer) in self.peers.iter_mut().enumerate().filter(|(_, it)| it.is_on()) {
            let wanted = match peer.layer {
                Layer::Parity if offered != SectorSet::ALL => SectorSet::EMPTY,
                _ => peer.lacking() & offered,
            };
            if peer.honesty < 1.0 {
                peer.held |= peer.plan.claimed();
            } else if !wanted.is_empty() {
                let first = wanted & peer.fetch_first;
                fetches.push((at, if first.is_empty() { wanted } else { first }));
            }
        }
        if fetches.is_empty() {
            return;
        }
        let demand = fetches.iter().filter(|(at, _)| self.peers[*at].layer == Layer::Sectors);
        let demand = Coverage::new(demand.map(|(_, sectors)| *sectors));
        // Sectors in a hole take some blocks' manifests with them, and those blocks have to wait.
        let most = f64::from(offered.len()) / f64::from(SECTORS);
        for (at, sectors) in fetches {
            let share = |sector: u16| {
                let holders = self.online.copies()[usize::from(sector)] + u16::from(self.archive);
                f64::from(holders) / f64::from(demand.copies()[usize::from(sector)])
            };
            // Making pieces reads every block, from many holders. So does refilling a hole.
            let (rate, read) =
                if self.peers[at].layer == Layer::Parity || !uncoded.is_superset(&sectors) {
                    (self.rules.link, SECTORS)
                } else {
                    (self.rules.link * sectors.iter().map(share).fold(1.0, f64::min), sectors.len())
                };
            let bytes = self.sector_wire_bytes * f64::from(read);
            let part = rate * self.rules.tick.as_secs_f64() / bytes;
            self.advance(at, sectors, part, most, bytes / f64::from(sectors.len()));
        }
    }

    /// Fetches `part` more of each of `sectors`, up to `most` of it. All of one takes `each` bytes.
    fn advance(&mut self, at: usize, sectors: SectorSet, part: f64, most: f64, each: f64) {
        let peer = &mut self.peers[at];
        let new = peer.begun.iter().fold(sectors, |new, (old, _)| new - *old);
        let mut begun = Vec::new();
        for (old, done) in peer.begun.drain(..).chain([(new, 0.0)]) {
            let (moving, further) = (old & sectors, (done + part).min(most).max(done));
            let bytes = |sectors: SectorSet| (further - done) * each * f64::from(sectors.len());
            self.totals.joining_bytes += bytes(moving & peer.plan.own);
            self.totals.repair_bytes += bytes(moving - peer.plan.own);
            if bytes(moving) > 0.0 {
                peer.fetched_at = self.now;
            }
            if further >= 1.0 {
                peer.held |= moving;
            }
            begun.extend([(old - sectors, done), (moving - peer.held, further)]);
        }
        begun.retain(|(sectors, _)| !sectors.is_empty());
        peer.begun = begun;
    }
}
