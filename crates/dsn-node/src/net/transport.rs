//! TCP, QUIC and relayed connections, with DNS, held to the node's [`Scope`].
//!
//! Behind a proxy, QUIC and the resolver are never built, and TCP only listens. So whatever address a
//! peer or a protocol comes up with, the proxy is the only way out.

use std::{
    io,
    net::{SocketAddr, TcpListener, UdpSocket},
    num::NonZeroUsize,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use libp2p::{
    Multiaddr, PeerId, Transport,
    core::{
        muxing::StreamMuxerBox,
        transport::{Boxed, DialOpts, ListenerId, PortUse, TransportError, TransportEvent},
        upgrade::Version,
    },
    dns,
    identity::Keypair,
    metrics::{BandwidthTransport, Registry},
    multiaddr::Protocol,
    noise, relay, tcp, yamux,
};
use lru::LruCache;
use parking_lot::Mutex;

use super::{proxy::Proxy, quic::Quic, scope::Scope, traffic::Traffic};
use crate::{
    limits::{HANDSHAKE_TIMEOUT, PROXY_TIMEOUT, STREAMS_PER_CONNECTION},
    protocol::address::{self, AddressBlock},
};

const RESOLVED_PEERS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// Where the latest dials led. The swarm itself reports a name as it was given.
pub(super) type Resolved = Arc<Mutex<LruCache<PeerId, AddressBlock>>>;

type Link = (PeerId, StreamMuxerBox);

pub(super) fn build(
    key: &Keypair,
    relayed: relay::client::Transport,
    scope: Scope,
    proxy: Option<Proxy>,
    traffic: Traffic,
    registry: &mut Registry,
) -> io::Result<(Boxed<Link>, Resolved)> {
    let noise = noise::Config::new(key).map_err(io::Error::other)?;
    let mut yamux = yamux::Config::default();
    yamux.set_max_num_streams(STREAMS_PER_CONNECTION);

    let listener = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true));
    let (tcp, patience) = match proxy.clone() {
        Some(proxy) => (Proxied { listener, proxy }.boxed(), PROXY_TIMEOUT),
        None => (listener.boxed(), Duration::ZERO),
    };
    let tcp = tcp.map(|stream, _| {
        ask_for_bbr(&stream);
        stream
    });
    let streams = relayed
        .or_transport(tcp)
        .upgrade(Version::V1Lazy)
        .authenticate(noise)
        .multiplex(yamux)
        .timeout(HANDSHAKE_TIMEOUT + patience)
        .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(muxer)))
        .boxed();
    let resolved = Arc::new(Mutex::new(LruCache::new(RESOLVED_PEERS)));
    let inner = if proxy.is_some() {
        streams
    } else {
        with_quic_and_names(streams, Quic::new(key)?, resolved.clone())
    };
    let counted = BandwidthTransport::new(Scoped { inner, scope }, registry);
    let watched = counted.map(move |(peer, muxer), endpoint| {
        let muxer = StreamMuxerBox::new(muxer);
        // A relayed connection's bytes are counted on the connection to its relay.
        (peer, if endpoint.is_relayed() { muxer } else { traffic.watch(muxer) })
    });
    Ok((watched.boxed(), resolved))
}

/// BBR keeps its rate on a link that loses packets. Where the system has no BBR, or does not let a
/// program choose it, the stream keeps the system's own algorithm.
fn ask_for_bbr(_stream: &tcp::tokio::TcpStream) {
    #[cfg(target_os = "linux")]
    drop(socket2::SockRef::from(&_stream.0).set_tcp_congestion(b"bbr"));
}

fn with_quic_and_names(streams: Boxed<Link>, quic: Quic, resolved: Resolved) -> Boxed<Link> {
    let direct = streams.or_transport(quic).map(move |either, endpoint| {
        let link: Link = either.into_inner();
        if endpoint.is_dialer() {
            resolved.lock().put(link.0, AddressBlock::of(endpoint.get_remote_address()));
        }
        link
    });

    // Without resolv.conf, as in a bare container, addresses with IPs must still work.
    let (resolvers, options) =
        hickory_resolver::system_conf::read_system_conf().unwrap_or_else(|_| {
            (dns::ResolverConfig::from_parts(None, vec![], vec![]), Default::default())
        });
    dns::tokio::Transport::custom(direct.boxed(), resolvers, options).boxed()
}

/// Fails if the port is taken. libp2p listens with `SO_REUSEPORT`, so by itself it would share the
/// port with another node without a word.
pub(super) fn check_port(address: &Multiaddr) -> io::Result<()> {
    match (address::ip(address), address.iter().nth(1)) {
        (Some(ip), Some(Protocol::Tcp(port))) => {
            TcpListener::bind(SocketAddr::new(ip, port)).map(drop)
        }
        (Some(ip), Some(Protocol::Udp(port))) => {
            UdpSocket::bind(SocketAddr::new(ip, port)).map(drop)
        }
        _ => Ok(()),
    }
}

/// Kademlia and hole punching dial what peers tell them, so the scope is enforced down here.
struct Scoped {
    inner: Boxed<Link>,
    scope: Scope,
}

impl Transport for Scoped {
    type Output = Link;
    type Error = io::Error;
    type ListenerUpgrade = <Boxed<Link> as Transport>::ListenerUpgrade;
    type Dial = <Boxed<Link> as Transport>::Dial;

    fn listen_on(
        &mut self,
        id: ListenerId,
        address: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        self.inner.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.inner.remove_listener(id)
    }

    fn dial(
        &mut self,
        to: Multiaddr,
        mut options: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        if !self.scope.allows(&to) {
            return Err(TransportError::MultiaddrNotSupported(to));
        }
        // Dialling from the listening port only helps through a NAT. On loopback it makes two
        // peers that dial each other collide.
        if address::is_loopback(&to) && matches!(to.iter().nth(1), Some(Protocol::Tcp(_))) {
            options.port_use = PortUse::New;
        }
        self.inner.dial(to, options)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Pin::new(&mut self.inner).poll(cx)
    }
}

/// TCP that dials only through the proxy. It listens, so that an onion service can lead to the node.
struct Proxied {
    listener: tcp::tokio::Transport,
    proxy: Proxy,
}

impl Transport for Proxied {
    type Output = tcp::tokio::TcpStream;
    type Error = io::Error;
    type ListenerUpgrade = <tcp::tokio::Transport as Transport>::ListenerUpgrade;
    type Dial = BoxFuture<'static, io::Result<Self::Output>>;

    fn listen_on(
        &mut self,
        id: ListenerId,
        address: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        self.listener.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.listener.remove_listener(id)
    }

    fn dial(
        &mut self,
        to: Multiaddr,
        _: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        let (host, port) =
            address::tcp_target(&to).ok_or(TransportError::MultiaddrNotSupported(to))?;
        let proxy = self.proxy.clone();
        let dialling = async move {
            let failed = |error| io::Error::other(format!("the proxy failed: {error}"));
            proxy.connect(&host, port).await.map(tcp::tokio::TcpStream).map_err(failed)
        };
        Ok(dialling.boxed())
    }

    fn poll(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Pin::new(&mut self.listener).poll(cx)
    }
}
