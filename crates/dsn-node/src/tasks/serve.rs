//! Answers to peers' requests.

use std::sync::{Arc, atomic::Ordering};

use bitcoin::{BlockHash, consensus::Encodable, hashes::Hash};
use bytes::Bytes;
use dsn_wire::{HeadersRequest, HeadersResponse, HelloRequest};
use libp2p::PeerId;
use prost::Message;

use super::hello::Hello;
use crate::{
    history::History,
    ledger::Index,
    limits::{HEADERS_PER_RESPONSE, LOCATOR_HASHES},
    net::Responder,
    protocol::Service,
    runtime::{Counters, Runtime},
};

pub(crate) struct Server {
    pub history: Arc<History>,
    pub hello: Arc<Hello>,
    pub index: Arc<Index>,
    pub counters: Arc<Counters>,
    pub runtime: Runtime,
}

impl Responder for Server {
    fn answer(&self, service: Service, request: Bytes) -> Option<Bytes> {
        let response: Bytes = match service {
            Service::Hello => {
                return Some(
                    self.hello.answer(HelloRequest::decode(request).ok()?).encode_to_vec().into(),
                );
            }
            Service::Headers => headers(&self.history, &HeadersRequest::decode(request).ok()?)
                .encode_to_vec()
                .into(),
            Service::TxIndex => self.index.answer(request)?,
            Service::Recovery => dsn_recovery::serve(request, &*self.history).ok()?,
        };
        self.counters.uploaded_bytes.fetch_add(response.len() as u64, Ordering::Relaxed);
        Some(response)
    }

    fn refusal(&self, service: Service) -> Option<Bytes> {
        match service {
            Service::Hello | Service::TxIndex => None,
            Service::Headers => {
                Some(HeadersResponse { busy: true, ..Default::default() }.encode_to_vec().into())
            }
            Service::Recovery => Some(dsn_recovery::busy()),
        }
    }

    fn connected(&self, peer: PeerId) {
        self.runtime.spawn(self.hello.clone().greet(peer));
    }
}

fn headers(history: &History, request: &HeadersRequest) -> HeadersResponse {
    let hashes = request.locator.as_chunks::<32>().0.iter().take(LOCATOR_HASHES);
    let locator: Vec<_> = hashes.map(|hash| BlockHash::from_byte_array(*hash)).collect();

    let chain = history.chain.read();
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
