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
    /// No peer can be asked for blocks.
    #[error("no Bitcoin peer is of use: {0}")]
    NoPeer(String),
}
