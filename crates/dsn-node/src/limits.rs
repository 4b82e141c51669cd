//! What a peer can make this node spend. docs/limits.md lists the same values.

use std::{num::NonZeroU32, time::Duration};

pub(crate) const CONNECTIONS_IN: u32 = 384;
pub(crate) const CONNECTIONS_OUT: u32 = 384;
pub(crate) const HANDSHAKES_IN: u32 = 256;
pub(crate) const CONNECTIONS_PER_PEER: u32 = 4;
/// A node dials advertised peers until it has this many, and only probes the rest.
pub(crate) const WANTED_PEERS: usize = 48;
pub(crate) const STREAMS_PER_CONNECTION: usize = 128;
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) const PEERS_REMEMBERED: usize = 4096;
pub(crate) const BANS_REMEMBERED: usize = 4096;
pub(crate) const ADDRESSES_PER_PEER: usize = 12;
pub(crate) const ADDRESS_BYTES: usize = 256;
pub(crate) const AGENT_CHARS: usize = 64;

pub(crate) const ADVERT_BYTES: usize = 8 << 10;
/// Applies to the sector ranges and to the whole-block ranges, each.
pub(crate) const RANGES_PER_ADVERT: usize = 32;
pub(crate) const ADVERTS_PER_HELLO: usize = 1024;
pub(crate) const HELLO_BYTES: usize = 1 << 20;

pub(crate) const LOCATOR_HASHES: usize = 101;
pub(crate) const HEADERS_PER_RESPONSE: usize = 4000;
pub(crate) const HEADERS_TIMEOUT: Duration = Duration::from_secs(30);
/// In a response other than a recovery's. An empty entry is 2 bytes, and 96 once it is decoded.
pub(crate) const FIELDS_PER_RESPONSE: usize = 2 * ADVERTS_PER_HELLO;

/// Room for the largest standard transaction, 400 kB.
pub(crate) const GOSSIP_BYTES: usize = 512 << 10;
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
/// Under an upload limit, blocks are refused rather than queued for longer than this.
pub(crate) const UPLOAD_BACKLOG_SECONDS: u64 = 3;
/// It takes this many peers to fill that queue, however much each of them asks for.
pub(crate) const UPLOAD_BACKLOG_PEERS: u64 = 4;
/// Requests over [`SMALL_REQUEST_BYTES`] that are still arriving.
pub(crate) const UNREAD_BYTES: usize = 32 << 20;
pub(crate) const UNREAD_BYTES_PER_CONNECTION: usize = 2 << 20;
pub(crate) const SMALL_REQUEST_BYTES: usize = 4 << 10;
pub(crate) const REQUEST_READ_TIMEOUT: Duration = Duration::from_secs(10);
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);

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

pub(crate) const RELAY_RESERVATIONS: usize = 64;
pub(crate) const RELAY_CIRCUITS: usize = 256;
/// New circuits from one IP address. After these it gets one a second.
pub(crate) const RELAY_CIRCUIT_BURST: NonZeroU32 = NonZeroU32::new(128).unwrap();
pub(crate) const RELAY_CIRCUIT_BYTES: u64 = 64 << 20;
pub(crate) const RELAY_CIRCUIT_TIME: Duration = Duration::from_secs(600);
