//! Runs a [`Recovery`] against the real swarm.

use std::{
    collections::HashMap,
    ops::ControlFlow,
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_recovery::{Event, Failure, Goal, Kept, Output, Recovery, Report, RequestId, Target};
use futures::{FutureExt, Stream, StreamExt, stream::FuturesUnordered};
use libp2p::PeerId;
use parking_lot::Mutex;

use super::{
    Bans, Holders, View,
    holder_news::{HolderNews, NEWS_EVERY},
};
use crate::{limits::STRAGGLER_TIMEOUT, net::Net, protocol::Service, runtime::Runtime};

/// Batches that run side by side, so that one is decoded while others wait for the network.
pub(crate) const LANES: usize = 4;
/// How often an observer is heard even though nothing happens, so that it can call a halt.
const OBSERVE_EVERY: Duration = Duration::from_secs(1);

/// The end of one target.
pub(crate) struct Done {
    pub id: BlockId,
    pub result: Result<Output, Failure>,
    pub report: Report<PeerId>,
}

/// What the caller of [`Fetcher::run`] gets to see.
pub(crate) enum Step<'a> {
    Done(Done),
    Waiting(&'a Recovery<PeerId>),
}

/// Gets blocks, or parts of them, from peers.
#[derive(Clone)]
pub(crate) struct Fetcher {
    pub view: View,
    pub net: Net,
    pub bans: Bans,
    pub runtime: Runtime,
}

impl Fetcher {
    /// A target that leaves out what this node's share or pieces already have.
    pub(crate) fn target(&self, id: BlockId, goal: Goal) -> Option<Target> {
        let target = self.bare_target(id, goal)?;
        Some(match (self.view.history.share(id), self.view.history.pieces(id)) {
            (Some((_, share)), _) => target.with_known(share),
            (_, Some(Kept::Pieces(pieces))) => target.with_pieces(pieces),
            _ => target,
        })
    }

    pub(crate) fn bare_target(&self, id: BlockId, goal: Goal) -> Option<Target> {
        let located = self.view.history.chain.read().locate(&id.hash).filter(|it| it.id == id)?;
        Some(Target::new(id, located.header, goal))
    }

    /// Drives the recovery to its end, or until `observe` breaks or the node stops. It blocks, so that
    /// hashing and decoding have a thread to themselves.
    pub(crate) fn run(
        &self,
        targets: Vec<Target>,
        holders: Holders,
        observe: impl FnMut(Step<'_>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        self.drive(targets, holders, None, observe)
    }

    /// Like [`Self::run`] with every holder, including those that advertise a block only meanwhile.
    /// That is how a new block spreads while its first holders are busy.
    pub(crate) fn run_with_anyone(
        &self,
        targets: Vec<Target>,
        observe: impl FnMut(Step<'_>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let news = HolderNews::new(&self.view);
        self.drive(targets, self.view.holders(), Some(news), observe)
    }

    fn drive(
        &self,
        targets: Vec<Target>,
        holders: Holders,
        mut news: Option<HolderNews<'_>>,
        mut observe: impl FnMut(Step<'_>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        if targets.is_empty() {
            return ControlFlow::Continue(());
        }
        let (origin, network) = (Instant::now(), self.view.history.network);
        let mut recovery = Recovery::new(network, targets, holders, rand::random(), Duration::ZERO);
        let (mut replies, mut arriving) = (FuturesUnordered::new(), HashMap::new());
        loop {
            while let Some(event) = recovery.poll(origin.elapsed()) {
                match event {
                    Event::Send { id, peer, request, .. } => {
                        let sent = self.net.start_request(Service::Recovery, peer, request);
                        let (reply, arrived) = self.runtime.handle.block_on(sent);
                        replies.push(reply.map(move |reply| (id, peer, reply)));
                        arriving.insert(id, arrived);
                    }
                    Event::Liar { peer, lie, .. } => self.bans.ban(peer, lie),
                    Event::Silent { peer, .. } => self.view.peers.missed(peer),
                    Event::Done { id, result, report, .. } => {
                        observe(Step::Done(Done { id, result, report }))?
                    }
                    _ => {}
                }
            }
            if recovery.is_finished() {
                if recovery.has_stragglers() {
                    let responses =
                        replies.filter_map(async |(id, _, reply)| Some((id, reply.ok()?.ok()?)));
                    let judging = self.clone().judge_stragglers(recovery, responses, origin);
                    // A timer can only be made inside the runtime, and a lane's thread is outside.
                    self.runtime.spawn(async {
                        drop(tokio::time::timeout(STRAGGLER_TIMEOUT, judging).await);
                    });
                }
                return ControlFlow::Continue(());
            }
            observe(Step::Waiting(&recovery))?;

            let due = recovery.next_timeout().map(|at| at.saturating_sub(origin.elapsed()));
            let longest = if news.is_some() { NEWS_EVERY } else { OBSERVE_EVERY };
            let wait = due.unwrap_or(longest).min(longest);
            let mut next = self.runtime.handle.block_on(async {
                tokio::select! {
                    biased;
                    Some(reply) = replies.next() => Some(reply),
                    () = self.runtime.stop.cancelled() => None,
                    () = tokio::time::sleep(wait) => None,
                }
            });
            if self.runtime.stop.is_cancelled() {
                return ControlFlow::Break(());
            }
            // Everything that has arrived goes in before the next poll, or a peer whose answer waited
            // in the queue would look silent.
            while let Some((id, peer, reply)) = next {
                arriving.remove(&id);
                match reply {
                    Ok(Ok(bytes)) => recovery.handle_response(id, bytes, origin.elapsed()),
                    Ok(Err(error)) => {
                        tracing::debug!(%peer, "a recovery request failed: {error}");
                        self.view.peers.missed(peer);
                        recovery.handle_failure(id, origin.elapsed());
                    }
                    Err(_) => return ControlFlow::Break(()),
                }
                next = tokio::task::unconstrained(replies.next()).now_or_never().flatten();
            }
            for (id, arrived) in &arriving {
                recovery.handle_progress(*id, arrived.bytes(), origin.elapsed());
            }
            news.iter_mut().flat_map(HolderNews::take).for_each(|it| recovery.update_holder(it));
        }
    }

    /// Reads the responses that a finished recovery did not wait for, to ban the liars among them.
    async fn judge_stragglers(
        self,
        recovery: Recovery<PeerId>,
        responses: impl Stream<Item = (RequestId, Bytes)>,
        origin: Instant,
    ) {
        let (state, mut responses) = ((Arc::new(Mutex::new(recovery)), self.bans), pin!(responses));
        while let Some((id, bytes)) = responses.next().await {
            let judged = self.runtime.blocking(&state, move |(recovery, bans)| {
                let mut recovery = recovery.lock();
                recovery.handle_response(id, bytes, origin.elapsed());
                while let Some(event) = recovery.poll(origin.elapsed()) {
                    if let Event::Liar { peer, lie, .. } = event {
                        bans.ban(peer, lie);
                    }
                }
            });
            drop(judged.await);
        }
    }

    /// Runs one target and returns what came of it.
    pub(crate) fn one(&self, target: Target, holders: Holders) -> Option<Result<Output, Failure>> {
        let mut result = None;
        let _ = self.run(vec![target], holders, |step| {
            if let Step::Done(done) = step {
                result = Some(done.result);
            }
            ControlFlow::Continue(())
        });
        result
    }
}

/// Runs `lane` on [`LANES`] threads and waits for all of them.
pub(crate) fn in_lanes(lane: impl Fn() + Sync) {
    std::thread::scope(|scope| {
        for _ in 1..LANES {
            // With fewer threads the work is only slower.
            drop(std::thread::Builder::new().name("dsn-fetch".into()).spawn_scoped(scope, &lane));
        }
        lane();
    });
}
