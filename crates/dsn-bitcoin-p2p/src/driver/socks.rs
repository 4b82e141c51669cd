//! Dialling through a SOCKS5 proxy, such as Tor. It knows nothing of Bitcoin.

use std::{io, time::Duration};

use tokio::net::TcpStream;
use tokio_socks::tcp::Socks5Stream;

/// Tor may need this long to build a circuit to an onion service.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Connects to `target` through `proxy`, and never in any other way.
///
/// The target's name goes to the proxy unresolved. Each connection has credentials of its own, so
/// that Tor gives it a circuit of its own. A proxy that wants none does without.
pub(crate) async fn connect(proxy: (&str, u16), target: (&str, u16)) -> io::Result<TcpStream> {
    let secret = format!("{:032x}", rand::random::<u128>());
    let dialling = async {
        let socket = TcpStream::connect(proxy).await?;
        let stream =
            Socks5Stream::connect_with_password_and_socket(socket, target, &secret, &secret);
        stream.await.map(Socks5Stream::into_inner).map_err(io::Error::other)
    };
    tokio::time::timeout(TIMEOUT, dialling).await?
}
