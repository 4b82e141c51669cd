//! Dialling through a SOCKS5 proxy, such as Tor. The swarm and Bitcoin's network both use it.

use std::{
    fmt, io,
    net::{IpAddr, SocketAddr},
    str::FromStr,
};

use tokio::net::TcpStream;
use tokio_socks::tcp::Socks5Stream;

use crate::{limits::PROXY_TIMEOUT, protocol::address};

/// A SOCKS5 proxy, such as Tor. It is parsed from `HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proxy {
    host: String,
    port: u16,
}

/// Text that is no [`Proxy`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected the HOST:PORT of a SOCKS5 proxy, such as 127.0.0.1:9050 for Tor")]
#[non_exhaustive]
pub struct ProxyError;

impl Proxy {
    /// Connects to `host` through the proxy, and never in any other way.
    ///
    /// A name goes to the proxy unresolved. Each connection has credentials of its own, so that Tor
    /// gives it a circuit of its own. A proxy that wants none does without.
    #[doc(hidden)]
    pub async fn connect(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        let secret = format!("{:032x}", rand::random::<u128>());
        let dialling = async {
            let socket = TcpStream::connect((&*self.host, self.port)).await;
            let socket = socket.map_err(|error| format!("nothing answers at {self} ({error})"))?;
            drop(socket.set_nodelay(true));
            Socks5Stream::connect_with_password_and_socket(socket, (host, port), &secret, &secret)
                .await
                .map_err(|error| error.to_string())
        };
        let outcome = tokio::time::timeout(PROXY_TIMEOUT, dialling).await;
        let outcome = outcome.unwrap_or_else(|_| Err("it made no connection in time".into()));
        outcome.map(Socks5Stream::into_inner).map_err(io::Error::other)
    }

    /// Whether `host` is on this machine or its private network, as can be told without looking up
    /// a name. Only such a host may be used directly beside a proxy.
    #[doc(hidden)]
    pub fn is_local(host: &str) -> bool {
        let ip = host.trim_matches(['[', ']']).parse::<IpAddr>();
        host == "localhost" || ip.is_ok_and(|ip| address::is_local(&ip.into()))
    }
}

impl FromStr for Proxy {
    type Err = ProxyError;

    fn from_str(text: &str) -> Result<Self, ProxyError> {
        let text = text.trim().to_ascii_lowercase();
        // Other programs name a proxy by a URL.
        let bare = ["socks5://", "socks5h://"].iter().find_map(|it| text.strip_prefix(it));
        let text = bare.unwrap_or(&text);
        let (host, port) = match text.parse::<SocketAddr>() {
            Ok(address) => (address.ip().to_string(), address.port()),
            Err(_) => {
                let (name, port) = text.split_once(':').ok_or(ProxyError)?;
                // The system's resolver would take a mistyped address for another address.
                let has_letter = name.bytes().any(|byte| byte.is_ascii_alphabetic());
                if !(has_letter && address::is_host_name(name)) {
                    return Err(ProxyError);
                }
                (name.into(), port.parse().or(Err(ProxyError))?)
            }
        };
        (port != 0).then_some(Self { host, port }).ok_or(ProxyError)
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_is_read_as_people_write_it() {
        let read = |text: &str| text.parse::<Proxy>().map(|it| it.to_string()).ok();
        assert_eq!(read(" socks5h://Tor:9050").as_deref(), Some("tor:9050"));
        assert_eq!(read("[::1]:9050").as_deref(), Some("[::1]:9050"));
        for text in ["", "9050", "tor", "127.0.1:9050", "127.0.0.1:0", "http://a:1", "a.onion:1"] {
            assert_eq!(read(text), None, "{text}");
        }
    }

    #[test]
    fn only_what_needs_no_lookup_and_is_not_public_is_local() {
        assert!(
            ["localhost", "127.0.0.1", "[::1]", "192.168.1.2"].into_iter().all(Proxy::is_local)
        );
        assert!(!["0.0.0.0", "::", "192.0.2.1", "core.example"].into_iter().any(Proxy::is_local));
    }
}
