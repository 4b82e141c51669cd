//! The swarm as the keepers see it, through the node's own survey and census.
//!
//! A node surveys its peers and its own disk. Here its disk is among the adverts, so all who see
//! the same adverts share one survey, unless their doubts would make a difference to it.

use std::{cell::OnceCell, collections::VecDeque, rc::Rc, time::Duration};

use dsn_policy::{
    Holdings, SectorSet,
    keeper::{Census, Keeper, Layer, Patience, Sighting, Survey, Surveyor},
    parity::NEEDED,
};

use super::{disk::HISTORY, peer::Advert};

/// Each combination of doubted suspects takes a survey. Any further suspects are believed there,
/// though a keeper that doubts them still leaves them out of its census.
const MOST_SUSPECTS: usize = 4;

/// The views of the last few ticks, for the peers of one layer.
pub(super) struct Views {
    layer: Layer,
    surveyor: Surveyor,
    /// Newest first.
    recent: VecDeque<Rc<View>>,
}

/// The adverts at one moment, and what follows from them.
pub(super) struct View {
    layer: Layer,
    adverts: Vec<Rc<Advert>>,
    pub census: Census,
    /// The survey of a node that doubts no suspect.
    trusting: Survey,
    /// The keys of the liars who offer something that could not be had without them.
    suspects: Vec<u64>,
    /// The other surveys. The bits of an index say which suspects are doubted.
    doubting: [OnceCell<Box<Survey>>; 1 << MOST_SUSPECTS],
}

impl Views {
    pub(super) fn new(layer: Layer) -> Self {
        Self { layer, surveyor: Surveyor::default(), recent: VecDeque::new() }
    }

    /// The view of `ticks` ago, counted round the views that are kept.
    pub(super) fn delayed(&self, ticks: usize) -> &View {
        &self.recent[ticks % self.recent.len()]
    }

    /// Adds the view of `adverts`, and keeps `older` ones behind it.
    pub(super) fn look(
        &mut self,
        now: Duration,
        adverts: &[&Rc<Advert>],
        patience: &Patience,
        older: usize,
    ) {
        let is_current = |view: &&Rc<View>| {
            let is_same =
                |(old, new): (_, &&Rc<Advert>)| Rc::ptr_eq(old, new) && !new.is_unfinished;
            view.adverts.len() == adverts.len() && view.adverts.iter().zip(adverts).all(is_same)
        };
        let current = self.recent.front().filter(is_current).cloned();
        let view = current.unwrap_or_else(|| Rc::new(self.view(now, adverts, patience)));
        self.recent.truncate(older);
        self.recent.push_front(view);
    }

    fn view(&mut self, now: Duration, adverts: &[&Rc<Advert>], patience: &Patience) -> View {
        let peers: Vec<_> = adverts.iter().map(|it| it.sighting(false)).collect();
        let trusting = survey(self.layer, &peers);
        View {
            layer: self.layer,
            census: self.surveyor.census(now, &trusting, &peers, self.layer, patience),
            trusting,
            suspects: suspects(adverts),
            doubting: Default::default(),
            adverts: adverts.iter().copied().cloned().collect(),
        }
    }
}

impl View {
    /// The survey of the node that has this `keeper`.
    pub(super) fn survey(&self, keeper: &Keeper) -> &Survey {
        let bits = self.suspects.iter().map(|key| usize::from(keeper.doubts(*key)));
        match bits.fold(0, |index, bit| index << 1 | bit) {
            0 => &self.trusting,
            index => self.doubting[index].get_or_init(|| {
                let doubts = |key| self.suspects.contains(&key) && keeper.doubts(key);
                let peers = self.adverts.iter().map(|it| it.sighting(doubts(it.key)));
                Box::new(survey(self.layer, &Vec::from_iter(peers)))
            }),
        }
    }
}

fn survey(layer: Layer, peers: &[Sighting<'_>]) -> Survey {
    Survey::new(layer, HISTORY, &Holdings::default(), &Holdings::default(), peers)
}

fn suspects(adverts: &[&Rc<Advert>]) -> Vec<u64> {
    let (mut sectors, mut pieces) = (SectorSet::EMPTY, SectorSet::EMPTY);
    for it in adverts.iter().filter(|it| !it.is_false && !it.is_unfinished) {
        match &it.claim {
            Some(claim) if claim.layer == Layer::Sectors => sectors |= claim.claimed,
            Some(claim) => pieces |= claim.claimed,
            None if it.archive => sectors = SectorSet::ALL,
            None => {}
        }
    }
    if sectors == SectorSet::ALL || pieces.len() >= NEEDED {
        return Vec::new();
    }
    let liars = adverts.iter().filter(|it| it.is_false);
    let suspects = liars.filter_map(|it| {
        let claim = it.claim?;
        let honest = if claim.layer == Layer::Sectors { sectors } else { pieces };
        (!honest.is_superset(&claim.claimed)).then_some(it.key)
    });
    suspects.take(MOST_SUSPECTS).collect()
}
