//! Finding the other nodes of a named swarm, and being found by them.
//!
//! A node visits the DHT every 15 minutes, and holds no place in it between visits. While it has no
//! peer it tries again after 2 s, and then twice as late each time, up to 5 minutes, or 1 minute if
//! the DHT is silent. After two visits that lead to nobody, it takes itself for the swarm's first
//! node. So does a node that has a chain, after a minute without the DHT.

use std::{collections::HashSet, sync::Arc, time::Duration};

use dsn_chain::Network;
use futures::StreamExt;
use libp2p::Multiaddr;
use tokio::{
    sync::{oneshot, watch},
    time::{Instant, sleep, timeout},
};

use super::{dht, shared::Peers};
use crate::{
    Config, NamedSwarm,
    chain::Chain,
    limits::HANDSHAKE_TIMEOUT,
    net::{Command, Net, Port, Reachability},
    protocol::address,
    runtime::Signals,
};

const FIRST_PAUSE: Duration = Duration::from_secs(2);
/// The longest pauses: while the DHT does not answer, while it knows of nobody, and in the swarm.
/// The DHT forgets an address after about half an hour.
const OFFLINE_PAUSE: Duration = Duration::from_secs(60);
const ALONE_PAUSE: Duration = Duration::from_secs(5 * 60);
const JOINED_PAUSE: Duration = Duration::from_secs(15 * 60);
const DIALS_AT_ONCE: usize = 32;
/// A node in the swarm still dials this many strangers, so that two halves of it find each other.
const DIALS_WHEN_JOINED: usize = 8;

pub(crate) struct Meeting {
    pub config: Arc<Config>,
    pub is_client: bool,
    pub peers: Arc<Peers>,
    pub chain: Arc<Chain>,
    /// Also set once the node has to take it that it is the first of its swarm.
    pub joined: watch::Sender<bool>,
    pub net: Net,
}

impl Meeting {
    pub(crate) async fn run(self, swarm: NamedSwarm) {
        let (network, started) = (self.config.network, Instant::now());
        let (routers, key) = (swarm.routers_on(network), swarm.info_hash(network));
        drop(self.net.presence.subscribe().wait_for(|it| it.ready).await);
        let (mut pause, mut empty_visits, mut warned) = (FIRST_PAUSE, 0, false);
        loop {
            let port = self.port();
            let found = dht::visit(&routers, key, port).await;
            let longest = match &found {
                Ok(addresses) => {
                    self.dial(addresses).await;
                    (empty_visits, warned) = (empty_visits + 1, false);
                    ALONE_PAUSE
                }
                Err(reason) => {
                    if !std::mem::replace(&mut warned, true) && !self.is_client {
                        tracing::warn!("cannot look for the swarm: {reason}; still trying");
                    }
                    OFFLINE_PAUSE
                }
            };
            let is_in_swarm = self.peers.is_in_swarm();
            if !is_in_swarm {
                // Twice, because nodes that start together are not in the DHT at their first visit.
                let is_first = empty_visits >= 2;
                let has_chain = self.chain.tip().is_some_and(|tip| tip != self.chain.base);
                if is_first || (has_chain && started.elapsed() > OFFLINE_PAUSE) {
                    self.go_on_alone();
                }
                let nobody = || format!("no other node of `{}` answers", swarm.name());
                self.peers.cannot_join(found.err().unwrap_or_else(nobody));
            }
            self.peers.searched.send_replace(true);

            let longest = if network == Network::Regtest { 2 * FIRST_PAUSE } else { longest };
            let wait = if is_in_swarm && !warned { JOINED_PAUSE } else { pause.min(longest) };
            pause = if is_in_swarm && !warned { FIRST_PAUSE } else { 2 * wait };
            let is_outdated = || self.port() != port || (is_in_swarm && !self.peers.is_in_swarm());
            sleep(FIRST_PAUSE).await;
            self.wait_until(wait - FIRST_PAUSE, is_outdated).await;
        }
    }

    /// The TCP port at which strangers can reach this node. The DHT sees the IP address by itself.
    fn port(&self) -> Option<u16> {
        let presence = self.net.presence.borrow();
        let direct = presence.addresses.iter().filter(|it| !address::is_relayed(it));
        let advertised =
            direct.filter_map(Port::of).find(|it| !it.is_udp).map(|it| it.number.get());
        let mapped = self.net.port_mapping.borrow().as_ref().and_then(|it| it.tcp_port);
        match presence.reachability {
            Reachability::Unknown | Reachability::Public if self.config.announce.is_empty() => {
                mapped.or(advertised)
            }
            Reachability::Unknown | Reachability::Public => advertised,
            Reachability::Relayed | Reachability::Unreachable => None,
        }
    }

    async fn dial(&self, addresses: &[Multiaddr]) {
        let mut known: HashSet<_> = self.peers.read(|table| {
            table
                .values()
                .filter(|it| it.is_connected())
                .flat_map(|it| it.addresses())
                .cloned()
                .collect()
        });
        known.extend(self.net.presence.borrow().addresses.iter().cloned());
        let strangers: Vec<_> =
            addresses.iter().filter(|it| !known.contains(it)).cloned().collect();
        let dials = futures::stream::iter(strangers.into_iter().enumerate())
            .take_while(|(at, _)| {
                std::future::ready(*at < DIALS_WHEN_JOINED || !self.peers.is_in_swarm())
            })
            .map(|(_, address)| async {
                let (reply, answered) = oneshot::channel();
                self.net.send(Command::Meet(address, reply)).await;
                answered.await == Ok(true)
            });
        if dials.buffer_unordered(DIALS_AT_ONCE).fold(false, async |any, it| any || it).await {
            // Its hello is still to come.
            self.wait_until(HANDSHAKE_TIMEOUT / 2, || self.peers.is_in_swarm()).await;
        }
    }

    fn go_on_alone(&self) {
        // A bootstrap peer is known to exist, so it is worth waiting for.
        if self.config.bootstrap.is_empty() && !self.is_client && !self.joined.send_replace(true) {
            tracing::info!("no other node of this swarm is known yet, so this one starts alone");
        }
    }

    async fn wait_until(&self, longest: Duration, has_happened: impl Fn() -> bool) {
        let mut signals = (Signals::default().and(self.peers.changed.subscribe()))
            .and(self.net.presence.subscribe())
            .and(self.net.port_mapping.subscribe());
        let waiting = async {
            while !has_happened() {
                signals.next().await;
                // The table of a large swarm changes all the time.
                sleep(FIRST_PAUSE / 8).await;
            }
        };
        drop(timeout(longest, waiting).await);
    }
}
