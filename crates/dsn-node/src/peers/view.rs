//! The swarm as this node sees it: who is live, and what they hold on this node's best chain.
//!
//! A peer is *live* while it is connected, or while its advert is fresh and the last dial reached
//! it. Beyond the peers that it keeps connections to, a node dials each advertised peer once to
//! find out. A live DSN that has not failed an audit counts as a copy of the sectors that it claims
//! and holds from this node's base to its tip. It has a grace period to fetch a new block
//! before it stops counting. Up to 6 newest blocks of which no live peer has anything are left out,
//! so that a header whose block never comes neither hides the copies of older blocks nor holds up
//! their repair.

use std::{ops::RangeInclusive, sync::Arc};

use dsn_chain::HeaderChain;
use dsn_policy::{
    Holdings, Offer, SectorSet, Supply,
    keeper::{Layer, Sighting},
    planner::Layout,
};
use dsn_recovery::Holder;
use libp2p::PeerId;
use tokio::sync::watch;

use super::{
    advert::{Advert, Signed},
    shared::Peers,
    table::{Peer, Reach, Standing},
};
use crate::{
    chain::{Chain, LAG},
    disk::{Disk, Snapshot},
    limits::ADVERT_BLOCKS_BEHIND,
    net::Presence,
    protocol::address::{self, AddressBlock},
    read::Sources,
};

/// A peer that has advertised and is not known to be gone.
pub(crate) struct Neighbour {
    pub peer: Peer,
    pub signed: Arc<Signed>,
    standing: Standing,
    /// How many answers it has missed lately.
    misses: f64,
    /// Without the heights at which it is on another branch, and with those that it is presumed
    /// to have fetched since this advert.
    pub holdings: Holdings,
    /// Where it holds only some blocks, likewise without other branches.
    pub patchy: Holdings,
}

impl Neighbour {
    pub(crate) fn id(&self) -> PeerId {
        self.signed.peer
    }

    pub(crate) fn advert(&self) -> &Advert {
        &self.signed.advert
    }

    /// An onion service's own connections come out of any of Tor's exits, so those say nothing.
    pub(crate) fn network(&self) -> AddressBlock {
        let addresses = &self.advert().addresses;
        let is_hidden = !addresses.is_empty() && addresses.iter().all(address::is_onion);
        if is_hidden { AddressBlock::Onion } else { self.peer.network().unwrap_or_default() }
    }

    /// Whether it counts as a copy.
    pub(crate) fn is_live(&self) -> bool {
        self.standing == Standing::Live
    }

    /// The sectors or pieces that it holds at all of `heights` and means to go on holding.
    pub(crate) fn held(&self, layer: Layer, heights: RangeInclusive<u32>) -> SectorSet {
        let claim = self.advert().claim.filter(|claim| claim.layer == layer);
        claim.map_or(SectorSet::EMPTY, |it| it.claimed & self.holdings.through(layer, heights))
    }

    /// A peer tells only those connected to it of each block. The others take it to have followed
    /// the chain up to `height`, until a newer advert would have come.
    fn presume_following(&mut self, height: u32) {
        let Advert { tip: Some(tip), renewal: Some(_), .. } = self.signed.advert else { return };
        let slack = self.signed.advert.unreported_blocks();
        let Holdings { sectors, pieces, whole, drawn, .. } = &mut self.holdings;
        let spans =
            sectors.iter_mut().map(|it| &mut it.1).chain(pieces.iter_mut().map(|it| &mut it.1));
        for range in spans.chain(whole).chain(drawn) {
            let (start, end) = (*range.start(), *range.end());
            if end.saturating_add(ADVERT_BLOCKS_BEHIND) >= tip.height {
                *range = start..=end.saturating_add(slack).min(height).max(end);
            }
        }
    }

    /// With all that it advertises, on whatever branch.
    pub(crate) fn on_any_branch(self) -> Self {
        Self {
            holdings: self.advert().holdings.clone(),
            patchy: self.advert().patchy.clone(),
            ..self
        }
    }

    /// The peer in the keeper's terms.
    pub(crate) fn sighting(&self) -> Sighting<'_> {
        let (holdings, patchy) = (&self.holdings, &self.patchy);
        let (reached, doubted) = (self.standing >= Standing::Doubted, self.peer.is_doubted());
        // The operator knows who runs a peer that it names.
        let network = self.network().network().filter(|_| !self.peer.is_named());
        Sighting { holdings, patchy, reached, doubted, network, ..self.signed.sighting() }
    }

    /// The peer as a recovery sees it. That asks wherever it may have something, except that a
    /// long transfer asks a peer near its monthly cap only for the newest blocks.
    pub(crate) fn holder(&self, is_long: bool) -> Holder<PeerId> {
        let unproven = !self.peer.is_connected() && self.peer.reach() != Reach::Reached;
        let handicaps = [
            unproven,
            self.advert().unreachable || self.peer.is_doubted(),
            self.peer.is_relayed(),
            self.advert().sparing,
        ];
        let mut holdings = self.holdings.clone().with_all(&self.patchy);
        if is_long && self.advert().sparing {
            let tip = self.advert().tip.map_or(0, |tip| tip.height);
            let newest =
                (0..=tip).rev().take(Layout::NEWEST as usize).filter(|it| holdings.whole_at(*it));
            holdings = newest.fold(Holdings::default(), |all, it| all.with_whole(it..=it));
        }
        let mut holder = Holder::new(self.id(), holdings);
        holder.latency = self.peer.usage().latency.filter(|_| self.peer.is_connected());
        holder.misses =
            self.misses.round() as u32 + handicaps.into_iter().map(u32::from).sum::<u32>();
        holder
    }
}

pub(crate) type Holders = Arc<[Holder<PeerId>]>;

/// Reads the table of peers against this node's chain.
#[derive(Clone)]
pub(crate) struct View {
    pub peers: Arc<Peers>,
    pub chain: Arc<Chain>,
    pub disk: Arc<Disk>,
    pub sources: Arc<Sources>,
    pub presence: watch::Receiver<Presence>,
}

impl View {
    pub(crate) fn neighbours(&self) -> Vec<Neighbour> {
        let mut neighbours: Vec<_> = self.peers.read(|table| {
            let neighbour = |peer: &Peer| {
                let standing = Some(table.standing(peer)).filter(|it| *it > Standing::Absent)?;
                let (signed, misses) = (peer.signed()?.clone(), peer.usage().misses(table.now()));
                let (holdings, patchy) = Default::default();
                Some(Neighbour { peer: peer.clone(), signed, standing, misses, holdings, patchy })
            };
            table.values().filter_map(neighbour).collect()
        });
        let chain = self.chain.headers();
        for it in &mut neighbours {
            [it.holdings, it.patchy] = on_best_chain(it.advert(), &chain);
        }
        drop(chain);

        // Nobody is presumed to have a block that is still spreading, or that never came.
        if let Some(tip) = self.chain.tip() {
            let delivered = tip.height.saturating_sub(self.undelivered(&neighbours));
            let height = self.chain.horizon().min(delivered);
            let unconnected = neighbours.iter_mut().filter(|it| !it.peer.is_connected());
            unconnected.for_each(|it| it.presume_following(height));
        }
        neighbours
    }

    /// The network in which the others see this node.
    pub(crate) fn own_network(&self) -> AddressBlock {
        let presence = self.presence.borrow();
        let mut blocks = presence.addresses.iter().map(AddressBlock::of);
        blocks.find(|it| *it != AddressBlock::Local).unwrap_or_default()
    }

    pub(crate) fn holders(&self, is_long: bool) -> Holders {
        self.neighbours().iter().map(|it| it.holder(is_long)).collect()
    }

    /// How many of the newest blocks nobody has anything of, as when their source stopped between
    /// header and body. More than [`LAG`] are lost history instead, and give 0.
    pub(crate) fn undelivered(&self, neighbours: &[Neighbour]) -> u32 {
        let Some(tip) = self.chain.tip() else { return 0 };
        let own = self.own_holdings(&self.disk.snapshot());
        let others = neighbours.iter().filter(|it| it.is_live()).map(|it| &it.holdings);
        let is_held = |height| others.clone().chain([&own]).any(|it| it.anything_at(height));
        (0..=LAG.min(tip.height)).find(|depth| is_held(tip.height - depth)).unwrap_or(0)
    }

    /// The heights that a holder must have for its sectors to count.
    pub(crate) fn covered_heights(&self, neighbours: &[Neighbour]) -> RangeInclusive<u32> {
        let tip = self.chain.tip().map_or(u32::MAX, |tip| tip.height);
        let delivered = tip.saturating_sub(self.undelivered(neighbours));
        self.chain.base.height..=self.chain.horizon().min(delivered)
    }

    /// The heights that the keeper goes by: all but the newest, which may still be on their way.
    pub(crate) fn settled_heights(&self) -> RangeInclusive<u32> {
        let base = self.chain.base.height;
        let tip = self.chain.tip().map_or(base, |tip| tip.height);
        base..=tip.saturating_sub(LAG).max(tip.min(base + 1))
    }

    /// What this node can serve: what `snapshot` shows, and what a local source has.
    pub(crate) fn own_holdings(&self, snapshot: &Snapshot) -> Holdings {
        let source = self.sources.heights(false).next();
        source.into_iter().fold(snapshot.holdings.clone(), Holdings::with_whole)
    }

    /// Whether the blocks that `snapshot` means by `heights` are those of the best chain.
    pub(crate) fn is_current(&self, snapshot: &Snapshot, heights: &RangeInclusive<u32>) -> bool {
        self.chain.first_height_since(snapshot.tip) > *heights.end()
    }

    /// What this node, its sources and its live peers hold between them. Where an advert is patchy,
    /// it is given the benefit of the doubt if `hopeful`.
    pub(crate) fn supply(&self, neighbours: &[Neighbour], hopeful: bool) -> Supply {
        let (snapshot, sources) = (self.disk.snapshot(), self.sources.holdings());
        let live = neighbours.iter().filter(|it| it.is_live());
        let others =
            live.flat_map(|it| [&it.holdings].into_iter().chain(hopeful.then_some(&it.patchy)));
        Supply::new(others.chain([&snapshot.exact, &sources]))
    }

    /// The lowest height from which every block can be had, but for the few newest.
    pub(crate) fn obtainable_from(&self) -> Option<u32> {
        let (base, tip) = (self.chain.base.height, self.chain.tip()?.height);
        // Genesis is built in, so having that alone says nothing.
        let first = base.max(1);
        let top = tip.saturating_sub(LAG).max(first);
        let whole =
            self.supply(&self.neighbours(), false).heights_where(first..=top, Offer::rebuilds);
        let from = *whole.runs().next_back().filter(|run| *run.end() == top)?.start();
        Some(if from == first { base } else { from })
    }
}

/// An advert names heights. Past the point where its chain leaves ours they mean other blocks.
fn on_best_chain(advert: &Advert, chain: &HeaderChain) -> [Holdings; 2] {
    let Some(tip) = advert.tip else { return Default::default() };
    let last = chain.fork_height(&tip.hash).unwrap_or(tip.height);
    let clip = |range: &mut RangeInclusive<u32>| {
        *range = *range.start()..=last.min(*range.end());
        !RangeInclusive::is_empty(range)
    };
    [advert.holdings.clone(), advert.patchy.clone()].map(|mut held| {
        held.sectors.retain_mut(|(_, range)| clip(range));
        held.pieces.retain_mut(|(_, range)| clip(range));
        held.whole.retain_mut(clip);
        held.drawn.take_if(|range| !clip(range));
        held
    })
}
