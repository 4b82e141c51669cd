//! Counting the copies that the live nodes hold, and saying when they are too few.

use std::collections::HashMap;

use dsn_policy::{
    Coverage, Factor, Placement, SECTORS, SectorSet,
    advice::{Holder, advise},
    keeper::Layer,
    parity::{self, PieceSet},
};

use super::{CoverageStatus, NextNode, listing};
use crate::{
    net::Reachability,
    peers::{Neighbour, View},
    protocol::address::AddressBlock,
};

/// What the live DSNs, this one included, hold for all of history.
pub(super) struct Copies {
    sectors: Vec<(SectorSet, AddressBlock)>,
    seats: Vec<PieceSet>,
    /// The archives, and all nodes that can serve every block whole.
    archives: usize,
    whole: usize,
    /// Whether a source outside the swarm has every block. It is no copy, but recovery turns to it.
    is_downloadable: bool,
    wanted: u16,
    /// What the live DSNs mean to hold, and whether this node could make pieces without them.
    claims: Vec<Holder>,
    has_source: bool,
}

impl Copies {
    pub(super) fn count(view: &View, neighbours: &[Neighbour], synced: bool, wanted: u16) -> Self {
        let (heights, presence) =
            (view.covered_heights(neighbours), view.presence.borrow().clone());
        let disk = view.disk.snapshot();
        let (plan, holdings) = (disk.plan, view.own_holdings(&disk));
        let claimed =
            if view.is_current(&disk, &heights) { plan.claimed() } else { SectorSet::EMPTY };
        let reachable = presence.reachability != Reachability::Unreachable;
        let network = view.own_network();
        let own_claim = plan.layer().filter(|_| reachable).map(|layer| Holder {
            layer,
            claimed: plan.claimed(),
            network: network.network(),
        });
        let live = || neighbours.iter().filter(|it| it.is_live());
        let holders = |layer| {
            let own = holdings.through(layer, heights.clone()) & claimed;
            let others = live().map(|it| (it.held(layer, heights.clone()), it.network()));
            let all = others.chain(reachable.then_some((own, network)));
            all.filter(|(held, _)| !held.is_empty()).collect::<Vec<_>>()
        };
        let whole = || live().filter(|it| it.holdings.whole_through(heights.clone()));
        Self {
            sectors: holders(Layer::Sectors),
            seats: holders(Layer::Parity)
                .into_iter()
                .map(|(seat, _)| PieceSet::numbered(seat))
                .collect(),
            archives: whole().filter(|it| it.advert().archive).count()
                + usize::from(plan.archive && synced && reachable),
            whole: whole().count() + usize::from(holdings.whole_through(heights.clone())),
            is_downloadable: (view.sources.heights(true))
                .any(|it| it.contains(heights.start()) && it.contains(heights.end())),
            wanted,
            claims: live().filter_map(|it| it.sighting().holder()).chain(own_claim).collect(),
            has_source: view.sources.can_give_all_from(view.chain.base.height),
        }
    }

    fn coverage(&self) -> Coverage {
        Coverage::new(self.sectors.iter().map(|(held, _)| *held))
    }

    /// The failures that the DSNs bear. `None` if they lack something already.
    pub(super) fn tolerates(&self) -> Option<u32> {
        parity::tolerates(&self.coverage(), self.seats.iter().copied())
    }

    /// The sectors that at most one DSN holds.
    pub(super) fn single_sectors(&self) -> SectorSet {
        self.coverage().below(2)
    }

    /// The copies, if all holders in one address block count as one.
    fn by_network(&self) -> Coverage {
        let mut networks: HashMap<AddressBlock, SectorSet> = HashMap::new();
        self.sectors
            .iter()
            .for_each(|(held, network)| *networks.entry(*network).or_default() |= *held);
        Coverage::new(networks.into_values())
    }

    /// `factor` and `chain_bytes` size the advice for a new node.
    pub(super) fn status(&self, factor: Factor, chain_bytes: Option<u64>) -> CoverageStatus {
        let (coverage, pieces) =
            (self.coverage(), Coverage::new(self.seats.iter().map(|it| it.numbers())));
        let advice = advise(factor, self.has_source, &self.claims);
        let is_parity = advice.layer() == Layer::Parity;
        let next_node = NextNode {
            placement: if is_parity { Placement::Parity } else { Placement::Sectors }.to_string(),
            reason: advice.to_string(),
            factor: factor.get(),
            download_bytes: chain_bytes
                .map(|all| if is_parity { all } else { all / u64::from(factor.get()) }),
        };
        CoverageStatus {
            min_copies: coverage.min_copies(),
            wanted_copies: self.wanted,
            tolerated_failures: coverage.min_copies().saturating_sub(1),
            tolerates: self.tolerates().unwrap_or(0),
            min_networks: self.by_network().min_copies(),
            holders: self.sectors.len(),
            parity_holders: self.seats.len(),
            distinct_pieces: SECTORS - pieces.below(1).len(),
            next_node: (factor > Factor::ONE).then_some(next_node),
            archives: self.archives,
            whole_copies: self.whole,
            copies: coverage.copies().to_vec(),
            piece_copies: if self.seats.is_empty() { Vec::new() } else { pieces.copies().to_vec() },
        }
    }

    pub(super) fn warnings(&self) -> impl Iterator<Item = String> {
        self.shortage().into_iter().chain(self.crowding())
    }

    fn shortage(&self) -> Option<String> {
        let (coverage, wanted) = (self.coverage(), self.wanted);
        let least = coverage.min_copies();
        let thinnest = listing::sectors(coverage.below(least.saturating_add(1)));
        let Some(tolerates) = self.tolerates() else {
            let stake = match self.whole {
                0 if self.is_downloadable => {
                    "Old blocks come from Bitcoin peers until more DSNs join"
                }
                0 => "Old blocks cannot be recovered until a holder returns",
                _ => "Only an archive or a full bitcoind has them, so keep it running",
            };
            return Some(format!(
                "Coverage has a hole: no live DSN holds sectors {thinnest}. {stake}."
            ));
        };
        (tolerates + 1 < wanted.into()).then(|| match least {
            0 => format!(
                "Coverage is thin: old blocks come from parity, which bears {tolerates} more \
                 failure(s) of the {} wanted. Add a DSN.",
                wanted - 1
            ),
            _ => format!(
                "Coverage is thin: sectors {thinnest} have {least} of the {wanted} wanted copies. \
                 Add DSNs, or raise --max-share."
            ),
        })
    }

    /// A swarm with no public address is a trial, or private by choice.
    fn crowding(&self) -> Option<String> {
        let networks = self.by_network();
        let least = networks.min_copies();
        let is_public = self.sectors.iter().any(|(_, network)| *network != AddressBlock::Local);
        (is_public && least < self.coverage().min_copies().min(self.wanted)).then(|| {
            format!(
                "The copies of sectors {} are in only {least} network(s), so they may be one \
                 operator's and fail together. Add DSNs elsewhere.",
                listing::sectors(networks.below(least + 1))
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_block_is_one_network_however_many_copies_it_has() {
        let verdict = |ips: [&str; 3]| {
            let block = |ip: &str| AddressBlock::of(&format!("{ip}/tcp/1").parse().unwrap());
            let sectors = ips.map(|ip| (SectorSet::ALL, block(ip))).into();
            let copies = Copies {
                sectors,
                seats: Vec::new(),
                archives: 0,
                whole: 0,
                is_downloadable: false,
                wanted: 3,
                claims: Vec::new(),
                has_source: false,
            };
            let status = copies.status(Factor::ONE, None);
            (status.min_copies, status.min_networks, copies.warnings().count())
        };
        assert_eq!(verdict(["/ip4/192.0.2.1", "/ip4/192.0.3.200", "/ip4/198.51.100.1"]), (3, 2, 1));
        assert_eq!(
            verdict(["/ip6/2001:db8:1:1::1", "/ip6/2001:db8:2:2::1", "/ip6/2001:db8:3::9"]),
            (3, 1, 1)
        );
        assert_eq!(verdict(["/ip4/192.0.2.1", "/ip6/2001:db8:1::1", "/ip6/3fff::1"]), (3, 3, 0));
        assert_eq!(verdict(["/ip4/10.0.0.1", "/ip4/10.0.1.1", "/ip4/127.0.0.1"]), (3, 1, 0));
    }
}
