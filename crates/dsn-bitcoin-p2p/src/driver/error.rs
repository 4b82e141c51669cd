//! What can go wrong, in words that say what to do about it.

use std::io;

use dsn_chain::Network;

use crate::Host;

/// A failure to join Bitcoin's network.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server's address is unusable.
    #[error(
        "cannot serve Bitcoin peers on {host}: {cause}; give --bitcoin-listen a free port on one of \
         this machine's addresses"
    )]
    Listen {
        /// The address.
        host: Host,
        /// What the system said.
        cause: io::Error,
    },
    /// Discovery was asked for on a network that has no seeds.
    #[error("{0} has no DNS seeds; use --bitcoin-peer, or name a seed with --bitcoin-seed-name")]
    NoSeeds(Network),
    /// An onion address was given where no proxy can take it.
    #[error("{0} is an onion address, which can only be dialled, and only through --proxy")]
    Onion(Host),
    /// A DNS server was named along with a proxy.
    #[error("--bitcoin-seed-dns would go around --proxy, which looks up the seeds by itself")]
    DnsBesideProxy,
    /// A port that strangers could reach directly was asked for along with a proxy.
    #[error("--bitcoin-listen {0} would go around --proxy; give a loopback or a private address")]
    ListenBesideProxy(Host),
    /// No peer can be asked for blocks.
    #[error("no Bitcoin peer is of use: {0}")]
    NoPeer(String),
}
