//! Where a command gets blocks: the running node, or a swarm that it joins just for that.

use std::{pin::pin, time::Duration};

use anyhow::{Context, ensure};
use bytes::Bytes;
use dsn_api::{BlockReport, BlockStream, Client, Selection};
use dsn_bitcoin_p2p::Peering;
use dsn_node::{Multiaddr, Node, Status};
use dsn_recovery::Strategy;
use indicatif::ProgressFinish;

use crate::{
    bitcoin_network::explain,
    flags::{Chain, DataDir, Meeting, Privacy},
    output::{note, size},
    values,
};

#[derive(clap::Args)]
#[group(id = "supplier")]
pub(crate) struct Flags {
    #[command(flatten)]
    data_dir: DataDir,
    /// fountain, one-shot, direct, whole or parity
    #[arg(long, default_value_t)]
    strategy: Strategy,
    /// Join through this peer just for this, with no running node
    #[arg(long, value_name = "MULTIADDR", value_parser = values::multiaddr, value_delimiter = ',')]
    bootstrap: Vec<Multiaddr>,
    #[command(flatten)]
    meeting: Meeting,
    #[command(flatten)]
    privacy: Privacy,
    #[command(flatten)]
    chain: Chain,
    #[command(flatten)]
    bitcoin: crate::bitcoin_network::Client,
}

pub(crate) struct Supplier {
    way: Way,
    strategy: Strategy,
}

enum Way {
    Running(Client),
    Joined(Node),
}

impl Supplier {
    pub(crate) async fn blocks(&self, blocks: Selection) -> anyhow::Result<BlockStream> {
        Ok(match &self.way {
            Way::Running(client) => client.recover(blocks, self.strategy).await?,
            Way::Joined(node) => BlockStream::start(node, blocks, self.strategy)?,
        })
    }

    pub(crate) async fn block(&self, height: u32) -> anyhow::Result<(BlockReport, Bytes)> {
        let mut blocks = self.blocks(Selection::Height(height)).await?;
        Ok(blocks.next().await.with_context(|| format!("block {height} did not come"))??)
    }

    pub(crate) async fn status(&self) -> anyhow::Result<Status> {
        Ok(match &self.way {
            Way::Running(client) => client.status().await?,
            Way::Joined(node) => node.status(),
        })
    }

    /// Adds what the node knows of the cause to a failure.
    async fn explained(&self, result: anyhow::Result<()>) -> anyhow::Result<()> {
        let Err(error) = result else { return Ok(()) };
        Err(match self.status().await {
            Ok(status) => explain(error, &status),
            Err(_) => error,
        })
    }
}

impl Flags {
    /// Runs `work`, which needs the headers up to `highest`, or all of them.
    ///
    /// `joins_itself` says that peers were typed. From `config.toml` they are meant for the node.
    pub(crate) async fn supply(
        &self,
        joins_itself: bool,
        highest: Option<u32>,
        work: impl AsyncFnOnce(&Supplier) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let running = if joins_itself { None } else { self.data_dir.running().await? };
        let work = async |way| {
            let supplier = Supplier { way, strategy: self.strategy };
            supplier.explained(work(&supplier).await).await
        };
        if let Some(client) = running {
            self.chain.check(&client).await?;
            self.privacy.check(&client).await?;
            return work(Way::Running(client)).await;
        }
        let bitcoin = self.bitcoin.config()?;
        let (node, in_swarm) = self.join().await?;
        let result = async {
            let peering = Peering::start(&node, bitcoin).await?;
            if self.bitcoin.is_used() {
                match bitcoin_headers(&node, &peering, highest).await {
                    Err(error) if in_swarm => note!("warning: {error}"),
                    synced => synced?,
                }
            }
            work(Way::Joined(node.clone())).await
        }
        .await;
        node.shutdown().await;
        result
    }

    /// Also returns whether a swarm answered.
    async fn join(&self) -> anyhow::Result<(Node, bool)> {
        let swarm = self.meeting.swarm()?;
        let has_swarm = swarm.is_some() || !self.bootstrap.is_empty();
        ensure!(
            has_swarm || self.bitcoin.is_used(),
            "no node is running on {}; start one with `dsn node`, give its --data-dir, or ask directly: \
         a swarm with --swarm or --bootstrap, or Bitcoin's network with --bitcoin-seeds",
            self.data_dir.path()?.display()
        );

        let config = self.chain.config(&self.data_dir)?;
        let connect = |bootstrap, swarm| {
            let mut config = config.clone();
            (config.bootstrap, config.swarm) = (bootstrap, swarm);
            config.proxy = self.privacy.proxy.clone();
            Node::connect_with(config)
        };
        let (node, in_swarm) = match connect(self.bootstrap.clone(), swarm).await {
            Err(error @ dsn_node::Error::Unreachable { .. }) if self.bitcoin.is_used() => {
                note!("warning: {error}");
                (connect(Vec::new(), None).await?, false)
            }
            joined => (joined?, has_swarm),
        };
        let base = node.headers(|chain| chain.base());
        if config.checkpoint.is_none() && base != config.network.genesis() {
            note!(
                "warning: this swarm's history starts at {base}, and its word is taken for that. \
             Give --checkpoint to name a block that you trust."
            );
        }
        Ok((node, in_swarm))
    }
}

/// Waits for the headers up to `highest`, or all. On mainnet that takes minutes, so it shows progress.
async fn bitcoin_headers(
    node: &Node,
    peering: &Peering,
    highest: Option<u32>,
) -> Result<(), dsn_bitcoin_p2p::Error> {
    let spinner = indicatif::ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    let mut synced = pin!(peering.headers_synced(highest));
    loop {
        if let Ok(result) = tokio::time::timeout(Duration::from_millis(200), &mut synced).await {
            return result;
        }
        let received = size(node.status().bitcoin.received_bytes);
        spinner.set_message(format!("Reading headers from Bitcoin peers: {received}"));
    }
}
