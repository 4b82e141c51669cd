//! The other nodes, and which of them count.

use std::{cell::OnceCell, time::Duration};

use super::Patience;
use crate::{Coverage, Member, SECTORS, SectorSet};

/// The index has an entry for each stretch of this many sectors.
const STRETCH: u16 = 16;

/// The two ways in which history is kept. Each has seats and a census of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layer {
    /// Uncoded sectors.
    Sectors,
    /// Parity pieces. The keeper treats them as it does sectors.
    Parity,
}

/// A peer, as its advert and this node's dialling describe it.
#[derive(Clone, Copy, Debug)]
pub struct Claimant {
    /// What it claims and holds. An archive claims nothing, and holds every sector.
    pub member: Member,
    /// What its sets are sets of.
    pub layer: Layer,
    /// Whether it keeps every block.
    pub archive: bool,
    /// Whether it has been reached, and says that others can reach it too.
    pub reached: bool,
    /// For how long it has fetched nothing more of what it claims and lacks.
    pub idle: Duration,
}

impl Claimant {
    /// The one rule for who is a copy, in status, repair and deletion alike. An advert alone costs
    /// nothing, so the peer must have been reached, and must not have failed an audit.
    pub fn counts(reached: bool, doubted: bool) -> bool {
        reached && !doubted
    }
}

/// Everyone's claims, added up once so that a step need not go over them all.
#[derive(Clone, Debug)]
pub struct Census {
    /// By key.
    peers: Vec<Claimant>,
    keys: Vec<u64>,
    layer: Layer,
    /// These three leave out the peers that cannot count, whoever looks.
    claims: Coverage,
    copies: Coverage,
    /// For each stretch, the DSNs that claim something in it.
    index: Vec<Vec<usize>>,
    archives: Vec<usize>,
}

impl Census {
    /// Adds up the `peers` of one `layer`, among whom the node itself may be. Those of the other
    /// layer are only audited.
    pub fn new(mut peers: Vec<Claimant>, layer: Layer, patience: &Patience) -> Self {
        if !peers.is_sorted_by_key(|peer| peer.member.key) {
            peers.sort_by_key(|peer| peer.member.key);
        }
        let can_count =
            |peer: &Claimant| peer.layer == layer && Claimant::counts(peer.reached, false);
        let copies =
            Coverage::new(peers.iter().filter(|it| can_count(it)).map(|it| it.member.held));
        // A hole takes some blocks' manifests with it, so nobody can finish a fetch. Replacing
        // those who are stuck would only use up the swarm's room.
        let can_finish = copies.min_copies() > 0;
        let mut census = Self {
            keys: peers.iter().map(|peer| peer.member.key).collect(),
            peers: Vec::new(),
            layer,
            claims: Coverage::new([]),
            copies,
            index: vec![Vec::new(); usize::from(SECTORS / STRETCH)],
            archives: Vec::new(),
        };
        for (at, peer) in peers.iter_mut().enumerate().filter(|(_, it)| can_count(it)) {
            let member = &mut peer.member;
            if can_finish && peer.idle > patience.idle_claim() {
                member.claimed &= member.held;
                member.own &= member.held;
                (member.max_sectors, member.movable) = (0, false);
            }
            census.claims.add(member.claimed);
            for stretch in stretches(member.claimed) {
                census.index[stretch].push(at);
            }
            census.archives.extend(peer.archive.then_some(at));
        }
        Self { peers, ..census }
    }

    /// The census as node `me` sees it, with its doubts.
    pub(super) fn without(&self, me: u64, doubted: impl Iterator<Item = u64>) -> Others<'_> {
        let excluded = doubted.chain([me]).filter_map(|key| self.keys.binary_search(&key).ok());
        Others { census: self, me, excluded: excluded.collect(), held: OnceCell::new() }
    }
}

fn stretches(sectors: SectorSet) -> impl Iterator<Item = usize> {
    sectors.runs().flat_map(|run| run.start() / STRETCH..=run.end() / STRETCH).map(usize::from)
}

/// The peers that count for one node.
pub(super) struct Others<'a> {
    census: &'a Census,
    me: u64,
    /// The places of the node itself and of those that it doubts.
    excluded: Vec<usize>,
    held: OnceCell<SectorSet>,
}

impl<'a> Others<'a> {
    fn counted(&self, at: usize) -> Option<&'a Claimant> {
        let peer = &self.census.peers[at];
        Claimant::counts(peer.reached, self.excluded.contains(&at)).then_some(peer)
    }

    fn less_excluded(&self, all: &Coverage, part: impl Fn(&Member) -> SectorSet) -> Coverage {
        let mut rest = all.clone();
        let excluded = self.excluded.iter().map(|at| &self.census.peers[*at]);
        let added = excluded.filter(|it| it.reached && it.layer == self.census.layer);
        added.for_each(|it| rest.remove(part(&it.member)));
        rest
    }

    pub(super) fn claims(&self) -> Coverage {
        self.less_excluded(&self.census.claims, |member| member.claimed)
    }

    /// The sectors that at least one of them holds.
    pub(super) fn held(&self) -> SectorSet {
        let copies = || self.less_excluded(&self.census.copies, |member| member.held);
        *self.held.get_or_init(|| SectorSet::ALL - copies().below(1))
    }

    pub(super) fn members(&self) -> impl Iterator<Item = &'a Member> {
        let counted = (0..self.census.peers.len()).filter_map(|at| self.counted(at));
        counted.filter(|it| it.layer == self.census.layer).map(|it| &it.member)
    }

    /// Those to choose a seat around. A node that has just joined has reached hardly anyone, so
    /// here an advert is enough.
    pub(super) fn seated(&self) -> Vec<Member> {
        let peers = self.census.peers.iter().enumerate();
        let peers = peers.filter(|(_, it)| it.layer == self.census.layer);
        peers.filter(|(at, _)| !self.excluded.contains(at)).map(|(_, it)| it.member).collect()
    }

    fn claiming(&self, sectors: SectorSet) -> impl Iterator<Item = &'a Claimant> {
        let near = stretches(sectors).flat_map(|stretch| &self.census.index[stretch]);
        let overlaps = |at: &usize| !(self.census.peers[*at].member.claimed & sectors).is_empty();
        let mut found: Vec<usize> = near.copied().filter(overlaps).collect();
        found.sort_unstable();
        found.dedup();
        found.into_iter().filter_map(|at| self.counted(at))
    }

    /// The DSNs that claim some of `sectors`.
    pub(super) fn overlapping(&self, sectors: SectorSet) -> Vec<&'a Member> {
        self.claiming(sectors).map(|it| &it.member).collect()
    }

    pub(super) fn layer(&self) -> Layer {
        self.census.layer
    }

    /// Those who could stand in for some of `sectors`, each with what of theirs would do so. Any
    /// sector or piece can stand in for a piece, together with enough others.
    pub(super) fn holders(&self, sectors: SectorSet) -> Vec<(&'a Claimant, SectorSet)> {
        if self.layer() == Layer::Parity {
            let all = (0..self.census.peers.len()).filter_map(|at| self.counted(at));
            return all.map(|it| (it, it.member.held)).filter(|(_, it)| !it.is_empty()).collect();
        }
        let archives = self.census.archives.iter().filter_map(|at| self.counted(*at));
        let parts = self.claiming(sectors).chain(archives).map(|it| (it, it.member.held & sectors));
        parts.filter(|(_, part)| !part.is_empty()).collect()
    }

    /// The peer with this key if it can be audited, whether or not it is doubted.
    pub(super) fn reached(&self, key: u64) -> Option<&'a Member> {
        let peer = &self.census.peers[self.census.keys.binary_search(&key).ok()?];
        (peer.reached && key != self.me).then_some(&peer.member)
    }

    /// The first counted holder from a place in the census that `draw` picks.
    pub(super) fn any_holder(&self, draw: u64) -> Option<&'a Member> {
        let len = self.census.peers.len();
        let start = draw.checked_rem(len as u64)? as usize;
        let counted = (start..len).chain(0..start).filter_map(|at| self.counted(at));
        counted.map(|it| &it.member).find(|it| !it.held.is_empty())
    }
}
