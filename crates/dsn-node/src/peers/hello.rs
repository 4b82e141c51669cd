//! The exchange of adverts, on a new connection and in the roll call.

use std::{collections::HashSet, sync::Arc, time::Duration};

use dsn_wire::{HelloRequest, HelloResponse};
use libp2p::PeerId;
use parking_lot::Mutex;
use prost::Message;
use rand::seq::SliceRandom;
use tokio::sync::watch;

use super::{
    adverts::{Adverts, Greeting},
    refresh,
    view::View,
};
use crate::{
    limits::{ADVERTS_PER_HELLO, HELLO_BYTES},
    net::{Command, Net},
    protocol::Service,
    runtime::Runtime,
};

/// A node asks this many of its first peers about all the others. Gossip does the rest.
const INTRODUCERS: usize = 3;
/// An advert published before the peer saw our subscription is missed, so we ask once more.
const SECOND_HELLO: Duration = Duration::from_secs(2);

pub(crate) struct Hello {
    pub discovery: bool,
    /// It only recovers blocks, and advertises nothing.
    pub is_client: bool,
    pub adverts: Arc<Adverts>,
    pub view: View,
    /// Set once a peer has told this node about the swarm.
    pub joined: watch::Sender<bool>,
    /// The bootstrap peers that have done so. A list of all adverts is large, so each is asked for it
    /// once, and not at every later connection.
    pub introducers: Mutex<HashSet<PeerId>>,
    pub net: Net,
    pub runtime: Runtime,
}

impl Hello {
    /// Starts the exchange on a connection that has just opened.
    pub(crate) fn greet(self: &Arc<Self>, peer: PeerId) {
        // Counted before the task starts: by then a restarted node may have dozens of connections.
        let is_bootstrap = self.view.peers.is_bootstrap(peer);
        let introduces = (is_bootstrap && !self.introducers.lock().contains(&peer))
            || self.view.peers.connected_count() <= INTRODUCERS;
        let with_peers = introduces && (self.discovery || self.is_client);
        self.runtime.spawn(self.clone().ask_twice(peer, with_peers));
    }

    async fn ask_twice(self: Arc<Self>, peer: PeerId, with_peers: bool) {
        let hello = |with_peers| HelloRequest { with_peers, refresh: None };
        let answered = self.ask(peer, hello(with_peers)).await;
        if answered && with_peers && self.view.peers.is_bootstrap(peer) {
            self.introducers.lock().insert(peer);
        }

        tokio::time::sleep(SECOND_HELLO).await;
        if self.view.peers.read(|table| table.get(&peer).is_some_and(|it| it.is_connected())) {
            self.ask(peer, hello(with_peers && !(answered && self.is_client))).await;
        }
    }

    /// Returns whether the peer answered with an advert of its own, for this swarm.
    pub(crate) async fn ask(self: &Arc<Self>, peer: PeerId, request: HelloRequest) -> bool {
        let Some(response) = self.net.ask::<HelloResponse>(Service::Hello, peer, &request).await
        else {
            return false;
        };
        let answer = self.runtime.blocking(&self.adverts, move |adverts| {
            let own = response.advert.as_ref().map(|it| adverts.take_own(peer, it));
            let own = own.unwrap_or(Greeting::Nothing);
            let Some(refreshed) = refresh::unpack(response.refreshed, response.expanded_length)
            else {
                adverts.bans.ban(peer, "sent adverts that do not expand as stated");
                return Greeting::Nothing;
            };
            let most = if request.with_peers { ADVERTS_PER_HELLO } else { 1 };
            let others = response.peers.iter().take(most).chain(&refreshed);
            // A bad one ends the list, so that a peer cannot make us check a thousand forgeries.
            let is_sound = || others.into_iter().all(|advert| adverts.take(peer, advert).is_ok());
            if own == Greeting::Foreign || is_sound() { own } else { Greeting::Nothing }
        });
        match answer.await.unwrap_or(Greeting::Nothing) {
            Greeting::Advert => {
                self.joined.send_if_modified(|joined| !std::mem::replace(joined, true));
                return true;
            }
            Greeting::Foreign => {
                if self.view.peers.read(|table| table.get(&peer).is_some_and(|it| it.is_named())) {
                    self.view.peers.cannot_join("that node has another --swarm name".into());
                }
                self.net.send(Command::Disconnect(peer)).await;
            }
            Greeting::Nothing => {}
        }
        false
    }

    pub(crate) fn answer(&self, asker: PeerId, request: HelloRequest) -> HelloResponse {
        // Not the one last published, which can be seconds old: a client hears of no later one.
        let advertises = !self.is_client && self.net.presence.borrow().ready;
        let advert = advertises.then(|| self.adverts.current().wire.clone());
        if !request.with_peers {
            // Its two connections may be two nodes with one key, which only it can tell.
            let echo = self.view.peers.read(|table| {
                let peer = table.get(&asker)?;
                peer.session().filter(|it| it.connections > 1).and(peer.signed().cloned())
            });
            let peers = Vec::from_iter(echo.map(|it| it.wire.clone()));
            let lacking = |it| self.view.peers.read(|table| refresh::answer(table, asker, &it));
            let (refreshed, expanded_length) =
                refresh::pack(request.refresh.map(lacking).unwrap_or_default());
            return HelloResponse { advert, peers, refreshed, expanded_length };
        }
        let mut others = self.view.neighbours();
        // Peers that were reached come first. Among equals, each asker hears of different ones.
        others.shuffle(&mut rand::rng());
        others.sort_by_key(|it| !it.is_live());

        let mut room = HELLO_BYTES - advert.as_ref().map_or(0, Message::encoded_len) - 8;
        let fitting = others.iter().take(ADVERTS_PER_HELLO).map_while(|it| {
            room = room.checked_sub(it.signed.wire.encoded_len() + 8)?;
            Some(it.signed.wire.clone())
        });
        HelloResponse { peers: fitting.collect(), advert, ..HelloResponse::default() }
    }
}
