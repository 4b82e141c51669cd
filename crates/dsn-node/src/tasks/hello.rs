//! The exchange of adverts on a new connection.

use std::{sync::Arc, time::Duration};

use dsn_wire::{HelloRequest, HelloResponse};
use libp2p::PeerId;
use prost::Message;
use rand::seq::SliceRandom;

use super::adverts;
use crate::{
    limits::{ADVERTS_PER_HELLO, HELLO_BYTES},
    net::Service,
    shared::Shared,
};

/// A node asks this many of its first peers about all the others. Gossip does the rest.
const INTRODUCERS: usize = 3;
/// An advert published before the peer saw our subscription is missed, so we ask once more.
const SECOND_HELLO: Duration = Duration::from_secs(2);

pub(crate) async fn greet(shared: Arc<Shared>, peer: PeerId) {
    let introduces =
        shared.peers.is_bootstrap(peer) || shared.peers.connected_count() <= INTRODUCERS;
    let with_peers = introduces && (shared.config.discovery || shared.is_client);
    let answered = ask(&shared, peer, with_peers).await;

    tokio::time::sleep(SECOND_HELLO).await;
    if shared.peers.read(|table| table.get(&peer).is_some_and(|it| it.is_connected())) {
        ask(&shared, peer, with_peers && !(answered && shared.is_client)).await;
    }
}

async fn ask(shared: &Arc<Shared>, peer: PeerId, with_peers: bool) -> bool {
    let request = HelloRequest { with_peers };
    let Some(response) = shared.net.ask::<HelloResponse>(Service::Hello, peer, &request).await
    else {
        return false;
    };
    let introduced = shared.blocking(move |shared| {
        let others = response.peers.iter().take(if with_peers { ADVERTS_PER_HELLO } else { 0 });
        // A bad one ends the list, so that a peer cannot make us check a thousand forgeries.
        response
            .advert
            .iter()
            .chain(others)
            .all(|advert| adverts::take(shared, peer, advert).is_ok())
            && response.advert.is_some()
    });
    let introduced = introduced.await.unwrap_or(false);
    if introduced {
        shared.joined.send_if_modified(|joined| !std::mem::replace(joined, true));
    }
    introduced
}

pub(super) fn answer(shared: &Shared, request: HelloRequest) -> HelloResponse {
    // Not the one last published, which can be seconds old: a client hears of no later one.
    let advertises = !shared.is_client && shared.net.presence.borrow().ready;
    let advert = advertises.then(|| adverts::current(shared, false).wire.clone());
    let mut others = if request.with_peers { shared.neighbours() } else { Vec::new() };
    // Peers that were reached come first. Among equals, each asker hears of different ones.
    others.shuffle(&mut rand::rng());
    others.sort_by_key(|it| !it.is_live());

    let mut room = HELLO_BYTES - advert.as_ref().map_or(0, Message::encoded_len) - 8;
    let fitting = others.iter().take(ADVERTS_PER_HELLO).map_while(|it| {
        room = room.checked_sub(it.signed.wire.encoded_len() + 8)?;
        Some(it.signed.wire.clone())
    });
    HelloResponse { peers: fitting.collect(), advert }
}
