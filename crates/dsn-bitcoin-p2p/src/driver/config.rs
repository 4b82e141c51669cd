//! What an operator chooses.

use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    str::FromStr,
    sync::Arc,
};

use dsn_chain::Network;

use crate::{
    Validator,
    protocol::{
        address::{Address, Onion},
        params::Params,
    },
};

/// How to take part in Bitcoin's network. By default nothing is dialled and no port is opened.
///
/// If the node has a [proxy](dsn_node::Config::proxy), every peer and seed is dialled through it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Config {
    /// The peers to stay connected to.
    pub peers: Vec<Host>,
    /// Finds more peers through DNS seeds and address gossip.
    pub seeds: Option<Seeds>,
    /// Where to serve headers and blocks.
    pub listen: Option<Host>,
    /// The bitcoind that the node follows. The server passes its transactions on.
    #[doc(hidden)]
    pub validator: Option<Arc<dyn Validator>>,
}

// It has been both since it was released. A validator is only asked, and never changed through it.
impl std::panic::UnwindSafe for Config {}
impl std::panic::RefUnwindSafe for Config {}

/// How to find peers.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Seeds {
    /// The seeds to ask in place of the network's own. A port is that of the peers they name.
    pub names: Vec<Host>,
    /// The DNS server to ask in place of the system's.
    pub dns: Option<SocketAddr>,
    /// The file in which addresses are remembered from one run to the next.
    pub memory: Option<PathBuf>,
}

/// A name or an IP address, and perhaps a port: `HOST[:PORT]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Host {
    pub(crate) name: String,
    port: Option<u16>,
}

impl Host {
    pub(crate) fn named(name: &str) -> Self {
        Self { name: name.into(), port: None }
    }

    pub(crate) fn at(address: Address) -> Self {
        Self { name: address.host(), port: Some(address.port()) }
    }

    pub(crate) fn is_onion(&self) -> bool {
        self.name.ends_with(".onion")
    }

    /// Its port, or else the network's usual one.
    pub(crate) fn port(&self, network: Network) -> u16 {
        self.port.unwrap_or(Params::of(network).port)
    }

    /// The same host with its port spelt out.
    pub(crate) fn on(&self, network: Network) -> Self {
        Self { name: self.name.clone(), port: Some(self.port(network)) }
    }
}

/// Text that is no [`Host`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HostError {
    /// It is not a name or an address.
    #[error("expected HOST or HOST:PORT, such as 127.0.0.1:8333, [::1]:8333 or node.example.org")]
    Form,
    /// What follows the colon is not a port.
    #[error("a port is a number from 0 to 65535")]
    Port,
    /// It is a multiaddress.
    #[error("this is the address of a dsn peer; a Bitcoin peer's is HOST or HOST:PORT")]
    Multiaddr,
    /// It is a URL.
    #[error("this is a URL, as --bitcoind takes; a Bitcoin peer's address is HOST or HOST:PORT")]
    Url,
    /// It is on I2P, or is no current onion address. Looking it up would tell the DNS server of it.
    #[error("I2P is not supported, and an onion address has 56 characters that include a checksum")]
    Overlay,
}

impl FromStr for Host {
    type Err = HostError;

    fn from_str(text: &str) -> Result<Self, HostError> {
        let text = text.trim();
        let bare = text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(text);
        if let Ok(ip) = bare.parse::<IpAddr>() {
            return Ok(Self::named(&ip.to_string()));
        } else if let Ok(address) = text.parse::<SocketAddr>() {
            return Ok(Self { name: address.ip().to_string(), port: Some(address.port()) });
        } else if text.starts_with('/') {
            return Err(HostError::Multiaddr);
        } else if text.contains("://") {
            return Err(HostError::Url);
        }
        let (name, port) = match text.rsplit_once(':') {
            Some((name, port)) => (name, Some(port.parse().or(Err(HostError::Port))?)),
            None => (text, None),
        };
        let name = name.to_ascii_lowercase();
        let last_label = name.trim_end_matches('.').rsplit('.').next().unwrap_or_default();
        if let Ok(onion) = name.trim_end_matches('.').parse::<Onion>() {
            return Ok(Self { name: onion.to_string(), port });
        } else if ["onion", "i2p"].contains(&last_label) {
            return Err(HostError::Overlay);
        }
        // The system's resolver would take a bare port, or a mistyped address, for another address.
        let is_name = !last_label.bytes().all(|byte| byte.is_ascii_digit())
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        is_name.then_some(Self { name, port }).ok_or(HostError::Form)
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            Some(port) if self.name.contains(':') => write!(f, "[{}]:{port}", self.name),
            Some(port) => write!(f, "{}:{port}", self.name),
            None => f.write_str(&self.name),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_are_read_as_people_write_them() {
        let cases = [
            (" 127.0.0.1 ", Ok("127.0.0.1:8333")),
            ("127.0.0.1:1", Ok("127.0.0.1:1")),
            ("::1", Ok("[::1]:8333")),
            ("[::1]", Ok("[::1]:8333")),
            ("[::1]:2", Ok("[::1]:2")),
            ("Node_1.Example.org:3", Ok("node_1.example.org:3")),
            ("", Err(HostError::Form)),
            (":8333", Err(HostError::Form)),
            ("8333", Err(HostError::Form)),
            ("127.0.1", Err(HostError::Form)),
            ("a b", Err(HostError::Form)),
            ("localhost:65536", Err(HostError::Port)),
            ("/ip4/127.0.0.1/tcp/8433", Err(HostError::Multiaddr)),
            ("http://127.0.0.1:8332", Err(HostError::Url)),
            ("abcdef.onion:8333", Err(HostError::Overlay)),
        ];
        for (text, wanted) in cases {
            let read = text.parse::<Host>().map(|host| host.on(Network::Mainnet).to_string());
            assert_eq!(read, wanted.map(String::from), "{text:?}");
        }
    }
}
