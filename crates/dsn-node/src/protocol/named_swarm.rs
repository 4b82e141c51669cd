//! A swarm that is known by its name, and the place in BitTorrent's DHT where its nodes meet.

use std::{fmt, net::Ipv4Addr, str::FromStr};

use bitcoin::hashes::{Hash, sha1};
use dsn_chain::Network;
use libp2p::{Multiaddr, multiaddr::Protocol};

use super::address::is_host_name;
use crate::limits::SWARM_NAME_CHARS;

/// Well-known ways into BitTorrent's DHT.
const PUBLIC_ROUTERS: [(&str, u16); 4] = [
    ("dht.libtorrent.org", 25401),
    ("dht.transmissionbt.com", 6881),
    ("router.bittorrent.com", 6881),
    ("router.utorrent.com", 6881),
];

/// A swarm whose nodes find each other through BitTorrent's DHT. It is parsed from its name.
///
/// The name is no password: whoever knows it can join, and can list the nodes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NamedSwarm {
    name: String,
    /// Where to enter the DHT. If this is empty the public routers are used, except on regtest.
    pub routers: Vec<DhtRouter>,
}

/// A node of the DHT to start from, parsed from `HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DhtRouter {
    pub(crate) host: String,
    pub(crate) port: u16,
}

/// Text that names no swarm or no router.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NamedSwarmError {
    /// The swarm's name is empty, too long, or has other characters.
    #[error("a swarm's name has 1 to {SWARM_NAME_CHARS} letters, digits, '-', '_' or inner '.'")]
    Name,
    /// The router is not a host and a port.
    #[error("expected a host name or an IPv4 address with a port, such as 127.0.0.1:6881")]
    Router,
}

impl NamedSwarm {
    /// The name, in lower case.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The key under which the nodes of `network` announce themselves.
    pub fn info_hash(&self, network: Network) -> [u8; 20] {
        sha1::Hash::hash(format!("dsn swarm/{network}/{}", self.name).as_bytes()).to_byte_array()
    }

    /// The routers to use. Regtest has no default, so that no test can reach the public DHT.
    pub(crate) fn routers_on(&self, network: Network) -> Vec<DhtRouter> {
        if !self.routers.is_empty() || network == Network::Regtest {
            return self.routers.clone();
        }
        PUBLIC_ROUTERS.map(|(host, port)| DhtRouter { host: host.into(), port }).into()
    }
}

/// Whether two nodes name different swarms, given their keys. A node that names none may join any.
pub(crate) fn are_apart(one: Option<[u8; 20]>, other: Option<[u8; 20]>) -> bool {
    one.zip(other).is_some_and(|(one, other)| one != other)
}

impl FromStr for NamedSwarm {
    type Err = NamedSwarmError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // People pass names on by word of mouth, so case must not split a swarm.
        let name = text.trim().to_ascii_lowercase();
        let is_plain = name.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.".contains(&it));
        // A full stop that was copied with the name would split a swarm without a word.
        if !is_plain || name.ends_with('.') || !(1..=SWARM_NAME_CHARS).contains(&name.len()) {
            return Err(NamedSwarmError::Name);
        }
        Ok(Self { name, routers: Vec::new() })
    }
}

impl DhtRouter {
    /// Its host as a multiaddr, by which to tell how far away it is.
    #[doc(hidden)]
    pub fn host_address(&self) -> Multiaddr {
        let name = |_| Protocol::Dns4(self.host.as_str().into());
        self.host.parse::<Ipv4Addr>().map_or_else(name, Protocol::Ip4).into()
    }
}

impl FromStr for DhtRouter {
    type Err = NamedSwarmError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (host, port) = text.trim().rsplit_once(':').ok_or(NamedSwarmError::Router)?;
        let port = port.parse().ok().filter(|port| *port != 0 && is_host_name(host));
        Ok(Self { host: host.to_ascii_lowercase(), port: port.ok_or(NamedSwarmError::Router)? })
    }
}

impl fmt::Display for DhtRouter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}:{}", self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::hex::DisplayHex;

    use super::*;

    #[test]
    fn the_key_depends_on_the_network_and_the_name_but_not_on_case() {
        let key = |name: &str, network| name.parse::<NamedSwarm>().unwrap().info_hash(network);
        // printf 'dsn swarm/mainnet/public' | sha1sum
        assert_eq!(
            key(" Public\n", Network::Mainnet).to_lower_hex_string(),
            "5b4400a0ab52fa105b3da5654c06a51d52da595b"
        );
        assert_ne!(key("public", Network::Signet), key("public", Network::Mainnet));
        assert_ne!(key("public2", Network::Mainnet), key("public", Network::Mainnet));
    }

    #[test]
    fn odd_names_and_routers_are_refused() {
        for name in
            ["", "two words", "a/b", "public.", "caf\u{e9}", &"x".repeat(SWARM_NAME_CHARS + 1)]
        {
            assert_eq!(name.parse::<NamedSwarm>(), Err(NamedSwarmError::Name), "{name}");
        }
        for router in ["host", ":1", "host:0", "host:65536", "[::1]:6881", "udp://host:1"] {
            assert_eq!(router.parse::<DhtRouter>(), Err(NamedSwarmError::Router), "{router}");
        }
    }
}
