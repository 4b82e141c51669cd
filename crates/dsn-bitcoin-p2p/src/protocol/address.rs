//! Where a Bitcoin node is: at an IP address, or behind a Tor onion service.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use bitcoin::p2p::address::{AddrV2, AddrV2Message};
use data_encoding::BASE32_NOPAD;
use sha3::{Digest, Sha3_256};

const ONION_VERSION: u8 = 3;

/// An address that can be dialled. It is written as `HOST:PORT`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Address {
    /// On the internet, or on a private network.
    Ip(SocketAddr),
    /// An onion service and its port.
    Onion(Onion, u16),
}

/// The public key of a version 3 onion service. It is written as its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Onion(pub [u8; 32]);

/// What is known of where a peer is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Ip(IpAddr),
    /// It is an onion service, or has a name that only the proxy has resolved.
    Hidden,
}

/// The addresses that one operator can easily get many of: a /16, a /32 of IPv6, or all onions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Subnet {
    V4([u8; 2]),
    V6([u16; 2]),
    Hidden,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    Loopback,
    Private,
    Public,
}

impl Address {
    /// `None` for the kinds that this node cannot dial: I2P, CJDNS and retired onions (BIP155).
    pub fn from_gossip(told: &AddrV2Message) -> Option<Self> {
        match told.addr {
            AddrV2::TorV3(key) => Some(Self::Onion(Onion(key), told.port)),
            _ => told.socket_addr().ok().map(Self::from),
        }
    }

    pub(crate) fn port(self) -> u16 {
        match self {
            Self::Ip(address) => address.port(),
            Self::Onion(_, port) => port,
        }
    }

    pub(crate) fn host(self) -> String {
        match self {
            Self::Ip(address) => address.ip().to_string(),
            Self::Onion(onion, _) => onion.to_string(),
        }
    }

    pub(crate) fn place(self) -> Place {
        match self {
            Self::Ip(address) => Place::Ip(address.ip()),
            Self::Onion(..) => Place::Hidden,
        }
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self::Ip(SocketAddr::new(address.ip().to_canonical(), address.port()))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(address) => address.fmt(f),
            Self::Onion(onion, port) => write!(f, "{onion}:{port}"),
        }
    }
}

impl FromStr for Address {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        text.parse::<SocketAddr>().map(Self::from).or_else(|_| {
            let (name, port) = text.rsplit_once(':').ok_or(())?;
            Ok(Self::Onion(name.parse()?, port.parse().or(Err(()))?))
        })
    }
}

impl Onion {
    /// The key, a checksum and the version, as Tor's rendezvous specification joins them in a name.
    fn label(self) -> Vec<u8> {
        let sum = Sha3_256::digest([&b".onion checksum"[..], &self.0, &[ONION_VERSION]].concat());
        [&self.0[..], &sum[..2], &[ONION_VERSION]].concat()
    }
}

impl fmt::Display for Onion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.onion", BASE32_NOPAD.encode(&self.label()).to_ascii_lowercase())
    }
}

impl FromStr for Onion {
    type Err = ();

    fn from_str(name: &str) -> Result<Self, ()> {
        let name = name.to_ascii_uppercase();
        let label = name.strip_suffix(".ONION").ok_or(())?;
        let label = BASE32_NOPAD.decode(label.as_bytes()).or(Err(()))?;
        let onion = Self(*label.first_chunk().ok_or(())?);
        (onion.label() == label).then_some(onion).ok_or(())
    }
}

impl Place {
    pub(crate) fn subnet(self) -> Subnet {
        let Self::Ip(ip) = self else { return Subnet::Hidden };
        match ip.to_canonical() {
            IpAddr::V4(ip) => Subnet::V4([ip.octets()[0], ip.octets()[1]]),
            IpAddr::V6(ip) => Subnet::V6([ip.segments()[0], ip.segments()[1]]),
        }
    }

    /// `None` for an address that cannot be dialled.
    pub(crate) fn reach(self) -> Option<Reach> {
        let Self::Ip(ip) = self else { return Some(Reach::Public) };
        match ip.to_canonical() {
            ip if ip.is_loopback() => Some(Reach::Loopback),
            IpAddr::V4(ip) => match ip.octets() {
                _ if ip.is_private() => Some(Reach::Private),
                // Carrier-grade NAT (RFC 6598), and benchmarks (RFC 2544).
                [100, 64..128, ..] | [198, 18 | 19, ..] => Some(Reach::Private),
                [0 | 224.., ..] | [169, 254, ..] => None,
                _ => Some(Reach::Public),
            },
            IpAddr::V6(ip) if ip.is_unique_local() => Some(Reach::Private),
            IpAddr::V6(ip) => (ip.segments()[0] >> 13 == 1).then_some(Reach::Public),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_onion_name_carries_its_key_and_a_checksum() {
        // The first example in Tor's rendezvous specification.
        let name = "pg6mmjiyjmcrsslvykfwnntlaru7p5svn6y2ymmju6nubxndf4pscryd.onion:8333";
        assert_eq!(name.to_uppercase().parse::<Address>().unwrap().to_string(), name);
        assert_eq!(name.replacen('p', "q", 1).parse::<Address>(), Err(()));
    }
}
