//! Telling the disk's owner which blocks must stay whole until peers have their shares.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_policy::{HeightSet, keeper};

use crate::{
    peers::{Neighbour, Reach, View},
    runtime::Runtime,
    sync::Readiness,
};

/// The owner starts from the peers of the last run. They get this long to be dialled again.
const RETURN_WAIT: Duration = Duration::from_secs(10);
/// A look goes through the whole table, so looks are this many times their own length apart.
const REST_PER_LOOK: u32 = 20;
const LONGEST_REST: Duration = Duration::from_secs(2);

pub(crate) async fn watch_awaited(view: View, readiness: Readiness, runtime: Runtime) {
    let mut signals = readiness.signals().and(view.peers.changed.subscribe());
    let is_returning =
        || view.peers.read(|table| table.values().any(|it| it.reach() == Reach::Untried));
    let returned = async {
        while is_returning() || readiness.is_catching_up() {
            signals.next().await;
        }
    };
    drop(tokio::time::timeout(RETURN_WAIT, returned).await);

    let mut told = None;
    loop {
        let began = Instant::now();
        let Ok(awaited) = runtime.blocking(&view, look).await else { return };
        let rest = (began.elapsed() * REST_PER_LOOK).min(LONGEST_REST);
        if told.as_ref() != Some(&awaited) {
            let (heights, tip) = told.insert(awaited).clone();
            let tell = move |disk: &Arc<crate::disk::Disk>| disk.owner().set_awaited(heights, tip);
            drop(runtime.blocking(&view.disk, tell).await);
        }
        tokio::time::sleep(rest).await;
        signals.next().await;
    }
}

/// Adds what the peers need as of now. The watcher rests between its looks, and an import would
/// cut many blocks down meanwhile. It blocks.
pub(crate) fn await_present_peers(view: &View) {
    let (heights, tip) = look(view);
    view.disk.owner().add_awaited(&heights, tip);
}

fn look(view: &View) -> (HeightSet, Option<dsn_chain::BlockId>) {
    // The tip is read first. If a reorganisation follows, the owner allows for it.
    let (tip, neighbours) = (view.chain.tip(), view.neighbours());
    let peers: Vec<_> = neighbours.iter().map(Neighbour::sighting).collect();
    let staying = view.disk.snapshot().plan.share().with_all(&view.sources.holdings());
    (keeper::awaited(&staying, &peers), tip)
}
