//! Reading the whole store in the background, pass after pass, to find rot that nobody reads.

use std::time::Duration;

use dsn_policy::planner::ScrubPace;
use dsn_store::{Store, StoreError, Table};
use serde::{Deserialize, Serialize};

use crate::runtime::unix_time;

const KEY: &[u8] = b"scrub";

/// The check of the data directory that runs in the background.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ScrubStatus {
    /// The rate at which it reads during a pass.
    pub bytes_per_second: u64,
    /// The last pass that went over everything.
    pub last_pass: Option<ScrubPass>,
}

/// One pass over the data directory.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ScrubPass {
    /// When it ended, in seconds since 1970.
    pub ended_at: u64,
    /// How long it took, including any time in which the node was off.
    pub seconds: u64,
    /// The bytes that it read.
    pub bytes: u64,
    /// The damaged records and files that it found.
    pub damaged: u64,
}

/// What outlives the process. A pass can take weeks, so a node that
/// started over after each reboot would never reach the end.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Saved {
    current: Option<Current>,
    last: Option<ScrubPass>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
struct Current {
    began_at: u64,
    position: u64,
    bytes: u64,
    damaged: u64,
}

pub(super) struct Scrub {
    pace: ScrubPace,
    saved: Saved,
    /// When it may read again, on the owner's clock.
    pub due: Duration,
}

impl Scrub {
    /// Goes on where the last run left off. The owner's clock starts now.
    pub(super) fn resume(store: &Store, pace: ScrubPace) -> Self {
        let json = store.get(Table::State, KEY).ok().flatten();
        let saved: Saved = json.and_then(|it| serde_json::from_slice(&it).ok()).unwrap_or_default();
        let rested = saved.last.filter(|_| saved.current.is_none()).map_or(Duration::MAX, |last| {
            unix_time().saturating_sub(Duration::from_secs(last.ended_at))
        });
        Self { pace, saved, due: pace.between_passes.saturating_sub(rested).max(pace.after_start) }
    }

    /// Reads the next part. The store deals with what is found, as it does after any read.
    ///
    /// It writes up to `room` bytes to compress what an earlier release stored, and says if it did.
    pub(super) fn step(
        &mut self,
        store: &Store,
        now: Duration,
        room: u64,
    ) -> Result<bool, StoreError> {
        let time = unix_time().as_secs();
        let pass =
            self.saved.current.get_or_insert(Current { began_at: time, ..Current::default() });
        self.due = now + self.pace.rest_after(ScrubPace::STEP_BYTES);
        let read = store.scrub(pass.position, ScrubPace::STEP_BYTES, room)?;
        (pass.bytes, pass.damaged) = (pass.bytes + read.bytes, pass.damaged + read.damaged);
        if let Some(next) = read.next {
            (pass.position, self.due) = (next, now + self.pace.rest_after(read.bytes));
        } else {
            let Current { began_at, bytes, damaged, .. } = *pass;
            let seconds = time.saturating_sub(began_at);
            let last = Some(ScrubPass { ended_at: time, seconds, bytes, damaged });
            (self.saved, self.due) =
                (Saved { current: None, last }, now + self.pace.between_passes);
        }
        // It becomes durable with the next flush. After a crash a little is read twice.
        store.put(Table::State, KEY, &serde_json::to_vec(&self.saved).unwrap_or_default())?;
        Ok(read.rewritten > 0)
    }

    pub(super) fn status(&self) -> ScrubStatus {
        ScrubStatus { bytes_per_second: self.pace.bytes_per_second, last_pass: self.saved.last }
    }
}
