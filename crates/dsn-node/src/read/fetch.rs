//! Runs a [`Recovery`] against the real swarm.
//!
//! The caller's task sends the requests and waits for the answers. Only checking and decoding them
//! goes to a blocking thread, so a recovery that waits takes no thread.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_recovery::{Event, Failure, Holder, Output, Recovery, Report, RequestId, Target};
use futures::{FutureExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use libp2p::{PeerId, request_response::OutboundFailure};

use super::holder_news::HolderNews;
use crate::{
    limits::STRAGGLER_TIMEOUT,
    net::{Arrived, Net},
    peers::{Bans, Event::Missed, Holders, View},
    protocol::Service,
    runtime::Runtime,
};

/// While answers are on their way, the recovery is told this often how much of each has come.
const MEASURE_EVERY: Duration = Duration::from_millis(500);

/// The end of one target.
pub(super) struct Done {
    pub id: BlockId,
    pub result: Result<Output, Failure>,
    pub report: Report<PeerId>,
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
    /// Runs one target and returns what came of it. `None` if the node is stopping.
    pub(crate) async fn one(
        &self,
        target: Target,
        holders: Holders,
    ) -> Option<Result<Output, Failure>> {
        let (mut fetch, mut result) = (Fetch::new(self.clone(), vec![target], holders, None), None);
        while let Some(done) = fetch.next().await {
            result = done.into_iter().next().map(|it| it.result).or(result);
        }
        result
    }
}

/// The answer to a request. It is `None` if the node stopped first.
type Reply = (RequestId, PeerId, Option<Result<Bytes, OutboundFailure>>);

/// All that moves to a blocking thread and back.
struct Decoder {
    recovery: Recovery<PeerId>,
    origin: Instant,
    replies: FuturesUnordered<BoxFuture<'static, Reply>>,
    arriving: HashMap<RequestId, Arrived>,
}

impl Decoder {
    /// Gives the recovery `first` and whatever else has come, and returns what it makes of that.
    fn turn(&mut self, first: Option<Reply>, view: &View) -> Vec<Event<PeerId>> {
        let mut next = first.or_else(|| self.ready());
        // Everything that has arrived goes in before the next poll, or a peer whose answer waited
        // in the queue would look silent.
        while let Some((id, peer, reply)) = next {
            self.arriving.remove(&id);
            match reply {
                Some(Ok(bytes)) => self.recovery.handle_response(id, bytes, self.origin.elapsed()),
                Some(Err(error)) => {
                    tracing::debug!(%peer, "a recovery request failed: {error}");
                    view.peers.tell(peer, Missed);
                    self.recovery.handle_failure(id, self.origin.elapsed());
                }
                None => self.recovery.handle_failure(id, self.origin.elapsed()),
            }
            next = self.ready();
        }
        for (id, arrived) in &self.arriving {
            self.recovery.handle_progress(*id, arrived.bytes(), self.origin.elapsed());
        }
        std::iter::from_fn(|| self.recovery.poll(self.origin.elapsed())).collect()
    }

    fn ready(&mut self) -> Option<Reply> {
        tokio::task::unconstrained(self.replies.next()).now_or_never().flatten()
    }
}

/// One recovery under way. Dropping it ends it.
pub(super) struct Fetch {
    fetcher: Fetcher,
    /// What the first turn starts from.
    start: Option<(Vec<Target>, Holders)>,
    decoder: Option<Box<Decoder>>,
    news: Option<HolderNews>,
}

impl Fetch {
    /// With `news` it also asks the holders that advertise a block only meanwhile. That is how a new
    /// block spreads while its first holders are busy.
    pub(super) fn new(
        fetcher: Fetcher,
        targets: Vec<Target>,
        holders: Holders,
        news: Option<HolderNews>,
    ) -> Self {
        Self { fetcher, start: Some((targets, holders)), decoder: None, news }
    }

    pub(super) fn recovery(&self) -> Option<&Recovery<PeerId>> {
        self.decoder.as_ref().map(|it| &it.recovery)
    }

    /// Waits until something happens, and returns the targets that ended, which may be none. `None`
    /// once all have, or if the node is stopping.
    pub(super) async fn next(&mut self) -> Option<Vec<Done>> {
        let (view, runtime) = (&self.fetcher.view, &self.fetcher.runtime);
        let (mut decoder, events) = if let Some((targets, holders)) = self.start.take() {
            let start = runtime.blocking(view, move |view| {
                let (network, origin) = (view.chain.network, Instant::now());
                let recovery =
                    Recovery::new(network, targets, holders, rand::random(), Duration::ZERO);
                let (replies, arriving) = Default::default();
                let mut decoder = Box::new(Decoder { recovery, origin, replies, arriving });
                let events = decoder.turn(None, view);
                (decoder, events)
            });
            start.await.ok()?
        } else {
            let mut decoder = self.decoder.take()?;
            let (reply, holders) = wait(&mut decoder, &mut self.news).await;
            let turn = runtime.blocking(view, move |view| {
                holders.into_iter().for_each(|it| decoder.recovery.update_holder(it));
                let events = decoder.turn(reply, view);
                (decoder, events)
            });
            turn.await.ok()?
        };

        let mut done = Vec::new();
        for event in events {
            match event {
                Event::Send { id, peer, request, .. } => {
                    let sent = self.fetcher.net.start_request(Service::Recovery, peer, request);
                    let (reply, arrived) = sent.await;
                    decoder.replies.push(reply.map(move |reply| (id, peer, reply.ok())).boxed());
                    decoder.arriving.insert(id, arrived);
                }
                Event::Liar { peer, lie, .. } => self.fetcher.bans.ban(peer, lie),
                Event::Silent { peer, .. } => _ = view.peers.tell(peer, Missed),
                Event::Done { id, result, report, .. } => done.push(Done { id, result, report }),
                _ => {}
            }
        }
        if !decoder.recovery.is_finished() {
            self.decoder = Some(decoder);
        } else if decoder.recovery.has_stragglers() {
            let judging = judge_stragglers(self.fetcher.clone(), decoder);
            runtime.spawn(async { drop(tokio::time::timeout(STRAGGLER_TIMEOUT, judging).await) });
        }
        Some(done)
    }
}

/// Waits for an answer, for news of the holders, or for the recovery's next timeout.
async fn wait(
    decoder: &mut Decoder,
    news: &mut Option<HolderNews>,
) -> (Option<Reply>, Vec<Holder<PeerId>>) {
    let due = decoder.recovery.next_timeout().map(|at| at.saturating_sub(decoder.origin.elapsed()));
    tokio::select! {
        biased;
        Some(holders) = async { Some(news.as_mut()?.next().await) } => (None, holders),
        Some(reply) = decoder.replies.next() => (Some(reply), Vec::new()),
        () = tokio::time::sleep(due.unwrap_or(MEASURE_EVERY).min(MEASURE_EVERY)) => (None, Vec::new()),
    }
}

/// Reads the responses that a finished recovery did not wait for, to ban the liars among them.
async fn judge_stragglers(fetcher: Fetcher, mut decoder: Box<Decoder>) {
    let fetcher = Arc::new(fetcher);
    while let Some((id, _, reply)) = decoder.replies.next().await {
        let Some(Ok(bytes)) = reply else { continue };
        let judged = fetcher.runtime.blocking(&fetcher, move |fetcher| {
            let now = decoder.origin.elapsed();
            decoder.recovery.handle_response(id, bytes, now);
            while let Some(event) = decoder.recovery.poll(now) {
                if let Event::Liar { peer, lie, .. } = event {
                    fetcher.bans.ban(peer, lie);
                }
            }
            decoder
        });
        let Ok(back) = judged.await else { return };
        decoder = back;
    }
}
