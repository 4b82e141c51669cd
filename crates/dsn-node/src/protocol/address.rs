//! Which addresses make sense, and which this node may dial.

use std::net::IpAddr;

use libp2p::{Multiaddr, PeerId, multiaddr::Protocol};

use crate::limits::ADDRESS_BYTES;

/// How far away an address is, nearest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Distance {
    Loopback,
    Private,
    /// A name can stand for either of its neighbours here.
    Named,
    Public,
}

impl Distance {
    pub(crate) fn of(address: &Multiaddr) -> Self {
        // 100.64.0.0/10, behind a carrier's NAT.
        let is_shared = |[a, b, ..]: [u8; 4]| a == 100 && b >> 6 == 1;
        let private = match ip(address) {
            _ if is_loopback(address) => return Self::Loopback,
            None => return Self::Named,
            Some(IpAddr::V4(ip)) => ip.is_private() || ip.is_link_local() || is_shared(ip.octets()),
            Some(IpAddr::V6(ip)) => ip.is_unique_local() || ip.is_unicast_link_local(),
        };
        if private { Self::Private } else { Self::Public }
    }
}

/// Addresses that one operator can easily have many of.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum AddressBlock {
    /// Every address that is not public, or not known.
    #[default]
    Local,
    /// A /16.
    V4([u8; 2]),
    /// A /32.
    V6([u16; 2]),
    /// All onion services, since they cost nothing to make.
    Onion,
    /// All that come through a relay. The relay's address says nothing of theirs, and anyone can use
    /// relays in many networks.
    Relayed,
}

impl AddressBlock {
    pub(crate) fn of(address: &Multiaddr) -> Self {
        match ip(address).filter(|_| Distance::of(address) == Distance::Public) {
            _ if is_relayed(address) => Self::Relayed,
            Some(IpAddr::V4(ip)) => Self::V4(std::array::from_fn(|at| ip.octets()[at])),
            Some(IpAddr::V6(ip)) => Self::V6(std::array::from_fn(|at| ip.segments()[at])),
            None if is_onion(address) => Self::Onion,
            None => Self::Local,
        }
    }

    /// Whether it takes a public address to be in it.
    pub(crate) fn is_public(self) -> bool {
        matches!(self, Self::V4(_) | Self::V6(_))
    }

    /// The network that the keeper counts its holders as. Local ones each count in full.
    pub(crate) fn network(self) -> Option<u64> {
        match self {
            Self::Local => None,
            Self::Onion => Some(0),
            Self::Relayed => Some(1),
            Self::V4(octets) => Some(4 << 32 | u64::from(u16::from_be_bytes(octets))),
            Self::V6([high, low]) => Some(6 << 32 | u64::from(high) << 16 | u64::from(low)),
        }
    }
}

pub(crate) fn ip(address: &Multiaddr) -> Option<IpAddr> {
    match address.iter().next()? {
        Protocol::Ip4(ip) => Some(ip.into()),
        Protocol::Ip6(ip) => Some(ip.to_canonical()),
        _ => None,
    }
}

/// Whether the address leads to this machine.
pub fn is_loopback(address: &Multiaddr) -> bool {
    match address.iter().next() {
        Some(Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name)) => {
            name == "localhost"
        }
        _ => ip(address).is_some_and(|ip| ip.is_loopback()),
    }
}

/// Whether the address leads to this machine or its private network.
pub(crate) fn is_local(address: &Multiaddr) -> bool {
    Distance::of(address) <= Distance::Private
}

pub(crate) fn is_onion(address: &Multiaddr) -> bool {
    matches!(address.iter().next(), Some(Protocol::Onion3(_)))
}

/// The host and the port to ask a proxy for, unless the address needs more than a TCP connection.
pub(crate) fn tcp_target(address: &Multiaddr) -> Option<(String, u16)> {
    let mut parts = address.iter();
    let host = match parts.next()? {
        Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name) => name.into_owned(),
        Protocol::Onion3(onion) => {
            let (port, text) = (onion.port(), Protocol::Onion3(onion).to_string());
            let (label, _) = text.strip_prefix("/onion3/")?.split_once(':')?;
            return Some((format!("{label}.onion"), port));
        }
        _ => ip(address)?.to_string(),
    };
    let Protocol::Tcp(port) = parts.next()? else { return None };
    Some((host, port))
}

pub(crate) fn is_relayed(address: &Multiaddr) -> bool {
    address.iter().any(|part| part == Protocol::P2pCircuit)
}

/// The relay that an address leads through, and where that is.
pub(crate) fn relay(address: &Multiaddr) -> Option<(PeerId, Multiaddr)> {
    let mut relay: Multiaddr =
        address.iter().take_while(|it| *it != Protocol::P2pCircuit).collect();
    match relay.pop() {
        Some(Protocol::P2p(peer)) if is_relayed(address) => Some((peer, relay)),
        _ => None,
    }
}

/// Whether the address names a host and a TCP or QUIC port, or an onion service and its port.
pub(crate) fn is_dialable(address: &Multiaddr) -> bool {
    let mut parts = address.iter();
    let host = match parts.next() {
        Some(Protocol::Dnsaddr(name)) => return is_host_name(&name),
        Some(Protocol::Onion3(onion)) => {
            return onion.port() != 0
                && matches!((parts.next(), parts.next()), (None | Some(Protocol::P2p(_)), None))
                && address.len() <= ADDRESS_BYTES;
        }
        Some(Protocol::Dns(name) | Protocol::Dns4(name) | Protocol::Dns6(name)) => {
            is_host_name(&name)
        }
        _ => ip(address).is_some_and(|ip| !ip.is_unspecified() && !ip.is_multicast()),
    };
    let port = match (parts.next(), parts.next()) {
        (Some(Protocol::Tcp(port)), None | Some(Protocol::P2p(_)))
        | (Some(Protocol::Udp(port)), Some(Protocol::QuicV1)) => port != 0,
        _ => false,
    };
    let plain = parts.all(|part| matches!(part, Protocol::P2p(_) | Protocol::P2pCircuit));
    host && port && plain && address.len() <= ADDRESS_BYTES
}

/// A multiaddr can carry any text as a name, and addresses get printed. An onion's name is no host
/// name, because looking it up would tell the DNS server of it.
pub(crate) fn is_host_name(name: &str) -> bool {
    !name.is_empty()
        && !name.trim_end_matches('.').to_ascii_lowercase().ends_with(".onion")
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

pub(crate) fn without_peer_id(mut address: Multiaddr) -> Multiaddr {
    if matches!(address.iter().last(), Some(Protocol::P2p(_))) {
        address.pop();
    }
    address
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> Multiaddr {
        text.parse().unwrap()
    }

    #[test]
    fn half_an_address_is_not_dialable() {
        for text in [
            "/ip4/0.0.0.0/tcp/1",
            "/ip4/192.0.2.1",
            "/ip4/192.0.2.1/udp/1",
            "/ip4/192.0.2.1/tcp/0",
            "/dns4/name.Onion./tcp/1",
            "/dns4/a\u{1b}b/tcp/1",
        ] {
            assert!(!is_dialable(&at(text)), "{text}");
        }
    }
}
