//! libp2p's QUIC, directly over quinn.
//!
//! On the wire it is the same as `libp2p-quic`. That crate does not let its user choose the
//! congestion controller, and its own slows to a crawl on a link that loses a few packets.

mod congestion;
mod connection;
mod port;
#[cfg(test)]
mod tests;

use std::{
    collections::VecDeque,
    io,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures::{FutureExt, task::AtomicWaker};
use libp2p::{
    Multiaddr, Transport,
    core::transport::{DialOpts, ListenerId, PortUse, TransportError},
    identity::Keypair,
    tls,
};
use quinn::{
    ClientConfig, Endpoint, ServerConfig, TransportConfig,
    crypto::rustls::{QuicClientConfig, QuicServerConfig},
};

use self::{
    connection::{Handshake, handshake},
    port::{Event, Listener, bind, socket_address},
};
use crate::limits::STREAMS_PER_CONNECTION;

/// Often enough for a NAT, which may forget a UDP port after 30 s.
const KEEP_ALIVE: Duration = Duration::from_secs(25);
/// Longer, so that the listener only answers. With equal timers both ends would ping each time.
const LISTENER_KEEP_ALIVE: Duration = Duration::from_secs(35);
const IDLE_MILLIS: u32 = 45_000;
/// With much more, a holder could not see that its uplink is full: every response would vanish into
/// its send buffer.
const STREAM_WINDOW: u32 = 1 << 20;
const CONNECTION_WINDOW: u32 = 15_000_000;
/// A lost first packet is sent again after three times this. At QUIC's usual 333 ms, one such packet
/// among all its dials would cost a new client a second.
const ASSUMED_ROUND_TRIP: Duration = Duration::from_millis(120);
/// TLS wants a server name. libp2p knows peers by their keys, and ignores it.
const SERVER_NAME: &str = "l";

pub(super) struct Quic {
    client: ClientConfig,
    server: ServerConfig,
    listeners: Vec<Listener>,
    /// The ports that a node which does not listen dials from, for IPv4 and for IPv6.
    dialling: [Option<Endpoint>; 2],
    closed: VecDeque<ListenerId>,
    /// Woken when a listener comes or goes.
    waker: AtomicWaker,
}

fn transport(keep_alive: Duration) -> Arc<TransportConfig> {
    let mut transport = TransportConfig::default();
    transport
        .congestion_controller_factory(Arc::new(congestion::Factory))
        .initial_rtt(ASSUMED_ROUND_TRIP)
        .keep_alive_interval(Some(keep_alive))
        .max_idle_timeout(Some(quinn::VarInt::from_u32(IDLE_MILLIS).into()))
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(CONNECTION_WINDOW.into())
        .max_concurrent_bidi_streams((STREAMS_PER_CONNECTION as u32).into())
        // Nothing reads these two, so a peer must not be able to fill memory with them.
        .max_concurrent_uni_streams(0u32.into())
        .datagram_receive_buffer_size(None)
        .allow_spin(false);
    Arc::new(transport)
}

impl Quic {
    pub(super) fn new(key: &Keypair) -> io::Result<Self> {
        let client = tls::make_client_config(key, None).map_err(io::Error::other)?;
        let client = QuicClientConfig::try_from(client).map_err(io::Error::other)?;
        let mut client = ClientConfig::new(Arc::new(client));
        client.transport_config(transport(KEEP_ALIVE));
        let server = tls::make_server_config(key).map_err(io::Error::other)?;
        let server = QuicServerConfig::try_from(server).map_err(io::Error::other)?;
        let mut server = ServerConfig::with_crypto(Arc::new(server));
        // Copies are counted by the network that a connection came from, so it may not move.
        server.transport_config(transport(LISTENER_KEEP_ALIVE)).migration(false);

        let (listeners, dialling, closed, waker) = Default::default();
        Ok(Self { client, server, listeners, dialling, closed, waker })
    }

    /// The port to dial `to` from. A listening one is best: the peer then sees an address that can
    /// be dialled, and two peers that dial each other at once punch a hole through their NATs.
    fn port_for(&mut self, to: SocketAddr, port_use: PortUse) -> io::Result<Endpoint> {
        let any =
            if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let new_port = || bind(SocketAddr::new(any, 0), None);
        if port_use == PortUse::New {
            return new_port();
        }
        if let Some(endpoint) = self.listeners.iter().find_map(|it| it.endpoint_towards(to)) {
            return Ok(endpoint);
        }
        match &mut self.dialling[usize::from(to.is_ipv6())] {
            Some(endpoint) => Ok(endpoint.clone()),
            none => Ok(none.insert(new_port()?).clone()),
        }
    }
}

impl Transport for Quic {
    type Output = connection::Link;
    type Error = io::Error;
    type ListenerUpgrade = Handshake;
    type Dial = Handshake;

    fn listen_on(
        &mut self,
        id: ListenerId,
        at: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        let local = socket_address(&at).ok_or(TransportError::MultiaddrNotSupported(at))?;
        let listener = Listener::open(id, local, self.server.clone());
        self.listeners.push(listener.map_err(TransportError::Other)?);
        self.waker.wake();
        Ok(())
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        let Some(place) = self.listeners.iter().position(|it| it.id == id) else { return false };
        self.listeners.remove(place).close();
        self.closed.push_back(id);
        self.waker.wake();
        true
    }

    fn dial(
        &mut self,
        to: Multiaddr,
        options: DialOpts,
    ) -> Result<Handshake, TransportError<io::Error>> {
        let remote = socket_address(&to).filter(|it| it.port() != 0 && !it.ip().is_unspecified());
        let remote = remote.ok_or(TransportError::MultiaddrNotSupported(to))?;
        let endpoint = self.port_for(remote, options.port_use).map_err(TransportError::Other)?;
        let client = self.client.clone();
        // The swarm makes a future for each of a peer's addresses, and may never run some of them.
        let dialling = async move {
            let connecting = endpoint.connect_with(client, remote, SERVER_NAME);
            handshake(connecting.map_err(io::Error::other)?).await
        };
        Ok(dialling.boxed())
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Event> {
        self.waker.register(cx.waker());
        if let Some(listener_id) = self.closed.pop_front() {
            return Poll::Ready(Event::ListenerClosed { listener_id, reason: Ok(()) });
        }
        let mut polls = self.listeners.iter_mut().map(|it| it.poll(cx));
        polls.find(Poll::is_ready).unwrap_or(Poll::Pending)
    }
}
