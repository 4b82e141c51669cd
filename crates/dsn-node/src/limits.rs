//! What a peer can make this node spend. docs/reference/limits.md lists the main ones.

use std::{num::NonZeroU32, time::Duration};

pub(crate) const CONNECTIONS_IN: u32 = 384;
/// Of those, and of the handshakes, from one network that is not local.
pub(crate) const CONNECTIONS_IN_PER_NETWORK: usize = 48;
pub(crate) const CONNECTIONS_OUT: u32 = 384;
pub(crate) const HANDSHAKES_IN: u32 = 256;
pub(crate) const CONNECTIONS_PER_PEER: u32 = 4;
/// A node dials advertised peers until it has this many, and only probes the rest.
pub(crate) const WANTED_PEERS: usize = 40;
/// It hangs up on idle peers beyond this many.
pub(crate) const KEPT_PEERS: usize = 48;
/// Of those, it dials this many itself.
pub(crate) const OWN_PEERS: usize = 16;
/// In a swarm too large for a full mesh it dials no more than this. Each connection takes a place at
/// both ends, so at half of [`KEPT_PEERS`] or more there would be no place left for a newcomer.
pub(crate) const MOST_OWN_PEERS: usize = 20;
/// Clients and nodes that cannot be dialled have fewer peers to turn to, and are counted apart.
pub(crate) const KEPT_DEPENDENTS: usize = 128;
/// Of the peers that a node wants and keeps, one network has a right to this many.
pub(crate) const PEERS_PER_NETWORK: usize = 4;
/// A connection is not closed to make room while it is younger than this, or was used as recently.
pub(crate) const GRACE: Duration = Duration::from_secs(10);
pub(crate) const ROLL_CALL_TIMEOUT: Duration = Duration::from_secs(20);
pub(crate) const STREAMS_PER_CONNECTION: usize = 128;
/// What yamux lets a stream send before its reader has read anything. It cannot be set.
pub(crate) const FIRST_WINDOW_BYTES: usize = 256 << 10;
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Tor may need this long to build a circuit to an onion service.
pub(crate) const PROXY_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) const PEERS_REMEMBERED: usize = 4096;
/// Of those, the peers that were seen in one network that is not local.
pub(crate) const PEERS_SEEN_PER_NETWORK: usize = 512;
/// And the peers not yet seen whose adverts came from one such network. It is one hello's worth.
pub(crate) const PEERS_HEARD_PER_NETWORK: usize = ADVERTS_PER_HELLO;
pub(crate) const BANS_REMEMBERED: usize = 4096;
pub(crate) const ADDRESSES_PER_PEER: usize = 12;
pub(crate) const ADDRESS_BYTES: usize = 256;
pub(crate) const AGENT_CHARS: usize = 64;
pub(crate) const LABEL_CHARS: usize = 32;

pub(crate) const ADVERT_BYTES: usize = 8 << 10;
/// Applies to the sector ranges and to the whole-block ranges, each.
pub(crate) const RANGES_PER_ADVERT: usize = 32;
/// An advert passed on in a hello must be under two hours old, so none can last much longer.
pub(crate) const LONGEST_RENEWAL: Duration = Duration::from_secs(3600);
/// A copy of an advert is replaced when it is more than this many blocks behind.
pub(crate) const ADVERT_BLOCKS_BEHIND: u32 = 5;
pub(crate) const ADVERTS_PER_HELLO: usize = 1024;
pub(crate) const HELLO_BYTES: usize = 1 << 20;
/// What one roll call asks about, and what its answer holds before compression.
pub(crate) const REFRESHED_ADVERTS: usize = 500;
pub(crate) const REFRESHED_BYTES: usize = HELLO_BYTES / 2;

/// A proof has the coinbase. A block with a longer one is not sent in slices.
pub(crate) const SLICE_PROOF_BYTES: usize = 64 << 10;

pub(crate) const LOCATOR_HASHES: usize = 101;
pub(crate) const HEADERS_PER_RESPONSE: usize = 4000;
pub(crate) const HEADERS_TIMEOUT: Duration = Duration::from_secs(30);
/// In a response other than a recovery's. An empty entry is 2 bytes, and 96 once it is decoded.
pub(crate) const FIELDS_PER_RESPONSE: usize = 2 * ADVERTS_PER_HELLO;

/// Room for the largest standard transaction, 400 kB.
pub(crate) const GOSSIP_BYTES: usize = 512 << 10;
/// Ids in an IHAVE or IWANT, at 22 bytes each. Version 0.1.0 stops reading a peer's gossip for good
/// after a control frame over 16 KiB.
pub(crate) const GOSSIP_IDS_SENT: usize = 500;
/// That version itself sends up to 5,000 ids.
pub(crate) const GOSSIP_CONTROL_BYTES: usize = 128 << 10;
pub(crate) const GOSSIP_QUEUE: usize = 1024;
pub(crate) const GOSSIP_QUEUE_BYTES: usize = 8 << 20;
/// On each topic, so that a flood of one kind that a peer passes on cannot crowd out the others.
pub(crate) const GOSSIP_PER_PEER_PER_SECOND: f64 = 500.0;

pub(crate) const REQUESTS_PER_PEER_PER_SECOND: f64 = 1000.0;
pub(crate) const OPEN_REQUESTS_PER_PEER: usize = 24;
pub(crate) const OPEN_REQUESTS: usize = 512;
/// Requests that are being worked on at once. The other open ones wait.
pub(crate) const SERVING_THREADS: usize = 4;
/// Responses made and not yet sent.
pub(crate) const UNSENT_BYTES_PER_PEER: usize = 12 << 20;
pub(crate) const UNSENT_BYTES: usize = 64 << 20;
/// A response up to this size is sent whatever else is queued.
pub(crate) const SMALL_RESPONSE_BYTES: usize = 64 << 10;
/// Larger ones are refused while this much waits for the uplink.
pub(crate) const BACKLOG_BYTES: usize = 6 << 20;
/// The same under an upload limit, in seconds of its rate.
pub(crate) const BACKLOG_SECONDS: u64 = 3;
/// It takes this many peers to fill the backlog, however much each of them asks for.
pub(crate) const BACKLOG_PEERS: usize = 4;
/// A response whose stream takes nothing for this long is stalled, and others may have its room.
pub(crate) const STALL: Duration = Duration::from_secs(2);
/// Requests over [`SMALL_REQUEST_BYTES`] that are still arriving.
pub(crate) const UNREAD_BYTES: usize = 32 << 20;
pub(crate) const UNREAD_BYTES_PER_CONNECTION: usize = 2 << 20;
pub(crate) const SMALL_REQUEST_BYTES: usize = 4 << 10;
pub(crate) const REQUEST_READ_TIMEOUT: Duration = Duration::from_secs(10);
/// Both ends give up on a response of which nothing moves for this long.
pub(crate) const IDLE_STREAM_TIMEOUT: Duration = Duration::from_secs(60);
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(300);
/// How long pieces are still read after their block is whole, to find the liars.
pub(crate) const STRAGGLER_TIMEOUT: Duration = Duration::from_secs(20);

/// Recoveries that users and API clients can have running at once. More wait their turn.
pub(crate) const RECOVERIES: usize = 8;
/// Searches for one transaction that can run at once. More wait their turn.
pub(crate) const LOOKUPS: usize = 8;
/// The indexes that one search asks, how many of them at once, and how long each gets.
pub(crate) const LOCATE_PEERS: usize = 256;
pub(crate) const LOCATE_AT_ONCE: usize = 32;
pub(crate) const LOCATE_TIMEOUT: Duration = Duration::from_secs(5);
/// After this a search follows no further hint.
pub(crate) const LOOKUP_TIME: Duration = Duration::from_secs(45);

pub(crate) const SWARM_NAME_CHARS: usize = 40;

/// Of the addresses that one visit to the DHT brings, these are read, and these are dialled.
pub(crate) const DHT_ADDRESSES_READ: usize = 8192;
pub(crate) const DHT_ADDRESSES: usize = 256;
pub(crate) const DHT_ADDRESSES_PER_NETWORK: usize = 8;

pub(crate) const RELAY_RESERVATIONS: usize = 64;
pub(crate) const RELAY_RESERVATIONS_PER_NETWORK: usize = 16;
pub(crate) const RELAY_CIRCUITS: usize = 256;
/// New circuits from one IP address. After these it gets one a second.
pub(crate) const RELAY_CIRCUIT_BURST: NonZeroU32 = NonZeroU32::new(128).unwrap();
pub(crate) const RELAY_CIRCUIT_BYTES: u64 = 64 << 20;
pub(crate) const RELAY_CIRCUIT_TIME: Duration = Duration::from_secs(600);
