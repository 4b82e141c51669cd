//! `dsn node`.

use std::{
    net::{Ipv4Addr, TcpListener as StdListener, UdpSocket},
    num::NonZeroU64,
    path::PathBuf,
    pin::pin,
    time::Duration,
};

use anyhow::Context;
use clap::builder::PossibleValuesParser;
use dsn_api::{Options, Server};
use dsn_bitcoin_p2p::{Peering, listen};
use dsn_chain::Network;
use dsn_node::{Config, Label, Multiaddr, Node, Proxy};
use tokio::net::TcpListener;

use super::{import, mine::Miner, stop_signal};
use crate::{
    first_start::undone_on_failure,
    flags::{Chain, DataDir, Meeting, Privacy, Retention},
    settings::{REMEMBERED, Record},
    values::{self, Rate},
};

const FULL_BLOCK_BYTES: u64 = 2_000_000;
/// In bytes a second. Below it, passing each new block to three peers takes all of the time.
const USEFUL_UPLOAD: u64 = 3 * FULL_BLOCK_BYTES / 600;

#[derive(clap::Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    data_dir: DataDir,
    #[command(flatten)]
    chain: Chain,
    /// What peers show this node as, in up to 32 characters
    #[arg(long, value_name = "TEXT")]
    name: Option<Label>,
    /// Import these blocks at the start
    #[arg(long, value_name = "PATH")]
    import: Vec<PathBuf>,
    /// On regtest, mine a block this often. An empty chain is first filled with generated blocks,
    /// and 0 does only that
    #[arg(long, value_name = "SECONDS")]
    mine: Option<u32>,
    /// Where to serve the dashboard, RPC and metrics [default: 127.0.0.1:8434 on mainnet]
    #[arg(long, value_name = "HOST:PORT")]
    api: Option<String>,
    /// Index the transactions that this node holds, so that `dsn tx` needs no --block
    #[arg(long)]
    txindex: bool,
    /// Index every transaction of the chain and what it spends, as ElectrumX needs. On mainnet that
    /// takes about 60 GB beside --disk
    #[arg(long)]
    full_index: bool,
    /// Keep this much of the blocks that clients look up, or 0 for none [default: 500MB]
    #[arg(long, value_name = "SIZE", value_parser = values::byte_size_or_zero)]
    block_cache: Option<u64>,
    /// Turn off these settings, which otherwise stay as the last start had them
    #[arg(long, value_name = "FLAG", value_delimiter = ',', value_parser = forgettable())]
    forget: Vec<String>,
    #[command(flatten)]
    privacy: Privacy,
    #[command(flatten)]
    retention: Retention,
    #[command(flatten)]
    swarm: Swarm,
    #[command(flatten)]
    bitcoin: crate::bitcoin_network::Flags,
    #[command(flatten)]
    core: crate::bitcoin_core::Flags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The swarm")]
struct Swarm {
    #[command(flatten)]
    meeting: Meeting,
    /// Accept peers here; port 0 picks a free one [default: TCP and QUIC port 8433 on mainnet]
    #[arg(long, value_name = "MULTIADDR", value_parser = values::multiaddr, value_delimiter = ',')]
    listen: Vec<Multiaddr>,
    /// Tell peers to dial this instead of the listening addresses. It may be NAME.onion:PORT
    #[arg(long, value_name = "MULTIADDR", value_parser = values::multiaddr, value_delimiter = ',')]
    announce: Vec<Multiaddr>,
    /// Join the swarm through this peer
    #[arg(long, value_name = "MULTIADDR", value_parser = values::multiaddr, value_delimiter = ',')]
    bootstrap: Vec<Multiaddr>,
    /// Keep connections only to the bootstrap peers, and to peers that dial in
    #[arg(long)]
    no_discovery: bool,
    /// Relay connections for peers that nobody can dial
    #[arg(long)]
    relay: bool,
    /// Do not relay, as a node of a named swarm otherwise does once peers can dial it
    #[arg(long, conflicts_with = "relay")]
    no_relay: bool,
    /// Ask the router to forward this node's ports, by PCP, NAT-PMP or UPnP
    #[arg(long)]
    map_port: bool,
    /// Take on sectors that have fewer live holders than this [default: 3]
    #[arg(long, value_name = "N")]
    min_copies: Option<u16>,
    /// Hold at most this part of history, repairs included, such as 1/8 [default: 2/M]
    #[arg(long, value_name = "PART", value_parser = values::share)]
    max_share: Option<u16>,
    /// Repair a shortage once it has lasted this long [default: 12 hours, 10 minutes for a last copy,
    /// and 20 seconds on regtest]
    #[arg(long, value_name = "SECONDS")]
    repair_delay: Option<u32>,
    /// Answer peers no faster than this, in bits or bytes a second, such as 10Mbit or 2MB/s
    #[arg(long, value_name = "RATE")]
    max_upload: Option<Rate>,
    /// Send at most this much in a calendar month, such as 200GB
    #[arg(long, value_name = "SIZE", value_parser = values::byte_size)]
    monthly_upload: Option<NonZeroU64>,
    /// Receive at most this much in a calendar month
    #[arg(long, value_name = "SIZE", value_parser = values::byte_size)]
    monthly_download: Option<NonZeroU64>,
    /// Ban a proven liar for this long [default: 86400]
    #[arg(long, value_name = "SECONDS")]
    ban_time: Option<u32>,
}

fn forgettable() -> PossibleValuesParser {
    PossibleValuesParser::new(["disk"].into_iter().chain(REMEMBERED))
}

pub(crate) async fn run(flags: Flags, record: &Record) -> anyhow::Result<()> {
    let config = flags.chain.config(&flags.data_dir)?;
    undone_on_failure(&config.clone(), serve(flags, config, record)).await
}

async fn serve(flags: Flags, mut config: Config, record: &Record) -> anyhow::Result<()> {
    let mut stop = pin!(stop_signal()?);
    flags.retention.apply(&mut config);
    config.retention.end_budget = flags.forget.iter().any(|flag| flag == "disk");
    (config.txindex, config.proxy) = (flags.txindex, flags.privacy.proxy);
    (config.name, config.full_index) = (flags.name, flags.full_index);
    config.block_cache = flags.block_cache.unwrap_or(config.block_cache);
    flags.swarm.apply(&mut config)?;
    let mut options = Options::new(&config.data_dir);
    let (prune, awaits_indexer) = (flags.core.bitcoind_prune, flags.core.wait_for_indexer);
    flags.core.apply(&mut options)?;
    let bitcoind = options.bitcoind.clone();
    if let Some(bitcoind) = bitcoind.as_ref().filter(|_| config.proxy.is_some()) {
        anyhow::ensure!(
            Proxy::is_local(bitcoind.host()),
            "--bitcoind {bitcoind} would go around --proxy; give localhost, or a loopback or a \
             private IP address"
        );
    }
    config.validator = bitcoind.is_some();
    let one_source = bitcoind.is_none() || flags.mine.is_none();
    anyhow::ensure!(one_source, "give --mine or --bitcoind, not both");
    let (network, data_dir) = (config.network, config.data_dir.clone());

    let bitcoin = flags.bitcoin.config(&data_dir, bitcoind.as_ref())?;

    let importing = !flags.import.is_empty();
    let miner = flags.mine.map(|seconds| Miner::new(seconds, &config, importing)).transpose()?;

    let node = Node::start(config).await?;
    // Before the interface is up, so that nobody sees the node synced without these blocks.
    if let Some(miner) = &miner {
        tokio::select! {
            seeded = miner.seed(&node) => seeded?,
            () = &mut stop => { node.shutdown().await; return Ok(()); }
        }
    }
    let peering = match bitcoin {
        Some(bitcoin) => Some(Peering::start(&node, bitcoin).await?),
        None => None,
    };
    let import = importing.then(|| node.import(flags.import, |_, _| ()));
    let mut listeners = bind_api(flags.api.as_deref(), network).await?;
    // Only now, so that the settings of a start that fails are not remembered.
    tokio::task::block_in_place(|| record.save(&data_dir));
    let mut server = Server::start(listeners.remove(0), node.clone(), options)
        .context("cannot start the HTTP interface")?;
    listeners.into_iter().for_each(|listener| server.serve_also(listener));
    crate::bitcoin_core::check_cookie(&data_dir);

    let status = node.status();
    tracing::info!(%network, role = status.role.as_str(), data_dir = %data_dir.display(), "dsn {} started", status.version);
    let carried = record.carried_over().join(" ");
    if !carried.is_empty() {
        tracing::info!("remembered from the last start: {carried}; --forget turns each off");
    }
    status.addresses.iter().for_each(|address| tracing::info!("peers can join through {address}"));
    if let Some(proxy) = &status.proxy {
        tracing::info!("every outgoing connection goes through the proxy at {proxy}");
    }
    tracing::info!("dashboard and API at {}", server.url());
    if let Some(address) = peering.as_ref().and_then(Peering::listen_address) {
        tracing::info!("Bitcoin nodes can connect to {address}");
    }
    if bitcoind.is_none() {
        tracing::info!(
            "with no --bitcoind, this node checks proof of work and does not validate blocks"
        );
    }

    let work = async {
        if let Some(import) = import {
            import::summary(&import.await?).iter().for_each(|line| tracing::info!("{line}"));
        }
        match (&miner, bitcoind) {
            (Some(miner), _) => miner.run(&node).await,
            (None, Some(bitcoind)) => Err(match prune {
                Some(keep) if awaits_indexer => {
                    bitcoind.follow_and_prune_behind_indexer(node.clone(), keep).await.into()
                }
                Some(keep) => bitcoind.follow_and_prune(node.clone(), keep).await.into(),
                None => bitcoind.follow(node.clone()).await.into(),
            }),
            (None, None) => std::future::pending().await,
        }
    };
    let result = tokio::select! {
        result = work => result,
        error = node.crashed() => Err(error.into()),
        () = stop => Ok(()),
    };
    tracing::info!("stopping");
    // The directory survives being left at any moment, so a second signal need not wait.
    tokio::select! {
        () = async { server.shutdown().await; node.shutdown().await } => {}
        () = stop_signal()? => {}
    }
    result
}

impl Swarm {
    fn apply(self, config: &mut Config) -> anyhow::Result<()> {
        let seconds = |seconds: u32| Duration::from_secs(seconds.into());
        (config.bootstrap, config.swarm) = (self.bootstrap, self.meeting.swarm()?);
        (config.map_port, config.relay_when_public) = (self.map_port, !self.no_relay);
        (config.monthly_upload, config.monthly_download) =
            (self.monthly_upload, self.monthly_download);
        config.listen = match config.proxy {
            _ if !self.listen.is_empty() => self.listen,
            None => default_listen(config)?,
            Some(_) => {
                // An onion service leads to one port, so another will not do in its place.
                let port = if self.announce.is_empty() { 0 } else { default_port(config.network) };
                vec![format!("/ip4/127.0.0.1/tcp/{port}").parse()?]
            }
        };
        config.announce = self.announce;
        (config.discovery, config.relay) = (!self.no_discovery, self.relay);
        config.max_sectors = self.max_share;
        config.max_upload = self.max_upload.inspect(show_rate).map(|it| it.bytes_a_second);
        config.min_copies = self.min_copies.unwrap_or(config.min_copies);
        if let Some(delay) = self.repair_delay {
            config.set_repair_delay(seconds(delay));
        }
        config.ban_time = self.ban_time.map_or(config.ban_time, seconds);
        Ok(())
    }
}

/// Says what `--max-upload` was taken for, since bits and bytes are easily confused.
fn show_rate(rate: &Rate) {
    tracing::info!("--max-upload is {rate}");
    if rate.is_ambiguous {
        tracing::warn!("--max-upload is taken for bytes, {rate}; write MB/s or Mbit/s to be sure");
    }
    if rate.bytes_a_second.get() < USEFUL_UPLOAD {
        let seconds = FULL_BLOCK_BYTES / rate.bytes_a_second;
        tracing::warn!(
            "--max-upload of {rate} is too small to be of use to peers: one full block would take \
             {seconds} seconds; give at least {}/s",
            crate::output::size(USEFUL_UPLOAD)
        );
    }
}

/// The port for peers. The HTTP interface has the next one.
fn default_port(network: Network) -> u16 {
    match network {
        Network::Mainnet => 8433,
        Network::Testnet3 => 18433,
        Network::Signet => 38433,
        Network::Testnet4 => 48433,
        _ => 28433,
    }
}

fn default_listen(config: &Config) -> anyhow::Result<Vec<Multiaddr>> {
    // Anyone can mine on regtest, so it stays on this machine unless it is pointed elsewhere.
    let mut routers = config.swarm.iter().flat_map(|it| &it.routers);
    let local = config.network == Network::Regtest
        && !config.map_port
        && config.bootstrap.iter().all(dsn_node::is_loopback)
        && routers.all(|it| dsn_node::is_loopback(&it.host_address()));
    let ip = if local { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
    let mut port = default_port(config.network);
    if StdListener::bind((ip, port)).is_err() || UdpSocket::bind((ip, port)).is_err() {
        tracing::warn!("port {port} is in use, so a free one is taken; choose one with --listen");
        port = 0;
    }
    Ok(vec![
        format!("/ip4/{ip}/tcp/{port}").parse()?,
        format!("/ip4/{ip}/udp/{port}/quic-v1").parse()?,
    ])
}

/// At least one listener.
async fn bind_api(address: Option<&str>, network: Network) -> anyhow::Result<Vec<TcpListener>> {
    if let Some(address) = address {
        // `dsn status` prints it as a URL.
        let address = address.trim().trim_start_matches("http://").trim_end_matches('/');
        return listen(address).await.map_err(|error| {
            anyhow::anyhow!("cannot serve on {address}: {error}; give --api a free HOST:PORT, such as 127.0.0.1:0")
        });
    }
    let port = default_port(network) + 1;
    if let Ok(listeners) = listen((Ipv4Addr::LOCALHOST, port)).await {
        return Ok(listeners);
    }
    tracing::warn!("port {port} is in use, so a free one is taken; choose one with --api");
    listen((Ipv4Addr::LOCALHOST, 0)).await.context("cannot listen on 127.0.0.1")
}
