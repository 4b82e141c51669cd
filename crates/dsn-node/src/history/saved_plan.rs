//! The plan in the data directory.

use dsn_policy::{Factor, SectorSet};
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
            Ok(Self {
                archive: stored.archive,
                factor: Factor::new(stored.factor)?,
                window: stored.window,
                placement: stored.placement.parse()?,
                own: from_runs(&stored.own),
                repairs: from_runs(&stored.repairs),
                leaving: from_runs(&stored.leaving),
                forced: stored.forced,
            })
        };
        Ok(parse()
            .inspect_err(|error| tracing::warn!("the stored settings do not parse: {error}"))
            .ok())
    }

    pub(super) fn save(&self, store: &Store) -> Result<(), Error> {
        let stored = Stored {
            archive: self.archive,
            factor: self.factor.get(),
            window: self.window,
            placement: self.placement.to_string(),
            own: to_runs(self.own),
            repairs: to_runs(self.repairs),
            leaving: to_runs(self.leaving),
            forced: self.forced,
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
}

pub(crate) fn to_runs(sectors: SectorSet) -> Vec<[u16; 2]> {
    sectors.runs().map(|run| [*run.start(), *run.end()]).collect()
}

fn from_runs(runs: &[[u16; 2]]) -> SectorSet {
    runs.iter().flat_map(|&[first, last]| first..=last.min(dsn_policy::SECTORS - 1)).collect()
}
