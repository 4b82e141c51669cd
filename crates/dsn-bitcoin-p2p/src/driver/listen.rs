//! Listening on a name that may stand for several addresses, as `localhost` often does.

use std::{io, net::SocketAddr};

use tokio::net::{TcpListener, ToSocketAddrs};

/// How many free ports are tried, since the one that the first address gets may be taken on another.
const FREE_PORT_TRIES: usize = 8;

/// Listens on one port at each of the name's addresses that this machine has, IPv4 first. The result
/// is never empty.
///
/// # Errors
///
/// If it has none of them, or the port is taken at any. Clients would otherwise reach this program
/// or another one by chance.
pub async fn listen(name: impl ToSocketAddrs) -> io::Result<Vec<TcpListener>> {
    let mut addresses: Vec<_> = tokio::net::lookup_host(name).await?.collect();
    addresses.sort_unstable();
    addresses.dedup();
    let mut tries = if addresses.iter().any(|it| it.port() == 0) { FREE_PORT_TRIES } else { 1 };
    loop {
        tries -= 1;
        match bind_each(&addresses).await {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && tries > 0 => {}
            bound => return bound,
        }
    }
}

async fn bind_each(addresses: &[SocketAddr]) -> io::Result<Vec<TcpListener>> {
    let mut listeners: Vec<TcpListener> = Vec::new();
    let mut absent = io::Error::other("the name has no address");
    for mut address in addresses.iter().copied() {
        if let Some(first) = listeners.first() {
            address.set_port(first.local_addr()?.port());
        }
        match TcpListener::bind(address).await {
            Ok(listener) => listeners.push(listener),
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => return Err(error),
            // Many machines list `::1` and have IPv6 switched off.
            Err(error) => absent = error,
        }
    }
    if listeners.is_empty() { Err(absent) } else { Ok(listeners) }
}
