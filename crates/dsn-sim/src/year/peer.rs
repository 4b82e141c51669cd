//! One simulated node, and the advert by which the others know it.

use std::{rc::Rc, time::Duration};

use dsn_policy::{
    Holdings, SectorSet,
    keeper::{Claim, Keeper, Layer, Sighting, Terms},
};

use super::disk::{Disk, HISTORY};

pub(super) struct Peer {
    pub key: u64,
    pub layer: Layer,
    /// A liar's has all that it pretends to have.
    pub disk: Disk,
    /// The part of its blocks that it really has. Below 1 it is a liar, and never fetches.
    pub honesty: f64,
    /// Whether it can get whole blocks from outside the swarm.
    pub has_source: bool,
    /// Only the crowd's identities share one.
    pub network: Option<u64>,
    /// A peer that is off has none, so it comes back without its timers and doubts.
    pub keeper: Option<Keeper>,
    pub off_since: Duration,
    /// As the keeper last gave them.
    pub terms: Terms,
    pub fetch_first: SectorSet,
    /// The bytes received of a height that is not finished yet.
    pub received: f64,
    /// It is replaced and never changed, so comparing pointers shows whether there is news.
    pub advert: Rc<Advert>,
}

impl Peer {
    /// A peer that is off, and has advertised nothing.
    pub(super) fn new(key: u64, layer: Layer, disk: Disk) -> Self {
        Self {
            key,
            layer,
            disk,
            honesty: 1.0,
            has_source: false,
            network: None,
            keeper: None,
            off_since: Duration::ZERO,
            terms: Terms::default(),
            fetch_first: SectorSet::EMPTY,
            received: 0.0,
            advert: Rc::default(),
        }
    }

    pub(super) fn is_on(&self) -> bool {
        self.keeper.is_some()
    }

    pub(super) fn is_liar(&self) -> bool {
        self.honesty < 1.0
    }

    /// The sectors or pieces of which it is a real copy.
    pub(super) fn real(&self, layer: Layer) -> SectorSet {
        if self.is_liar() || self.layer != layer { SectorSet::EMPTY } else { self.disk.complete }
    }

    /// Follows up a change to the plan or the stock.
    pub(super) fn replan(&mut self, now: Duration, sector_bytes: f64) {
        self.disk.replan(now, sector_bytes);
        self.advertise();
    }

    pub(super) fn advertise(&mut self) {
        let (plan, Terms { max_sectors, movable, handing_over }) = (&self.disk.plan, self.terms);
        let (layer, own, claimed) = (self.layer, plan.sectors.own, plan.claimed());
        let (holdings, patchy) = self.disk.advertised();
        self.advert = Rc::new(Advert {
            key: self.key,
            claim: plan.is_seated().then_some(Claim { layer, own, claimed, max_sectors, movable }),
            handing_over,
            archive: false,
            network: self.network,
            is_unfinished: !self.disk.complete.is_superset(&claimed),
            is_false: self.is_liar(),
            holdings,
            patchy,
        });
    }
}

/// What a peer last told the swarm.
#[derive(Default)]
pub(super) struct Advert {
    pub key: u64,
    pub claim: Option<Claim>,
    handing_over: SectorSet,
    pub archive: bool,
    network: Option<u64>,
    pub holdings: Holdings,
    patchy: Holdings,
    /// It claims more than it has, so its place in a census can change with time alone.
    pub is_unfinished: bool,
    /// Only such an advert can come to be doubted. No keeper is told.
    pub is_false: bool,
}

impl Advert {
    pub(super) fn of_archive(key: u64) -> Self {
        let holdings = Holdings::default().with_whole(HISTORY);
        Self { key, archive: true, holdings, ..Self::default() }
    }

    pub(super) fn sighting(&self, doubted: bool) -> Sighting<'_> {
        let Self { key, claim, archive, network, handing_over, ref holdings, ref patchy, .. } =
            *self;
        let reached = true;
        Sighting { key, holdings, patchy, claim, archive, reached, doubted, network, handing_over }
    }
}
