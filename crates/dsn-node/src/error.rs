//! What can go wrong, in words that say what to do about it.

use std::io;

use dsn_chain::{BlockId, BodyError, HeaderError, Network};
use dsn_policy::{Placement, SectorSet};
use dsn_recovery::Failure;
use dsn_source::ImportError;
use dsn_store::StoreError;
use libp2p::Multiaddr;

/// A failure to start a node or to give it something.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The data directory could not be opened, read or written.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The remembered settings are lost.
    #[error(
        "the settings in the data directory are damaged ({0}); \
         give them again, with --archive or --factor"
    )]
    Settings(String),
    /// The placement differs from the directory's.
    #[error(
        "this data directory uses `{stored}` placement, which cannot change; \
         leave out --placement, or use a new --data-dir"
    )]
    Placement {
        /// The directory's placement.
        stored: Placement,
    },
    /// The new settings would delete something that no other known peer holds.
    #[error(
        "this change would drop the last known copy of sectors {sectors}; start with the old \
         settings and wait until other peers hold them, or pass --force to drop them anyway"
    )]
    LastCopy {
        /// The sectors at stake.
        sectors: Box<SectorSet>,
    },
    /// An address could not be listened on.
    #[error("cannot listen on {address}: {reason}")]
    Listen {
        /// The address.
        address: Multiaddr,
        /// The cause and the cure.
        reason: String,
    },
    /// A bootstrap or announced address cannot be dialled by anyone.
    #[error(
        "{0} is not an address that can be dialled; it should look like /ip4/127.0.0.1/tcp/8433, \
         /dns4/example.org/tcp/8433, /ip4/127.0.0.1/udp/8433/quic-v1 or /onion3/NAME:8433"
    )]
    Address(Multiaddr),
    /// A client reached no node of its network.
    #[error(
        "no {network} node answered at the bootstrap address ({reason}); check the address, that \
         the node is running, and that --network is the same as that node's"
    )]
    Unreachable {
        /// The network that was looked for.
        network: Network,
        /// What happened.
        reason: String,
    },
    /// The operating system refused something.
    #[error("{context}: {cause}")]
    System {
        /// What the node was doing.
        context: &'static str,
        /// What the system said.
        cause: io::Error,
    },
    /// A header given to the node was refused.
    #[error(transparent)]
    Header(#[from] HeaderError),
    /// A block given to the node does not match its header.
    #[error(transparent)]
    Body(#[from] BodyError),
    /// Bytes given as a block are too short to hold a header.
    #[error("a block starts with an 80-byte header, and this has only {0} bytes")]
    ShortBlock(usize),
    /// An import failed.
    #[error(transparent)]
    Import(#[from] ImportError),
    /// The node is shutting down.
    #[error("the node is shutting down")]
    Stopped,
    /// The disk budget has no room for the headers, the window and the smallest share.
    #[error("--disk is too small for this chain; give it at least {} GB", .least.div_ceil(1_000_000_000))]
    Budget {
        /// A budget that would do, in bytes.
        least: u64,
    },
    /// The factor has no parity seats.
    #[error("`parity` placement needs a factor of 1, 2, 4 and so on up to 256, not {0}")]
    ParityFactor(u32),
    /// The data directory has reached its budget.
    #[error(
        "the data directory has reached --disk ({} MB), and nothing more can be deleted safely; \
         raise --disk, or run the node until other nodes hold half of its run",
        .budget.div_ceil(1_000_000)
    )]
    BudgetSpent {
        /// The budget, in bytes.
        budget: u64,
    },
    /// The drive has no more room.
    #[error("the disk is full; free some space")]
    DriveFull,
    /// One of the node's main loops has died, so the node has stopped.
    #[error("the node's {part} has stopped ({cause}); this is a fault in dsn, so please report it")]
    Crashed {
        /// Which loop it was.
        part: &'static str,
        /// How it ended.
        cause: String,
    },
    /// An onion address was given to join through, and there is no proxy.
    #[error("{0} is an onion address, which can only be dialled through Tor; give --proxy")]
    Onion(Multiaddr),
    /// A setting would reveal what the proxy is there to hide.
    #[error("{flag} would go around --proxy; {cure}")]
    AroundProxy {
        /// The setting, as its flag is written.
        flag: String,
        /// What to give in its place.
        cure: &'static str,
    },
    /// A swarm was named on regtest, and no router for its DHT.
    #[error(
        "on regtest --swarm needs --swarm-dht HOST:PORT, so that a test cannot reach the public DHT"
    )]
    NoDhtRouter,
    /// The router was to forward a port, and the node has none that it could reach.
    #[error(
        "--map-port needs a --listen address that the router can reach, such as /ip4/0.0.0.0/tcp/8433"
    )]
    NoPortToMap,
    /// A monthly cap is less than it takes to follow the tip.
    #[error("{flag} is too small to follow the tip for a month; give at least {}", size(*least))]
    CapTooSmall {
        /// Which cap.
        flag: &'static str,
        /// The smallest that would do, in bytes.
        least: u64,
    },
    /// A node whose share nobody else can reproduce was asked to hand it over.
    #[error(
        "under `soliton` placement each share is random, so no other node can take this one over; \
         add a node before you stop this one"
    )]
    CannotHandOver,
    /// An index of the whole chain was asked of a node that lacks the chain's beginning.
    #[error(
        "--full-index needs every block since genesis, and this node starts at a checkpoint; \
         use `--forget full-index`, or a new --data-dir without --checkpoint"
    )]
    IndexAfterCheckpoint,
}

/// A failure to get a block back.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RecoverError {
    /// The block is not among this node's headers.
    #[error("block {0} is not among this node's headers")]
    UnknownBlock(BlockId),
    /// The height is outside the best chain.
    #[error("there is no block at height {height} here: {}", span(*base, *tip))]
    NoSuchHeight {
        /// The height asked for.
        height: u32,
        /// Where history starts.
        base: u32,
        /// The best height, if any header is known.
        tip: Option<u32>,
    },
    /// The swarm did not supply all of the block. Asking again later may work.
    #[error("cannot recover block {}: {failure}", block.height)]
    Incomplete {
        /// The block.
        block: BlockId,
        /// What is missing.
        failure: Failure,
    },
    /// A monthly cap leaves nothing for it.
    #[error("block {} has to wait: {CAPPED}", .0.height)]
    Capped(BlockId),
    /// The node is shutting down.
    #[error("the node is shutting down")]
    Stopped,
}

pub(crate) const CAPPED: &str =
    "a monthly cap of this node is nearly used up; raise it, or wait for the next month";

/// A size as flags take it, such as `12.4 GB`.
pub(crate) fn size(bytes: u64) -> String {
    let units = [(1e12, "TB"), (1e9, "GB"), (1e6, "MB")];
    let (scale, unit) = units.into_iter().find(|it| bytes as f64 >= it.0).unwrap_or((1e3, "kB"));
    format!("{} {unit}", bytes as f64 / scale)
}

fn span(base: u32, tip: Option<u32>) -> String {
    match tip {
        Some(tip) => format!(
            "the chain runs from height {base} to {tip}; if it should be longer, wait for the \
             headers to sync and check --network"
        ),
        None => "no header has arrived yet; check the bootstrap address and --checkpoint".into(),
    }
}
