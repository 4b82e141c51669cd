//! Carrying the month's traffic over from one run to the next.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_store::Table;

use crate::{MonthStatus, MonthlyUse, disk::Disk, net::Allowance, runtime::Runtime};

const KEY: &[u8] = b"month";
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A crash forgets at most one in this many bytes of a cap, or this much time.
const PARTS_OF_A_CAP: u64 = 200;
const SAVE_EVERY: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub(super) struct Month {
    pub allowance: Arc<Allowance>,
    pub disk: Arc<Disk>,
}

impl Month {
    pub(super) fn load(&self) {
        let record = self.disk.contents.record(Table::State, KEY);
        self.allowance
            .resume(&record.and_then(|it| serde_json::from_slice(&it).ok()).unwrap_or_default());
    }

    /// It blocks. The disk's owner logs a failure.
    pub(super) fn save(&self) {
        let record = serde_json::to_vec(&self.allowance.status()).ok();
        drop(self.disk.owner().save(&[(Table::State, KEY.to_vec(), record)]));
    }

    /// Saves the counts as they grow, and logs what the caps stop.
    pub(super) async fn run(self, runtime: Runtime) {
        let (mut saved, mut saved_at) = (self.allowance.status(), Instant::now());
        let mut logged = Vec::new();
        loop {
            let problems: Vec<_> = self.allowance.problems().map(|it| it.message).collect();
            problems
                .iter()
                .filter(|it| !logged.contains(*it))
                .for_each(|it| tracing::warn!("{it}"));
            if problems.is_empty() && !logged.is_empty() {
                tracing::info!("a new month has begun, and transfers go on");
            }
            logged = problems;

            let now = self.allowance.status();
            if has_grown(&saved, &now) || saved_at.elapsed() > SAVE_EVERY {
                drop(runtime.blocking(&self, Self::save).await);
                (saved, saved_at) = (now, Instant::now());
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }
}

fn has_grown(saved: &MonthStatus, now: &MonthStatus) -> bool {
    let grew = |saved: &MonthlyUse, now: &MonthlyUse| {
        now.cap_bytes
            .is_some_and(|cap| now.used_bytes.abs_diff(saved.used_bytes) > cap / PARTS_OF_A_CAP)
    };
    grew(&saved.upload, &now.upload) || grew(&saved.download, &now.download)
}
