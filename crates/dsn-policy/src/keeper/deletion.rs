//! The one place that permits a deletion.
//!
//! A sector goes only after the node has withdrawn its claim, and has *then* heard enough others
//! claim it and show it. So of several nodes that delete one sector, the last to withdraw has
//! counted none of the others, and its witnesses remain. That holds however stale their views are.

use std::time::Duration;

use rand::{rngs::SmallRng, seq::SliceRandom};

use super::{Audit, Change, Claimant, Purpose, Turn};
use crate::SectorSet;

/// An audit that is older than this no longer permits anything.
pub(super) const PROOF_LIFETIME: Duration = Duration::from_secs(300);

/// The longest wait after audits that did not permit everything.
const AUDIT_AGAIN: Duration = Duration::from_secs(60);

/// A holder showed these sectors while they were leaving.
struct Proof {
    holder: u64,
    sectors: SectorSet,
    at: Duration,
}

#[derive(Default)]
pub(super) struct Deletions {
    proofs: Vec<Proof>,
    audit_at: Duration,
}

/// The sectors that may go, if `holders` have what they are listed with.
///
/// Where the node has been a copy, `min_copies` other DSNs must remain. Archives do not count for
/// that, since the swarm has to outlive them. What it never finished, or the operator told it to
/// give up, must only not be the last of its kind.
pub(super) fn droppable(turn: &Turn<'_>, holders: &[(&Claimant, SectorSet)]) -> SectorSet {
    let dsns = holders.iter().filter(|(it, _)| !it.archive).map(|(_, sectors)| *sectors);
    let copied = SectorSet::in_at_least(turn.settings.min_copies.max(1), dsns);
    let held_elsewhere = SectorSet::in_at_least(1, holders.iter().map(|(_, sectors)| *sectors));
    copied | (held_elsewhere - turn.plan.vouched)
}

impl Deletions {
    pub(super) fn record(&mut self, at: Duration, holder: u64, sectors: SectorSet) {
        self.proofs.retain(|proof| proof.holder != holder);
        self.proofs.push(Proof { holder, sectors, at });
    }

    /// A proof from before a sector was last released says nothing about the order of withdrawals.
    pub(super) fn forget_all_but(&mut self, leaving: SectorSet) {
        self.proofs.retain_mut(|proof| {
            proof.sectors &= leaving;
            !proof.sectors.is_empty()
        });
    }

    /// What may be deleted now.
    pub(super) fn permit(&self, turn: &Turn<'_>) -> Option<Change> {
        let plan = turn.plan;
        if !is_ready(turn) {
            return None;
        }
        let forced = if plan.forced { plan.leaving - plan.vouched } else { SectorSet::EMPTY };
        let gone = forced | droppable(turn, &self.witnesses(turn));
        (!gone.is_empty()).then_some(Change::Drop(gone))
    }

    /// The holders that count now, each with what it both holds now and has just shown.
    fn witnesses<'a>(&self, turn: &Turn<'a>) -> Vec<(&'a Claimant, SectorSet)> {
        let mut holders = turn.others.holders(turn.plan.leaving);
        for (holder, sectors) in &mut holders {
            let proof = self.proofs.iter().find(|proof| proof.holder == holder.member.key);
            let fresh = proof.filter(|proof| turn.now.saturating_sub(proof.at) < PROOF_LIFETIME);
            *sectors &= fresh.map_or(SectorSet::EMPTY, |proof| proof.sectors);
        }
        holders
    }

    /// Just enough audits for all that could go, if every holder passes.
    pub(super) fn audits(&mut self, turn: &Turn<'_>, rng: &mut SmallRng) -> Vec<Audit> {
        if !is_ready(turn) || turn.now < self.audit_at {
            return Vec::new();
        }
        let mut holders = turn.others.holders(turn.plan.leaving);
        holders.shuffle(rng);
        let (possible, mut chosen) = (droppable(turn, &holders), Vec::new());
        for (holder, sectors) in holders {
            let mut open = (possible - droppable(turn, &chosen)) & sectors;
            if holder.archive {
                open -= turn.plan.vouched;
            }
            chosen.extend((!open.is_empty()).then_some((holder, open)));
        }
        if !chosen.is_empty() {
            self.audit_at = turn.now + turn.settings.patience.round().min(AUDIT_AGAIN);
        }
        let audit = |(holder, sectors): (&Claimant, _)| Audit {
            holder: holder.member.key,
            sectors,
            purpose: Purpose::Deletion,
        };
        chosen.into_iter().map(audit).collect()
    }
}

/// What is new is fetched before what is old goes, unless there is no room for both.
fn is_ready(turn: &Turn<'_>) -> bool {
    !turn.plan.leaving.is_empty() && (turn.has_own_run() || turn.is_over_budget())
}
