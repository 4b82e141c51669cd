//! The flags for Bitcoin's own peer-to-peer network.

use std::{
    net::{IpAddr, SocketAddr},
    path::Path,
    sync::Arc,
};

use dsn_bitcoin_p2p::{Config, Host, Seeds};
use dsn_bitcoind::Bitcoind;
use dsn_node::Status;

use crate::bitcoin_core::Followed;

/// In the data directory.
const ADDRESSES_FILE: &str = "bitcoin-peers";

/// Whom to ask for blocks.
#[derive(clap::Args)]
#[group(id = "bitcoin_client")]
#[command(next_help_heading = "Bitcoin's network")]
pub(crate) struct Client {
    /// Get headers and blocks from this Bitcoin node, by its peer-to-peer port
    #[arg(long, value_name = "HOST[:PORT]", value_delimiter = ',')]
    bitcoin_peer: Vec<Host>,
    /// Find Bitcoin nodes through the network's DNS seeds, and get headers and blocks from them
    #[arg(long)]
    bitcoin_seeds: bool,
    /// With --bitcoin-seeds, ask this seed instead of the network's own
    #[arg(long, value_name = "NAME[:PORT]", value_delimiter = ',')]
    bitcoin_seed_name: Vec<Host>,
    /// With --bitcoin-seeds, look them up at this DNS server instead of the system's
    #[arg(long, value_name = "IP[:PORT]", value_parser = dns_server)]
    bitcoin_seed_dns: Option<SocketAddr>,
}

#[derive(clap::Args)]
#[group(id = "bitcoin")]
#[command(next_help_heading = "Bitcoin's network")]
pub(crate) struct Flags {
    #[command(flatten)]
    client: Client,
    /// Serve headers and blocks to Bitcoin nodes here, such as 127.0.0.1:8333
    #[arg(long, value_name = "HOST:PORT")]
    bitcoin_listen: Option<Host>,
}

impl Client {
    pub(crate) fn is_used(&self) -> bool {
        self.bitcoin_seeds || !self.bitcoin_peer.is_empty()
    }

    pub(crate) fn config(&self) -> anyhow::Result<Config> {
        anyhow::ensure!(
            self.bitcoin_seeds
                || (self.bitcoin_seed_name.is_empty() && self.bitcoin_seed_dns.is_none()),
            "--bitcoin-seed-name and --bitcoin-seed-dns need --bitcoin-seeds"
        );
        let (mut config, mut seeds) = (Config::default(), Seeds::default());
        (seeds.names, seeds.dns) = (self.bitcoin_seed_name.clone(), self.bitcoin_seed_dns);
        (config.peers, config.seeds) =
            (self.bitcoin_peer.clone(), self.bitcoin_seeds.then_some(seeds));
        Ok(config)
    }
}

impl Flags {
    /// `None` if the node takes no part in Bitcoin's network.
    pub(crate) fn config(
        self,
        data_dir: &Path,
        bitcoind: Option<&Bitcoind>,
    ) -> anyhow::Result<Option<Config>> {
        let mut config = self.client.config()?;
        config.listen = self.bitcoin_listen;
        config.validator = bitcoind.map(|it| Arc::new(Followed(it.clone())) as _);
        if let Some(seeds) = &mut config.seeds {
            seeds.memory = Some(data_dir.join(ADDRESSES_FILE));
        }
        Ok((self.client.is_used() || config.listen.is_some()).then_some(config))
    }
}

/// Adds to a failed recovery's error what is wrong with the node's sources on Bitcoin's side.
pub(crate) fn explain(error: anyhow::Error, status: &Status) -> anyhow::Error {
    const CODES: [&str; 4] =
        ["no-bitcoin-peer", "bitcoin-blocks-lacking", "stale-chain", "bitcoind-unusable"];
    let causes = status.problems.iter().filter(|problem| CODES.contains(&problem.code.as_str()));
    causes.fold(error, |error, cause| anyhow::anyhow!("{error:#}\n{}", cause.message))
}

fn dns_server(text: &str) -> Result<SocketAddr, &'static str> {
    if text.contains('%') {
        return Err("a server with a zone can only be the system's; leave this flag out");
    }
    let with_usual_port = |_| text.trim().parse().map(|ip: IpAddr| (ip, 53).into());
    let address = text.trim().parse().or_else(with_usual_port);
    address.or(Err("expected an IP address, and perhaps a port, such as 127.0.0.1:53"))
}
