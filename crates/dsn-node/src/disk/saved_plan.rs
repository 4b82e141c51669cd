//! The plan in the data directory.
//!
//! `plan` has `archive`, `factor`, `placement`, `disk` and `seat` as the flags, and `window`, null
//! for `auto`. `own`, `repairs` and `leaving` are lists of `[first, last]` sectors or pieces. So is
//! `vouched`, what the node has once held in full; format 1 lacks it, and is taken to have held all
//! its claim. `given_factor` is the last `--factor` that was given. `forced` lets the rest of
//! `leaving` go without an audit.

use std::path::Path;

use dsn_policy::{Factor, SectorSet, budget::Budget, keeper::Sectors, parity, planner::Plan};
use dsn_store::{Store, StoreError, Table};
use serde::{Deserialize, Serialize};

const KEY: &[u8] = b"plan";

pub(super) fn load(store: &Store) -> Result<Option<Plan>, StoreError> {
    Ok(store.get(Table::State, KEY)?.and_then(|json| decode(&json)))
}

/// The plan of a directory that may be in use.
pub(super) fn peek(dir: &Path) -> Result<Option<Plan>, StoreError> {
    Ok(Store::peek_state(dir, KEY)?.and_then(|json| decode(&json)))
}

fn decode(json: &[u8]) -> Option<Plan> {
    let parse = || -> Result<Plan, Box<dyn std::error::Error>> {
        let stored: Stored = serde_json::from_slice(json)?;
        let (own, repairs) = (from_runs(&stored.own), from_runs(&stored.repairs));
        let mut plan = Plan {
            archive: stored.archive,
            window: stored.window,
            placement: stored.placement.parse()?,
            sectors: Sectors {
                factor: Factor::new(stored.factor)?,
                own,
                repairs,
                leaving: from_runs(&stored.leaving),
                // Format 1 does not say what was finished, and this makes deleting hardest.
                vouched: stored.vouched.map_or(own | repairs, |runs| from_runs(&runs)),
                forced: stored.forced,
            },
            budget: stored.disk.map(Budget),
            seat: stored.seat,
            given_factor: stored.given_factor.map(Factor::new).transpose()?,
        };
        if plan.is_parity() {
            let runs = parity::run_factor(plan.sectors.factor);
            plan.sectors.factor = runs.ok_or("the factor has no parity seats")?;
        }
        Ok(plan)
    };
    parse().inspect_err(|error| tracing::warn!("the stored settings do not parse: {error}")).ok()
}

/// Saves `new` durably. If that fails, `old` is put back, so that no later flush saves a plan that
/// the node never took up.
pub(super) fn replace(store: &Store, old: Option<&Plan>, new: &Plan) -> Result<(), StoreError> {
    store.put(Table::State, KEY, &encode(new))?;
    store.flush().inspect_err(|_| {
        drop(match old {
            Some(old) => store.put(Table::State, KEY, &encode(old)),
            None => store.delete(Table::State, KEY),
        });
    })
}

fn encode(plan: &Plan) -> Vec<u8> {
    let stored = Stored {
        archive: plan.archive,
        factor: plan.factor().get(),
        window: plan.window,
        placement: plan.placement.to_string(),
        own: to_runs(plan.sectors.own),
        repairs: to_runs(plan.sectors.repairs),
        leaving: to_runs(plan.sectors.leaving),
        forced: plan.sectors.forced,
        vouched: Some(to_runs(plan.sectors.vouched)),
        disk: plan.budget.map(|it| it.0),
        seat: plan.seat,
        given_factor: plan.given_factor.map(Factor::get),
    };
    // Numbers and text always serialise.
    serde_json::to_vec(&stored).unwrap_or_default()
}

/// The plan as it is saved.
#[derive(Serialize, Deserialize)]
struct Stored {
    archive: bool,
    factor: u32,
    window: Option<u32>,
    placement: String,
    own: Vec<[u16; 2]>,
    repairs: Vec<[u16; 2]>,
    leaving: Vec<[u16; 2]>,
    forced: bool,
    vouched: Option<Vec<[u16; 2]>>,
    disk: Option<u64>,
    seat: Option<u32>,
    given_factor: Option<u32>,
}

pub(crate) fn to_runs(sectors: SectorSet) -> Vec<[u16; 2]> {
    sectors.runs().map(|run| [*run.start(), *run.end()]).collect()
}

fn from_runs(runs: &[[u16; 2]]) -> SectorSet {
    runs.iter().flat_map(|&[first, last]| first..=last.min(dsn_policy::SECTORS - 1)).collect()
}
