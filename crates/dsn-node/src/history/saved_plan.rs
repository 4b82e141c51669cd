//! The plan in the data directory.

use dsn_policy::{Factor, SectorSet, budget::Budget, keeper::Sectors, parity};
use dsn_store::{Store, Table};
use serde::{Deserialize, Serialize};

use super::plan::Plan;
use crate::Error;

const KEY: &[u8] = b"plan";

impl Plan {
    pub(super) fn load(store: &Store) -> Result<Option<Self>, Error> {
        let Some(json) = store.get(Table::State, KEY)? else { return Ok(None) };
        let parse = || -> Result<Self, Box<dyn std::error::Error>> {
            let stored: Stored = serde_json::from_slice(&json)?;
            let (own, repairs) = (from_runs(&stored.own), from_runs(&stored.repairs));
            let mut plan = Self {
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
            };
            if plan.is_parity() {
                let runs = parity::run_factor(plan.sectors.factor);
                plan.sectors.factor = runs.ok_or("the factor has no parity seats")?;
            }
            Ok(plan)
        };
        Ok(parse()
            .inspect_err(|error| tracing::warn!("the stored settings do not parse: {error}"))
            .ok())
    }

    pub(super) fn save(&self, store: &Store) -> Result<(), Error> {
        let stored = Stored {
            archive: self.archive,
            factor: self.factor().get(),
            window: self.window,
            placement: self.placement.to_string(),
            own: to_runs(self.sectors.own),
            repairs: to_runs(self.sectors.repairs),
            leaving: to_runs(self.sectors.leaving),
            forced: self.sectors.forced,
            vouched: Some(to_runs(self.sectors.vouched)),
            disk: self.budget.map(|it| it.0),
            seat: self.seat,
        };
        let json =
            serde_json::to_vec(&stored).map_err(|error| Error::Settings(error.to_string()))?;
        store.put(Table::State, KEY, &json)?;
        Ok(store.flush()?)
    }
}

/// The plan as docs/store.md gives it.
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
}

pub(crate) fn to_runs(sectors: SectorSet) -> Vec<[u16; 2]> {
    sectors.runs().map(|run| [*run.start(), *run.end()]).collect()
}

fn from_runs(runs: &[[u16; 2]]) -> SectorSet {
    runs.iter().flat_map(|&[first, last]| first..=last.min(dsn_policy::SECTORS - 1)).collect()
}
