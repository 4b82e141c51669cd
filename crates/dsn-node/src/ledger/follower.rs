//! Keeping the UTXO pool at the window, and its snapshot on disk.
//!
//! A reorganisation of up to 24 blocks is undone in place. After a deeper one, or when the window
//! reaches further back than before, the pool is built again from the window.
//!
//! A window of over 100 blocks is saved to `snapshots/utxo.dat`: at shutdown, and whenever the
//! snapshot is 100 blocks and 10 minutes old. A restart replays only the blocks since. A damaged
//! snapshot is dropped and rebuilt.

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
pub(super) struct PoolSnapshot {
    tip: Option<BlockId>,
    outputs: u64,
    tried: Option<Instant>,
}

pub(crate) async fn run(verifier: Arc<Verifier>) {
    let mut signals = verifier.readiness.signals();
    verifier.with_ledger(load).await;
    // A step at a time, so that questions about the mempool are answered in between.
    while let Some(progress) = verifier.with_ledger(step).await {
        match progress {
            Progress::Working => continue,
            Progress::Current => verifier.followed.send_replace(()),
            Progress::Waiting(_) => {}
        }
        signals.next().await;
    }
}

fn step(ledger: &mut Ledger, verifier: &Verifier) -> Progress {
    let chain = Pinned::new(&verifier.local);
    let Some(window) = chain.window(&verifier.disk.snapshot()) else {
        return Progress::Waiting(verifier.local.chain.base.height);
    };
    let progress = ledger.follow(&chain, *window.start(), unix_time().as_secs());
    let due = {
        let PoolSnapshot { tip, outputs, tried } = *verifier.snapshot.lock();
        let is_old =
            tip.is_none_or(|saved| saved.height.abs_diff(*window.end()) >= REPLAYED_BLOCKS);
        // After the window has been made smaller, the old snapshot only takes room.
        (is_old || ledger.outputs() < outputs / 2)
            && tried.is_none_or(|at| at.elapsed() >= SNAPSHOT_REST)
    };
    if progress == Progress::Current && due {
        save(ledger, verifier);
    }
    progress
}

fn load(ledger: &mut Ledger, verifier: &Verifier) {
    let Some(tip) = verifier.local.chain.tip() else { return };
    match verifier.disk.contents.read_snapshot(SNAPSHOT, |input| ledger.load(input, tip.height)) {
        Ok(None) => {}
        Ok(Some(())) => {
            tracing::info!(outputs = ledger.outputs(), "loaded the UTXO pool from its snapshot");
            *verifier.snapshot.lock() =
                PoolSnapshot { tip: ledger.tip(), outputs: ledger.outputs(), tried: None };
        }
        Err(error) => tracing::warn!("building the UTXO pool from the window again: {error}"),
    }
}

fn save(ledger: &Ledger, verifier: &Verifier) {
    let mut snapshot = verifier.snapshot.lock();
    let window = Pinned::new(&verifier.local).window(&verifier.disk.snapshot());
    let is_large = window.is_some_and(|it| it.end() - it.start() >= REPLAYED_BLOCKS);
    let is_saved = (ledger.tip(), ledger.outputs()) == (snapshot.tip, snapshot.outputs);
    // Once there is a snapshot it is kept current, so that it shrinks with the window.
    if ledger.tip().is_none() || is_saved || !(is_large || snapshot.tip.is_some()) {
        return;
    }
    snapshot.tried = Some(Instant::now());
    match verifier.disk.owner().save_snapshot(SNAPSHOT, |out| ledger.save(out)) {
        Ok(()) => (snapshot.tip, snapshot.outputs) = (ledger.tip(), ledger.outputs()),
        Err(error) => tracing::warn!("the next start will replay the window: {error}"),
    }
}

/// Call it on a blocking thread, once the tasks have ended.
pub(crate) fn save_at_shutdown(verifier: &Verifier) {
    save(&verifier.ledger.blocking_lock(), verifier);
}
