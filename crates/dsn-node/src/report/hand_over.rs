//! Saying how the node's own hand-over is going.

use std::{ops::RangeInclusive, time::Instant};

use dsn_policy::{
    SECTORS, SectorSet,
    keeper::{Layer, Stage},
    parity::NEEDED,
};

use super::HandOverStatus;
use super::{Reporter, listing};
use crate::{disk::to_runs, peers::Neighbour};

impl Reporter {
    pub(super) fn hand_over(
        &self,
        neighbours: &[Neighbour],
        chain_bytes: Option<u64>,
    ) -> Option<HandOverStatus> {
        let orders = *self.orders.borrow();
        let given = orders.terms.handing_over;
        let mut status = HandOverStatus {
            leaving: orders.leaves,
            sectors: to_runs(given),
            ..Default::default()
        };
        let Some(progress) = orders.hand_over else {
            return orders.leaves.then(|| HandOverStatus { stage: "waiting".into(), ..status });
        };
        let layer = self.view.disk.snapshot().plan.layer().unwrap_or(Layer::Sectors);
        // Any new piece replaces one of this node's.
        let (wanted, whole) = match layer {
            Layer::Sectors => (given, SECTORS),
            Layer::Parity => (SectorSet::ALL, NEEDED),
        };
        let (heights, mut work) = (self.view.settled_heights(), 0);
        for peer in neighbours.iter().filter(|it| it.is_live()) {
            let left = work_left(peer, layer, wanted, heights.clone());
            status.takers.extend((left > 0).then(|| listing::node(&peer.signed)));
            work += left;
        }
        status.takers.sort();
        let bytes =
            |shares: f64| chain_bytes.map(|all| (all as f64 * shares / f64::from(whole)) as u64);
        let (meter, now) = (&mut *self.takers_meter.lock(), Instant::now());
        meter.record(now, work, 0);
        Some(HandOverStatus {
            stage: name(progress.stage).into(),
            bytes_left: bytes(work as f64 / heights.count().max(1) as f64),
            seconds_left: meter.progress(now, work, 0).and_then(|it| it.seconds_left),
            lacking_bytes: bytes(progress.unclaimed.into()),
            tolerates_without: progress.tolerates_without,
            ..status
        })
    }
}

fn name(stage: Stage) -> &'static str {
    match stage {
        Stage::Asking => "asking",
        Stage::Copying => "copying",
        Stage::Checking => "checking",
        Stage::Done => "done",
        Stage::NoRoom => "no-room",
    }
}

/// How much of `wanted` the peer claims and lacks, in sectors or pieces times blocks.
fn work_left(
    peer: &Neighbour,
    layer: Layer,
    wanted: SectorSet,
    heights: RangeInclusive<u32>,
) -> u64 {
    let Some(claim) = peer.advert().claim.filter(|it| it.layer == layer) else { return 0 };
    let pending = (claim.claimed & wanted) - peer.held(layer, heights.clone());
    let area = |set: SectorSet, span: &RangeInclusive<u32>| {
        let shared = *span.start().max(heights.start())..=*span.end().min(heights.end());
        u64::from((set & pending).len()) * shared.count() as u64
    };
    let done: u64 = peer.holdings.spans(layer).map(|(set, span)| area(set, span)).sum();
    area(pending, &heights).saturating_sub(done)
}
