//! The one place that permits a deletion.
//!
//! A sector goes only after the node has withdrawn its claim, and has *then* heard enough others
//! claim it and show it. So of several nodes that delete one sector, the last to withdraw has
//! counted none of the others, and its witnesses remain. That holds however stale their views are.

use std::time::Duration;

use rand::{rngs::SmallRng, seq::SliceRandom};

use super::{Audit, Change, Claimant, Layer, Purpose, Turn};
use crate::{SectorSet, networks, parity::NEEDED};

/// An audit that is older than this no longer permits anything.
pub(super) const PROOF_LIFETIME: Duration = Duration::from_secs(300);

/// The longest wait after audits that did not permit everything.
const AUDIT_AGAIN: Duration = Duration::from_secs(60);

/// A holder showed something while some of this node's sectors were leaving.
struct Proof {
    holder: u64,
    shown: SectorSet,
    /// The sectors that were leaving then, and have been ever since.
    leaving: SectorSet,
    at: Duration,
}

#[derive(Default)]
pub(super) struct Deletions {
    proofs: Vec<Proof>,
    leaving: SectorSet,
    audit_at: Duration,
}

/// Those of `leaving` that may go, if `holders` have what they are listed with.
///
/// Where the node has been a copy, other DSNs in `min_copies` networks must remain. Archives do not
/// count for that, since the swarm has to outlive them. What it never finished, or the operator told
/// it to give up, must only not be the last of its kind.
///
/// A piece may go if another node has it too, or if the others can rebuild every block without it.
pub(super) fn droppable(
    turn: &Turn<'_>,
    leaving: SectorSet,
    holders: &[(&Claimant, SectorSet)],
) -> SectorSet {
    if turn.others.layer() == Layer::Parity {
        let (sectors, pieces) =
            (shown_in(Layer::Sectors, holders), shown_in(Layer::Parity, holders));
        let is_rebuilt = sectors == SectorSet::ALL || pieces.len() >= NEEDED;
        return if is_rebuilt { leaving } else { leaving & pieces };
    }
    let dsns = holders.iter().filter(|(it, _)| !it.archive);
    let dsns = networks::sectors(dsns.map(|(it, sectors)| (it.member.network, *sectors)));
    let copied = SectorSet::in_at_least(turn.settings.min_copies.max(1), dsns);
    let held_elsewhere = SectorSet::in_at_least(1, holders.iter().map(|(_, sectors)| *sectors));
    leaving & (copied | (held_elsewhere - turn.plan.vouched))
}

fn shown_in(layer: Layer, holders: &[(&Claimant, SectorSet)]) -> SectorSet {
    let holders = holders.iter().filter(|(it, _)| it.layer == layer);
    holders.fold(SectorSet::EMPTY, |all, (_, shown)| all | *shown)
}

impl Deletions {
    pub(super) fn record(&mut self, at: Duration, holder: u64, shown: SectorSet) {
        self.proofs.retain(|proof| proof.holder != holder);
        self.proofs.push(Proof { holder, shown, leaving: self.leaving, at });
    }

    /// A proof from before a sector was last released says nothing about the order of withdrawals.
    pub(super) fn forget_all_but(&mut self, leaving: SectorSet) {
        self.leaving = leaving;
        self.proofs.retain_mut(|proof| {
            proof.leaving &= leaving;
            !proof.leaving.is_empty()
        });
    }

    /// What may be deleted now.
    pub(super) fn permit(&self, turn: &Turn<'_>) -> Option<Change> {
        let plan = turn.plan;
        if !is_ready(turn) {
            return None;
        }
        let forced = if plan.forced { plan.leaving - plan.vouched } else { SectorSet::EMPTY };
        let gone = forced | droppable(turn, plan.leaving, &self.witnesses(turn));
        (!gone.is_empty()).then_some(Change::Drop(gone))
    }

    /// The holders that count now, each with what it both holds now and has just shown.
    fn witnesses<'a>(&self, turn: &Turn<'a>) -> Vec<(&'a Claimant, SectorSet)> {
        let mut holders = turn.others.holders(turn.plan.leaving);
        for (holder, sectors) in &mut holders {
            let proof = self.proofs.iter().find(|proof| proof.holder == holder.member.key);
            let fresh = proof.filter(|proof| turn.now.saturating_sub(proof.at) < PROOF_LIFETIME);
            *sectors &= fresh.map_or(SectorSet::EMPTY, |proof| match turn.others.layer() {
                Layer::Sectors => proof.shown & proof.leaving,
                // What it showed stands in for every piece at once, so all must have been leaving.
                Layer::Parity if proof.leaving == turn.plan.leaving => proof.shown,
                Layer::Parity => SectorSet::EMPTY,
            });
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
        let chosen = match turn.others.layer() {
            Layer::Sectors => witnesses_for_sectors(turn, holders),
            Layer::Parity => witnesses_for_pieces(turn.plan.leaving, holders),
        };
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

type Holders<'a> = Vec<(&'a Claimant, SectorSet)>;

fn witnesses_for_sectors<'a>(turn: &Turn<'_>, holders: Holders<'a>) -> Holders<'a> {
    let droppable = |holders: &Holders<'_>| droppable(turn, turn.plan.leaving, holders);
    let (possible, mut chosen) = (droppable(&holders), Holders::new());
    for (holder, sectors) in holders {
        let mut open = (possible - droppable(&chosen)) & sectors;
        if holder.archive {
            open -= turn.plan.vouched;
        }
        // A second witness in one network adds nothing.
        let network = holder.member.network;
        let near =
            chosen.iter().filter(|(it, _)| network.is_some() && it.member.network == network);
        near.for_each(|(_, shown)| open -= *shown);
        chosen.extend((!open.is_empty()).then_some((holder, open)));
    }
    chosen
}

/// Holders of the same pieces if they have all, else holders that rebuild every block.
fn witnesses_for_pieces(leaving: SectorSet, holders: Holders<'_>) -> Holders<'_> {
    let cover = |layer, wanted: SectorSet, enough: u16| {
        let (mut covered, mut chosen) = (SectorSet::EMPTY, Vec::new());
        for (holder, held) in holders.iter().filter(|(it, _)| it.layer == layer) {
            let new = (*held & wanted) - covered;
            if covered.len() < enough && !new.is_empty() {
                covered |= new;
                chosen.push((*holder, new));
            }
        }
        if covered.len() >= enough { Ok(chosen) } else { Err(chosen) }
    };
    cover(Layer::Parity, leaving, leaving.len()).unwrap_or_else(|some| {
        let by_sectors = cover(Layer::Sectors, SectorSet::ALL, crate::SECTORS);
        by_sectors.or_else(|_| cover(Layer::Parity, SectorSet::ALL, NEEDED)).unwrap_or(some)
    })
}

/// What is new is fetched before what is old goes, unless there is no room for both. Takers get to
/// finish first, unless the operator has said not to wait.
fn is_ready(turn: &Turn<'_>) -> bool {
    !turn.plan.leaving.is_empty()
        && (turn.has_own_run() || turn.is_over_budget())
        && (!turn.awaits_takers || turn.plan.forced)
}
