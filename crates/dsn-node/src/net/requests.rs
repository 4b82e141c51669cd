//! Requests and responses: passing answers to whoever asked, and admitting peers' requests.

use std::{sync::atomic::Ordering, time::Instant};

use bytes::Bytes;
use libp2p::{
    PeerId,
    request_response::{self, ResponseChannel},
};

use super::{Command, Responder, Worker, codec::Response};
use crate::protocol::Service;

impl Worker {
    pub(super) fn on_exchange(
        &mut self,
        service: Service,
        event: request_response::Event<Bytes, Response>,
    ) {
        use request_response::{Event, Message};

        let (id, result) = match event {
            Event::Message { peer, message: Message::Request { request, channel, .. }, .. } => {
                return self.on_request(service, peer, request, channel);
            }
            Event::Message {
                peer, message: Message::Response { request_id, response }, ..
            } => {
                self.peers.traffic(peer, service, response.bytes.len(), 0);
                (request_id, Ok(response.bytes))
            }
            Event::OutboundFailure { request_id, error, .. } => (request_id, Err(error)),
            Event::InboundFailure { .. } | Event::ResponseSent { .. } => return,
        };
        if let Some(waiting) = self.requests.remove(&(service, id)) {
            drop(waiting.send(result));
        }
    }

    fn on_request(
        &mut self,
        service: Service,
        peer: PeerId,
        request: Bytes,
        channel: ResponseChannel<Response>,
    ) {
        let (net, peers, runtime) = (self.net.clone(), self.peers.clone(), self.runtime.clone());
        let (responder, counters) = (self.responder.clone(), self.counters.clone());
        peers.traffic(peer, service, request.len(), 0);
        let refusal = move |responder: &dyn Responder| {
            counters.refused_requests.fetch_add(1, Ordering::Relaxed);
            responder.refusal(service).map(|bytes| Response { bytes, ticket: None })
        };
        let Some(mut ticket) = net.budget.admit(peer, Instant::now()) else {
            if let Some(response) = refusal(&*responder) {
                drop(self.swarm.behaviour_mut().exchange(service).send_response(channel, response));
            }
            return;
        };
        self.runtime.spawn(async move {
            let turn = net.serving.acquire().await;
            // A plain hello is tiny, and a node that is busy uploading must still be found.
            let plain_hello = service == Service::Hello && request.is_empty();
            let response = if plain_hello || ticket.has_room(service) {
                let answer = runtime.blocking(&responder, move |it| it.answer(service, request));
                answer.await.ok().flatten().map(|bytes| {
                    peers.traffic(peer, service, 0, bytes.len());
                    ticket.charge(bytes.len());
                    Response { bytes, ticket: Some(ticket) }
                })
            } else {
                refusal(&*responder)
            };
            drop(turn);
            if let Some(response) = response {
                net.send(Command::Respond { service, channel, response }).await;
            }
        });
    }
}
