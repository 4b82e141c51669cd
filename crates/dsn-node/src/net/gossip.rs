//! Passing gossiped messages to the tasks that judge them.

use std::{collections::HashMap, sync::Arc, time::Instant};

use libp2p::{
    PeerId,
    gossipsub::{Message, MessageId, TopicHash},
};
use tokio::sync::{Semaphore, mpsc};

use super::{handle::Gossip, request_limits::RequestLimits};
use crate::limits::GOSSIP_QUEUE_BYTES;

/// Each topic's queue, and the bytes that it still has room for.
#[derive(Default)]
pub(super) struct Inboxes(HashMap<TopicHash, (mpsc::Sender<Gossip>, Arc<Semaphore>)>);

impl Inboxes {
    pub(super) fn open(&mut self, topic: TopicHash, inbox: mpsc::Sender<Gossip>) {
        self.0.insert(topic, (inbox, Arc::new(Semaphore::new(GOSSIP_QUEUE_BYTES))));
    }

    /// `None` if the message is dropped, because its sender or its queue is over a limit.
    pub(super) fn deliver(
        &self,
        request_limits: &RequestLimits,
        from: PeerId,
        id: MessageId,
        message: Message,
    ) -> Option<()> {
        let (inbox, room) = self.0.get(&message.topic)?;
        request_limits.admit_gossip(from, &message.topic, Instant::now()).then_some(())?;
        let _queued = room.clone().try_acquire_many_owned(message.data.len() as u32).ok()?;
        inbox.try_send(Gossip { from, data: message.data.into(), id, _queued }).ok()
    }
}
