//! The blocks that this node and its live peers together cannot rebuild.

use dsn_policy::{HeightSet, Offer, SectorSet, Supply, keeper::Layer, parity::PieceSet};

use super::listing;
use crate::{
    Problem,
    peers::{Neighbour, View},
};

pub(super) struct Incomplete {
    pub heights: HeightSet,
    /// The live nodes mean to hold enough of every block, so more nodes would be no cure.
    is_claimed: bool,
}

impl Incomplete {
    pub(super) fn find(view: &View, neighbours: &[Neighbour]) -> Self {
        let (plan, covered) = (view.disk.snapshot().plan, view.covered_heights(neighbours));
        let last = view.disk.snapshot().tip.map_or(0, |tip| tip.height.min(*covered.end()));
        // Genesis is built into every node.
        let heights = (*covered.start()).max(1)..=last;
        let supply = view.supply(neighbours, true);
        let heights = supply.heights_where(heights, |it| it.obtainable() != SectorSet::ALL);

        let mut claimed = *Supply::new([&plan.share()]).at(0);
        let adverts = || neighbours.iter().filter(|it| it.is_live()).map(Neighbour::advert);
        for claim in adverts().filter_map(|advert| advert.claim) {
            match claim.layer {
                Layer::Sectors => claimed.sectors |= claim.claimed,
                Layer::Parity => claimed.pieces |= PieceSet::numbered(claim.claimed),
            }
        }
        let has_archive = plan.archive || adverts().any(|advert| advert.archive);
        Self { heights, is_claimed: has_archive || Offer::rebuilds(&claimed) }
    }

    /// Where sectors are not claimed at all, the warning about coverage gives the cure.
    pub(super) fn problem(&self) -> Option<Problem> {
        let message = format!(
            "The live nodes together cannot rebuild {}. Start a node that has them, or run \
             `dsn import` with them on any node. Other blocks are not affected.",
            listing::blocks(&self.heights).filter(|_| self.is_claimed)?
        );
        Some(Problem::new("incomplete-history", message, false))
    }
}
