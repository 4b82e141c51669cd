//! Flags that several commands share.

use std::{num::NonZeroU64, path::PathBuf};

use anyhow::Context;
use dsn_api::{Client, ClientError};
use dsn_chain::{BlockId, Network};
use dsn_node::{Config, DhtRouter, NamedSwarm, Proxy, Window};
use dsn_policy::{Factor, Placement};
use dsn_store::Store;

#[derive(clap::Args)]
pub(crate) struct DataDir {
    /// Where the node keeps its data [default: `dsn` in the platform's data directory]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

pub(crate) fn default_data_dir() -> Option<PathBuf> {
    dirs::data_local_dir().map(|dir| dir.join("dsn"))
}

impl DataDir {
    pub(crate) fn path(&self) -> anyhow::Result<PathBuf> {
        self.data_dir
            .clone()
            .or_else(default_data_dir)
            .context("this user has no home directory; give --data-dir")
    }

    /// The node that runs on the directory.
    pub(crate) async fn client(&self) -> anyhow::Result<Client> {
        Ok(Client::connect(&self.path()?).await?)
    }

    /// The node that runs on the directory, if one does.
    pub(crate) async fn running(&self) -> anyhow::Result<Option<Client>> {
        match Client::connect(&self.path()?).await {
            Err(ClientError::NotRunning(_)) => Ok(None),
            connected => Ok(Some(connected?)),
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct Chain {
    /// mainnet, testnet3, testnet4, signet or regtest [default: the data directory's, else mainnet]
    #[arg(long)]
    pub network: Option<Network>,
    /// Start history at this trusted block instead of at genesis
    #[arg(long, value_name = "HEIGHT:HASH")]
    pub checkpoint: Option<BlockId>,
}

impl Chain {
    /// A configuration for the directory, with what it remembers in place of flags left out.
    pub(crate) fn config(&self, dir: &DataDir) -> anyhow::Result<Config> {
        let path = dir.path()?;
        let origin = Store::peek(&path)?;
        let network = self.network.or(origin.map(|it| it.network)).unwrap_or(Network::Mainnet);
        let mut config = Config::new(path, network);
        config.checkpoint = self
            .checkpoint
            .or(origin.filter(|it| it.network == network).and_then(|it| it.checkpoint));
        Ok(config)
    }

    /// Fails if the flags name another chain than the one that a running node is on.
    pub(crate) async fn check(&self, client: &Client) -> anyhow::Result<()> {
        let status = client.status().await?;
        let base = format!("{}:{}", status.base.height, status.base.hash);
        if let Some(network) = self.network.filter(|it| it.to_string() != status.network) {
            anyhow::bail!(
                "the running node is on {}, not {network}; leave out --network, or give another --data-dir",
                status.network
            );
        }
        if let Some(checkpoint) = self.checkpoint.filter(|it| it.to_string() != base) {
            anyhow::bail!(
                "the running node's history starts at {base}, not {checkpoint}; leave out --checkpoint, or give another --data-dir"
            );
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub(crate) struct Meeting {
    /// Find the nodes of the swarm with this name, such as `public`, through BitTorrent's DHT
    #[arg(long, value_name = "NAME")]
    swarm: Option<NamedSwarm>,
    /// Enter the DHT here instead of at its public routers. On regtest --swarm needs it
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',')]
    swarm_dht: Vec<DhtRouter>,
}

impl Meeting {
    pub(crate) fn swarm(&self) -> anyhow::Result<Option<NamedSwarm>> {
        let Some(mut swarm) = self.swarm.clone() else {
            anyhow::ensure!(self.swarm_dht.is_empty(), "--swarm-dht needs --swarm NAME");
            return Ok(None);
        };
        swarm.routers = self.swarm_dht.clone();
        Ok(Some(swarm))
    }
}

#[derive(clap::Args)]
pub(crate) struct Privacy {
    /// Send every outgoing connection through this SOCKS5 proxy, such as Tor's 127.0.0.1:9050
    #[arg(long, value_name = "HOST:PORT")]
    pub proxy: Option<Proxy>,
}

impl Privacy {
    /// Fails if a proxy is wanted, and the running node would ask its peers without one.
    pub(crate) async fn check(&self, client: &Client) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.proxy.is_none() || client.status().await?.proxy.is_some(),
            "the running node has no proxy, so asking it would go around --proxy; restart it with \
             --proxy, or leave that out here"
        );
        Ok(())
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "What to keep (the data directory remembers it)")]
pub(crate) struct Retention {
    /// Stay within this much disk, such as 50GB. It picks the factor and the window
    #[arg(long, value_name = "SIZE", value_parser = crate::values::byte_size, conflicts_with = "archive")]
    disk: Option<NonZeroU64>,
    /// Keep 1/M of old transactions [default: 16]
    #[arg(long, value_name = "M")]
    factor: Option<Factor>,
    /// Keep this many of the newest blocks whole [default: `auto`, which is height / M]
    #[arg(long, value_name = "N")]
    window: Option<Window>,
    /// Take run I mod M of the sectors, or I mod 4M of the parity pieces, instead of the least-held
    #[arg(long, value_name = "I")]
    seat: Option<u32>,
    /// Keep every block, to seed a swarm
    #[arg(long)]
    archive: bool,
    /// `sectors`, `parity`, `auto` for the more useful of those, or the paper's `soliton` [default: auto with --swarm, else sectors]
    #[arg(long, value_parser = placement)]
    placement: Option<GivenOrAuto>,
    /// Allow a change that drops the last known copy of a sector
    #[arg(long)]
    force: bool,
}

/// `None` stands for `auto`.
pub(crate) type GivenOrAuto = Option<Placement>;

pub(crate) fn placement(text: &str) -> Result<GivenOrAuto, &'static str> {
    let given = (text != "auto").then(|| text.parse());
    given.transpose().or(Err("expected auto, sectors, parity or soliton"))
}

impl Retention {
    pub(crate) fn apply(&self, config: &mut Config) {
        let keep = &mut config.retention;
        (keep.factor, keep.window, keep.seat) = (self.factor, self.window, self.seat);
        keep.disk = self.disk;
        (keep.archive, keep.force) = (self.archive, self.force);
        (keep.placement, keep.auto_placement) =
            (self.placement.flatten(), self.placement == Some(None));
    }

    pub(crate) fn wants_archive(&self) -> bool {
        self.archive
    }
}
