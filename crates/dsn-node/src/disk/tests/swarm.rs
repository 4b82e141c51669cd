//! A model of the other nodes: what they say, and what they really hold.

use dsn_policy::{
    Holdings, SectorSet,
    keeper::{Claim, Layer, Sighting},
    parity::{NEEDED, PieceSet},
};

#[derive(Clone, Debug)]
pub(super) struct Peer {
    pub key: u64,
    /// Its layer and run. An archive has none.
    pub seat: Option<(Layer, SectorSet)>,
    /// It has the blocks of the best chain below this height.
    pub end: u32,
    /// A height that it has lost, as its advert admits.
    pub gap: Option<u32>,
    /// It has stopped fetching new blocks.
    pub is_stalled: bool,
    /// It holds nothing, whatever it says.
    pub is_liar: bool,
    /// It has failed one of the node's audits.
    pub is_doubted: bool,
}

/// What some peers have of one block between them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Parts {
    pub sectors: SectorSet,
    pub pieces: SectorSet,
}

impl Parts {
    pub(super) fn with(mut self, layer: Layer, numbers: SectorSet) -> Self {
        *(if layer == Layer::Parity { &mut self.pieces } else { &mut self.sectors }) |= numbers;
        self
    }

    pub(super) fn rebuild(&self) -> bool {
        self.sectors == SectorSet::ALL || self.pieces.len() >= NEEDED
    }
}

/// Every peer also has so many of its newest blocks whole.
const WINDOW: u32 = 2;

impl Peer {
    pub(super) fn new(key: u64, seat: Option<(Layer, SectorSet)>, end: u32) -> Self {
        Self { key, seat, end, gap: None, is_stalled: false, is_liar: false, is_doubted: false }
    }

    pub(super) fn says_it_has(&self, height: u32) -> bool {
        height < self.end && self.gap != Some(height)
    }

    fn holdings(&self) -> Holdings {
        let gap = self.gap.filter(|gap| *gap < self.end).unwrap_or(self.end);
        let mut holdings = Holdings::default();
        for span in [0..gap, gap + 1..self.end].into_iter().filter(|it| !it.is_empty()) {
            let span = span.start..=span.end - 1;
            match self.seat {
                Some((Layer::Sectors, run)) => holdings.sectors.push((run, span)),
                Some((Layer::Parity, run)) => holdings.pieces.push((PieceSet::numbered(run), span)),
                None => holdings.whole.push(span),
            }
        }
        let window = self.end.saturating_sub(WINDOW)..self.end;
        holdings.whole.extend(window.filter(|it| self.says_it_has(*it)).map(|it| it..=it));
        holdings
    }
}

/// The peers that are live.
#[derive(Clone, Debug, Default)]
pub(super) struct Swarm {
    pub peers: Vec<Peer>,
}

impl Swarm {
    /// Shows `look` the adverts of the peers that pass `test`.
    pub(super) fn sighted<T>(
        &self,
        test: impl Fn(&Peer) -> bool,
        look: impl FnOnce(&[Sighting<'_>]) -> T,
    ) -> T {
        let peers = self.peers.iter().filter(|it| test(it));
        let adverts: Vec<_> = peers.map(|it| (it, it.holdings())).collect();
        let patchy = &Holdings::default();
        let claim = |(layer, own): (_, SectorSet)| Claim {
            layer,
            own,
            claimed: own,
            max_sectors: own.len(),
            movable: false,
        };
        let sightings = adverts.iter().map(|(peer, holdings)| Sighting {
            key: peer.key,
            holdings,
            patchy,
            claim: peer.seat.map(claim),
            archive: peer.seat.is_none(),
            reached: true,
            doubted: peer.is_doubted,
            network: None,
            handing_over: SectorSet::EMPTY,
        });
        look(&Vec::from_iter(sightings))
    }

    /// What the peers that pass `test` say that they keep for good of the block at `height`.
    pub(super) fn parts(&self, height: u32, test: impl Fn(&Peer) -> bool) -> Parts {
        let holders = self.peers.iter().filter(|it| test(it) && it.says_it_has(height));
        let seats = holders.map(|it| it.seat.unwrap_or((Layer::Sectors, SectorSet::ALL)));
        seats.fold(Parts::default(), |all, (layer, run)| all.with(layer, run))
    }

    /// What can really be had of the block at `height`.
    pub(super) fn real_parts(&self, height: u32) -> Parts {
        self.parts(height, |it| !it.is_liar)
    }

    /// The same by the word of the peers that are not doubted, and with their windows.
    pub(super) fn advertised_parts(&self, height: u32) -> Parts {
        let is_whole =
            |it: &Peer| !it.is_doubted && it.says_it_has(height) && height + WINDOW >= it.end;
        let whole = if self.peers.iter().any(is_whole) { SectorSet::ALL } else { SectorSet::EMPTY };
        self.parts(height, |it| !it.is_doubted).with(Layer::Sectors, whole)
    }
}
