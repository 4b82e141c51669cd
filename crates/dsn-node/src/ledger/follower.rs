//! Keeping the UTXO pool at the window, and its snapshot on disk.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_chain::{BlockId, Ledger, Progress};

use super::{Pinned, Verifier};
use crate::runtime::unix_time;

const SNAPSHOT: &str = "utxo";
/// A window of up to this many blocks is replayed at the start, which spares its disk space.
const REPLAYED_BLOCKS: u32 = 100;
/// The least time between two snapshots of a running node.
const SNAPSHOT_REST: Duration = Duration::from_secs(600);

/// What is known of the snapshot on disk.
#[derive(Default)]
pub(super) struct Snapshot {
    tip: Option<BlockId>,
    tried: Option<Instant>,
}

pub(crate) async fn run(verifier: Arc<Verifier>) {
    let history = &verifier.history;
    let (mut tips, mut stock) = (history.tip.subscribe(), history.stock.subscribe());
    let mut catching_up = verifier.joining.catching_up.subscribe();
    verifier.with_ledger(load).await;
    // A step at a time, so that questions about the mempool are answered in between.
    while let Some(progress) = verifier.with_ledger(step).await {
        match progress {
            Progress::Working => continue,
            Progress::Current => verifier.followed.send_replace(()),
            Progress::Waiting(_) => {}
        }
        tokio::select! {
            _ = tips.changed() => {}
            _ = stock.changed() => {}
            _ = catching_up.changed() => {}
        }
    }
}

fn step(ledger: &mut Ledger, verifier: &Verifier) -> Progress {
    let chain = Pinned::new(&verifier.history);
    let Some(window) = chain.window() else {
        return Progress::Waiting(verifier.history.base.height);
    };
    let progress = ledger.follow(&chain, *window.start(), unix_time().as_secs());
    let due = {
        let Snapshot { tip, tried } = *verifier.snapshot.lock();
        tip.is_none_or(|saved| saved.height.abs_diff(*window.end()) >= REPLAYED_BLOCKS)
            && tried.is_none_or(|at| at.elapsed() >= SNAPSHOT_REST)
    };
    if progress == Progress::Current && due {
        save(ledger, verifier);
    }
    progress
}

fn load(ledger: &mut Ledger, verifier: &Verifier) {
    let Some(tip) = verifier.history.tip() else { return };
    match verifier.history.store.read_snapshot(SNAPSHOT, |input| ledger.load(input, tip.height)) {
        Ok(None) => {}
        Ok(Some(())) => {
            tracing::info!(outputs = ledger.outputs(), "loaded the UTXO pool from its snapshot");
            verifier.snapshot.lock().tip = ledger.tip();
        }
        Err(error) => tracing::warn!("building the UTXO pool from the window again: {error}"),
    }
}

fn save(ledger: &Ledger, verifier: &Verifier) {
    let (history, mut snapshot) = (&verifier.history, verifier.snapshot.lock());
    let large = history.window().is_some_and(|it| it.end() - it.start() >= REPLAYED_BLOCKS);
    // Once there is a snapshot it is kept current, so that it shrinks with the window.
    if ledger.tip().is_none() || ledger.tip() == snapshot.tip || !(large || snapshot.tip.is_some())
    {
        return;
    }
    snapshot.tried = Some(Instant::now());
    // The headers go first: a snapshot that is ahead of them is of no use.
    let store = &history.store;
    match store.flush().and_then(|()| store.write_snapshot(SNAPSHOT, |out| ledger.save(out))) {
        Ok(()) => snapshot.tip = ledger.tip(),
        Err(error) => tracing::warn!("the next start will replay the window: {error}"),
    }
}

/// Call it on a blocking thread, once the tasks have ended.
pub(crate) fn save_at_shutdown(verifier: &Verifier) {
    save(&verifier.ledger.blocking_lock(), verifier);
}
