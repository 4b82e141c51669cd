//! Surveying the swarm as this node sees it.

use std::ops::RangeInclusive;

use dsn_policy::keeper::{Layer, Survey};

use crate::{
    disk::Snapshot,
    peers::{Neighbour, View},
};

/// What this node and its `neighbours` hold between them at `heights`.
pub(super) fn survey(
    view: &View,
    disk: &Snapshot,
    neighbours: &[Neighbour],
    heights: RangeInclusive<u32>,
) -> Survey {
    let layer = disk.plan.layer().unwrap_or(Layer::Sectors);
    let peers: Vec<_> = neighbours.iter().map(Neighbour::sighting).collect();
    Survey::new(layer, heights, &disk.stored(), &view.sources.holdings(), &peers)
}
