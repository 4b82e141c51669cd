//! The other nodes, and which of them count.

use std::{cell::OnceCell, cmp::Reverse, collections::HashMap, time::Duration};

use super::Patience;
use crate::placement::Layer;
use crate::{Coverage, Member, SECTORS, SectorSet, networks, parity::NEEDED};

/// The index has an entry for each stretch of this many sectors.
const STRETCH: u16 = 16;
/// Parity stands in for copies only while this many pieces would be left. In a large swarm a few
/// failures are a smaller margin than one night takes away.
const PIECES_TO_RELY_ON: u16 = NEEDED + NEEDED / 4;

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
    /// What it asks others to take from it. The census leaves that out of its claim.
    pub handing_over: SectorSet,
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
    /// The rest leave out the peers that cannot count, whoever looks. This one is by network.
    claims: Coverage,
    copies: Coverage,
    /// The places of the peers in each network.
    networks: HashMap<u64, Vec<usize>>,
    /// The size of each network's parity seat, largest first, and the different pieces in them all.
    seats: Vec<u16>,
    pieces: u16,
    /// For each stretch, the DSNs that claim something in it.
    index: Vec<Vec<usize>>,
    archives: Vec<usize>,
    /// Those who are handing something over.
    givers: Vec<usize>,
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
        let held = |peers: &[Claimant]| {
            Coverage::new(peers.iter().filter(|it| can_count(it)).map(|it| it.member.held))
        };
        let mut copies = held(&peers);
        // A hole takes some blocks' manifests with it, so nobody can finish a fetch. Replacing
        // those who are stuck would only use up the swarm's room.
        let can_finish = copies.min_copies() > 0;
        let givers =
            Vec::from_iter((0..peers.len()).filter(|at| !peers[*at].handing_over.is_empty()));
        for at in &givers {
            let Claimant { member, handing_over, .. } = &mut peers[*at];
            for set in [&mut member.own, &mut member.claimed, &mut member.held] {
                *set -= *handing_over;
            }
            (member.max_sectors, member.movable) = (0, false);
        }
        if !givers.is_empty() {
            copies = held(&peers);
        }
        let on_parity = |it: &&Claimant| it.layer == Layer::Parity && it.reached;
        let seats = peers.iter().filter(on_parity).map(|it| (it.member.network, it.member.held));
        let mut seats = networks::seats(seats);
        seats.sort_by_cached_key(|seat| Reverse(seat.len()));
        let mut census = Self {
            keys: peers.iter().map(|peer| peer.member.key).collect(),
            peers: Vec::new(),
            layer,
            claims: Coverage::new([]),
            copies,
            networks: HashMap::new(),
            pieces: SectorSet::in_at_least(1, seats.iter().copied()).len(),
            seats: seats.iter().map(SectorSet::len).collect(),
            index: vec![Vec::new(); usize::from(SECTORS / STRETCH)],
            archives: Vec::new(),
            givers,
        };
        for (at, peer) in peers.iter_mut().enumerate().filter(|(_, it)| can_count(it)) {
            let member = &mut peer.member;
            if can_finish && peer.idle > patience.idle_claim() {
                member.claimed &= member.held;
                member.own &= member.held;
                (member.max_sectors, member.movable) = (0, false);
            }
            match member.network {
                Some(network) => census.networks.entry(network).or_default().push(at),
                None => census.claims.add(member.claimed),
            }
            for stretch in stretches(member.claimed) {
                census.index[stretch].push(at);
            }
            census.archives.extend(peer.archive.then_some(at));
        }
        for places in census.networks.values() {
            census.claims.add(claimed_by(places.iter().map(|at| &peers[*at])));
        }
        Self { peers, ..census }
    }

    /// The census as node `me` sees it, with its doubts.
    pub(super) fn without(&self, me: u64, doubted: impl Iterator<Item = u64>) -> Others<'_> {
        let excluded = doubted.chain([me]).filter_map(|key| self.keys.binary_search(&key).ok());
        Others { census: self, me, excluded: excluded.collect(), held: OnceCell::new() }
    }
}

fn claimed_by<'a>(peers: impl Iterator<Item = &'a Claimant>) -> SectorSet {
    peers.fold(SectorSet::EMPTY, |all, it| all | it.member.claimed)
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

    /// The excluded peers of `layer` that the census has added up.
    fn left_out(&self, layer: Layer) -> impl Iterator<Item = &'a Member> {
        let excluded = self.excluded.iter().map(|at| &self.census.peers[*at]);
        excluded.filter(move |it| it.reached && it.layer == layer).map(|it| &it.member)
    }

    /// All of them, of either layer.
    pub(super) fn all(&self) -> impl Iterator<Item = &'a Claimant> + Clone {
        (0..self.census.peers.len()).filter_map(|at| self.counted(at))
    }

    /// Whether the peer is in the census at all.
    pub(super) fn knows(&self, key: u64) -> bool {
        self.census.keys.binary_search(&key).is_ok()
    }

    /// How long a change of claim may take to reach everyone, and their answers to come back.
    pub(super) fn news_time(&self) -> Duration {
        Duration::from_secs(5) + Duration::from_millis(50) * self.census.peers.len() as u32
    }

    /// All that they are handing over in `layer`.
    pub(super) fn handed_over(&self, layer: Layer) -> SectorSet {
        let givers = self.census.givers.iter().filter_map(|at| self.counted(*at));
        givers
            .filter(|it| it.layer == layer)
            .fold(SectorSet::EMPTY, |all, it| all | it.handing_over)
    }

    /// The networks that claim each sector, with `me` among them.
    pub(super) fn claims(&self, me: &Member) -> Coverage {
        let (mut claims, mut changed) = (self.census.claims.clone(), Vec::from_iter(me.network));
        for member in self.left_out(self.layer()) {
            match member.network {
                Some(network) => changed.push(network),
                None => claims.remove(member.claimed),
            }
        }
        changed.sort_unstable();
        changed.dedup();
        let mine = |network| if me.network == network { me.claimed } else { SectorSet::EMPTY };
        for network in changed {
            let places = self.census.networks.get(&network).into_iter().flatten();
            claims.remove(claimed_by(places.clone().map(|at| &self.census.peers[*at])));
            claims.add(claimed_by(places.filter_map(|at| self.counted(*at))) | mine(Some(network)));
        }
        claims.add(mine(None));
        claims
    }

    /// The sectors that at least one of them holds.
    pub(super) fn held(&self) -> SectorSet {
        *self.held.get_or_init(|| {
            let mut copies = self.census.copies.clone();
            self.left_out(self.layer()).for_each(|it| copies.remove(it.held));
            SectorSet::ALL - copies.below(1)
        })
    }

    /// How many copies, up to `most`, the swarm's parity is worth: the failures that it takes until
    /// parity can no longer be relied on. Each failure is taken to cost all the pieces of a seat.
    pub(super) fn parity_copies(&self, most: u16) -> u16 {
        let doubted = self.left_out(Layer::Parity).map(|it| it.held.len());
        let mut left = doubted.fold(self.census.pieces, u16::saturating_sub);
        let failures = self.census.seats.iter().take(most.into()).take_while(|seat| {
            let is_enough = left >= PIECES_TO_RELY_ON;
            left = left.saturating_sub(**seat);
            is_enough
        });
        failures.count() as u16
    }

    /// Those who share out repairs: `me` with the claims of its network, and each other network.
    pub(super) fn takers(&self, me: &Member) -> (Member, Vec<Member>) {
        let members = self.all().filter(|it| it.layer == self.layer()).map(|it| &it.member);
        let mut others = networks::members(members);
        let is_near = |it: &mut Member| it.network.is_some() && it.network == me.network;
        let near: Vec<_> = others.extract_if(.., is_near).collect();
        (networks::beside(me, &near), others)
    }

    /// The networks to choose a seat around. A node that has just joined has reached hardly anyone,
    /// so here an advert is enough.
    pub(super) fn seated(&self) -> Vec<Member> {
        let peers = self.census.peers.iter().enumerate();
        let peers =
            peers.filter(|(at, it)| it.layer == self.layer() && !self.excluded.contains(at));
        networks::members(peers.map(|(_, it)| &it.member))
    }

    /// The networks that hold each of `sectors`.
    pub(super) fn copies(&self, sectors: SectorSet) -> Coverage {
        let holders = self.claiming(sectors).map(|it| (it.member.network, it.member.held));
        Coverage::new(networks::sectors(holders))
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
            return self
                .all()
                .map(|it| (it, it.member.held))
                .filter(|(_, it)| !it.is_empty())
                .collect();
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
