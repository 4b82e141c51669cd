//! One operator's many identities. They hold what they claim and pass every audit, until they go.

use std::rc::Rc;

use dsn_policy::{Factor, SectorSet, keeper::Layer, parity};
use rand::{RngExt, rngs::SmallRng};

use super::{
    disk::Disk,
    peer::{Advert, Peer},
};

/// More than the copies that are wanted, so that the crowd looks sufficient even by network.
pub(super) const NETWORKS: u32 = 4;

#[derive(Default)]
pub(super) struct Crowd {
    /// By key.
    pub adverts: Vec<Rc<Advert>>,
    pub sectors: SectorSet,
}

impl Crowd {
    /// Half of the identities crowd the lower half of the sectors, to keep honest nodes away from
    /// it. The others take every parity seat, so that parity seems to need no help either. All
    /// offer room for repairs, and never make one.
    pub(super) fn new(identities: u32, networks: u32, factor: Factor, rng: &mut SmallRng) -> Self {
        let mut crowd = Self::default();
        for number in 0..identities {
            let (network, turn) = (number % networks, number / networks.min(NETWORKS));
            let (layer, runs, seats) = match parity::run_factor(factor) {
                Some(runs) if turn % 2 == 1 => (Layer::Parity, runs, runs.get()),
                _ => (Layer::Sectors, factor, factor.get().div_ceil(2)),
            };
            let run = runs.run(turn / 2 % seats);
            // Honest peers have odd keys, and the archive has 0.
            let key = rng.random::<u64>() << 2 | 2;
            let mut peer = Peer::new(key, layer, Disk::new(layer, runs, run));
            (peer.network, peer.terms.max_sectors) = (Some(network.into()), 2 * run.len());
            peer.replan(std::time::Duration::ZERO, 1.0);
            crowd.sectors |= if layer == Layer::Sectors { run } else { SectorSet::EMPTY };
            crowd.adverts.push(peer.advert);
        }
        crowd.adverts.sort_by_key(|it| it.key);
        crowd
    }

    pub(super) fn has(&self, key: u64) -> bool {
        self.adverts.binary_search_by_key(&key, |it| it.key).is_ok()
    }
}
