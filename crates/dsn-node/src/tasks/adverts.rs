//! Publishing this node's advert, and checking everyone else's.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_wire::SignedAdvert;
use libp2p::{PeerId, identity::Keypair};
use parking_lot::Mutex;
use prost::Message;

use super::steward::Seating;
use crate::{
    Config,
    history::History,
    net::{MessageAcceptance, Net, Reachability},
    peers::{
        Peers,
        advert::{Advert, BadAdvert, Claim, Signed},
    },
    protocol::Topic,
    runtime::{Runtime, unix_time},
    swarm::Bans,
};

/// An advert that came in a hello is still forwarded if its gossip follows this soon.
const ECHO: Duration = Duration::from_secs(10);
/// A second-hand advert signed further from now than this is a replay, or from a wrong clock.
const CLOCK_SKEW: Duration = Duration::from_secs(2 * 3600);

pub(crate) struct Adverts {
    pub config: Arc<Config>,
    pub key: Keypair,
    pub history: Arc<History>,
    pub seating: Arc<Seating>,
    pub peers: Arc<Peers>,
    pub net: Net,
    pub bans: Bans,
    pub runtime: Runtime,
    /// This node's latest advert.
    pub latest: Mutex<Option<Arc<Signed>>>,
}

impl Adverts {
    pub(crate) async fn announce(self: Arc<Self>) {
        let history = &self.history;
        let (mut stock, mut plan) = (history.stock.subscribe(), history.plan.subscribe());
        let mut presence = self.net.presence.subscribe();
        drop(presence.wait_for(|presence| presence.ready).await);
        let (mut published, mut published_at) = (None, Instant::now());
        loop {
            let signed = self.current(published_at.elapsed() >= self.peers.advert_interval());
            if published != Some(signed.sequence) {
                self.net.publish(Topic::Adverts, &signed.wire).await;
                (published, published_at) = (Some(signed.sequence), Instant::now());
                // Every advert reaches every peer, so a larger swarm speaks less often.
                let peers = self.peers.read(|table| table.len()) as u32;
                tokio::time::sleep(Duration::from_millis(10) * (5 + peers)).await;
            }
            tokio::select! {
                _ = stock.changed() => {}
                _ = plan.changed() => {}
                _ = presence.changed() => {}
                () = tokio::time::sleep(Duration::from_secs(2)) => {}
            }
        }
    }

    /// The advert of the node as it is now. It is signed anew only if it has changed, or to `renew` it.
    pub(super) fn current(&self, renew: bool) -> Arc<Signed> {
        let mut latest = self.latest.lock();
        let advert = self.compose();
        if let Some(same) = latest.as_ref().filter(|it| !renew && it.advert == advert) {
            return same.clone();
        }
        let next = latest.as_ref().map_or(0, |it| it.sequence + 1);
        let sequence = (unix_time().as_millis() as u64).max(next);
        let signed = Signed::new(advert, sequence, &self.key, self.config.network);
        latest.insert(Arc::new(signed)).clone()
    }

    fn compose(&self) -> Advert {
        let (stock, plan) = (self.history.stock.borrow().clone(), self.history.plan());
        let presence = self.net.presence.borrow().clone();
        Advert {
            unreachable: presence.reachability == Reachability::Unreachable
                || presence.addresses.is_empty(),
            addresses: presence.addresses,
            base: self.history.base,
            tip: stock.tip,
            holdings: stock.holdings,
            claim: (!plan.own.is_empty()).then(|| Claim {
                own: plan.own,
                claimed: plan.claimed(),
                max_sectors: self.seating.max_sectors(),
                movable: self.seating.is_movable(),
            }),
            archive: plan.archive,
            txindex: self.config.txindex,
        }
    }

    pub(crate) async fn receive(self: Arc<Self>) {
        let mut inbox = self.net.subscribe(Topic::Adverts).await;
        while let Some(message) = inbox.recv().await {
            let advert = SignedAdvert::decode(message.data.clone()).or(Err(BadAdvert::Malformed));
            let (from, exact) =
                (message.from, advert.as_ref().is_ok_and(|it| message.is_exactly(it)));
            let news = self.runtime.blocking(&self, move |this| {
                this.take(
                    from,
                    &advert.inspect_err(|bad| this.bans.ban(from, format!("sent {bad}")))?,
                )
            });
            let verdict = match news.await {
                Ok(Ok(true)) if exact => MessageAcceptance::Accept,
                Ok(Err(_)) => MessageAcceptance::Reject,
                _ => MessageAcceptance::Ignore,
            };
            self.net.judge(message, verdict).await;
        }
    }

    /// Checks and records an advert that `from` sent, and says whether it is worth passing on.
    ///
    /// Honest peers check before they pass one on, so a bad one gets its sender banned.
    pub(super) fn take(&self, from: PeerId, wire: &SignedAdvert) -> Result<bool, BadAdvert> {
        if let Some(heard) = self.peers.heard(wire) {
            return Ok(heard.elapsed() < ECHO);
        }
        let signed = Signed::check(wire, self.config.network)
            .inspect_err(|bad| self.bans.ban(from, format!("sent {bad}")))?;
        let first_hand = signed.peer == from;
        let current = unix_time().abs_diff(Duration::from_millis(signed.sequence)) < CLOCK_SKEW;
        Ok(signed.peer != self.key.public().to_peer_id()
            && (first_hand || current)
            && self.peers.learn(signed, first_hand))
    }
}
