//! What the node has been shown by its audits, kept apart from the keeper's own record of that.

use std::{collections::BTreeSet, time::Duration};

use dsn_policy::{
    SectorSet,
    keeper::{Audit, Outcome, Purpose},
    planner::Plan,
};

/// For how long the manual lets an audit permit a deletion.
const PROOF_LIFETIME: Duration = Duration::from_secs(300);

/// The audits since the node's start.
#[derive(Default)]
pub(super) struct Witnesses {
    passed: Vec<Passed>,
    /// The holders whose latest audit failed.
    failed: BTreeSet<u64>,
}

/// An audit before a deletion.
struct Passed {
    holder: u64,
    at: Duration,
    /// The sectors that the node had stopped claiming by then, and has not claimed since.
    withdrawn: SectorSet,
}

impl Witnesses {
    pub(super) fn note(&mut self, audit: Audit, outcome: Outcome, at: Duration, plan: &Plan) {
        match outcome {
            Outcome::Failed => drop(self.failed.insert(audit.holder)),
            Outcome::Passed(_) => {
                self.failed.remove(&audit.holder);
                let passed = Passed { holder: audit.holder, at, withdrawn: plan.sectors.leaving };
                self.passed.extend((audit.purpose == Purpose::Deletion).then_some(passed));
            }
            Outcome::Evaded | Outcome::Unknown => {}
        }
    }

    pub(super) fn plan_changed(&mut self, plan: &Plan) {
        self.passed.iter_mut().for_each(|it| it.withdrawn &= plan.sectors.leaving);
    }

    /// Checks that somebody was audited for each of the `dropped` sectors, lately, and after the
    /// node withdrew its claim. Otherwise two nodes could each go by the other's copy.
    pub(super) fn check_drop(&self, dropped: SectorSet, now: Duration) {
        for sector in dropped.iter() {
            let counts = |it: &Passed| {
                let is_fresh = now - it.at < PROOF_LIFETIME && !self.failed.contains(&it.holder);
                is_fresh && it.withdrawn.contains(sector)
            };
            assert!(self.passed.iter().any(counts), "sector {sector} is dropped with no witness");
        }
    }
}
