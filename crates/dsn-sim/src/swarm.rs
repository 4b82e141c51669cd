//! A swarm in memory, under a virtual clock.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::Bytes;
use dsn_chain::{Block, BlockId, Network};
use dsn_codec::parity::{PIECES, Pieces, Span, WHOLE_UP_TO, encode};
use dsn_policy::{Factor, parity};
use dsn_recovery::{
    Event, Failure, Goal, Holder, Kept, Library, Lie, MAX_RESPONSE_BYTES, Output, Recovery, Report,
    RequestId, Target,
    liar::{self, Lying},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::link::Transit;
use crate::{Keeps, Peer};

/// One target's end.
#[derive(Debug)]
#[non_exhaustive]
pub struct Finished {
    /// The block.
    pub id: BlockId,
    /// What came of it.
    pub result: Result<Output, Failure>,
    /// What it took. Peers go by their place in [`Swarm::peers`].
    pub report: Report<usize>,
    /// When it ended.
    pub at: Duration,
}

/// What happened in one recovery.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Run {
    /// The targets, in the order in which they ended.
    pub finished: Vec<Finished>,
    /// The proven liars.
    pub liars: Vec<(usize, Lie)>,
    /// The peers that were reported late.
    pub silent: Vec<usize>,
    /// Requests sent.
    pub requests: u32,
    /// The bytes of all requests and responses, even responses that came too late to be read.
    pub wire_bytes: u64,
}

/// Peers that hold some blocks, and one client's link to them.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Swarm {
    /// The peers.
    pub peers: Vec<Peer>,
    /// The chance that a request fails on the way.
    pub loss: f64,
    /// What the client can download, from all peers together.
    pub bytes_per_second: f64,
    network: Network,
    blocks: HashMap<BlockId, Block>,
    encoded: Arc<Encoded>,
}

/// All the parity pieces of each block, so that it is not encoded again for every answer.
type Encoded = HashMap<BlockId, OnceLock<Vec<Pieces>>>;

/// What reaches the client one round trip after a request.
enum Arrival {
    /// The first byte of a response from this peer. The rest must get through the links.
    Response(usize, Bytes),
    Failure,
}

impl Swarm {
    /// A swarm with no peers yet, no loss, and a link of 100 Mbit/s.
    pub fn new(network: Network, blocks: &[Block]) -> Self {
        let encoded = Arc::new(blocks.iter().map(|block| (block.id(), OnceLock::new())).collect());
        let blocks = blocks.iter().map(|block| (block.id(), block.clone())).collect();
        Self { peers: Vec::new(), loss: 0.0, bytes_per_second: 12.5e6, network, blocks, encoded }
    }

    /// Adds `count` DSNs in consecutive seats, which is how joining one by one spreads them.
    #[must_use]
    pub fn with_seats(mut self, count: u32, factor: Factor) -> Self {
        self.peers.extend((0..count).map(|seat| Peer::new(Keeps::Sectors(factor.run(seat)))));
        self
    }

    /// Adds `count` DSNs in consecutive seats under `parity` placement.
    #[must_use]
    pub fn with_parity(mut self, count: u32, factor: Factor) -> Self {
        self.peers.extend((0..count).map(|seat| Peer::new(Keeps::Parity(factor, seat))));
        self
    }

    /// Adds `count` DSNs under `soliton` placement.
    #[must_use]
    pub fn with_draws(mut self, count: u32, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        self.peers.extend((0..count).map(|_| Peer::new(Keeps::Drawn(rng.random()))));
        self
    }

    /// Adds `count` archives.
    #[must_use]
    pub fn with_archives(mut self, count: u32) -> Self {
        self.peers.extend((0..count).map(|_| Peer::new(Keeps::Whole)));
        self
    }

    /// Runs one recovery of `goal` in each of `blocks`.
    pub fn recover(&self, blocks: &[Block], goal: Goal, seed: u64) -> Run {
        self.run(blocks.iter().map(|b| Target::new(b.id(), b.header(), goal)).collect(), seed)
    }

    /// Runs one recovery to its end, from time zero. Computing takes no time.
    pub fn run(&self, targets: Vec<Target>, seed: u64) -> Run {
        let mut rng = SmallRng::seed_from_u64(seed);
        let (mut now, mut transit) = (Duration::ZERO, Transit::new(self.bytes_per_second));
        let mut recovery = self.start(targets, rng.random());
        let mut arrivals: BTreeMap<(Duration, RequestId), Arrival> = BTreeMap::new();
        let mut run = Run::default();
        loop {
            while let Some(event) = recovery.poll(now) {
                match event {
                    Event::Send { id, peer, request, .. } => {
                        run.requests += 1;
                        run.wire_bytes += request.len() as u64;
                        let at = now + self.peers[peer].latency + self.peers[peer].delay;
                        let arrival = self.exchange(peer, request, now, &mut rng);
                        if let Some(Arrival::Response(_, response)) = &arrival {
                            run.wire_bytes += response.len() as u64;
                        }
                        arrivals.extend(arrival.map(|arrival| ((at, id), arrival)));
                    }
                    Event::Liar { peer, lie, .. } => run.liars.push((peer, lie)),
                    Event::Silent { peer, .. } => run.silent.push(peer),
                    Event::Done { id, result, report, .. } => {
                        run.finished.push(Finished { id, result, report, at: now });
                    }
                    _ => {}
                }
            }
            let Some(timeout) = recovery.next_timeout() else { return run };
            let (arrival, end) = (arrivals.keys().next().map(|&(at, _)| at), transit.next_step());
            now = now.max(arrival.into_iter().chain(end).fold(timeout, Duration::min));
            if end == Some(now) {
                if let Some((id, response)) = transit.step(now) {
                    recovery.handle_response(id, response, now);
                }
            } else if arrival == Some(now)
                && let Some(((_, id), arrival)) = arrivals.pop_first()
            {
                match arrival {
                    Arrival::Response(peer, response) => {
                        recovery.handle_progress(id, 1, now);
                        transit.start(id, response, (peer, &self.peers[peer]), now);
                    }
                    Arrival::Failure => recovery.handle_failure(id, now),
                }
            }
        }
    }

    /// Starts a recovery from these peers at time zero, for a test that drives it itself.
    #[doc(hidden)]
    pub fn start(&self, targets: Vec<Target>, seed: u64) -> Recovery<usize> {
        let holder = |(peer, Peer { keeps, latency, .. }): (usize, &Peer)| {
            let mut holder = Holder::new(peer, keeps.holdings());
            holder.latency = Some(*latency);
            holder
        };
        let holders = self.peers.iter().enumerate().map(holder).collect();
        Recovery::new(self.network, targets, holders, seed, Duration::ZERO)
    }

    /// What a peer that `keeps` so much can serve of these blocks.
    #[doc(hidden)]
    pub fn library(&self, keeps: Keeps) -> impl Library {
        PeerLibrary { swarm: self, keeps }
    }

    /// What comes back for a request sent at `now`, if anything does.
    fn exchange(
        &self,
        place: usize,
        request: Bytes,
        now: Duration,
        rng: &mut SmallRng,
    ) -> Option<Arrival> {
        let peer = &self.peers[place];
        if rng.random_bool(self.loss) || peer.leaves_at.is_some_and(|left| left <= now) {
            return Some(Arrival::Failure);
        }
        let forges = peer.lying == Some(Lying::ForgedEncoding);
        let library = self.library(if forges { Keeps::Whole } else { peer.keeps });
        let response = match peer.lying {
            _ if now < peer.busy_until => Some(dsn_recovery::busy()),
            Some(lying) => Some(liar::serve(lying, request, &library, rng.random())?),
            None => dsn_recovery::serve(request, &library).ok(),
        };
        // A transport refuses an oversize response by its length prefix.
        let response = response.filter(|response| response.len() <= MAX_RESPONSE_BYTES);
        Some(response.map_or(Arrival::Failure, |bytes| Arrival::Response(place, bytes)))
    }
}

/// What one peer has of the swarm's blocks, cut when it is asked for.
struct PeerLibrary<'a> {
    swarm: &'a Swarm,
    keeps: Keeps,
}

impl Library for PeerLibrary<'_> {
    fn get(&self, id: BlockId) -> Option<Kept> {
        let block = self.swarm.blocks.get(&id)?;
        match self.keeps {
            Keeps::Parity(factor, seat) if block.bytes().len() > WHOLE_UP_TO => {
                let all = || encode(block.bytes(), Span::cover(0..PIECES)).1;
                let all = self.swarm.encoded.get(&id)?.get_or_init(all);
                let span = parity::spans(parity::seat(factor, seat)).next()?;
                Some(Kept::Pieces(all.iter().filter_map(|it| it.narrow(span)).collect()))
            }
            keeps => Some(keeps.of(block)),
        }
    }
}
