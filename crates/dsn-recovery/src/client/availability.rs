//! Who can still give what of one block, and sharing the work out among them.

use std::time::Duration;

use dsn_policy::SectorSet;

use super::{
    job::Job,
    peers::{Peers, Standing, WHOLE_COST},
};
use crate::pack;

/// Under `one-shot`, a peer whose codewords have not sufficed after this many answers is dropped.
const MAX_SPRAYS: u32 = 24;
/// Moves the next spray to another holder, in case the last one's codewords were made not to peel.
const SPRAY_COST: Duration = Duration::from_secs(3);
/// After a lie, a stretch of sectors is split among up to this many peers that have yet to deliver.
const MAX_SPLIT: usize = 8;

/// A peer and the transactions to ask it about.
pub(super) type Portion = (usize, Vec<u32>);

/// Sectors that one peer can be asked for now.
#[derive(Debug)]
pub(super) struct SectorOffer {
    pub(super) peer: usize,
    pub(super) sectors: SectorSet,
    cost: Duration,
}

/// What the holders offer for one block now. Lists are of ready peers, the best first.
#[derive(Debug, Default)]
pub(super) struct Availability {
    pub(super) offers: Vec<SectorOffer>,
    /// Holders of a drawn share that have not said what is in it.
    pub(super) unsurveyed: Vec<usize>,
    /// The sectors of ready and paused holders.
    pub(super) reach: SectorSet,
    /// Some ready or paused holder has a drawn share that could contain anything.
    open_ended: bool,
    /// For each transaction, the best holder that has named it in an inventory. Empty if none has.
    named: Vec<Option<usize>>,
    /// Whether it is worth waiting for a holder that is paused.
    pub(super) hopeful: bool,
}

impl Availability {
    pub(super) fn new<P: Copy>(job: &Job, peers: &Peers<P>, transactions: u32) -> Self {
        let height = job.target.id.height;
        let mut availability = Self::default();
        let mut surveyed = Vec::new();
        for (peer, holdings) in peers.remaining() {
            let note = job.notes.get(&peer);
            let (spent, sprays) = note.map_or((SectorSet::EMPTY, 0), |n| (n.spent, n.sprays));
            if sprays >= MAX_SPRAYS {
                continue;
            }
            let ready = peers.standing(peer) == Standing::Ready;
            let cost = peers.cost(peer) + SPRAY_COST * sprays;
            let share = holdings.sectors_at(height);
            let whole = if holdings.whole_at(height) { SectorSet::ALL } else { SectorSet::EMPTY };
            for (sectors, cost) in [(share - spent, cost), (whole - spent, cost + WHOLE_COST)] {
                availability.reach |= sectors;
                if ready && !sectors.is_empty() {
                    availability.offers.push(SectorOffer { peer, sectors, cost });
                }
            }
            if holdings.drawn_at(height) && spent.is_empty() {
                match note.and_then(|note| note.inventory.as_deref()) {
                    Some([]) => {}
                    Some(inventory) => surveyed.push((!ready, cost, peer, inventory)),
                    None => {
                        availability.open_ended = true;
                        availability.unsurveyed.extend(ready.then_some(peer));
                    }
                }
            }
            availability.hopeful |= !ready;
        }
        availability.offers.sort_by_key(|offer| offer.cost);
        availability.unsurveyed.sort_by_cached_key(|&peer| peers.cost(peer));
        surveyed.sort_unstable();
        for (_, _, peer, inventory) in surveyed {
            availability.named.resize(transactions as usize, None);
            for index in pack::unpack_indices(inventory).into_iter().flatten().flatten() {
                if let Some(holder) = availability.named.get_mut(index as usize) {
                    holder.get_or_insert(peer);
                }
            }
        }
        availability
    }

    /// The sectors that can be asked for now.
    pub(super) fn ready_sectors(&self) -> SectorSet {
        self.offers.iter().fold(SectorSet::EMPTY, |all, offer| all | offer.sectors)
    }

    pub(super) fn named_holder(&self, index: u32) -> Option<usize> {
        self.named.get(index as usize).copied().flatten()
    }

    /// Whether some holder, ready or not, may yet give this transaction.
    pub(super) fn may_give(&self, job: &Job, index: u32) -> bool {
        self.open_ended
            || self.reach.contains(job.sector(index))
            || self.named_holder(index).is_some()
    }

    /// Gives the best holders disjoint sectors, and returns each one's part of `indices`.
    pub(super) fn share_out<P: Copy>(
        &self,
        job: &Job,
        peers: &Peers<P>,
        indices: &[u32],
    ) -> Vec<Portion> {
        let given = self.share_out_sectors(job, peers, job.sectors(indices)).into_iter();
        given.map(|(peer, sectors)| (peer, job.within(indices, sectors))).collect()
    }

    /// Splits the sectors that are `left` among the best holders.
    ///
    /// A liar wastes what it is given. So once one has shown up, peers that have yet to deliver
    /// get only a part of what they offer, which tests several of them for the price of one. The
    /// same goes for silence, once it has cost two rounds.
    pub(super) fn share_out_sectors<P: Copy>(
        &self,
        job: &Job,
        peers: &Peers<P>,
        mut left: SectorSet,
    ) -> Vec<(usize, SectorSet)> {
        let mut given: Vec<(usize, SectorSet)> = Vec::new();
        for careful in [true, false] {
            for (place, offer) in self.offers.iter().enumerate() {
                let mut take = offer.sectors & left;
                let Some(first) = take.iter().next() else { continue };
                let maybe_silent = job.rounds > 1 && peers.is_unheard(offer.peer);
                if careful && (peers.is_suspect(offer.peer) || maybe_silent) {
                    let rivals = self.offers[place..].iter().filter(|rival| {
                        rival.cost < offer.cost + WHOLE_COST / 2 && rival.sectors.contains(first)
                    });
                    let part = usize::from(take.len()).div_ceil(rivals.take(MAX_SPLIT).count());
                    take = take.iter().take(part).collect();
                }
                left -= take;
                match given.iter_mut().find(|(peer, _)| *peer == offer.peer) {
                    Some((_, sectors)) => *sectors |= take,
                    None => given.push((offer.peer, take)),
                }
            }
        }
        given
    }
}
