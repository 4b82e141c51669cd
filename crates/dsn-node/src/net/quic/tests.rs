//! Real sockets, with `libp2p-quic` in the place of a released node.

use std::{future::poll_fn, time::Duration};

use futures::{AsyncReadExt, AsyncWriteExt, StreamExt};
use libp2p::{
    Multiaddr, PeerId, Transport,
    core::{
        Endpoint,
        muxing::{StreamMuxerBox, StreamMuxerExt},
        transport::{Boxed, DialOpts, ListenerId, PortUse, TransportEvent},
    },
    identity::Keypair,
};

use super::{Quic, connection::Link, port::socket_address};

const LOOPBACK: &str = "/ip4/127.0.0.1/udp/0/quic-v1";

struct Peer {
    id: PeerId,
    transport: Boxed<Link>,
}

impl Peer {
    fn new(is_released: bool) -> Self {
        let key = Keypair::generate_ed25519();
        let transport = if is_released {
            let quic = libp2p_quic::tokio::Transport::new(libp2p_quic::Config::new(&key));
            quic.map(|(peer, link), _| (peer, StreamMuxerBox::new(link))).boxed()
        } else {
            Quic::new(&key).unwrap().boxed()
        };
        Self { id: key.public().to_peer_id(), transport }
    }

    async fn listen(&mut self, at: &str) -> (ListenerId, Multiaddr) {
        let id = ListenerId::next();
        self.transport.listen_on(id, at.parse().unwrap()).unwrap();
        loop {
            let address = self.transport.select_next_some().await.into_new_address().unwrap();
            if socket_address(&address).unwrap().ip().is_loopback() {
                return (id, address);
            }
        }
    }

    /// Returns both ends of the connection, and the address that `other` saw.
    async fn dial(
        &mut self,
        other: &mut Self,
        at: &Multiaddr,
        port_use: PortUse,
    ) -> (Link, Link, Multiaddr) {
        let dial = self.transport.dial(at.clone(), DialOpts { role: Endpoint::Dialer, port_use });
        let accept = async {
            loop {
                if let Some((upgrade, from)) =
                    other.transport.select_next_some().await.into_incoming()
                {
                    return (upgrade.await.unwrap(), from);
                }
            }
        };
        let (near, (far, from)) = tokio::join!(dial.unwrap(), accept);
        (near.unwrap(), far, from)
    }
}

#[tokio::test]
async fn released_and_new_peers_know_each_other_and_carry_streams_both_ways() {
    let message: Vec<u8> = (0..3_000_000u32).map(|it| (it % 251) as u8).collect();
    for kinds in [[false, false], [false, true], [true, false]] {
        let [mut dialler, mut listener] = kinds.map(Peer::new);
        let (_, at) = listener.listen(LOOPBACK).await;
        let (mut near, mut far, _) = dialler.dial(&mut listener, &at, PortUse::Reuse).await;
        assert_eq!((near.0, far.0), (listener.id, dialler.id));

        for _ in 0..2 {
            let send = async {
                let mut stream = poll_fn(|cx| near.1.poll_outbound_unpin(cx)).await.unwrap();
                stream.write_all(&message).await.unwrap();
                stream.close().await.unwrap();
                stream.close().await.unwrap();
            };
            let receive = async {
                let mut stream = poll_fn(|cx| far.1.poll_inbound_unpin(cx)).await.unwrap();
                let mut received = Vec::new();
                stream.read_to_end(&mut received).await.unwrap();
                received
            };
            assert!(tokio::join!(send, receive).1 == message, "{kinds:?}");
            std::mem::swap(&mut near, &mut far);
        }
        near.1.close().await.unwrap();
        // Well within the time after which silence would end it too.
        let ended = poll_fn(|cx| far.1.poll_inbound_unpin(cx));
        assert!(tokio::time::timeout(Duration::from_secs(8), ended).await.unwrap().is_err());
    }
}

#[tokio::test]
async fn a_dial_comes_from_the_listening_port_unless_a_new_one_is_asked_for() {
    let [mut dialler, mut listener] = [false; 2].map(Peer::new);
    let (_, at) = listener.listen(LOOPBACK).await;
    let (id, own) = dialler.listen(LOOPBACK).await;
    assert_eq!(dialler.dial(&mut listener, &at, PortUse::Reuse).await.2, own);
    assert_ne!(dialler.dial(&mut listener, &at, PortUse::New).await.2, own);

    assert!(dialler.transport.remove_listener(id) && !dialler.transport.remove_listener(id));
    let event = dialler.transport.select_next_some().await;
    assert!(
        matches!(event, TransportEvent::ListenerClosed { listener_id, .. } if listener_id == id)
    );
    assert_ne!(dialler.dial(&mut listener, &at, PortUse::Reuse).await.2, own);
}

#[tokio::test]
async fn a_message_that_is_flushed_as_it_goes_overtakes_one_that_is_not() {
    let [mut dialler, mut listener] = [false; 2].map(Peer::new);
    let (_, at) = listener.listen(LOOPBACK).await;
    let (mut near, mut far, _) = dialler.dial(&mut listener, &at, PortUse::Reuse).await;
    // The runtime has one thread, so both are written before any packet leaves.
    let mut sent = Vec::new();
    for chunk_bytes in [160_000, 16_000] {
        let mut stream = poll_fn(|cx| near.1.poll_outbound_unpin(cx)).await.unwrap();
        for chunk in [0; 160_000].chunks(chunk_bytes) {
            stream.write_all(chunk).await.unwrap();
            stream.flush().await.unwrap();
        }
        stream.close().await.unwrap();
        sent.push(stream);
    }
    let mut long = poll_fn(|cx| far.1.poll_inbound_unpin(cx)).await.unwrap();
    let mut short = poll_fn(|cx| far.1.poll_inbound_unpin(cx)).await.unwrap();
    let (mut of_short, mut of_long) = (vec![0; 160_000], vec![0; 100_000]);
    tokio::select! {
        biased;
        read = short.read_exact(&mut of_short) => read.unwrap(),
        _ = long.read_exact(&mut of_long) => panic!("the long message took turns with the short one"),
    }
}

#[test]
fn only_a_host_and_a_port_with_quic_are_an_address() {
    let peer = PeerId::random();
    for (address, expected) in [
        ("/ip4/192.0.2.1/udp/7/quic-v1".to_owned(), Some("192.0.2.1:7")),
        (format!("/ip6/::1/udp/7/quic-v1/p2p/{peer}"), Some("[::1]:7")),
        (format!("/ip4/192.0.2.1/udp/7/quic-v1/p2p/{peer}/p2p-circuit"), None),
        ("/ip4/192.0.2.1/udp/7/quic".to_owned(), None),
        ("/ip4/192.0.2.1/udp/7".to_owned(), None),
        ("/dns4/swarm.test/udp/7/quic-v1".to_owned(), None),
    ] {
        let expected = expected.map(|it| it.parse().unwrap());
        assert_eq!(socket_address(&address.parse().unwrap()), expected, "{address}");
    }
}
