//! What a Bitcoin peer can make this node spend.

use std::time::Duration;

// Messages. These are Bitcoin Core's limits too.

pub(crate) const PAYLOAD_BYTES: usize = 4_000_000;
pub(crate) const INVENTORY_ITEMS: usize = 50_000;
/// A `headers` message with fewer says that there are no more.
pub(crate) const HEADERS_PER_MESSAGE: usize = 2000;
pub(crate) const HEADERS_PER_ANNOUNCEMENT: usize = 8;
pub(crate) const BLOCKS_PER_INVENTORY: usize = 500;
/// The largest standard transaction.
pub(crate) const TRANSACTION_BYTES: usize = 400_000;
pub(crate) const LOCATOR_HASHES: usize = 101;
pub(crate) const ADDRESSES_PER_MESSAGE: usize = 1000;
/// BIP157 allows no more.
pub(crate) const FILTERS_PER_REQUEST: usize = 1000;
/// The blocks that a pruned peer promises (BIP159).
pub(crate) const LIMITED_BLOCKS: u32 = 288;

// Every connection.

pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(60);
/// A dialled peer that does not finish the encrypted handshake in this time is tried without it.
pub(crate) const ENCRYPTION_TIMEOUT: Duration = Duration::from_secs(10);
/// A peer that has sent nothing for this long is pinged.
pub(crate) const PING_AFTER: Duration = Duration::from_secs(120);
pub(crate) const IDLE_TIMEOUT: Duration = Duration::from_secs(20 * 60);
/// Bitcoin Core stops reading while it flushes its cache, which can take minutes.
pub(crate) const WRITE_TIMEOUT: Duration = IDLE_TIMEOUT;
pub(crate) const AGENT_CHARS: usize = 64;

/// The transactions on offer to peers, and for how long.
pub(crate) const RELAY_TRANSACTIONS: usize = 5000;
pub(crate) const RELAY_BYTES: usize = 4 << 20;
pub(crate) const RELAY_TIME: Duration = Duration::from_secs(3600);
/// How often one peer can have one of them: for its announcement, and as the parent of others.
pub(crate) const RELAY_SENDS: u8 = 4;
/// The unconfirmed parents that go on offer with a transaction.
pub(crate) const RELAY_PARENTS: usize = 25;

// The client.

/// How many of the peers that it finds the client keeps, besides the named ones.
pub(crate) const FOUND_PEERS: usize = 8;
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// After this long, what one peer owes may be asked of another.
pub(crate) const PATIENCE: Duration = Duration::from_secs(2);
/// A peer that owes headers or a block, and sends none of it for this long, is dropped.
pub(crate) const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);
/// For one message that keeps arriving, plus half as much for each other peer that owes blocks,
/// since they share this node's link. Bitcoin Core allows the same.
pub(crate) const BLOCK_TIMEOUT: Duration = Duration::from_secs(600);
/// A found peer that stays below the node's tip for this long gives up its place.
pub(crate) const BEHIND_TIMEOUT: Duration = Duration::from_secs(20 * 60);
/// When the tip has not moved for this long, one more peer is tried, and then another as often.
pub(crate) const STALE_AFTER: Duration = Duration::from_secs(30 * 60);
pub(crate) const EXTRA_PEER_EVERY: Duration = Duration::from_secs(10 * 60);
/// How long a peer that withheld a block is not asked for it again, at first and at most.
pub(crate) const WITHHELD_RETRY: [Duration; 2] =
    [Duration::from_secs(60), Duration::from_secs(3600)];
/// Blocks fetched before the node asks for them.
pub(crate) const PREFETCH_BYTES: usize = 32 << 20;
pub(crate) const ADDRESSES: usize = 4096;
/// The addresses that peers in one network can put in the book.
pub(crate) const ADDRESSES_PER_SOURCE: usize = 256;
pub(crate) const ADDRESSES_PER_SEED: usize = 32;
pub(crate) const BAN_TIME: Duration = Duration::from_secs(24 * 3600);
/// The operator chose a named peer, and may have no other.
pub(crate) const NAMED_BAN_TIME: Duration = Duration::from_secs(60);

/// A block has room for 111,000 outputs, and each takes under 3 bytes of its filter.
pub(crate) const FILTER_BYTES: usize = 400_000;
/// The filters of one request. Mainnet's take about 20 MB.
pub(crate) const FILTERS_BYTES: usize = 100 << 20;
/// The peers whose filters are compared.
pub(crate) const FILTER_PEERS: usize = 8;
/// The blocks on which peers may disagree with no proof of which one lies. Each costs its download.
pub(crate) const UNSETTLED_FILTERS: usize = 16;

// The server.

pub(crate) const CONNECTIONS_IN: usize = 32;
/// From one network. Loopback is exempt.
pub(crate) const CONNECTIONS_PER_NETWORK: usize = 8;
/// With this many answers due, nothing more is read from the peer.
pub(crate) const QUEUED_ANSWERS: usize = 256;
