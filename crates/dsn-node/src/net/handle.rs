//! The handle through which the rest of the node uses the swarm, and what passes through it.

use std::{sync::Arc, time::Instant};

use bytes::Bytes;
use futures::future::BoxFuture;
use libp2p::{
    Multiaddr, PeerId,
    gossipsub::{self, MessageAcceptance},
    request_response::{OutboundFailure, ResponseChannel},
};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};

use super::{
    allowance::Allowance,
    codec::{Arrived, Request, Response},
    presence::Presence,
    request_limits::RequestLimits,
    uplink::Uplink,
};
use crate::{
    Config, Error, PortMappingStatus, limits,
    protocol::{Service, Topic},
};

const COMMAND_QUEUE: usize = 1024;

/// A gossiped message. It is forwarded only once [`Net::judge`] accepts it.
pub(crate) struct Gossip {
    pub from: PeerId,
    pub data: Bytes,
    pub(super) id: gossipsub::MessageId,
    pub(super) _queued: OwnedSemaphorePermit,
}

impl Gossip {
    /// Whether the message is nothing but `content`. Padding would make known content a new message
    /// again and again, at up to the size limit, so a padded message is never forwarded.
    pub(crate) fn is_exactly(&self, content: &impl Message) -> bool {
        self.data.len() == content.encoded_len() && self.data == content.encode_to_vec()
    }
}

/// Whether `message` decodes into a bounded number of entries, if it decodes.
pub(crate) fn has_few_fields(message: &[u8]) -> bool {
    dsn_wire::scan::fields(message).nth(limits::FIELDS_PER_RESPONSE).is_none()
}

/// The answer to a request. It is an error of the channel if the node stopped first.
pub(crate) type Reply = oneshot::Receiver<Result<Bytes, OutboundFailure>>;

pub(crate) enum Command {
    Request {
        service: Service,
        peer: PeerId,
        request: Request,
        reply: oneshot::Sender<Result<Bytes, OutboundFailure>>,
    },
    Respond {
        service: Service,
        channel: ResponseChannel<Response>,
        response: Response,
    },
    Subscribe {
        topic: Topic,
        inbox: mpsc::Sender<Gossip>,
    },
    Publish {
        topic: Topic,
        data: Vec<u8>,
    },
    Judge {
        id: gossipsub::MessageId,
        from: PeerId,
        verdict: MessageAcceptance,
    },
    Dial(PeerId),
    Bootstrap(Multiaddr),
    /// Dials an address that may lead anywhere, and says whether a peer answered.
    Meet(Multiaddr, oneshot::Sender<bool>),
    /// Has peers dial back soon, at this port too.
    Probe(Multiaddr),
    Disconnect(PeerId),
    Block(PeerId),
    Unblock(PeerId),
}

/// Why a [`Responder`] gave no answer.
pub(crate) enum Unanswered {
    /// The request makes no sense, so its stream is closed.
    Malformed,
    /// It is to get the [refusal](Responder::refusal).
    Busy,
}

/// What the worker calls when a peer wants something, so that it need not know the rest of the node.
pub(crate) trait Responder: Send + Sync {
    /// Waits, briefly, for something to answer with. That takes no serving thread.
    fn hold_back(&self, service: Service, request: &Bytes) -> Option<BoxFuture<'static, ()>>;

    /// It blocks.
    fn answer(&self, peer: PeerId, service: Service, request: Bytes) -> Result<Bytes, Unanswered>;

    /// Whether somebody is waiting for the answer. It must not block.
    fn is_urgent(&self, service: Service, request: &Bytes) -> bool;

    /// The quick answer past a limit, or `None` to close the stream.
    fn refusal(&self, service: Service) -> Option<Bytes>;

    /// The first connection to `peer` has opened. It must not block.
    fn connected(&self, peer: PeerId);
}

/// The handle to the worker. Clones share it.
#[derive(Clone)]
pub(crate) struct Net {
    commands: mpsc::Sender<Command>,
    pub(super) request_limits: Arc<RequestLimits>,
    pub(super) uplink: Arc<Uplink>,
    pub(super) serving: Arc<Semaphore>,
    pub allowance: Arc<Allowance>,
    pub presence: watch::Sender<Presence>,
    /// `None` unless the router is asked.
    pub port_mapping: watch::Sender<Option<PortMappingStatus>>,
}

impl Net {
    pub(crate) fn new(config: &Config) -> Result<(Self, mpsc::Receiver<Command>), Error> {
        let (commands, queue) = mpsc::channel(COMMAND_QUEUE);
        let uplink = Arc::new(Uplink::new(config.max_upload));
        let net = Self {
            commands,
            request_limits: Arc::new(RequestLimits::new(uplink.clone())),
            uplink,
            serving: Arc::new(Semaphore::new(limits::SERVING_THREADS)),
            allowance: Arc::new(Allowance::new(config)?),
            presence: watch::Sender::default(),
            port_mapping: watch::Sender::default(),
        };
        Ok((net, queue))
    }

    /// Books bytes that are sent some other way against the upload limit, if there is one, and
    /// says how long they have to wait.
    pub(crate) fn pace(&self, bytes: usize) -> Option<std::time::Duration> {
        self.uplink.pace(bytes, Instant::now())
    }

    /// Passes a command to the worker. After shutdown it goes nowhere, which is as good.
    pub(crate) async fn send(&self, command: Command) {
        drop(self.commands.send(command).await);
    }

    /// Sends a request, dialling if need be, and returns without waiting for the answer.
    pub(crate) async fn start_request(
        &self,
        service: Service,
        peer: PeerId,
        bytes: Bytes,
    ) -> (Reply, Arrived) {
        let ((reply, answer), arrived) = (oneshot::channel(), Arrived::default());
        let request = Request { bytes, arrived: arrived.clone() };
        self.send(Command::Request { service, peer, request, reply }).await;
        (answer, arrived)
    }

    /// Whether a large response to `peer` is on its way, and moving.
    pub(crate) fn is_sending_to(&self, peer: PeerId) -> bool {
        self.uplink.is_sending_to(peer, Instant::now())
    }

    /// Sends a request and decodes the answer. `None` stands for any failure.
    pub(crate) async fn ask<R: Message + Default>(
        &self,
        service: Service,
        peer: PeerId,
        request: &impl Message,
    ) -> Option<R> {
        let (reply, _) = self.start_request(service, peer, request.encode_to_vec().into()).await;
        let failed =
            |error: &OutboundFailure| tracing::debug!(%peer, ?service, "no answer: {error}");
        let response = reply.await.ok()?.inspect_err(failed).ok()?;
        has_few_fields(&response).then(|| R::decode(response).ok())?
    }

    pub(crate) async fn subscribe(&self, topic: Topic) -> mpsc::Receiver<Gossip> {
        let (inbox, messages) = mpsc::channel(limits::GOSSIP_QUEUE);
        self.send(Command::Subscribe { topic, inbox }).await;
        messages
    }

    pub(crate) async fn publish(&self, topic: Topic, message: &impl Message) {
        self.send(Command::Publish { topic, data: message.encode_to_vec() }).await;
    }

    pub(crate) async fn judge(&self, message: Gossip, verdict: MessageAcceptance) {
        self.send(Command::Judge { id: message.id, from: message.from, verdict }).await;
    }
}

#[cfg(test)]
mod tests {
    use dsn_wire::HelloResponse;

    use super::*;

    #[test]
    fn a_response_of_countless_empty_entries_is_not_decoded() {
        let hello = |peers| {
            let advert = Some(Default::default());
            HelloResponse { advert, peers: vec![Default::default(); peers], ..Default::default() }
                .encode_to_vec()
        };
        assert!(has_few_fields(&[]) && has_few_fields(&hello(limits::ADVERTS_PER_HELLO)));
        assert!(!has_few_fields(&hello(limits::FIELDS_PER_RESPONSE)));
    }
}
