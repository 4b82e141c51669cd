//! Answers to peers' requests.

mod turns;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bitcoin::{BlockHash, consensus::Encodable, hashes::Hash};
use bytes::Bytes;
use dsn_chain::BlockId;
use dsn_codec::compression::{Expanded, Packed};
use dsn_recovery::{Kept, Library};
use dsn_wire::{
    HeadersRequest, HeadersResponse, HelloRequest, RecoveryQuery, RecoveryRequest,
    recovery_query::Want,
};
use futures::{FutureExt, future::BoxFuture};
use libp2p::PeerId;
use parking_lot::Mutex;
use prost::Message;

use self::turns::{Delivery, Turns};
use crate::{
    chain::Chain,
    ledger::Index,
    limits::{HEADERS_PER_RESPONSE, LOCATOR_HASHES},
    net::{Need, Net, Responder, Unanswered},
    peers::{Hello, Peers},
    protocol::Service,
    read::Local,
    spread::Board,
};

/// This many of the newest blocks are handed out in [`Turns`].
const NEW_BLOCKS: u32 = 2;
/// A request for new blocks or for one old one is shorter than this, so a longer one need not be
/// decoded twice.
const SHORT_REQUEST_BYTES: usize = 1 << 10;
/// A request may name 1,024 blocks. Read from a slow disk or a bitcoind, they would outlast the
/// asker's deadline every time, so it gets what could be read in this long.
const READING_TIME: Duration = Duration::from_secs(2);

/// What the node holds, for as long as one request may take.
struct TimeLimited<'a> {
    local: &'a Local,
    until: Instant,
}

impl Library for TimeLimited<'_> {
    fn get(&self, id: BlockId) -> Option<Kept> {
        self.local.get(id)
    }

    fn get_with_frame(&self, id: BlockId) -> Option<(Kept, Option<Expanded>)> {
        self.local.get_with_frame(id)
    }

    fn packed_block(&self, id: BlockId) -> Option<Packed> {
        self.local.packed_block(id)
    }

    fn has_time(&self) -> bool {
        Instant::now() < self.until
    }
}

pub(crate) struct Server {
    pub local: Arc<Local>,
    pub hello: Arc<Hello>,
    pub index: Arc<Index>,
    pub board: Arc<Board>,
    pub peers: Arc<Peers>,
    pub net: Net,
    pub turns: Mutex<Turns>,
}

impl Server {
    fn recovery(&self, peer: PeerId, request: Bytes) -> Result<Bytes, Unanswered> {
        if !self.is_within_cap(&request) {
            return Err(Unanswered::Busy);
        }
        let new_block = self.new_block_in(&request);
        if new_block.is_some_and(|height| self.should_trade(peer, height, &request)) {
            return Err(Unanswered::Busy);
        }
        let library = TimeLimited { local: &self.local, until: Instant::now() + READING_TIME };
        let serve = || dsn_recovery::serve(request, &library).or(Err(Unanswered::Malformed));
        let Some(height) = new_block else { return serve() };
        let is_free = |turns: &mut Turns| {
            let free = turns.is_free(height, Instant::now(), |to, at| self.delivery(to, at));
            free.then_some(()).ok_or(Unanswered::Busy)
        };
        // The lock is not held while the disk is read, so another thread may take the turn first.
        is_free(&mut self.turns.lock())?;
        let response = serve()?;
        let mut turns = self.turns.lock();
        is_free(&mut turns)?;
        turns.give(peer, height, response.len(), Instant::now());
        Ok(response)
    }

    /// Whether the peer is to get this new block in slices. A user who asks for it is not put off.
    fn should_trade(&self, peer: PeerId, height: u32, request: &Bytes) -> bool {
        self.peers.advert(peer).is_some_and(|it| it.advert.slices)
            && !self.is_urgent(Service::Recovery, request)
            && self.local.chain.id_at(height).is_some_and(|id| self.board.is_spreading(id))
    }

    fn is_within_cap(&self, request: &Bytes) -> bool {
        let (levels, tip) = (self.net.allowance.levels(), self.local.chain.tip());
        !levels.is_sparing()
            || short_queries(request).is_some_and(|queries| {
                let is_long = queries.iter().any(|it| it.height != queries[0].height);
                queries.iter().all(|it| levels.may_upload(Need::of(it.height, tip, is_long)))
            })
    }

    /// The height of the newest block that `request` wants whole, if that is a new one.
    fn new_block_in(&self, request: &Bytes) -> Option<u32> {
        let (queries, tip) = (short_queries(request)?, self.local.chain.tip()?);
        let whole = queries.iter().filter(|it| it.want() == Want::Block).map(|it| it.height);
        whole
            .filter(|height| tip.height.checked_sub(*height).is_some_and(|it| it < NEW_BLOCKS))
            .max()
    }

    fn delivery(&self, peer: PeerId, height: u32) -> Delivery {
        if self.peers.advert(peer).is_some_and(|it| it.advert.holdings.whole_at(height)) {
            Delivery::Confirmed
        } else if self.net.is_sending_to(peer) {
            Delivery::Sending
        } else {
            Delivery::Unknown
        }
    }
}

impl Responder for Server {
    fn hold_back(&self, service: Service, request: &Bytes) -> Option<BoxFuture<'static, ()>> {
        (service == Service::Slices).then(|| self.board.clone().hold_back(request.clone()).boxed())
    }

    fn answer(&self, peer: PeerId, service: Service, request: Bytes) -> Result<Bytes, Unanswered> {
        let response = match service {
            Service::Hello => HelloRequest::decode(request)
                .ok()
                .map(|it| self.hello.answer(peer, it).encode_to_vec().into()),
            Service::Headers => HeadersRequest::decode(request)
                .ok()
                .map(|it| headers(&self.local.chain, &it).encode_to_vec().into()),
            Service::TxIndex => self.index.answer(request),
            Service::Slices if !self.net.allowance.levels().may_upload(Need::Tip) => {
                return Err(Unanswered::Busy);
            }
            Service::Slices => self.board.answer(request),
            Service::Recovery => return self.recovery(peer, request),
        };
        response.ok_or(Unanswered::Malformed)
    }

    fn is_urgent(&self, service: Service, request: &Bytes) -> bool {
        service == Service::Recovery
            && short_queries(request).is_some_and(|queries| queries.iter().any(|it| it.urgent))
    }

    fn refusal(&self, service: Service) -> Option<Bytes> {
        match service {
            Service::Hello | Service::TxIndex | Service::Slices => None,
            Service::Headers => {
                Some(HeadersResponse { busy: true, ..Default::default() }.encode_to_vec().into())
            }
            Service::Recovery => Some(dsn_recovery::busy()),
        }
    }

    fn connected(&self, peer: PeerId) {
        self.hello.greet(peer);
    }
}

fn short_queries(request: &Bytes) -> Option<Vec<RecoveryQuery>> {
    let short = Some(request.clone()).filter(|it| it.len() <= SHORT_REQUEST_BYTES)?;
    Some(RecoveryRequest::decode(short).ok()?.queries)
}

fn headers(chain: &Chain, request: &HeadersRequest) -> HeadersResponse {
    let hashes = request.locator.as_chunks::<32>().0.iter().take(LOCATOR_HASHES);
    let locator: Vec<_> = hashes.map(|hash| BlockHash::from_byte_array(*hash)).collect();

    let chain = chain.headers();
    // A peer with which nothing is shared could not connect our headers anyway.
    let first = locator.iter().filter_map(|hash| chain.locate(hash)).find(|it| it.best);
    let first = first.map(|it| it.id.height + u32::from(!request.inclusive)).or_else(|| {
        let base = chain.base().height;
        locator.contains(&chain.header_at(base)?.prev_blockhash).then_some(base)
    });
    let mut following =
        first.into_iter().flat_map(|first| (first..).map_while(|it| chain.header_at(it)));

    let mut bytes = Vec::new();
    for header in following.by_ref().take(HEADERS_PER_RESPONSE) {
        // Writing to a vector cannot fail.
        drop(header.consensus_encode(&mut bytes));
    }
    HeadersResponse { headers: bytes.into(), more: following.next().is_some(), busy: false }
}
