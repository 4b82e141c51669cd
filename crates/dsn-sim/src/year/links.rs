//! How much of what the planners want arrives in one tick.
//!
//! Only the archive, the crowd and the complete, real copies that are on serve anything. The holders
//! of a sector share their uplinks among those who fetch it. A peer with a source gets whole blocks
//! from there when the swarm has none, and that does not make history available.

use std::ops::RangeInclusive;

use dsn_policy::{Coverage, HeightSet, SECTORS, SectorSet, keeper::Layer, parity::NEEDED};

use super::{disk::HEIGHTS, peer::Peer};

/// What can be had from the peers that are on.
pub(super) struct Links {
    /// The holders of each sector, the archive among them.
    holders: Coverage,
    /// The sectors that have one.
    uncoded: SectorSet,
    /// With those that parity rebuilds.
    offered: SectorSet,
    /// The heights whose manifests are offered. That of height n is in sector n, so the sectors of
    /// a hole take their part of the blocks with them, and those blocks have to wait.
    heights: HeightSet,
}

/// The bytes that one link carries in a tick, and that one sector of all history takes.
#[derive(Clone, Copy)]
pub(super) struct Wire {
    pub tick_bytes: f64,
    pub sector_bytes: f64,
}

/// Bytes that were fetched.
#[derive(Default)]
pub(super) struct Traffic {
    pub joining: f64,
    pub repair: f64,
}

impl Links {
    /// `others` are the sectors that the archive or the crowd serves.
    pub(super) fn new(peers: &[Peer], others: SectorSet) -> Self {
        let on = |layer| {
            let peers = peers.iter().filter(move |it| it.is_on() && it.layer == layer);
            peers.map(move |it| it.real(layer))
        };
        let holders = Coverage::new(on(Layer::Sectors).chain([others]));
        let pieces = on(Layer::Parity).fold(SectorSet::EMPTY, |all, it| all | it);
        let uncoded = SectorSet::ALL - holders.below(1);
        let offered = if pieces.len() >= NEEDED { SectorSet::ALL } else { uncoded };
        let heights = offered.runs().map(|run| u32::from(*run.start())..=u32::from(*run.end()));
        Self { holders, uncoded, offered, heights: heights.collect() }
    }

    pub(super) fn offer_everything(&self) -> bool {
        self.offered == SectorSet::ALL
    }

    /// Runs one tick's downloads. Returns them, and the places of the peers that stored something.
    pub(super) fn carry(&self, peers: &mut [Peer], wire: Wire) -> (Traffic, Vec<usize>) {
        let (mut traffic, mut changed, mut downloads) = (Traffic::default(), vec![], vec![]);
        let busy = |(_, it): &(usize, &mut Peer)| it.is_on() && !it.disk.fetches.is_empty();
        for (at, peer) in peers.iter_mut().enumerate().filter(busy) {
            if peer.is_liar() {
                for (heights, parts) in std::mem::take(&mut peer.disk.fetches) {
                    peer.disk.store(heights, parts);
                }
                changed.push(at);
            } else {
                downloads.extend(self.next_parts(peer).map(|parts| (at, parts)));
            }
        }
        let demand = downloads.iter().filter(|(at, _)| peers[*at].layer == Layer::Sectors);
        let demand = Coverage::new(demand.map(|(_, sectors)| *sectors));
        for (at, parts) in downloads {
            let peer = &mut peers[at];
            // Making pieces reads every block, from many holders. So does refilling a hole.
            let reads_all = peer.layer == Layer::Parity || !self.uncoded.is_superset(&parts);
            let share = |sector: u16| {
                let of = |all: &Coverage| f64::from(all.copies()[usize::from(sector)]);
                of(&self.holders) / of(&demand)
            };
            let share = if reads_all { 1.0 } else { parts.iter().map(share).fold(1.0, f64::min) };
            let wire = Wire { tick_bytes: wire.tick_bytes * share, ..wire };
            changed.extend(self.download(peer, parts, reads_all, wire, &mut traffic).then_some(at));
        }
        (traffic, changed)
    }

    /// The planner's fetches, at the heights that can be had.
    fn possible(&self, peer: &Peer) -> Vec<(RangeInclusive<u32>, SectorSet)> {
        if peer.has_source {
            return peer.disk.fetches.clone();
        }
        let fetches = peer.disk.fetches.iter();
        let split = fetches.flat_map(|(heights, parts)| {
            self.heights.within(heights.clone()).map(|run| (run, *parts & self.offered))
        });
        split.collect()
    }

    /// What `peer` asks for now: what its keeper puts first, while any of that can be had.
    fn next_parts(&self, peer: &Peer) -> Option<SectorSet> {
        if peer.layer == Layer::Parity && !peer.has_source && !self.offer_everything() {
            return None;
        }
        let wanted = self.possible(peer).iter().fold(SectorSet::EMPTY, |all, (_, it)| all | *it);
        [wanted & peer.fetch_first, wanted].into_iter().find(|it| !it.is_empty())
    }

    /// Fetches what is missing of `asked`, lowest height first. Returns whether any was stored.
    fn download(
        &self,
        peer: &mut Peer,
        asked: SectorSet,
        reads_all: bool,
        wire: Wire,
        traffic: &mut Traffic,
    ) -> bool {
        let mut bytes = std::mem::take(&mut peer.received) + wire.tick_bytes;
        let mut has_stored = false;
        let fetches = self.possible(peer).into_iter().map(|(run, parts)| (run, parts & asked));
        for (heights, parts) in fetches.filter(|(_, parts)| !parts.is_empty()) {
            // The proofs that come with a share weigh more the smaller the share is.
            let proofs = 1.0 + f64::from(peer.disk.plan.factor().get()) / 1000.0;
            let read = if reads_all { SECTORS.into() } else { f64::from(parts.len()) * proofs };
            let each = wire.sector_bytes * read / f64::from(HEIGHTS);
            let (first, all) = (*heights.start(), heights.end() - heights.start() + 1);
            let done = all.min((bytes / each) as u32);
            if done > 0 {
                peer.disk.store(first..=first + done - 1, parts);
                has_stored = true;
            }
            let spent = each * f64::from(done);
            let own = (parts & peer.disk.plan.sectors.own).len();
            let joining = spent * f64::from(own) / f64::from(parts.len());
            traffic.joining += joining;
            traffic.repair += spent - joining;
            bytes -= spent;
            if done < all {
                peer.received = bytes;
                break;
            }
        }
        has_stored
    }
}
