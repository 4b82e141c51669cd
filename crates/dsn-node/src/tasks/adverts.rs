//! Publishing this node's advert, and checking everyone else's.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use dsn_wire::SignedAdvert;
use libp2p::PeerId;
use prost::Message;

use crate::{
    clock::unix_time,
    net::{MessageAcceptance, Reachability, Topic},
    peers::advert::{Advert, BadAdvert, Claim, Signed},
    shared::Shared,
};

/// An advert that came in a hello is still forwarded if its gossip follows this soon.
const ECHO: Duration = Duration::from_secs(10);
/// A second-hand advert signed further from now than this is a replay, or from a wrong clock.
const CLOCK_SKEW: Duration = Duration::from_secs(2 * 3600);

pub(super) async fn announce(shared: Arc<Shared>) {
    let history = &shared.history;
    let (mut stock, mut plan) = (history.stock.subscribe(), history.plan.subscribe());
    let mut presence = shared.net.presence.subscribe();
    drop(presence.wait_for(|presence| presence.ready).await);
    let (mut published, mut published_at) = (None, Instant::now());
    loop {
        let signed = current(&shared, published_at.elapsed() >= shared.peers.advert_interval());
        if published != Some(signed.sequence) {
            shared.net.publish(Topic::Adverts, &signed.wire).await;
            (published, published_at) = (Some(signed.sequence), Instant::now());
            // Every advert reaches every peer, so a larger swarm speaks less often.
            let peers = shared.peers.read(|table| table.len()) as u32;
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
pub(super) fn current(shared: &Shared, renew: bool) -> Arc<Signed> {
    let mut latest = shared.advert.lock();
    let advert = compose(shared);
    if let Some(same) = latest.as_ref().filter(|it| !renew && it.advert == advert) {
        return same.clone();
    }
    let next = latest.as_ref().map_or(0, |it| it.sequence + 1);
    let sequence = (unix_time().as_millis() as u64).max(next);
    let signed = Signed::new(advert, sequence, &shared.key, shared.config.network);
    latest.insert(Arc::new(signed)).clone()
}

fn compose(shared: &Shared) -> Advert {
    let (stock, plan) = (shared.history.stock.borrow().clone(), shared.history.plan());
    let presence = shared.net.presence.borrow().clone();
    Advert {
        unreachable: presence.reachability == Reachability::Unreachable
            || presence.addresses.is_empty(),
        addresses: presence.addresses,
        base: shared.history.base,
        tip: stock.tip,
        holdings: stock.holdings,
        claim: (!plan.own.is_empty()).then(|| Claim {
            own: plan.own,
            claimed: plan.claimed(),
            max_sectors: shared.max_sectors(),
            movable: shared.is_movable(),
        }),
        archive: plan.archive,
        txindex: shared.config.txindex,
    }
}

pub(super) async fn receive(shared: Arc<Shared>) {
    let mut inbox = shared.net.subscribe(Topic::Adverts).await;
    while let Some(message) = inbox.recv().await {
        let advert = SignedAdvert::decode(message.data.clone()).or(Err(BadAdvert::Malformed));
        let (from, exact) = (message.from, advert.as_ref().is_ok_and(|it| message.is_exactly(it)));
        let news = shared.blocking(move |shared| {
            take(shared, from, &advert.inspect_err(|bad| shared.ban(from, format!("sent {bad}")))?)
        });
        let verdict = match news.await {
            Ok(Ok(true)) if exact => MessageAcceptance::Accept,
            Ok(Err(_)) => MessageAcceptance::Reject,
            _ => MessageAcceptance::Ignore,
        };
        shared.net.judge(message, verdict).await;
    }
}

/// Checks and records an advert that `from` sent, and says whether it is worth passing on.
///
/// Honest peers check before they pass one on, so a bad one gets its sender banned.
pub(super) fn take(
    shared: &Arc<Shared>,
    from: PeerId,
    wire: &SignedAdvert,
) -> Result<bool, BadAdvert> {
    if let Some(heard) = shared.peers.heard(wire) {
        return Ok(heard.elapsed() < ECHO);
    }
    let signed = Signed::check(wire, shared.config.network)
        .inspect_err(|bad| shared.ban(from, format!("sent {bad}")))?;
    let first_hand = signed.peer == from;
    let current = unix_time().abs_diff(Duration::from_millis(signed.sequence)) < CLOCK_SKEW;
    Ok(signed.peer != shared.peer_id
        && (first_hand || current)
        && shared.peers.learn(signed, first_hand))
}
