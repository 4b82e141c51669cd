//! What the loops of `custody` do, without their tasks: running the keeper, and the handover.

use std::{ops::RangeInclusive, time::Duration};

use dsn_policy::{
    Holdings,
    keeper::{
        self, Action, Audit, Keeper, Layer, Outcome, Patience, Settings, Sighting, Stock, Survey,
        Surveyor,
    },
    planner::Plan,
};

use super::{node::Node, swarm::Swarm};
use crate::{chain::LAG, disk::Snapshot};

pub(super) struct Custodian {
    keeper: Keeper,
    surveyor: Surveyor,
    patience: Patience,
    layer: Layer,
    /// The plan at the keeper's last step in which it could see the swarm.
    seen: Option<Plan>,
}

impl Custodian {
    pub(super) fn new(node: &Node, min_copies: u16, seed: u64) -> Self {
        let layer = node.disk.snapshot().plan.layer().unwrap_or(Layer::Sectors);
        let patience = Patience::short(Duration::from_secs(20));
        let settings = Settings::new(0, min_copies, patience);
        let keeper = Keeper::new(settings.in_layer(layer), seed);
        Self { keeper, surveyor: Surveyor::default(), patience, layer, seen: None }
    }

    pub(super) fn has_seen(&self, plan: &Plan) -> bool {
        self.seen == Some(*plan)
    }

    /// Whether the operator has said `dsn leave`.
    pub(super) fn leaves(&mut self) -> &mut bool {
        &mut self.keeper.wishes.leaves
    }

    pub(super) fn step(&mut self, now: Duration, node: &Node, swarm: &mut Swarm) -> Vec<Action> {
        swarm.peers.iter_mut().for_each(|it| it.is_doubted = self.keeper.doubts(it.key));
        let (disk, heights) = (node.disk.snapshot(), settled_heights(node));
        let is_current = node.chain.first_height_since(disk.tip) > *heights.end();
        let step = |peers: &[Sighting<'_>]| {
            let (plan, survey) = (disk.plan, self.survey(&disk, heights, peers));
            let is_known = !peers.is_empty() || !plan.is_seated();
            self.seen = is_known.then_some(plan);
            let census = is_known
                .then(|| self.surveyor.census(now, &survey, peers, self.layer, &self.patience));
            let stock = (is_current && !disk.is_away).then(|| Stock {
                held: survey.held(self.layer, plan.kept(), &disk.exact),
                supply: survey.obtainable(),
                affordable: disk.affordable,
                network: None,
            });
            let plan = plan.layer().map(|_| plan.sectors);
            self.keeper.step(now, &keeper::Snapshot { plan, stock, census: census.as_ref() })
        };
        swarm.sighted(|_| true, step)
    }

    /// Carries out an audit, which every liar fails. A `busy` holder fails it too.
    pub(super) fn audit(
        &mut self,
        now: Duration,
        node: &Node,
        swarm: &Swarm,
        audit: Audit,
        busy: bool,
    ) -> Outcome {
        let fails = busy || swarm.peers.iter().any(|it| it.key == audit.holder && it.is_liar);
        let disk = node.disk.snapshot();
        let shown = |peers: &[Sighting<'_>]| {
            let holder = peers.iter().find(|it| it.key == audit.holder)?;
            let survey = self.survey(&disk, settled_heights(node), peers);
            Some(match holder.claim {
                Some(it) => survey.held(it.layer, it.claimed, holder.holdings),
                None => survey.held_whole(holder.holdings),
            })
        };
        let outcome = match swarm.sighted(|_| true, shown) {
            Some(_) if fails => Outcome::Failed,
            Some(held) if !disk.is_away => Outcome::Passed(audit.sectors & held),
            _ => Outcome::Unknown,
        };
        self.keeper.audited(now, audit, outcome);
        outcome
    }

    fn survey(&self, disk: &Snapshot, at: RangeInclusive<u32>, peers: &[Sighting<'_>]) -> Survey {
        Survey::new(self.layer, at, &disk.stored(), &Holdings::default(), peers)
    }
}

/// Tells the owner which blocks peers still need.
pub(super) fn hand_over(node: &Node, swarm: &Swarm) {
    let staying = node.disk.snapshot().plan.share();
    let awaited = swarm.sighted(|_| true, |peers| keeper::awaited(&staying, peers));
    node.disk.owner().set_awaited(awaited, node.chain.tip());
}

fn settled_heights(node: &Node) -> RangeInclusive<u32> {
    let tip = node.chain.tip().unwrap().height;
    0..=tip.saturating_sub(LAG).max(tip.min(1))
}
