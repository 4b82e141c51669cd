//! The swarm as this node sees it: who is live, and what they hold on this node's best chain.

use std::{ops::RangeInclusive, sync::Arc};

use dsn_chain::HeaderChain;
use dsn_policy::{
    Holdings, SectorSet,
    keeper::{Claimant, Layer},
};
use dsn_recovery::Holder;
use libp2p::PeerId;
use sha2::{Digest, Sha256};
use tokio::sync::watch;

use crate::{
    history::{History, LAG, stock::Stock},
    limits::ADVERT_BLOCKS_BEHIND,
    net::Presence,
    peers::{
        Peer, Peers, Reach,
        advert::{Advert, Signed},
    },
};

/// A peer that has advertised and is not known to be gone.
pub(crate) struct Neighbour {
    pub peer: Peer,
    pub signed: Arc<Signed>,
    /// Without the heights at which it is on another branch, and with those that it is presumed
    /// to have fetched since its last advert to the whole swarm.
    pub holdings: Holdings,
}

impl Neighbour {
    pub(crate) fn id(&self) -> PeerId {
        self.signed.peer
    }

    pub(crate) fn advert(&self) -> &Advert {
        &self.signed.advert
    }

    /// Whether this node has reached it, and it says that others can too.
    pub(crate) fn is_reached(&self) -> bool {
        self.peer.reach == Reach::Reached && !self.advert().unreachable
    }

    /// Whether it counts as a copy, by the keeper's rule.
    pub(crate) fn is_live(&self) -> bool {
        Claimant::counts(self.is_reached(), self.peer.doubted)
    }

    /// The sectors or pieces that it holds at all of `heights` and means to go on holding.
    pub(crate) fn held(&self, layer: Layer, heights: RangeInclusive<u32>) -> SectorSet {
        let claim = self.advert().claim.filter(|claim| claim.layer == layer);
        claim.map_or(SectorSet::EMPTY, |it| it.claimed & self.holdings.through(layer, heights))
    }

    /// A peer tells only those connected to it of each block. The others take it to have followed
    /// the chain up to `height`, until it would have had to say so.
    fn presume_following(&mut self, height: u32) {
        let Advert { tip: Some(tip), renewal: Some(_), .. } = self.signed.advert else { return };
        // One more, for the time that the advert which is then due takes to spread.
        let slack = ADVERT_BLOCKS_BEHIND + 1;
        let Holdings { sectors, pieces, whole, drawn, .. } = &mut self.holdings;
        let spans = sectors.iter_mut().chain(pieces).map(|(_, range)| range);
        for range in spans.chain(whole).chain(drawn) {
            let (start, end) = (*range.start(), *range.end());
            if end.saturating_add(slack) > tip.height {
                *range = start..=end.saturating_add(slack).min(height).max(end);
            }
        }
    }

    pub(crate) fn holder(&self) -> Holder<PeerId> {
        let unproven = !self.peer.is_connected() && self.peer.reach != Reach::Reached;
        let handicaps =
            [unproven, self.advert().unreachable || self.peer.doubted, self.peer.is_relayed()];
        let mut holder = Holder::new(self.id(), self.holdings.clone());
        holder.latency = self.peer.latency.filter(|_| self.peer.is_connected());
        holder.misses =
            self.peer.misses().round() as u32 + handicaps.into_iter().map(u32::from).sum::<u32>();
        holder
    }
}

/// The number that breaks ties between nodes. Every node works out the same one.
pub(crate) fn rank(peer: PeerId) -> u64 {
    Sha256::digest(peer.to_bytes())[..8].iter().fold(0, |rank, byte| rank << 8 | u64::from(*byte))
}

pub(crate) type Holders = Arc<[Holder<PeerId>]>;

/// Reads the table of peers against this node's chain.
#[derive(Clone)]
pub(crate) struct View {
    pub peers: Arc<Peers>,
    pub history: Arc<History>,
    pub presence: watch::Receiver<Presence>,
}

impl View {
    pub(crate) fn neighbours(&self) -> Vec<Neighbour> {
        let lifetime = self.peers.advert_lifetime();
        let peers: Vec<Peer> = self.peers.read(|table| {
            table
                .values()
                .filter(|peer| peer.heard.is_some() && peer.is_plausible(lifetime))
                .cloned()
                .collect()
        });
        let chain = self.history.chain.read();
        let neighbour = |peer: Peer| {
            let signed = peer.signed.clone()?;
            Some(Neighbour { holdings: on_best_chain(&signed.advert, &chain), signed, peer })
        };
        let mut neighbours: Vec<_> = peers.into_iter().filter_map(neighbour).collect();
        drop(chain);

        // Nobody is presumed to have a block that is still spreading, or that never came.
        if let Some(tip) = self.history.tip() {
            let delivered = tip.height.saturating_sub(self.undelivered(&neighbours));
            let height = self.history.horizon().min(delivered);
            let unconnected = neighbours.iter_mut().filter(|it| !it.peer.is_connected());
            unconnected.for_each(|it| it.presume_following(height));
        }
        neighbours
    }

    pub(crate) fn holders(&self) -> Holders {
        self.neighbours().iter().map(Neighbour::holder).collect()
    }

    /// How many of the newest blocks nobody has anything of, as when their source stopped between
    /// header and body. More than [`LAG`] are lost history instead, and give 0.
    pub(crate) fn undelivered(&self, neighbours: &[Neighbour]) -> u32 {
        let Some(tip) = self.history.tip() else { return 0 };
        let stock = self.history.stock.borrow();
        let others = neighbours.iter().filter(|it| it.is_live()).map(|it| &it.holdings);
        let is_held =
            |height| others.clone().chain([&stock.holdings]).any(|it| it.anything_at(height));
        (0..=LAG.min(tip.height)).find(|depth| is_held(tip.height - depth)).unwrap_or(0)
    }

    /// The heights that a holder must have for its sectors to count.
    pub(crate) fn covered_heights(&self, neighbours: &[Neighbour]) -> RangeInclusive<u32> {
        let tip = self.history.tip().map_or(u32::MAX, |tip| tip.height);
        let delivered = tip.saturating_sub(self.undelivered(neighbours));
        self.history.base.height..=self.history.horizon().min(delivered)
    }

    /// The heights that the keeper goes by: all but the newest, which may still be on their way.
    pub(crate) fn settled_heights(&self) -> RangeInclusive<u32> {
        let base = self.history.base.height;
        let tip = self.history.tip().map_or(base, |tip| tip.height);
        base..=tip.saturating_sub(LAG).max(tip.min(base + 1))
    }

    /// The sectors or pieces that `stock` shows at all of `heights` of the best chain.
    pub(crate) fn held_in(
        &self,
        stock: &Stock,
        layer: Layer,
        heights: RangeInclusive<u32>,
    ) -> SectorSet {
        let fork = stock.tip.and_then(|tip| self.history.chain.read().fork_height(&tip.hash));
        if fork.is_none_or(|fork| fork < *heights.end()) {
            return SectorSet::EMPTY;
        }
        stock.holdings.through(layer, heights)
    }
}

/// An advert names heights. Past the point where its chain leaves ours they mean other blocks.
fn on_best_chain(advert: &Advert, chain: &HeaderChain) -> Holdings {
    let Some(tip) = advert.tip else { return Holdings::default() };
    let last = chain.fork_height(&tip.hash).unwrap_or(tip.height);
    let clip = |range: &RangeInclusive<u32>| {
        Some(*range.start()..=last.min(*range.end())).filter(|it| !it.is_empty())
    };
    let (claimed, mut held) = (&advert.holdings, Holdings::default());
    let spans = |layer| {
        claimed.spans(layer).iter().filter_map(|(set, range)| Some((*set, clip(range)?))).collect()
    };
    (held.sectors, held.pieces) = (spans(Layer::Sectors), spans(Layer::Parity));
    held.whole = claimed.whole.iter().filter_map(clip).collect();
    held.drawn = claimed.drawn.as_ref().and_then(clip);
    held
}
