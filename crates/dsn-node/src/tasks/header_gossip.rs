//! Announcing new tips, and checking announced headers before they are forwarded.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use bitcoin::{block::Header, consensus};
use dsn_chain::{HeaderError, Inserted};
use dsn_wire::HeaderAnnouncement;
use libp2p::PeerId;
use prost::Message;

use super::header_sync;
use crate::{
    history::Trust,
    net::{MessageAcceptance, Topic},
    shared::Shared,
};

pub(super) async fn announce(shared: Arc<Shared>) {
    let mut tips = shared.history.tip.subscribe();
    while tips.changed().await.is_ok() {
        while shared.history.is_importing() || *shared.catching_up.borrow() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        let tip = *tips.borrow_and_update();
        let header = tip.and_then(|tip| shared.history.chain.read().header_at(tip.height));
        if let Some(header) = header {
            // Gossipsub drops this as a duplicate if the header came by gossip.
            let message = HeaderAnnouncement { header: consensus::serialize(&header).into() };
            shared.net.publish(Topic::Headers, &message).await;
        }
    }
}

pub(super) async fn receive(shared: Arc<Shared>) {
    let mut inbox = shared.net.subscribe(Topic::Headers).await;
    while let Some(message) = inbox.recv().await {
        let announced = HeaderAnnouncement::decode(message.data.clone()).ok();
        let (from, exact) =
            (message.from, announced.as_ref().is_some_and(|it| message.is_exactly(it)));
        let verdict = shared.blocking(move |shared| {
            match announced.and_then(|it| consensus::deserialize(&it.header).ok()) {
                Some(header) => judge(shared, from, header),
                None => {
                    shared.ban(from, "gossiped a malformed header");
                    MessageAcceptance::Reject
                }
            }
        });
        let verdict = verdict.await.ok().filter(|_| exact);
        shared.net.judge(message, verdict.unwrap_or(MessageAcceptance::Ignore)).await;
    }
}

fn judge(shared: &Arc<Shared>, from: PeerId, header: Header) -> MessageAcceptance {
    match shared.history.add_headers(&[header], Trust::Peer).last {
        Some(Ok(Inserted::Extended(_) | Inserted::Reorganised { .. })) => {
            shared.counters.gossiped_headers.fetch_add(1, Ordering::Relaxed);
            MessageAcceptance::Accept
        }
        // Sync got there first, but peers further on may not have it.
        Some(Ok(Inserted::Known(id))) if Some(id) == shared.history.tip() => {
            MessageAcceptance::Accept
        }
        Some(Err(HeaderError::UnknownParent { .. })) => {
            // No orphan is kept: the sender is asked for the chain that leads to it.
            let _ = shared.header_hints.try_send(from);
            MessageAcceptance::Ignore
        }
        Some(Err(error)) if header_sync::blame(shared, from, &error) => MessageAcceptance::Reject,
        _ => MessageAcceptance::Ignore,
    }
}
