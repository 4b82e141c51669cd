//! Asking the home router to forward one port, by PCP, NAT-PMP or UPnP.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket},
    num::NonZeroU16,
    time::Duration,
};

use crab_nat::{InternetProtocol, PortMappingOptions, PortMappingType, TimeoutConfig};
use igd_next::{
    AddPortError, PortMappingProtocol, SearchOptions,
    aio::{Gateway, tokio::Tokio},
};
use libp2p::{Multiaddr, multiaddr::Protocol};

use crate::protocol::printable;

/// Short, so that the router soon forgets a node that crashed.
const LEASE_SECONDS: u32 = 600;
const ANSWER_WAIT: Duration = Duration::from_secs(3);
const NAT_PMP_PORT: u16 = 5351;

/// A port that the node listens on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Port {
    pub is_udp: bool,
    pub number: NonZeroU16,
}

impl Port {
    /// The port of a direct TCP or QUIC address.
    pub(crate) fn of(address: &Multiaddr) -> Option<Self> {
        let (is_udp, number) = match address.iter().nth(1)? {
            Protocol::Tcp(number) => (false, number),
            Protocol::Udp(number) => (true, number),
            _ => return None,
        };
        Some(Self { is_udp, number: NonZeroU16::new(number)? })
    }

    /// An address with this port and no particular host.
    pub(super) fn address(self) -> Multiaddr {
        let host = Multiaddr::from(Ipv4Addr::UNSPECIFIED);
        if self.is_udp {
            host.with(Protocol::Udp(self.number.get())).with(Protocol::QuicV1)
        } else {
            host.with(Protocol::Tcp(self.number.get()))
        }
    }

    fn upnp_protocol(self) -> PortMappingProtocol {
        if self.is_udp { PortMappingProtocol::UDP } else { PortMappingProtocol::TCP }
    }
}

/// The default gateway, and this machine's address towards it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Router {
    gateway: Ipv4Addr,
    own: IpAddr,
}

/// A port that a router forwards.
pub(super) struct Mapping {
    pub router: Router,
    pub inside: Port,
    pub outside: Port,
    lease: Lease,
}

enum Lease {
    Pcp(crab_nat::PortMapping),
    Upnp(Box<Gateway<Tokio>>),
}

impl Router {
    /// Reads the routing table, and sends nothing. It blocks.
    pub(super) fn find() -> Result<Self, String> {
        let gateway = netdev::get_default_gateway().ok().and_then(|it| it.ipv4.first().copied());
        let gateway = gateway.ok_or("this machine has no IPv4 route to a router")?;
        let own = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))
            .and_then(|it| it.connect((gateway, NAT_PMP_PORT)).and_then(|()| it.local_addr()))
            .map_err(|error| format!("the router at {gateway} cannot be reached: {error}"))?;
        Ok(Self { gateway, own: own.ip() })
    }

    /// Asks for the same port outside, and takes another if the router prefers.
    pub(super) async fn map(self, inside: Port) -> Result<Mapping, String> {
        let pcp = match self.by_pcp(inside).await {
            Ok(mapping) => return Ok(mapping),
            Err(error) => error,
        };
        self.by_upnp(inside).await.map_err(|upnp| {
            let (gateway, upnp) = (self.gateway, printable(&upnp, 120));
            format!(
                "the router at {gateway} forwards no port (PCP and NAT-PMP: {pcp}; UPnP: {upnp})"
            )
        })
    }

    async fn by_pcp(self, inside: Port) -> Result<Mapping, crab_nat::MappingFailure> {
        let protocol = if inside.is_udp { InternetProtocol::Udp } else { InternetProtocol::Tcp };
        let timeouts = TimeoutConfig {
            initial_timeout: ANSWER_WAIT / 8,
            max_retries: 2,
            max_retry_timeout: None,
        };
        let options = PortMappingOptions {
            external_port: Some(inside.number),
            lifetime_seconds: Some(LEASE_SECONDS),
            timeout_config: Some(timeouts),
        };
        let gateway = self.gateway.into();
        let lease =
            crab_nat::PortMapping::new(gateway, self.own, protocol, inside.number, options).await?;
        let outside = Port { number: lease.external_port(), ..inside };
        Ok(Mapping { router: self, inside, outside, lease: Lease::Pcp(lease) })
    }

    async fn by_upnp(self, inside: Port) -> Result<Mapping, String> {
        let mut search = SearchOptions::default();
        (search.bind_addr, search.timeout) = (SocketAddr::new(self.own, 0), Some(ANSWER_WAIT));
        // Any device on the LAN can answer a search, and would then be sent HTTP requests.
        search.allowed_gateway_ips = vec![self.gateway.into()];
        let gateway = in_time(igd_next::aio::tokio::search_gateway(search)).await?;
        let mut outside = inside;
        if in_time(self.add(&gateway, inside, outside)).await.is_err() {
            let (protocol, to) = (inside.upnp_protocol(), self.target(inside));
            let any = in_time(gateway.add_any_port(protocol, to, LEASE_SECONDS, "dsn")).await?;
            outside.number = NonZeroU16::new(any).ok_or("it offered port 0")?;
        }
        Ok(Mapping { router: self, inside, outside, lease: Lease::Upnp(Box::new(gateway)) })
    }

    async fn add(
        self,
        gateway: &Gateway<Tokio>,
        inside: Port,
        outside: Port,
    ) -> Result<(), AddPortError> {
        let (protocol, to) = (inside.upnp_protocol(), self.target(inside));
        let add = |seconds| gateway.add_port(protocol, outside.number.get(), to, seconds, "dsn");
        match add(LEASE_SECONDS).await {
            Err(AddPortError::OnlyPermanentLeasesSupported) => add(0).await,
            result => result,
        }
    }

    fn target(self, inside: Port) -> SocketAddr {
        SocketAddr::new(self.own, inside.number.get())
    }
}

impl Mapping {
    pub(super) fn method(&self) -> &'static str {
        match &self.lease {
            Lease::Pcp(it) if matches!(it.mapping_type(), PortMappingType::NatPmp) => "nat-pmp",
            Lease::Pcp(_) => "pcp",
            Lease::Upnp(_) => "upnp",
        }
    }

    /// Extends the lease, which also makes it again at a router that has restarted.
    pub(super) async fn renew(&mut self) -> Result<(), String> {
        match &mut self.lease {
            Lease::Pcp(lease) => {
                in_time(lease.renew()).await?;
                self.outside.number = lease.external_port();
                Ok(())
            }
            Lease::Upnp(gateway) => {
                in_time(self.router.add(gateway, self.inside, self.outside)).await
            }
        }
    }

    pub(super) async fn remove(self) -> Result<(), String> {
        let (protocol, port) = (self.outside.upnp_protocol(), self.outside.number.get());
        match self.lease {
            Lease::Pcp(lease) => in_time(async { lease.try_drop().await.map_err(|it| it.0) }).await,
            Lease::Upnp(gateway) => in_time(gateway.remove_port(protocol, port)).await,
        }
    }
}

async fn in_time<T, E: ToString>(asking: impl Future<Output = Result<T, E>>) -> Result<T, String> {
    let answer = tokio::time::timeout(ANSWER_WAIT, asking).await.map_err(|_| "no answer")?;
    answer.map_err(|error| error.to_string())
}
