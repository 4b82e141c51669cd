//! What a node reports about itself and its peers. The fields are those of the JSON.

use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::{
    BlockStatus, FullIndexStatus, IndexStatus, LedgerStatus, MonthStatus, PortMappingStatus,
    ReplayStatus, ScrubStatus,
};

/// A snapshot of a node.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// The version of the software.
    pub version: String,
    /// The Bitcoin network.
    pub network: String,
    /// The node's libp2p identity.
    pub peer_id: String,
    /// The label that its operator gave it.
    pub name: Option<String>,
    /// The name of its swarm, if it meets its peers through the DHT.
    pub swarm: Option<String>,
    /// What came of asking the router to forward its port, if it was told to ask.
    pub port_mapping: Option<PortMappingStatus>,
    /// It relays connections for peers that nobody can dial.
    pub relays: bool,
    /// Where to dial it, each with `/p2p/…`.
    pub addresses: Vec<String>,
    /// `public`, `relayed`, `unreachable`, or `unknown` until peers have tried to dial back.
    pub reachability: String,
    /// The SOCKS5 proxy that its outgoing connections go through, if it has one.
    pub proxy: Option<String>,
    /// The URL of its HTTP interface, if it has one.
    pub api: Option<String>,
    /// What kind of node it is.
    pub role: Role,
    /// It keeps 1/M of old transactions.
    pub factor: u32,
    /// `sectors`, `parity` or `soliton`.
    pub placement: String,
    /// Where history starts: genesis or the checkpoint.
    pub base: BlockStatus,
    /// The best header. Absent until the checkpoint's header has arrived.
    pub tip: Option<BlockStatus>,
    /// The greatest height that it or a live peer claims.
    pub swarm_height: u32,
    /// The heights that it keeps whole and verifies transactions against.
    pub window: Option<Heights>,
    /// Its run of sectors, as first and last.
    pub sectors: Vec<[u16; 2]>,
    /// The sectors that it took on because they had too few holders.
    pub repair_sectors: Vec<[u16; 2]>,
    /// The sectors that it will drop once other holders have passed an audit.
    pub leaving_sectors: Vec<[u16; 2]>,
    /// Under `parity` placement, its pieces.
    pub pieces: Vec<[u16; 2]>,
    /// The pieces that it will drop once another holder has passed an audit.
    pub leaving_pieces: Vec<[u16; 2]>,
    /// It holds all that it should, up to its tip.
    pub synced: bool,
    /// It follows the tip with its own share, and has no severe problem. It may still be repairing.
    pub healthy: bool,
    /// The blocks for which it still lacks something.
    pub missing_blocks: u32,
    /// How a sync or a repair is going, while there is one.
    pub progress: Option<crate::Progress>,
    /// The number of connected peers.
    pub peers: usize,
    /// The size of the data directory.
    pub disk_bytes: u64,
    /// What `--disk` allows it.
    pub disk_budget_bytes: Option<u64>,
    /// What the drive has left, if it says.
    pub free_bytes: Option<u64>,
    /// The check of the data directory that runs in the background. A client has none.
    pub scrub: Option<ScrubStatus>,
    /// The heights that it and its live peers together cannot rebuild: the lowest 1,000 runs.
    pub incomplete_heights: Vec<Heights>,
    /// The number of those blocks, listed or not.
    pub unrecoverable_blocks: u32,
    /// The further heights that the failure of one node would lose: the lowest 1,000 runs.
    pub at_risk_heights: Vec<Heights>,
    /// The number of those blocks, listed or not.
    pub at_risk_blocks: u32,
    /// How the others are taking over from it, while it leaves or shrinks.
    pub hand_over: Option<HandOverStatus>,
    /// Its traffic in this calendar month.
    pub month: MonthStatus,
    /// The size of all blocks since the base, estimated from what it holds. That is compressed,
    /// except on a parity node.
    pub chain_bytes: Option<u64>,
    /// Wire bytes spent on filling its window and shares since it started.
    pub downloaded_bytes: u64,
    /// Bytes of blocks, shares and headers sent to peers since it started.
    pub uploaded_bytes: u64,
    /// How well the swarm covers history.
    pub coverage: CoverageStatus,
    /// Its UTXO pool and its mempool.
    pub ledger: LedgerStatus,
    /// Its transaction index, if it keeps one.
    pub txindex: Option<IndexStatus>,
    /// Its index of the whole chain, if it keeps one.
    pub full_index: Option<FullIndexStatus>,
    /// The replays of the chain that indexers have asked for.
    pub replays: Vec<ReplayStatus>,
    /// The size of the blocks that it keeps because clients asked for them.
    pub cache_bytes: u64,
    /// Its part in Bitcoin's own network.
    pub bitcoin: BitcoinStatus,
    /// Seconds since it started.
    pub uptime_seconds: u64,
    /// What an operator should look at, in plain words.
    pub warnings: Vec<String>,
    /// The warnings that have a name.
    pub problems: Vec<crate::Problem>,
}

/// What kind of node a peer is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Role {
    // Serde wants its catch-all last, so the numbers are given, or a new role would change one.
    /// It keeps a window and a share.
    Dsn = 0,
    /// It keeps every block.
    Archive = 1,
    /// It is on Bitcoin's own network, and no member of the swarm.
    Bitcoin = 3,
    /// It has not advertised anything, or has a role that this release does not know.
    #[default]
    #[serde(other)]
    Client = 2,
}

impl Role {
    /// The name used in JSON.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Dsn => "dsn",
            Self::Archive => "archive",
            Self::Bitcoin => "bitcoin",
            Self::Client => "client",
        }
    }
}

/// A run of heights, both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Heights {
    /// The lowest.
    pub first: u32,
    /// The highest.
    pub last: u32,
}

impl From<RangeInclusive<u32>> for Heights {
    fn from(range: RangeInclusive<u32>) -> Self {
        Self { first: *range.start(), last: *range.end() }
    }
}

/// Copies of the sectors among live, synced DSNs, this one included. Archives are counted apart,
/// because the swarm has to outlive them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CoverageStatus {
    /// The holders of the least-held sector.
    pub min_copies: u16,
    /// Below this many copies the node starts repairs.
    pub wanted_copies: u16,
    /// How many DSNs can vanish, whichever they are, with no sector lost.
    pub tolerated_failures: u16,
    /// The same with nothing lost, counting parity too. It is 0 also if something is missing already.
    pub tolerates: u32,
    /// The fewest distinct public /16 and /32 networks that hold any one sector. All other
    /// addresses together count as one.
    pub min_networks: u16,
    /// The parity nodes that were counted.
    pub parity_holders: usize,
    /// The different parity pieces that they hold. 256 rebuild everything.
    pub distinct_pieces: u16,
    /// Where one more node at this node's factor would do most good.
    pub next_node: Option<NextNode>,
    /// The DSNs that were counted.
    pub holders: usize,
    /// Live archives that hold all of history.
    pub archives: usize,
    /// Live nodes that can serve every block whole: those, and nodes beside a full bitcoind.
    pub whole_copies: usize,
    /// The holders of each of the 1,024 sectors.
    pub copies: Vec<u16>,
    /// The holders of each of the 1,024 parity pieces. Empty if there is no parity node.
    pub piece_copies: Vec<u16>,
}

/// Advice for a node that is about to join.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NextNode {
    /// `sectors` or `parity`.
    pub placement: String,
    /// Why, as part of a sentence.
    pub reason: String,
    /// Its factor.
    pub factor: u32,
    /// About how much it would download to join, if the size of the chain is known.
    pub download_bytes: Option<u64>,
}

/// What a node knows of one peer.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct PeerStatus {
    /// Its libp2p identity, or the address of a Bitcoin peer.
    pub peer_id: String,
    /// What it says it is.
    pub role: Role,
    /// The label that its operator gave it, without control characters. Anyone can take any.
    pub name: Option<String>,
    /// The sectors or pieces that it asks the others to take over.
    pub handing_over: Vec<[u16; 2]>,
    /// It is near its monthly upload cap, and refuses long transfers.
    pub sparing: bool,
    /// What it says it runs, without control characters.
    pub agent: Option<String>,
    /// Where it says it can be dialled.
    pub addresses: Vec<String>,
    /// A connection is open.
    pub connected: bool,
    /// Every open connection goes through a relay.
    pub relayed: bool,
    /// It says that nobody can dial it.
    pub unreachable: bool,
    /// It is up and can be reached, so what it holds counts towards coverage.
    pub live: bool,
    /// It has failed an audit, so it does not count until it passes one.
    pub doubted: bool,
    /// The height of its tip.
    pub height: Option<u32>,
    /// The sectors that it holds for all of history, each run as first and last.
    pub sectors: Vec<[u16; 2]>,
    /// Likewise, its parity pieces.
    pub pieces: Vec<[u16; 2]>,
    /// The smoothed round-trip time.
    pub latency_ms: Option<f64>,
    /// Bytes of requests and responses received from it.
    pub received_bytes: u64,
    /// Bytes of requests and responses sent to it.
    pub sent_bytes: u64,
    /// Whether a Bitcoin peer is the one that dialled.
    pub inbound: Option<bool>,
    /// The service bits of a Bitcoin peer.
    pub services: Option<u64>,
    /// Why it is banned, if it is.
    pub ban_reason: Option<String>,
    /// When the ban ends, in seconds since 1970.
    pub banned_until: Option<u64>,
}

/// A node's part in Bitcoin's own network.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct BitcoinStatus {
    /// Where it serves Bitcoin peers, if it does.
    pub listen: Option<String>,
    /// It tells those peers that it has every block since genesis.
    pub serves_history: bool,
    /// The connected peers that it dialled.
    pub outbound_peers: usize,
    /// The connected peers that dialled it.
    pub inbound_peers: usize,
    /// Blocks received from Bitcoin peers since it started.
    pub received_blocks: u64,
    /// Blocks sent to them.
    pub served_blocks: u64,
    /// All bytes received from them.
    pub received_bytes: u64,
    /// All bytes sent to them.
    pub sent_bytes: u64,
}

/// A hand-over of what a node holds to the others, because it leaves or shrinks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct HandOverStatus {
    /// It hands over everything, in order to be switched off.
    pub leaving: bool,
    /// `waiting` until it sees the swarm, then `asking`, `copying`, `checking`, and `done` or
    /// `no-room`.
    pub stage: String,
    /// The sectors that it hands over, or the pieces under `parity` placement.
    pub sectors: Vec<[u16; 2]>,
    /// The nodes that are copying, as messages name them.
    pub takers: Vec<String>,
    /// About how much they have still to store.
    pub bytes_left: Option<u64>,
    /// How long that takes at their rate so far.
    pub seconds_left: Option<u64>,
    /// About how much more room the others need.
    pub lacking_bytes: Option<u64>,
    /// The failures that the swarm would tolerate without what is handed over. Absent if history
    /// would be lost at once, and in the stage `waiting`.
    pub tolerates_without: Option<u32>,
}
