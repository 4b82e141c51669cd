//! The places at this node's relay: who has one, and the relay's other limits.
//!
//! libp2p counts a renewal against `max_reservations`, so a full relay would turn out the peers that
//! it already serves. Its limit is therefore lifted, and the places are counted here.
//!
//! | What a relay allows | Limit |
//! |---|---|
//! | Nodes with a reservation | 64, of which 16 from one network. They can always renew it |
//! | Open circuits | 256 |
//! | Open circuits of one dialling peer | 48 |
//! | New circuits from one IP address | 128, then one a second |
//! | One circuit | 64 MiB or 10 minutes, after which the peers open another |

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use libp2p::{Multiaddr, PeerId, relay};
use parking_lot::Mutex;

use crate::{
    limits,
    protocol::address::{self, AddressBlock},
};

const RESERVATION_TIME: Duration = Duration::from_secs(3600);

/// Each holder's network, and when its place runs out. Clones share them.
#[derive(Clone, Default)]
pub(super) struct Places(Arc<Mutex<HashMap<PeerId, (AddressBlock, Instant)>>>);

impl Places {
    /// libp2p's defaults are meant for hole punching alone. A relayed holder has blocks to send.
    pub(super) fn relay_config(&self) -> relay::Config {
        let mut config = relay::Config {
            max_reservations: usize::MAX,
            reservation_duration: RESERVATION_TIME,
            max_circuits: limits::RELAY_CIRCUITS,
            max_circuits_per_peer: limits::KEPT_PEERS,
            max_circuit_bytes: limits::RELAY_CIRCUIT_BYTES,
            max_circuit_duration: limits::RELAY_CIRCUIT_TIME,
            circuit_src_rate_limiters: Vec::new(),
            ..relay::Config::default()
        };
        let places = self.clone();
        // It goes last, so that it books no place for a request that another limit refuses.
        let admit = move |peer, from: &Multiaddr, now| places.admit(peer, from, now);
        config.reservation_rate_limiters.push(Box::new(admit));
        config.circuit_src_per_ip(limits::RELAY_CIRCUIT_BURST, Duration::from_secs(1))
    }

    fn admit(&self, peer: PeerId, from: &Multiaddr, now: Instant) -> bool {
        let (mut places, network) = (self.0.lock(), AddressBlock::of(from));
        places.retain(|_, (_, until)| now < *until);
        let neighbours = places.values().filter(|(theirs, _)| *theirs == network).count();
        let has_room = places.len() < limits::RELAY_RESERVATIONS
            && (address::is_local(from) || neighbours < limits::RELAY_RESERVATIONS_PER_NETWORK);
        let is_admitted = has_room || places.contains_key(&peer);
        if is_admitted {
            places.insert(peer, (network, now + RESERVATION_TIME));
        }
        is_admitted
    }

    /// The peer's last connection has closed.
    pub(super) fn release(&self, peer: PeerId) {
        self.0.lock().remove(&peer);
    }
}

#[cfg(test)]
mod tests {
    use futures::StreamExt;
    use libp2p::{
        Swarm, Transport,
        core::upgrade::Version,
        identity::Keypair,
        multiaddr::Protocol,
        noise,
        swarm::{self, NetworkBehaviour, SwarmEvent},
        tcp, yamux,
    };

    use super::*;

    fn swarm<B: NetworkBehaviour>(
        make: impl FnOnce(PeerId, relay::client::Behaviour) -> B,
    ) -> Swarm<B> {
        let key = Keypair::generate_ed25519();
        let peer = key.public().to_peer_id();
        let (relayed, client) = relay::client::new(peer);
        let transport = (relayed.or_transport(tcp::tokio::Transport::default()))
            .upgrade(Version::V1)
            .authenticate(noise::Config::new(&key).unwrap())
            .multiplex(yamux::Config::default())
            .boxed();
        Swarm::new(transport, make(peer, client), peer, swarm::Config::with_tokio_executor())
    }

    /// Whether a real client keeps its place at a relay with these settings when it has to renew.
    async fn is_renewed(mut config: relay::Config) -> bool {
        config.reservation_duration = Duration::from_secs(8);
        let mut unused = None;
        let mut relay = swarm(|peer, client| {
            unused = Some(client);
            relay::Behaviour::new(peer, config)
        });
        relay.listen_on("/ip4/127.0.0.1/tcp/0".parse().unwrap()).unwrap();
        let SwarmEvent::NewListenAddr { address, .. } = relay.select_next_some().await else {
            panic!("the relay does not listen");
        };
        relay.add_external_address(address.clone());
        let circuit =
            address.with(Protocol::P2p(*relay.local_peer_id())).with(Protocol::P2pCircuit);
        let mut client = swarm(|_, client| client);
        client.listen_on(circuit).unwrap();
        let mut accepted = 0;
        while accepted < 2 {
            tokio::select! {
                _ = relay.select_next_some() => {}
                event = client.select_next_some() => match event {
                    SwarmEvent::Behaviour(relay::client::Event::ReservationReqAccepted { .. }) => {
                        accepted += 1;
                    }
                    SwarmEvent::ListenerClosed { .. } => {
                        assert!(accepted > 0, "it was refused at first");
                        return false;
                    }
                    _ => {}
                },
            }
        }
        true
    }

    #[tokio::test]
    async fn a_full_relay_renews_the_places_that_it_has_given() {
        let libp2p = relay::Config { max_reservations: 1, ..relay::Config::default() };
        assert!(!is_renewed(libp2p).await, "libp2p's own limit would do now");

        let (places, lan) = (Places::default(), "/ip4/192.168.1.2/tcp/1".parse().unwrap());
        for _ in 1..limits::RELAY_RESERVATIONS {
            assert!(places.admit(PeerId::random(), &lan, Instant::now()));
        }
        assert!(is_renewed(places.relay_config()).await);
        assert!(!places.admit(PeerId::random(), &lan, Instant::now()), "it was full");
    }

    #[test]
    fn one_network_gets_only_its_part_until_a_place_is_free_again() {
        let (places, now) = (Places::default(), Instant::now());
        let [crowd, other] =
            ["/ip4/8.8.8.8/tcp/1", "/ip4/9.9.9.9/tcp/1"].map(|it| it.parse().unwrap());
        let peers = std::iter::repeat_with(PeerId::random);
        let admitted: Vec<_> = peers.take_while(|it| places.admit(*it, &crowd, now)).collect();
        assert_eq!(admitted.len(), limits::RELAY_RESERVATIONS_PER_NETWORK);
        assert!(places.admit(PeerId::random(), &other, now));

        places.release(admitted[0]);
        assert!(places.admit(PeerId::random(), &crowd, now));
        assert!(!places.admit(PeerId::random(), &crowd, now));
        assert!(places.admit(PeerId::random(), &crowd, now + RESERVATION_TIME));
    }
}
