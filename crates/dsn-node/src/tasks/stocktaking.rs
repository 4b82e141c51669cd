//! Keeping the stock current, and cutting down what the plan no longer keeps.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{
    history::{History, LAG, stock::Stocktaker},
    runtime::{Counters, Meter, Runtime},
    swarm::Joining,
};

/// A block source changes its heights, and an import its files, without a signal.
const POLL_EVERY: Duration = Duration::from_secs(2);
const LONGEST_REST: Duration = Duration::from_secs(5);
const REPORT_EVERY: Duration = Duration::from_secs(30);

pub(crate) struct Stocktaking {
    pub history: Arc<History>,
    pub joining: Joining,
    pub counters: Arc<Counters>,
    pub meter: Arc<Mutex<Meter>>,
    pub runtime: Runtime,
}

impl Stocktaking {
    pub(crate) async fn run(self) {
        let history = &self.history;
        let (mut revisions, mut catching_up) =
            (history.revision.subscribe(), self.joining.catching_up.subscribe());
        let (mut stocktaker, mut reported, mut behind) =
            (Stocktaker::default(), Instant::now(), true);
        loop {
            revisions.mark_unchanged();
            let began = Instant::now();
            let preoccupied = *catching_up.borrow_and_update() || history.is_loading();
            let round =
                self.runtime.blocking(history, move |it| (round(&mut stocktaker, it), stocktaker));
            let Ok((tidied, back)) = round.await else { return };
            stocktaker = back;

            let stock = history.stock.borrow().clone();
            let downloaded = self.counters.downloaded_bytes.load(Ordering::Relaxed);
            self.meter.lock().record(Instant::now(), stock.work, downloaded);
            if behind && self.joining.is_synced(history) {
                behind = false;
                tracing::info!(height = stock.tip.map(|tip| tip.height), "synced");
            } else if stock.missing > LAG && reported.elapsed() > REPORT_EVERY {
                (reported, behind) = (Instant::now(), true);
                tracing::info!("{} blocks to go", stock.missing);
            }
            if tidied {
                continue;
            }
            if preoccupied {
                // The tip may change without end, and stock takes time to take.
                tokio::time::sleep((began.elapsed() * 4).min(LONGEST_REST)).await;
            }
            let polled =
                preoccupied || !history.sources.is_empty() || history.write_error.lock().is_some();
            tokio::select! {
                _ = revisions.changed() => {}
                _ = catching_up.changed() => {}
                () = tokio::time::sleep(POLL_EVERY), if polled => {}
            }
        }
    }
}

/// Returns whether something was dropped, so that stock must be taken again at once.
fn round(stocktaker: &mut Stocktaker, history: &History) -> bool {
    let Some(layout) = stocktaker.take(history) else { return false };
    stocktaker.tidy(history, &layout).unwrap_or_else(|error| {
        drop(history.written(Err(error)));
        false
    })
}
