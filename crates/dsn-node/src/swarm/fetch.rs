//! Runs a [`Recovery`] against the real swarm.

use std::{
    ops::ControlFlow,
    time::{Duration, Instant},
};

use dsn_chain::BlockId;
use dsn_recovery::{Event, Failure, Goal, Output, Recovery, Report, Target};
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use libp2p::PeerId;

use super::{Bans, Holders, View};
use crate::{net::Net, protocol::Service, runtime::Runtime};

/// Batches that run side by side, so that one is decoded while others wait for the network.
pub(crate) const LANES: usize = 4;
const BATCH_BYTES: u64 = 2 << 20;
const BATCH_BLOCKS: u64 = 1024;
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
    /// A target that leaves out what this node's share already has.
    pub(crate) fn target(&self, id: BlockId, goal: Goal) -> Option<Target> {
        let target = self.bare_target(id, goal)?;
        Some(match self.view.history.share(id) {
            Some((_, share)) => target.with_known(share),
            None => target,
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
        mut observe: impl FnMut(Step<'_>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        if targets.is_empty() {
            return ControlFlow::Continue(());
        }
        let (origin, network) = (Instant::now(), self.view.history.network);
        let mut recovery = Recovery::new(network, targets, holders, rand::random(), Duration::ZERO);
        let mut replies = FuturesUnordered::new();
        loop {
            while let Some(event) = recovery.poll(origin.elapsed()) {
                match event {
                    Event::Send { id, peer, request, .. } => {
                        let sent = self.net.start_request(Service::Recovery, peer, request);
                        replies.push(
                            self.runtime.handle.block_on(sent).map(move |reply| (id, peer, reply)),
                        );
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
                return ControlFlow::Continue(());
            }
            observe(Step::Waiting(&recovery))?;

            let due = recovery.next_timeout().map(|at| at.saturating_sub(origin.elapsed()));
            let wait = due.unwrap_or(OBSERVE_EVERY).min(OBSERVE_EVERY);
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

/// Sizes batches so that small blocks share a request and large ones do not pile up.
#[derive(Clone, Copy)]
pub(crate) struct Pace(u64);

impl Default for Pace {
    fn default() -> Self {
        Self(1)
    }
}

impl Pace {
    pub(crate) fn blocks(self) -> usize {
        self.0 as usize
    }

    pub(crate) fn observe(&mut self, blocks: usize, wire_bytes: u64) {
        if let Some(fitting) = (BATCH_BYTES * blocks as u64).checked_div(wire_bytes) {
            self.0 = fitting.min(self.0 * 4).clamp(1, BATCH_BLOCKS);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn batches_grow_by_steps_and_shrink_at_once() {
        let mut pace = Pace::default();
        let sizes = [250, 250, 250, 250, 250, 250, 1_500_000].map(|block_bytes| {
            pace.observe(pace.blocks(), pace.blocks() as u64 * block_bytes);
            pace.blocks()
        });
        assert_eq!(sizes, [4, 16, 64, 256, 1024, 1024, 1]);
    }
}
