//! Putting the swarm and the node's stock into the keeper's terms.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use dsn_policy::{
    Holdings, Member, SectorSet,
    keeper::{Census, Claimant, Layer, Patience, Stock},
    parity::NEEDED,
};
use libp2p::PeerId;

use crate::{
    history::Plan,
    peers::Reach,
    swarm::{Neighbour, View, rank},
};

/// The longest wait for every advertised peer to have been dialled.
const LONGEST_SETTLING: Duration = Duration::from_secs(600);

/// How much of an unfinished claim a peer has fetched.
struct Fetching {
    claimed: SectorSet,
    /// Blocks above this height are left out, since following the tip is no progress.
    up_to: u32,
    done: u64,
    since: Instant,
}

pub(super) struct Surveyor {
    layer: Layer,
    patience: Patience,
    /// Whether the node dials the peers that it hears of.
    discovers: bool,
    /// Until when untried peers are waited for. `None` while nobody has been reached.
    settling_until: Option<Instant>,
    fetching: HashMap<PeerId, Fetching>,
}

impl Surveyor {
    pub(super) fn new(layer: Layer, patience: Patience, discovers: bool) -> Self {
        Self { layer, patience, discovers, settling_until: None, fetching: HashMap::new() }
    }

    /// `None` while the node is cut off or still finding its peers, as everyone would look gone.
    pub(super) fn census(
        &mut self,
        view: &View,
        plan: &Plan,
        neighbours: &[Neighbour],
        now: Instant,
    ) -> Option<Census> {
        // Neither of these needs anyone else.
        if !self.has_settled(neighbours, now) && plan.is_seated() && !plan.sectors.forced {
            return None;
        }
        let heights = view.settled_heights();
        let mut before = std::mem::take(&mut self.fetching);
        let claimant = |it: &Neighbour| {
            let (advert, key, reached) = (it.advert(), rank(it.id()), it.is_reached());
            let Some(claim) = advert.claim else {
                let mut member = Member::new(key, SectorSet::EMPTY);
                member.held = SectorSet::ALL;
                let (layer, idle) = (Layer::Sectors, Duration::ZERO);
                return (advert.archive && it.holdings.whole_through(heights.clone()))
                    .then_some(Claimant { member, layer, archive: true, reached, idle });
            };
            let mut member = Member::new(key, claim.own);
            (member.claimed, member.held) = (claim.claimed, it.held(claim.layer, heights.clone()));
            (member.max_sectors, member.movable) = (claim.max_sectors, claim.movable);
            let mut idle = Duration::ZERO;
            if member.held != member.claimed {
                let last = before.remove(&it.id()).filter(|last| last.claimed == claim.claimed);
                let up_to = last.as_ref().map_or(*heights.end(), |last| last.up_to);
                let done = fetched(&it.holdings, claim.layer, claim.claimed, up_to);
                let fresh = Fetching { claimed: claim.claimed, up_to, done, since: now };
                let fetching = last.filter(|last| last.done >= done).unwrap_or(fresh);
                idle = now - fetching.since;
                self.fetching.insert(it.id(), fetching);
            }
            Some(Claimant { member, layer: claim.layer, archive: false, reached, idle })
        };
        let claimants =
            neighbours.iter().filter(|it| !it.advert().unreachable).filter_map(claimant).collect();
        Some(Census::new(claimants, self.layer, &self.patience))
    }

    fn has_settled(&mut self, neighbours: &[Neighbour], now: Instant) -> bool {
        if !neighbours.iter().any(|it| it.peer.is_connected()) {
            self.settling_until = None;
            return false;
        }
        let until = self.settling_until.get_or_insert(now + LONGEST_SETTLING);
        let is_untried =
            |it: &Neighbour| it.peer.reach == Reach::Untried && !it.advert().unreachable;
        if !self.discovers || !neighbours.iter().any(is_untried) {
            *until = now.min(*until);
        }
        now >= *until
    }
}

/// How many of `sectors` are held, added up over the heights `up_to` a limit.
fn fetched(holdings: &Holdings, layer: Layer, sectors: SectorSet, up_to: u32) -> u64 {
    let spans = holdings.spans(layer).iter().filter(|(_, heights)| *heights.start() <= up_to);
    let area = spans.map(|(held, heights)| {
        let blocks = u64::from(up_to.min(*heights.end()).saturating_sub(*heights.start())) + 1;
        blocks * u64::from((*held & sectors).len())
    });
    area.sum()
}

/// `None` until stock has been taken for this plan, and while blocks are being loaded.
pub(super) fn stock(view: &View, plan: &Plan, neighbours: &[Neighbour]) -> Option<Stock> {
    let (history, heights, layer) = (&view.history, view.settled_heights(), plan.layer()?);
    let stock = history.stock.borrow().clone();
    if stock.tip.is_none() || stock.kept != plan.kept() || history.is_loading() {
        return None;
    }
    let local = history.sources.heights(true).fold(stock.holdings.clone(), Holdings::with_whole);
    let (mut sectors, mut pieces) = (local.obtainable_through(heights.clone()), SectorSet::EMPTY);
    let mut whole = local.whole_through(heights.clone());
    for it in neighbours.iter().filter(|it| it.is_live()) {
        sectors |= it.holdings.obtainable_through(heights.clone());
        pieces |= it.holdings.pieces_through(heights.clone());
    }
    whole |= sectors == SectorSet::ALL || pieces.len() >= NEEDED;
    Some(Stock {
        held: view.held_in(&stock, layer, heights),
        supply: match layer {
            _ if whole => SectorSet::ALL,
            Layer::Sectors => sectors,
            Layer::Parity => SectorSet::EMPTY,
        },
        affordable: stock.affordable,
    })
}
