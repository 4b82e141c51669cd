//! What an operator chooses.

use std::{
    num::{NonZeroU32, NonZeroU64, ParseIntError},
    path::PathBuf,
    str::FromStr,
    time::Duration,
};

use dsn_chain::{BlockId, Network};
use dsn_policy::{Factor, Placement, keeper::Patience};
use libp2p::Multiaddr;

use crate::{Label, NamedSwarm, Proxy};

/// How to run a node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// Where everything is stored. It is created if need be.
    pub data_dir: PathBuf,
    /// The Bitcoin network. It must be the one that the directory was made for.
    pub network: Network,
    /// Starts history at this trusted block instead of at genesis. The directory remembers it.
    pub checkpoint: Option<BlockId>,
    /// What peers show this node as.
    pub name: Option<Label>,
    /// What to keep.
    pub retention: Retention,
    /// Where to accept connections. If all of these and all of [`bootstrap`](Self::bootstrap) are
    /// on loopback, the node dials nothing but loopback.
    pub listen: Vec<Multiaddr>,
    /// The addresses to advertise in place of the ones that it listens on.
    pub announce: Vec<Multiaddr>,
    /// Peers to join through, with or without `/p2p/…`.
    pub bootstrap: Vec<Multiaddr>,
    /// Finds the other nodes of this name through BitTorrent's DHT, and keeps away from those of
    /// other names.
    pub swarm: Option<NamedSwarm>,
    /// Sends every outgoing connection through this proxy, those to Bitcoin peers included. The node
    /// then listens only on TCP ports of loopback or private addresses, advertises only the onion
    /// addresses in [`announce`](Self::announce), and does not start with settings that say otherwise.
    pub proxy: Option<Proxy>,
    /// Whether to look for more peers than the bootstrap ones. True by default.
    pub discovery: bool,
    /// Whether to relay connections for peers that nobody can dial.
    pub relay: bool,
    /// Whether a node of a [named swarm](Self::swarm) relays anyway once peers have dialled it
    /// directly. True by default.
    pub relay_when_public: bool,
    /// Asks the router to forward the node's port, by PCP, NAT-PMP or UPnP.
    pub map_port: bool,
    /// Takes on sectors that have fewer live holders than this. 3 by default.
    pub min_copies: u16,
    /// The most sectors to hold, repairs included. By default, twice the node's own.
    pub max_sectors: Option<u16>,
    /// How long a shortage must last before the node repairs it. By default 12 hours, but 10 minutes
    /// for a sector with one copy, and 20 s on regtest. Any other value holds for every shortage.
    pub repair_delay: Duration,
    pub(crate) delay_is_chosen: bool,
    /// Bytes a second to spend on answering peers. Unlimited by default.
    pub max_upload: Option<NonZeroU64>,
    /// The bytes that it may send in a calendar month, by UTC. Unlimited by default.
    pub monthly_upload: Option<NonZeroU64>,
    /// The same for the bytes that it receives.
    pub monthly_download: Option<NonZeroU64>,
    /// How long a proven liar stays banned. A day by default.
    pub ban_time: Duration,
    /// Whether to index the transactions that it holds, and tell peers which block has one.
    pub txindex: bool,
    /// Whether to index every transaction of the chain, and what it spends. The node reads the whole
    /// chain for that, and the index does not count towards its budget.
    pub full_index: bool,
    /// The most bytes of blocks to keep on disk because clients asked for them. 500 MB by default.
    pub block_cache: u64,
    /// Whether a bitcoind will be followed. Its last word on the chain then holds from the start, and
    /// no block counts as confirmed until it has had one.
    pub validator: bool,
}

impl Config {
    /// The defaults, with no address to listen on and no peer to dial.
    pub fn new(data_dir: impl Into<PathBuf>, network: Network) -> Self {
        Self {
            data_dir: data_dir.into(),
            network,
            checkpoint: None,
            name: None,
            retention: Retention::default(),
            listen: Vec::new(),
            announce: Vec::new(),
            bootstrap: Vec::new(),
            swarm: None,
            proxy: None,
            discovery: true,
            relay: false,
            relay_when_public: true,
            map_port: false,
            txindex: false,
            full_index: false,
            block_cache: 500_000_000,
            validator: false,
            min_copies: 3,
            max_sectors: None,
            repair_delay: match network {
                Network::Regtest => Duration::from_secs(20),
                _ => Patience::LONG.repair_delay,
            },
            delay_is_chosen: false,
            max_upload: None,
            monthly_upload: None,
            monthly_download: None,
            ban_time: Duration::from_secs(24 * 3600),
        }
    }

    /// Sets [`repair_delay`](Self::repair_delay) for every shortage, even to its default value.
    pub fn set_repair_delay(&mut self, delay: Duration) {
        (self.repair_delay, self.delay_is_chosen) = (delay, true);
    }

    pub(crate) fn chooses_placement(&self) -> bool {
        let Retention { placement, auto_placement, .. } = self.retention;
        placement.is_none() && (auto_placement || self.swarm.is_some())
    }

    /// Whether it offers to relay, given whether peers can dial it directly.
    pub(crate) fn relays(&self, is_public: bool) -> bool {
        self.relay || (is_public && self.relay_when_public && self.swarm.is_some())
    }

    /// The key of the named swarm, in the DHT and in adverts.
    pub(crate) fn swarm_key(&self) -> Option<[u8; 20]> {
        self.swarm.as_ref().map(|it| it.info_hash(self.network))
    }

    pub(crate) fn patience(&self) -> Patience {
        if self.network == Network::Regtest {
            Patience::short(self.repair_delay)
        } else if self.delay_is_chosen || self.repair_delay != Patience::LONG.repair_delay {
            Patience::LONG.with_delay(self.repair_delay)
        } else {
            Patience::LONG
        }
    }
}

/// What to keep. The data directory remembers it, and whatever is left out here stays as it was,
/// so that a forgotten flag deletes nothing.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Retention {
    /// Keeps every block. An archive becomes a DSN when it is given a factor or a budget without this.
    pub archive: bool,
    /// Keeps 1/M of old transactions. At first 16, or 1 for an archive, where it only sizes the
    /// window.
    pub factor: Option<Factor>,
    /// The bytes that the directory may take. It picks the factor and the window unless those are
    /// given, and the node halves its run as the chain grows.
    pub disk: Option<NonZeroU64>,
    /// Ends the budget that the directory remembers, unless [`disk`](Self::disk) gives a new one.
    pub end_budget: bool,
    /// How many of the newest blocks to keep whole.
    pub window: Option<Window>,
    /// Takes this run of sectors instead of the least-held one.
    pub seat: Option<u32>,
    /// How the share is chosen. It cannot change once the directory exists.
    pub placement: Option<Placement>,
    /// Without a [`placement`](Self::placement), a new directory takes sectors or parity, whichever
    /// does the swarm more good. It does so anyway in a [named swarm](Config::swarm).
    pub auto_placement: bool,
    /// Allows a change that drops the last known copy of a sector.
    pub force: bool,
}

/// The size of the window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Window {
    /// The paper's δ = height / factor.
    Auto,
    /// A fixed number of blocks.
    Blocks(NonZeroU32),
}

impl FromStr for Window {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text == "auto" { Ok(Self::Auto) } else { text.parse().map(Self::Blocks) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chosen_delay_holds_for_every_shortage_and_the_default_does_not() {
        let delays = |config: &Config| {
            let patience = config.patience();
            [patience.repair_delay, patience.last_copy_delay].map(|it| it.as_secs())
        };
        let mut config = Config::new("", Network::Mainnet);
        assert_eq!(delays(&config), [43_200, 600]);
        config.repair_delay = Duration::from_secs(3600);
        assert_eq!(delays(&config), [3600, 3600]);
        config.set_repair_delay(Duration::from_secs(43_200));
        assert_eq!(delays(&config), [43_200, 43_200]);
        assert_eq!(delays(&Config::new("", Network::Regtest)), [20, 20]);
    }
}
