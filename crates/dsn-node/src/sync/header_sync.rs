//! Fetching headers from peers that have a tip this node does not know.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use bitcoin::{BlockHash, block::Header, consensus, hashes::Hash};
use dsn_chain::{HeaderError, Inserted};
use dsn_wire::{HeadersRequest, HeadersResponse};
use futures::{StreamExt, stream::FuturesUnordered};
use libp2p::PeerId;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::readiness::Readiness;
use crate::{
    chain::{Chain, Trust},
    limits::{HEADERS_PER_RESPONSE, HEADERS_TIMEOUT, LOCATOR_HASHES},
    net::Net,
    peers::{Bans, Event, Peer, Peers, Standing},
    protocol::Service,
    runtime::Runtime,
};

/// Another peer is asked as well once the running ones have been quiet for this long.
const PATIENCE: Duration = Duration::from_secs(2);
const PARALLEL: usize = 16;
const RETRY_AFTER_SILENCE: Duration = Duration::from_secs(2);
const RETRY_AFTER_NOTHING: Duration = Duration::from_secs(15);
/// After this long a node with a chain of its own stops waiting for its bootstrap peers.
const JOIN_WAIT: Duration = Duration::from_secs(10);
/// A node that has heard of a better tip at the start waits this long for its first headers.
const FIRST_HEADERS_WAIT: Duration = Duration::from_secs(10);

/// When a full batch last moved the tip, so that more are to be expected.
type Bulk = Mutex<Option<Instant>>;

pub(crate) struct HeaderSync {
    pub chain: Arc<Chain>,
    pub peers: Arc<Peers>,
    pub readiness: Readiness,
    pub net: Net,
    pub bans: Bans,
    pub runtime: Runtime,
}

impl HeaderSync {
    pub(crate) async fn run(self, mut hints: mpsc::Receiver<PeerId>) {
        let (mut changes, mut joined) =
            (self.peers.changed.subscribe(), self.readiness.joined.subscribe());
        let bulk = Bulk::default();
        let mut running = FuturesUnordered::new();
        // The peers being asked, and since when.
        let mut busy: HashMap<PeerId, Instant> = HashMap::new();
        let mut hinted = HashSet::new();
        let mut resting: HashMap<PeerId, Instant> = HashMap::new();
        let mut joined_at = None;
        let mut starting = *self.readiness.catching_up.borrow();
        loop {
            let now = Instant::now();
            // Read first: the adverts that come with joining are then among the candidates.
            joined_at = joined_at.or(joined.borrow_and_update().then_some(now));
            resting.retain(|_, until| *until > now);
            let flowing = bulk.lock().is_some_and(|at| at.elapsed() < PATIENCE);
            let mut stalled = !flowing && busy.values().all(|since| now - *since > PATIENCE);
            if running.is_empty() || (stalled && running.len() < PARALLEL) {
                let free = |peer: &PeerId| !busy.contains_key(peer) && !resting.contains_key(peer);
                let next =
                    hinted.drain().find(free).or_else(|| self.ahead().into_iter().find(free));
                if let Some(peer) = next {
                    busy.insert(peer, now);
                    stalled = false;
                    let (this, bulk) = (&self, &bulk);
                    running.push(async move { (peer, this.sync(peer, bulk).await) });
                }
            }
            starting &= match joined_at {
                Some(_) if running.is_empty() => false,
                // Whoever is left has had their chance, and only claims to know more.
                Some(at) if self.has_chain() => !stalled && at.elapsed() < FIRST_HEADERS_WAIT,
                Some(at) => at.elapsed() < HEADERS_TIMEOUT,
                None => !self.gave_up_joining(),
            };
            let catching_up = starting || (flowing && !running.is_empty());
            self.readiness
                .catching_up
                .send_if_modified(|it| std::mem::replace(it, catching_up) != catching_up);

            // Only these depend on time. A node that is idle waits for its peers alone.
            let is_timed = starting || !running.is_empty();
            let due = resting.values().copied().chain(is_timed.then(|| now + PATIENCE / 4)).min();
            tokio::select! {
                Some((peer, rest)) = running.next() => {
                    busy.remove(&peer);
                    resting.extend(rest.map(|rest| (peer, Instant::now() + rest)));
                }
                Some(peer) = hints.recv(), if hinted.len() < PARALLEL => drop(hinted.insert(peer)),
                _ = changes.changed(), if running.is_empty() => {}
                _ = joined.changed() => {}
                () = tokio::time::sleep_until(due.unwrap_or(now).into()), if due.is_some() => {}
            }
        }
    }

    fn has_chain(&self) -> bool {
        self.chain.tip().is_some_and(|tip| tip != self.chain.base)
    }

    /// A node with nothing but its base has nothing to call synced, so it never gives up.
    fn gave_up_joining(&self) -> bool {
        self.has_chain()
            && (self.peers.join_error.borrow().is_some()
                || self.readiness.started.elapsed() > JOIN_WAIT)
    }

    /// The peers whose tip is unknown here, the most promising first.
    fn ahead(&self) -> Vec<PeerId> {
        let mut peers: Vec<_> = self.peers.read(|table| {
            let plausible =
                table.iter().filter(|(_, peer)| table.standing(peer) > Standing::Absent);
            let rank = |peer: &Peer| {
                // Anyone can connect and answer pings quickly, but the operator chose the bootstrap peers.
                let misses = peer.usage().misses(table.now()).round() as u32;
                (!peer.is_connected(), misses, !peer.is_named(), peer.usage().latency)
            };
            plausible
                .filter_map(|(id, peer)| Some((rank(peer), *id, peer.advert()?.tip?)))
                .collect()
        });
        let chain = self.chain.headers();
        peers.retain(|(_, _, tip)| {
            tip.height >= chain.base().height && chain.locate(&tip.hash).is_none()
        });
        peers.sort_unstable();
        peers.into_iter().map(|(_, id, _)| id).collect()
    }

    /// Takes headers from one peer for as long as it has more. Returns how long to leave it alone.
    async fn sync(&self, peer: PeerId, bulk: &Bulk) -> Option<Duration> {
        let claimed = self.peers.advert(peer).and_then(|signed| signed.advert.tip);
        let mut reached: Option<dsn_chain::BlockId> = None;
        let mut fresh = 0;
        loop {
            let request = self.request(reached.map(|id| id.hash));
            let tip_before = self.chain.tip();
            let response = self.net.ask::<HeadersResponse>(Service::Headers, peer, &request);
            let response = tokio::time::timeout(HEADERS_TIMEOUT, response).await.ok().flatten();
            let Some(response) = response.filter(|response| !response.busy) else {
                self.peers.tell(peer, Event::Missed);
                return Some(RETRY_AFTER_SILENCE);
            };
            let chunks = response.headers.chunks(Header::SIZE).take(HEADERS_PER_RESPONSE);
            let headers: Vec<Header> =
                chunks.map_while(|bytes| consensus::deserialize(bytes).ok()).collect();
            // A short batch ends it, so that a peer cannot string the node along header by header.
            let more = response.more && headers.len() >= HEADERS_PER_RESPONSE / 4;
            if more
                && fresh == 0
                && self.chain.tip().is_some_and(|tip| tip.hash == headers[0].prev_blockhash)
            {
                self.readiness.catching_up.send_replace(true);
            }
            let added = self
                .runtime
                .blocking(&self.chain, move |chain| chain.add_headers(&headers, Trust::Peer))
                .await
                .ok()?;
            fresh += added.fresh;
            match added.last {
                // Another peer was quicker with the same headers, and one is enough.
                Some(Ok(_)) if added.fresh == 0 && self.chain.tip() != tip_before => return None,
                Some(Ok(last)) if more && reached.is_none_or(|id| id.height < last.id().height) => {
                    if matches!(last, Inserted::Extended(_) | Inserted::Reorganised { .. }) {
                        *bulk.lock() = Some(Instant::now());
                    }
                    reached = Some(last.id());
                }
                Some(Err(error)) => {
                    tracing::debug!(%peer, "refused a header: {error}");
                    if self.peers.read(|table| table.clock_lead()).is_some_and(|lead| lead > 0) {
                        self.chain.future.believe();
                    }
                    blame(&self.bans, &self.chain, peer, &error);
                    return Some(RETRY_AFTER_NOTHING);
                }
                _ => break,
            }
        }
        if reached.is_some() {
            tracing::info!(%peer, "synced {fresh} headers");
        }
        let delivered = claimed.is_some_and(|tip| self.chain.headers().locate(&tip.hash).is_some());
        (fresh == 0 && !delivered).then(|| {
            self.peers.tell(peer, Event::Missed);
            RETRY_AFTER_NOTHING
        })
    }

    /// `reached` is the last header that this peer sent, which may be on a side branch so far.
    fn request(&self, reached: Option<BlockHash>) -> HeadersRequest {
        let chain = self.chain.headers();
        let inclusive = chain.tip().is_none();
        let known = if inclusive { vec![chain.base().hash] } else { chain.locator() };
        let hashes = reached.into_iter().chain(known).take(LOCATOR_HASHES);
        HeadersRequest {
            locator: hashes.flat_map(|hash| hash.to_byte_array()).collect(),
            inclusive,
        }
    }
}

/// Bans the sender of a header that no honest peer sends, and says whether it did.
///
/// A peer with another checkpoint checks with other knowledge, so it gets the benefit of the doubt
/// in all but proof of work.
pub(super) fn blame(bans: &Bans, chain: &Chain, peer: PeerId, error: &HeaderError) -> bool {
    let same_base = bans.peers.advert(peer).is_some_and(|it| it.advert.base == chain.base);
    let guilty = error.is_invalid() && (same_base || *error == HeaderError::ProofOfWork);
    if guilty {
        bans.ban(peer, format!("sent an invalid header: {error}"));
    }
    guilty
}
