//! What a Bitcoin peer can make this node spend. docs/bitcoin-network.md lists the same values.

use std::time::Duration;

// Messages. These are Bitcoin Core's limits too.

pub(crate) const PAYLOAD_BYTES: usize = 4_000_000;
pub(crate) const INVENTORY_ITEMS: usize = 50_000;
/// A `headers` message with fewer says that there are no more.
pub(crate) const HEADERS_PER_MESSAGE: usize = 2000;
pub(crate) const HEADERS_PER_ANNOUNCEMENT: usize = 8;
pub(crate) const LOCATOR_HASHES: usize = 101;
pub(crate) const ADDRESSES_PER_MESSAGE: usize = 1000;
/// The blocks that a pruned peer promises (BIP159).
pub(crate) const LIMITED_BLOCKS: u32 = 288;

// Every connection.

pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// A peer that has sent nothing for this long is pinged.
pub(crate) const PING_AFTER: Duration = Duration::from_secs(120);
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(20 * 60);
pub(crate) const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
pub(crate) const AGENT_CHARS: usize = 64;

/// The transactions on offer to peers, and for how long.
pub(crate) const RELAY_TRANSACTIONS: usize = 5000;
pub(crate) const RELAY_BYTES: usize = 4 << 20;
pub(crate) const RELAY_TIME: Duration = Duration::from_secs(3600);

// The client.

/// How many of the peers that it finds the client keeps, besides the named ones.
pub(crate) const FOUND_PEERS: usize = 8;
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// After this long, what one peer owes may be asked of another.
pub(crate) const PATIENCE: Duration = Duration::from_secs(2);
/// A peer that owes headers or a block, and sends none of it for this long, is dropped.
pub(crate) const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);
/// For one block that keeps arriving. The largest needs 22 kB/s.
pub(crate) const BLOCK_TIMEOUT: Duration = Duration::from_secs(180);
/// Blocks fetched before the node asks for them.
pub(crate) const PREFETCH_BYTES: usize = 32 << 20;
pub(crate) const ADDRESSES: usize = 4096;
/// The addresses that peers in one network can put in the book.
pub(crate) const ADDRESSES_PER_SOURCE: usize = 256;
pub(crate) const ADDRESSES_PER_SEED: usize = 32;
pub(crate) const BAN_TIME: Duration = Duration::from_secs(24 * 3600);
/// The operator chose a named peer, and may have no other.
pub(crate) const NAMED_BAN_TIME: Duration = Duration::from_secs(60);

// The server.

pub(crate) const CONNECTIONS_IN: usize = 32;
/// From one network. Loopback is exempt.
pub(crate) const CONNECTIONS_PER_NETWORK: usize = 8;
/// With this many answers due, nothing more is read from the peer.
pub(crate) const QUEUED_ANSWERS: usize = 256;
/// Blocks recovered before their turn, for one peer.
pub(crate) const READ_AHEAD_BYTES: usize = 24 << 20;
/// The peers that are read ahead for at once. The others get one block at a time.
pub(crate) const READ_AHEAD_PEERS: usize = 3;
/// Recoveries at once, for all peers together: of runs of blocks, and of single ones.
pub(crate) const RUN_RECOVERIES: usize = 4;
pub(crate) const SINGLE_RECOVERIES: usize = 2;
