//! Checking that holders have what they claim, and remembering who did not.
//!
//! A holder that has failed may clear itself on 16 blocks, after a quarter of the audit interval,
//! and four times longer after each further failure. A node hears one such appeal in each interval,
//! and remembers 4,096 doubts.
//!
//! An audit that a connected holder keeps from taking place, as by an empty hello or a claim that
//! changes each time, is tried again. After three in a row the holder is doubted too.

use std::{collections::BTreeMap, time::Duration};

use rand::{RngExt, rngs::SmallRng, seq::IndexedRandom};

use super::{Patience, census::Others};
use crate::{Member, SectorSet};

/// The most holders doubted at once. Past it, the one that has failed least is forgiven.
const DOUBTS: usize = 4096;
/// So many evasions in a row count as a failure. An honest holder has an excuse once or twice.
const EVASIONS: u32 = 3;

/// A request that one holder show random parts of what it claims.
///
/// The caller must first ask the holder itself for its advert. What it no longer claims by then is
/// left out, and is no failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Audit {
    /// Its [`Member::key`].
    pub holder: u64,
    /// The sectors to sample from.
    pub sectors: SectorSet,
    /// Why.
    pub purpose: Purpose,
}

/// Why a holder is audited.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// It was picked at random.
    Routine,
    /// It failed before.
    Appeal,
    /// This node is about to rely on it.
    Deletion,
}

impl Audit {
    /// How many blocks to sample. A holder with half of them passes the larger number once in 65,536.
    pub fn blocks(&self) -> usize {
        match self.purpose {
            Purpose::Routine => 2,
            Purpose::Appeal | Purpose::Deletion => 16,
        }
    }
}

/// What came of an [`Audit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It still claims these of the sectors, and showed every sample of them.
    Passed(SectorSet),
    /// It could be reached, and did not show a sample.
    Failed,
    /// It was not examined, for a reason of its own: it gave no advert, or changed its claim.
    Evaded,
    /// Nothing was learnt, through no fault of its own.
    Unknown,
}

struct Doubt {
    failures: u32,
    appeal_at: Duration,
}

#[derive(Default)]
pub(super) struct Audits {
    doubts: BTreeMap<u64, Doubt>,
    /// How often in a row each holder has evaded an audit, and when it gets its next.
    evasions: BTreeMap<u64, (u32, Duration)>,
    routine_at: Option<Duration>,
    appeal_at: Duration,
}

impl Audits {
    pub(super) fn doubts(&self, key: u64) -> bool {
        self.doubts.contains_key(&key)
    }

    pub(super) fn doubted(&self) -> impl Iterator<Item = u64> {
        self.doubts.keys().copied()
    }

    pub(super) fn record(
        &mut self,
        now: Duration,
        audit: Audit,
        outcome: Outcome,
        patience: &Patience,
    ) {
        let holder = audit.holder;
        match outcome {
            // It tells the swarm one thing and its auditor another. Only before a deletion is a
            // holder asked about more blocks than the census counts.
            Outcome::Passed(shown)
                if audit.purpose != Purpose::Deletion && !shown.is_superset(&audit.sectors) =>
            {
                self.record(now, audit, Outcome::Evaded, patience);
            }
            Outcome::Passed(shown) if !shown.is_empty() => {
                self.doubts.remove(&holder);
                self.evasions.remove(&holder);
            }
            Outcome::Evaded => {
                let count = self.evasions.remove(&holder).map_or(0, |(count, _)| count) + 1;
                if count >= EVASIONS || self.doubts(holder) || self.evasions.len() >= DOUBTS {
                    return self.record(now, audit, Outcome::Failed, patience);
                }
                self.evasions.insert(holder, (count, now + patience.audit_every / 4));
            }
            Outcome::Failed => {
                // A holder that was only busy is heard again soon, and a liar ever more rarely.
                let failures = self.doubts.get(&holder).map_or(0, |it| it.failures) + 1;
                let appeal_at = now + patience.audit_every / 16 * 4_u32.pow(failures.min(6));
                if self.doubts.len() >= DOUBTS && failures == 1 {
                    let least =
                        self.doubts.iter().min_by_key(|(_, it)| (it.failures, it.appeal_at));
                    least.map(|(key, _)| *key).and_then(|key| self.doubts.remove(&key));
                }
                self.doubts.insert(holder, Doubt { failures, appeal_at });
            }
            Outcome::Passed(_) | Outcome::Unknown => {}
        }
    }

    /// One routine audit and one appeal at most in each [`Patience::audit_every`], and a further
    /// try at each holder that has evaded one.
    pub(super) fn due(
        &mut self,
        now: Duration,
        claimed: SectorSet,
        others: &Others<'_>,
        patience: &Patience,
        rng: &mut SmallRng,
    ) -> impl Iterator<Item = Audit> + use<> {
        let audit =
            |purpose| move |it: &Member| Audit { holder: it.key, sectors: it.held, purpose };
        let every = patience.audit_every;
        let (mut routine, mut appeal) = (None, None);
        // Nodes that start together must not all audit together.
        if now >= *self.routine_at.get_or_insert_with(|| now + every.mul_f64(rng.random())) {
            self.routine_at = Some(now + every);
            // Those that this node would rely on in giving a sector back are checked more often.
            let near =
                if rng.random_ratio(1, 4) { others.overlapping(claimed) } else { Vec::new() };
            let near = near.choose(rng).copied().filter(|it| !it.held.is_empty());
            routine = near.or_else(|| others.any_holder(rng.random())).map(audit(Purpose::Routine));
        }
        if now >= self.appeal_at {
            let due = self.doubts.iter_mut().filter(|(_, it)| it.appeal_at <= now);
            let due = due.filter_map(|(key, doubt)| Some((doubt, others.reached(*key)?)));
            if let Some((doubt, holder)) = due.min_by_key(|(it, _)| (it.failures, it.appeal_at)) {
                (self.appeal_at, doubt.appeal_at) = (now + every, now + every);
                appeal = Some(audit(Purpose::Appeal)(holder));
            }
        }
        self.evasions.retain(|key, _| others.knows(*key));
        let again = self.evasions.iter_mut().find_map(|(key, (_, at))| {
            let holder = others.reached(*key).filter(|it| *at <= now && !it.held.is_empty())?;
            *at = now + every;
            Some(audit(Purpose::Routine)(holder))
        });
        routine.into_iter().chain(appeal).chain(again)
    }
}
