//! UDP ports: their addresses, and the connections that arrive at them.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    task::{Context, Poll},
};

use futures::{
    FutureExt, StreamExt, future,
    stream::{self, BoxStream},
};
use if_watch::{IfEvent, tokio::IfWatcher};
use libp2p::{
    Multiaddr,
    core::transport::{ListenerId, TransportEvent},
    multiaddr::Protocol,
};
use quinn::{Endpoint, EndpointConfig, ServerConfig, TokioRuntime};
use socket2::{Domain, Socket, Type};

use super::connection::{Handshake, handshake};

/// All holders answer to one port at once. Linux's usual 208 kB overflows if the node is kept from
/// the processor for a few milliseconds. The system may grant less.
const RECEIVE_BUFFER_BYTES: usize = 4 << 20;
const QUIC_VERSION: u32 = 1;

pub(super) type Event = TransportEvent<Handshake, io::Error>;

/// The host and port of `/ip4/…/udp/…/quic-v1` or its IPv6 form, which may end in a peer id.
pub(super) fn socket_address(address: &Multiaddr) -> Option<SocketAddr> {
    let mut parts = address.iter();
    let ip: IpAddr = match parts.next()? {
        Protocol::Ip4(ip) => ip.into(),
        Protocol::Ip6(ip) => ip.into(),
        _ => return None,
    };
    let (Protocol::Udp(port), Protocol::QuicV1) = (parts.next()?, parts.next()?) else {
        return None;
    };
    parts.all(|it| matches!(it, Protocol::P2p(_))).then_some(SocketAddr::new(ip, port))
}

fn multiaddr(ip: IpAddr, port: u16) -> Multiaddr {
    Multiaddr::from(ip).with(Protocol::Udp(port)).with(Protocol::QuicV1)
}

/// Opens a port. It accepts connections only if it is given the settings of a `server`.
pub(super) fn bind(local: SocketAddr, server: Option<ServerConfig>) -> io::Result<Endpoint> {
    let socket = Socket::new(Domain::for_address(local), Type::DGRAM, None)?;
    if local.is_ipv6() {
        // IPv4 has a listener of its own, on the same port.
        socket.set_only_v6(true)?;
    }
    drop(socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES));
    socket.bind(&local.into())?;
    let mut settings = EndpointConfig::default();
    settings.supported_versions(vec![QUIC_VERSION]);
    Endpoint::new(settings, server, socket.into(), Arc::new(TokioRuntime))
}

pub(super) struct Listener {
    pub id: ListenerId,
    local: SocketAddr,
    endpoint: Endpoint,
    events: BoxStream<'static, Event>,
}

impl Listener {
    pub(super) fn open(id: ListenerId, at: SocketAddr, server: ServerConfig) -> io::Result<Self> {
        let endpoint = bind(at, Some(server))?;
        let local = endpoint.local_addr()?;
        let events = stream::select(addresses(id, local)?, arrivals(id, local, endpoint.clone()));
        Ok(Self { id, local, endpoint, events: events.boxed() })
    }

    /// This port, if a packet from it can reach `to`.
    pub(super) fn endpoint_towards(&self, to: SocketAddr) -> Option<Endpoint> {
        let (from, to) = (self.local.ip(), to.ip());
        let has_route = from.is_unspecified() || from.is_loopback() == to.is_loopback();
        (from.is_ipv4() == to.is_ipv4() && has_route).then(|| self.endpoint.clone())
    }

    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Event> {
        match self.events.poll_next_unpin(cx) {
            Poll::Ready(Some(event)) => Poll::Ready(event),
            _ => Poll::Pending,
        }
    }

    /// Also ends every connection that uses the port.
    pub(super) fn close(self) {
        self.endpoint.close(0u32.into(), &[]);
    }
}

/// The addresses of a port. One that is bound to every interface gains and loses them with those.
fn addresses(listener_id: ListenerId, local: SocketAddr) -> io::Result<BoxStream<'static, Event>> {
    let at = move |ip| multiaddr(ip, local.port());
    if !local.ip().is_unspecified() {
        let only = Event::NewAddress { listener_id, listen_addr: at(local.ip()) };
        return Ok(stream::iter([only]).boxed());
    }
    let event = move |change| match change {
        Ok(IfEvent::Up(net) | IfEvent::Down(net)) if net.addr().is_ipv4() != local.is_ipv4() => {
            None
        }
        Ok(IfEvent::Up(net)) => {
            Some(Event::NewAddress { listener_id, listen_addr: at(net.addr()) })
        }
        Ok(IfEvent::Down(net)) => {
            Some(Event::AddressExpired { listener_id, listen_addr: at(net.addr()) })
        }
        Err(error) => Some(Event::ListenerError { listener_id, error }),
    };
    Ok(IfWatcher::new()?.filter_map(move |change| future::ready(event(change))).boxed())
}

/// The peers that dial in. The answer waits until the swarm runs the handshake, so a connection
/// that its limits turn away costs no cryptography.
fn arrivals(
    listener_id: ListenerId,
    local: SocketAddr,
    endpoint: Endpoint,
) -> BoxStream<'static, Event> {
    let next = move |endpoint: Endpoint| async move {
        let incoming = endpoint.accept().await?;
        let remote = incoming.remote_address();
        let event = Event::Incoming {
            listener_id,
            upgrade: async move { handshake(incoming.accept()?).await }.boxed(),
            local_addr: multiaddr(local.ip(), local.port()),
            send_back_addr: multiaddr(remote.ip(), remote.port()),
        };
        Some((event, endpoint))
    };
    stream::unfold(endpoint, next).boxed()
}
