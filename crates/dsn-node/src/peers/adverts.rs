//! Publishing this node's advert, and checking everyone else's.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_policy::keeper::Claim;
use dsn_wire::SignedAdvert;
use libp2p::{
    PeerId,
    identity::{Keypair, PublicKey},
};
use parking_lot::Mutex;
use prost::Message;
use tokio::sync::watch;

use super::{
    advert::{Advert, BadAdvert, Signed},
    bans::Bans,
    shared::Peers,
    table::{CLOCK_TOLERANCE, Event, OldGossip, Table},
    view::View,
};
use crate::{
    Config,
    custody::Orders,
    limits::{ADVERT_BLOCKS_BEHIND, KEPT_PEERS, LONGEST_RENEWAL},
    net::{MessageAcceptance, Net, Reachability},
    protocol::{Topic, address, named_swarm::are_apart},
    runtime::{Moment, Runtime, Signals, unix_time},
};

const RENEWAL: Duration = Duration::from_secs(30 * 60);
/// Above this many peers it is [`LONGEST_RENEWAL`].
const LARGE_SWARM: usize = 256;
/// Between any two adverts.
const SHORTEST_GAP: Duration = Duration::from_millis(50);
/// Every node pays for an advert to the whole swarm, so the gap between two grows with each peer.
const GAP_PER_PEER: Duration = Duration::from_millis(10);
/// The peers change all the time, and only the renewal depends on them. So they wait this long.
const PEERS_REST: Duration = Duration::from_secs(2);
/// An advert that came in a hello is still forwarded if its gossip follows this soon.
const ECHO: Duration = Duration::from_secs(10);
/// A second-hand advert signed further from now than this is a replay, or from a wrong clock.
const CLOCK_SKEW: Duration = Duration::from_secs(2 * 3600);
/// Nothing announces a step of the clock, so it is looked for this often.
const CLOCK_CHECK: Duration = Duration::from_secs(30);

/// This node's latest advert, and the clock that dated it.
type Latest = Option<(Arc<Signed>, Moment)>;

/// What a peer says of itself in a hello.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Greeting {
    Advert,
    /// It names another swarm.
    Foreign,
    Nothing,
}

pub(crate) struct Adverts {
    pub config: Arc<Config>,
    pub key: Keypair,
    pub view: View,
    pub orders: watch::Receiver<Orders>,
    pub peers: Arc<Peers>,
    pub net: Net,
    pub bans: Bans,
    pub runtime: Runtime,
    pub latest: Mutex<Latest>,
}

impl Adverts {
    /// Tells the neighbours of every change at once, since they fetch new blocks by it. The whole
    /// swarm is told only of news, because gossip costs every node several copies. It
    /// [asks](super::refresh) for renewals and new heights, unless it has peers that cannot.
    pub(crate) async fn announce(self: Arc<Self>) {
        let mut own = (Signals::default().and(self.view.disk.snapshots()))
            .and(self.view.sources.changes())
            .and(self.net.presence.subscribe())
            .and(self.net.allowance.changes())
            .and(self.orders.clone());
        let mut peers = Signals::default().and(self.peers.changed.subscribe());
        drop(self.net.presence.subscribe().wait_for(|presence| presence.ready).await);
        let (mut to_all, mut to_all_at) = (self.publish_to_all().await, Instant::now());
        let mut clock = Moment::now();
        let (mut published, mut published_at, mut news_due) = (to_all.clone(), to_all_at, None);
        loop {
            let (signed, now) = (self.current(), Instant::now());
            let gossip = self.peers.read(Table::gossip_for_old_peers);
            let is_news = match gossip {
                OldGossip::Everything { .. } => signed.sequence != to_all.sequence,
                OldGossip::Renewals => !signed.advert.follows(&to_all.advert, ADVERT_BLOCKS_BEHIND),
                OldGossip::Nothing => {
                    !signed.advert.follows(&published.advert, ADVERT_BLOCKS_BEHIND)
                }
            };
            if (is_news || clock.step().is_some()) && news_due.is_none() {
                news_due = Some(self.time_for_news(to_all_at, now));
            }
            let renewal = signed.advert.renewal.unwrap_or(RENEWAL);
            let due = news_due.unwrap_or(match gossip {
                OldGossip::Everything { renewal } => to_all_at + renewal,
                OldGossip::Renewals => to_all_at + renewal,
                OldGossip::Nothing => published_at + renewal,
            });
            if now >= due && (news_due.is_some() || gossip != OldGossip::Nothing) {
                (to_all, to_all_at, news_due) = (self.publish_to_all().await, now, None);
                (published, published_at, clock) = (to_all.clone(), now, Moment::now());
            } else if published.sequence != signed.sequence
                && !signed.advert.has_only_a_new_header(&published.advert)
            {
                self.net.publish(Topic::Adverts, &signed.wire).await;
                (published, published_at) = (signed, now);
            } else if now >= due {
                self.sign(&mut self.latest.lock(), self.compose());
            } else {
                tokio::select! {
                    () = own.next_or(Some(due.min(now + CLOCK_CHECK).into())) => {}
                    () = async { tokio::time::sleep(PEERS_REST).await; peers.next().await } => {}
                }
                continue;
            }
            tokio::time::sleep(SHORTEST_GAP).await;
        }
    }

    /// When to tell the whole swarm of a change.
    fn time_for_news(&self, last: Instant, now: Instant) -> Instant {
        let peers = self.peers.read(Table::len);
        // A block can make everyone's advert news at once, and gossip drops part of such a burst.
        let spread = GAP_PER_PEER * peers.saturating_sub(KEPT_PEERS) as u32;
        now.max(last + GAP_PER_PEER * peers as u32) + spread.mul_f64(rand::random())
    }

    async fn publish_to_all(&self) -> Arc<Signed> {
        let signed = {
            let mut latest = self.latest.lock();
            self.sign(&mut latest, Advert { local: false, ..self.compose() })
        };
        self.net.publish(Topic::Adverts, &signed.wire).await;
        signed
    }

    /// The advert of the node as it is now. It is signed anew only if it has changed, or the clock
    /// has stepped.
    pub(super) fn current(&self) -> Arc<Signed> {
        let mut latest = self.latest.lock();
        let advert = self.compose();
        let current = latest.as_ref().filter(|(_, clock)| clock.step().is_none());
        match current.filter(|(it, _)| Advert { local: true, ..it.advert.clone() } == advert) {
            Some((same, _)) => same.clone(),
            None => self.sign(&mut latest, advert),
        }
    }

    fn sign(&self, latest: &mut Latest, advert: Advert) -> Arc<Signed> {
        let (clock, next) = (Moment::now(), latest.as_ref().map_or(0, |(it, _)| it.sequence + 1));
        let now = clock.wall.as_millis() as u64;
        // The numbers go on rising when the clock is put back, unless peers would take them for a
        // wrong clock.
        let is_far_ahead = next.saturating_sub(now) / 1000 > CLOCK_TOLERANCE as u64;
        let sequence = if is_far_ahead { now } else { now.max(next) };
        let signed = Signed::new(advert, sequence, &self.key, self.config.network);
        self.peers.twin.signed(&signed);
        latest.insert((Arc::new(signed), clock)).0.clone()
    }

    fn compose(&self) -> Advert {
        let snapshot = self.view.disk.snapshot();
        let plan = snapshot.plan;
        let (presence, terms) = (self.net.presence.borrow().clone(), self.orders.borrow().terms);
        let is_large = self.peers.read(Table::len) > LARGE_SWARM;
        Advert {
            unreachable: presence.reachability == Reachability::Unreachable
                || presence.addresses.iter().all(address::is_onion),
            addresses: presence.addresses,
            base: self.view.chain.base,
            tip: snapshot.tip,
            holdings: self.view.own_holdings(&snapshot),
            patchy: snapshot.patchy.clone(),
            claim: plan.layer().filter(|_| plan.is_seated()).map(|layer| Claim {
                layer,
                own: plan.sectors.own,
                claimed: plan.claimed(),
                max_sectors: terms.max_sectors.max(plan.sectors.own.len()),
                movable: terms.movable,
            }),
            handing_over: terms.handing_over,
            swarm: self.config.swarm_key(),
            name: self.config.name.clone(),
            sparing: self.net.allowance.levels().is_sparing(),
            relays: presence.relays,
            slices: true,
            refreshes: true,
            archive: plan.archive,
            txindex: self.config.txindex,
            renewal: Some(if is_large { LONGEST_RENEWAL } else { RENEWAL }),
            local: true,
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

    /// Checks and records what `peer` hands over as its own advert.
    pub(super) fn take_own(&self, peer: PeerId, wire: &SignedAdvert) -> Greeting {
        let signer = PublicKey::try_decode_protobuf(&wire.public_key).map(|it| it.to_peer_id());
        if self.take(peer, wire).is_err() || signer.ok() != Some(peer) {
            return Greeting::Nothing;
        }
        let swarm = dsn_wire::Advert::decode(&*wire.advert).map(|it| it.swarm);
        let theirs = swarm.ok().and_then(|it| (*it).try_into().ok());
        if are_apart(theirs, self.config.swarm_key()) {
            Greeting::Foreign
        } else {
            Greeting::Advert
        }
    }

    /// Checks and records an advert that `from` sent, and says whether it is worth passing on.
    ///
    /// Honest peers check before they pass one on, so a bad one gets its sender banned.
    pub(super) fn take(&self, from: PeerId, wire: &SignedAdvert) -> Result<bool, BadAdvert> {
        if let Some((heard, signed)) = self.heard(wire) {
            if signed.peer == from {
                // After a step of this clock, the roll call so compares it with the peers' again.
                self.peers.tell(from, Event::Repeated);
            }
            return Ok(heard.elapsed() < ECHO && !signed.advert.local);
        }
        let signed = Signed::check(wire, self.config.network)
            .inspect_err(|bad| self.bans.ban(from, format!("sent {bad}")))?;
        if signed.peer == self.key.public().to_peer_id() {
            if self.peers.twin.heard(signed, unix_time().as_millis() as u64) {
                // Peers keep the later advert, so this is how the twin gets to hear of this node.
                self.sign(&mut self.latest.lock(), self.compose());
                // That wakes the loop which publishes it.
                self.peers.changed.send_replace(());
            }
            return Ok(false);
        }
        let (peer, local) = (signed.peer, signed.advert.local);
        if are_apart(signed.advert.swarm, self.config.swarm_key()) {
            // Passed on by another, it may be a replay from before the peer joined this swarm.
            if peer == from {
                self.peers.tell(peer, Event::Foreign);
            }
            return Ok(false);
        }
        let current = unix_time().abs_diff(Duration::from_millis(signed.sequence)) < CLOCK_SKEW;
        let event = Event::Advertised { signed: Box::new(signed), from };
        Ok((peer == from || current) && self.peers.tell(peer, event) && !local)
    }

    /// When exactly this advert arrived, if it has. It saves checking the signature again.
    fn heard(&self, wire: &SignedAdvert) -> Option<(Instant, Arc<Signed>)> {
        let id = PublicKey::try_decode_protobuf(&wire.public_key).ok()?.to_peer_id();
        self.peers.read(|table| {
            let peer = table.get(&id)?;
            peer.heard().zip(peer.signed().filter(|it| it.wire == *wire).cloned())
        })
    }
}
