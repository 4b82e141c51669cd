//! Announcing new tips, and checking announced headers before they are forwarded.

use std::sync::{Arc, atomic::Ordering};

use bitcoin::{block::Header, consensus};
use dsn_chain::{HeaderError, Inserted};
use dsn_wire::HeaderAnnouncement;
use libp2p::PeerId;
use prost::Message;
use tokio::sync::mpsc;

use super::{header_sync, readiness::Readiness};
use crate::{
    chain::{Chain, Trust},
    net::{MessageAcceptance, Net},
    peers::Bans,
    protocol::Topic,
    runtime::{Counters, Runtime},
};

pub(crate) struct HeaderGossip {
    pub chain: Arc<Chain>,
    pub readiness: Readiness,
    /// Wakes header sync for a peer that gossiped a header which does not connect.
    pub header_hints: mpsc::Sender<PeerId>,
    pub net: Net,
    pub bans: Bans,
    pub counters: Arc<Counters>,
    pub runtime: Runtime,
}

impl HeaderGossip {
    pub(crate) async fn announce(self: Arc<Self>) {
        let (mut tips, mut signals) = (self.chain.tips(), self.readiness.signals());
        while tips.changed().await.is_ok() {
            while !self.readiness.has_final_tip() {
                signals.next().await;
            }
            let tip = *tips.borrow_and_update();
            let header = tip.and_then(|tip| self.chain.headers().header_at(tip.height));
            if let Some(header) = header {
                // Gossipsub drops this as a duplicate if the header came by gossip.
                let message = HeaderAnnouncement { header: consensus::serialize(&header).into() };
                self.net.publish(Topic::Headers, &message).await;
            }
        }
    }

    pub(crate) async fn receive(self: Arc<Self>) {
        let mut inbox = self.net.subscribe(Topic::Headers).await;
        while let Some(message) = inbox.recv().await {
            let announced = HeaderAnnouncement::decode(message.data.clone()).ok();
            let (from, exact) =
                (message.from, announced.as_ref().is_some_and(|it| message.is_exactly(it)));
            let verdict = self.runtime.blocking(&self, move |this| {
                match announced.and_then(|it| consensus::deserialize(&it.header).ok()) {
                    Some(header) => this.judge(from, header),
                    None => {
                        this.bans.ban(from, "gossiped a malformed header");
                        MessageAcceptance::Reject
                    }
                }
            });
            let verdict = verdict.await.ok().filter(|_| exact);
            self.net.judge(message, verdict.unwrap_or(MessageAcceptance::Ignore)).await;
        }
    }

    fn judge(&self, from: PeerId, header: Header) -> MessageAcceptance {
        match self.chain.add_headers(&[header], Trust::Peer).last {
            Some(Ok(Inserted::Extended(_) | Inserted::Reorganised { .. })) => {
                self.counters.gossiped_headers.fetch_add(1, Ordering::Relaxed);
                MessageAcceptance::Accept
            }
            // Sync got there first, but peers further on may not have it.
            Some(Ok(Inserted::Known(id))) if Some(id) == self.chain.tip() => {
                MessageAcceptance::Accept
            }
            Some(Err(HeaderError::UnknownParent { .. })) => {
                // No orphan is kept: the sender is asked for the chain that leads to it.
                let _ = self.header_hints.try_send(from);
                MessageAcceptance::Ignore
            }
            Some(Err(error)) if header_sync::blame(&self.bans, &self.chain, from, &error) => {
                MessageAcceptance::Reject
            }
            _ => MessageAcceptance::Ignore,
        }
    }
}
