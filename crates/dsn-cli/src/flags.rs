//! Flags that several commands share.

use std::{num::NonZeroU64, path::PathBuf};

use anyhow::Context;
use dsn_api::{Client, ClientError};
use dsn_chain::{BlockId, Network};
use dsn_node::{Config, Multiaddr, Window};
use dsn_policy::{Factor, Placement, SECTORS};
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
#[command(next_help_heading = "What to keep (the data directory remembers it)")]
pub(crate) struct Retention {
    /// Keep 1/M of old transactions [default: 16]
    #[arg(long, value_name = "M")]
    factor: Option<Factor>,
    /// Keep this many of the newest blocks whole [default: `auto`, which is height / M]
    #[arg(long, value_name = "N")]
    window: Option<Window>,
    /// Take run number I mod M of the sectors, instead of the least-held run
    #[arg(long, value_name = "I")]
    seat: Option<u32>,
    /// Keep every block, to seed a swarm
    #[arg(long)]
    archive: bool,
    /// `sectors`, or the paper's `soliton` [default: sectors]
    #[arg(long)]
    placement: Option<Placement>,
    /// Allow a change that drops the last known copy of a sector
    #[arg(long)]
    force: bool,
}

impl Retention {
    pub(crate) fn apply(&self, config: &mut Config) {
        let keep = &mut config.retention;
        (keep.factor, keep.window, keep.seat) = (self.factor, self.window, self.seat);
        (keep.archive, keep.placement, keep.force) = (self.archive, self.placement, self.force);
    }

    pub(crate) fn wants_archive(&self) -> bool {
        self.archive
    }
}

/// A multiaddr, with a hint for those who type `host:port`.
pub(crate) fn multiaddr(text: &str) -> Result<Multiaddr, String> {
    text.trim()
        .parse()
        .map_err(|error| format!("{error}; an address looks like /ip4/127.0.0.1/tcp/8433"))
}

/// A part of history, as `1/8`, `0.125` or `12.5%`, in sectors.
pub(crate) fn share(text: &str) -> Result<u16, &'static str> {
    let number = |text: &str| text.trim().parse::<f64>().ok();
    let part = match (text.split_once('/'), text.strip_suffix('%')) {
        (Some((above, below)), _) => number(above).zip(number(below)).map(|(a, b)| a / b),
        (_, Some(percent)) => number(percent).map(|it| it / 100.0),
        _ => number(text),
    };
    let sectors =
        part.filter(|it| *it > 0.0 && *it <= 1.0).map(|it| (it * f64::from(SECTORS)).ceil() as u16);
    sectors.ok_or("expected a part of history up to 1, such as 1/8, 0.125 or 12.5%")
}

/// Bytes, as `500000`, `500k`, `2MB`, `1GiB` or `1.5T`.
pub(crate) fn byte_size(text: &str) -> Result<NonZeroU64, &'static str> {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = unit.to_lowercase();
    let unit = unit.strip_suffix('b').unwrap_or(&unit);
    let (prefix, base) = unit.strip_suffix('i').map_or((unit, 1000.0_f64), |it| (it, 1024.0));
    let power = ["", "k", "m", "g", "t"].iter().position(|it| *it == prefix);
    let bytes =
        number.trim().parse::<f64>().ok().zip(power).map(|(n, power)| n * base.powi(power as i32));
    bytes
        .and_then(|it| NonZeroU64::new(it as u64))
        .ok_or("expected a number of bytes, such as 500k, 2MB or 1GiB")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_and_sizes_are_read_as_people_write_them() {
        assert_eq!(
            ["1/8", "0.125", "12.5%", "1"].map(share),
            [Ok(128), Ok(128), Ok(128), Ok(1024)]
        );
        assert!(["0", "2", "1/0", "-1/4", "half", "NaN"].iter().all(|text| share(text).is_err()));

        let sizes =
            ["500", "500k", "2 MB", "1GiB", "1.5t"].map(|text| byte_size(text).unwrap().get());
        assert_eq!(sizes, [500, 500_000, 2_000_000, 1 << 30, 1_500_000_000_000]);
        assert!(["0", "-5k", "k", "5 parsecs", "inf"].iter().all(|text| byte_size(text).is_err()));
    }
}
