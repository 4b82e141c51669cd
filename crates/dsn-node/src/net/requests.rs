//! Requests and responses: passing answers to whoever asked, and admitting peers' requests.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use bytes::Bytes;
use libp2p::{
    PeerId,
    request_response::{self, OutboundFailure, OutboundRequestId, ResponseChannel},
};
use tokio::sync::oneshot;

use super::{
    behaviour::Exchange,
    codec::{Request, Response},
    handle::{Command, Net, Responder, Unanswered},
};
use crate::{
    peers::{
        Event::{Exchanged, Used},
        Peers,
    },
    protocol::Service,
    runtime::{Counters, Runtime},
};

type Waiting = oneshot::Sender<Result<Bytes, OutboundFailure>>;

pub(super) struct Requests {
    pub net: Net,
    pub peers: Arc<Peers>,
    pub responder: Arc<dyn Responder>,
    pub counters: Arc<Counters>,
    pub runtime: Runtime,
    pub waiting: HashMap<(Service, OutboundRequestId), (PeerId, Waiting)>,
}

impl Requests {
    pub(super) fn send(
        &mut self,
        exchange: &mut Exchange,
        service: Service,
        peer: PeerId,
        request: Request,
        reply: Waiting,
    ) {
        self.peers.tell(peer, Exchanged { service, received: 0, sent: request.bytes.len() });
        let addresses =
            if exchange.is_connected(&peer) { Vec::new() } else { self.peers.addresses(peer) };
        let id = exchange.send_request_with_addresses(&peer, request, addresses);
        self.waiting.insert((service, id), (peer, reply));
    }

    pub(super) fn on_event(
        &mut self,
        exchange: &mut Exchange,
        service: Service,
        event: request_response::Event<Request, Response>,
    ) {
        use request_response::{Event, Message};

        let (id, result) = match event {
            Event::Message { peer, message: Message::Request { request, channel, .. }, .. } => {
                return self.on_request(exchange, service, peer, request.bytes, channel);
            }
            Event::Message {
                peer, message: Message::Response { request_id, response }, ..
            } => {
                self.peers
                    .tell(peer, Exchanged { service, received: response.bytes.len(), sent: 0 });
                (request_id, Ok(response.bytes))
            }
            Event::OutboundFailure { request_id, error, .. } => (request_id, Err(error)),
            Event::InboundFailure { .. } | Event::ResponseSent { .. } => return,
        };
        if let Some((_, waiting)) = self.waiting.remove(&(service, id)) {
            drop(waiting.send(result));
        }
    }

    /// Keeps the dialler from taking a connection for idle during a long transfer.
    pub(super) fn note_transfers(&self) {
        let asked = self.waiting.iter().filter(|((service, _), _)| *service != Service::Hello);
        for peer in asked.map(|(_, (peer, _))| *peer).chain(self.net.uplink.readers(Instant::now()))
        {
            self.peers.tell(peer, Used);
        }
    }

    fn on_request(
        &self,
        exchange: &mut Exchange,
        service: Service,
        peer: PeerId,
        request: Bytes,
        channel: ResponseChannel<Response>,
    ) {
        let (net, peers, runtime) = (self.net.clone(), self.peers.clone(), self.runtime.clone());
        let (responder, counters) = (self.responder.clone(), self.counters.clone());
        peers.tell(peer, Exchanged { service, received: request.len(), sent: 0 });
        let refusal = move |responder: &dyn Responder, counters: &Counters| {
            counters.refused_requests.fetch_add(1, Ordering::Relaxed);
            responder.refusal(service).map(|bytes| Response { bytes, room: None, is_urgent: false })
        };
        let Some(ticket) = net.request_limits.admit(peer, Instant::now()) else {
            if let Some(response) = refusal(&*responder, &counters) {
                drop(exchange.send_response(channel, response));
            }
            return;
        };
        self.runtime.spawn(async move {
            if let Some(wait) = responder.hold_back(service, &request) {
                wait.await;
            }
            let turn = net.serving.acquire().await;
            let is_urgent = responder.is_urgent(service, &request);
            // A plain hello is tiny, and a node that is busy uploading must still be found.
            let plain_hello = service == Service::Hello && request.is_empty();
            let answer = if plain_hello || net.uplink.may_answer(peer, service, Instant::now()) {
                let answer =
                    runtime.blocking(&responder, move |it| it.answer(peer, service, request));
                answer.await.unwrap_or(Err(Unanswered::Busy))
            } else {
                Err(Unanswered::Busy)
            };
            let response = answer.and_then(|bytes| {
                let upload = net.uplink.start(peer, service, bytes.len(), Instant::now());
                let room = Some((ticket, upload.ok_or(Unanswered::Busy)?));
                peers.tell(peer, Exchanged { service, received: 0, sent: bytes.len() });
                if service != Service::Hello {
                    counters.uploaded_bytes.fetch_add(bytes.len() as u64, Ordering::Relaxed);
                }
                Ok(Response { bytes, room, is_urgent })
            });
            let response = match response {
                Ok(response) => Some(response),
                Err(Unanswered::Busy) => refusal(&*responder, &counters),
                Err(Unanswered::Malformed) => None,
            };
            drop(turn);
            if let Some(response) = response {
                net.send(Command::Respond { service, channel, response }).await;
            }
        });
    }
}
