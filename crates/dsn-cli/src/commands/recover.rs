//! `dsn recover`.

use std::{collections::BTreeMap, path::PathBuf, pin::pin, time::Duration};

use anyhow::ensure;
use dsn_api::{BlockReport, BlockStream, Selection};
use dsn_bitcoin_p2p::Peering;
use dsn_node::{Multiaddr, Node};
use dsn_recovery::Strategy;
use indicatif::ProgressFinish;

use crate::{
    bitcoin_network::explain,
    destination::Destination,
    flags::{Chain, DataDir, Meeting, Privacy},
    output::{self, note, size},
    values,
};

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// A height, a block hash, or FROM..TO with both ends included
    #[arg(value_name = "HEIGHT|HASH|FROM..TO")]
    blocks: Selection,
    #[command(flatten)]
    data_dir: DataDir,
    /// The file to write, or for a range a directory of <height>.bin files [default: stdout]
    #[arg(long, value_name = "PATH")]
    out: Option<PathBuf>,
    /// Print a line of JSON for each block, instead of the block
    #[arg(long)]
    json: bool,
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

/// `joins_itself` says that peers were typed. From `config.toml` they are meant for the node.
pub(crate) async fn run(flags: Flags, joins_itself: bool) -> anyhow::Result<()> {
    let is_range = matches!(flags.blocks, Selection::Range(..));
    let destination = Destination::of(flags.out.as_ref(), is_range, flags.json)?;
    let running = if joins_itself { None } else { flags.data_dir.running().await? };
    if let Some(client) = running {
        flags.chain.check(&client).await?;
        flags.privacy.check(&client).await?;
        let blocks = client.recover(flags.blocks, flags.strategy);
        let Err(error) = async { receive(blocks.await?, &flags, &destination).await }.await else {
            return Ok(());
        };
        return Err(match client.status().await {
            Ok(status) => explain(error, &status),
            Err(_) => error,
        });
    }
    let bitcoin = flags.bitcoin.config()?;
    let swarm = flags.meeting.swarm()?;
    let has_swarm = swarm.is_some() || !flags.bootstrap.is_empty();
    ensure!(
        has_swarm || flags.bitcoin.is_used(),
        "no node is running on {}; start one with `dsn node`, give its --data-dir, or ask directly: \
         a swarm with --swarm or --bootstrap, or Bitcoin's network with --bitcoin-seeds",
        flags.data_dir.path()?.display()
    );

    let config = flags.chain.config(&flags.data_dir)?;
    let connect = |bootstrap, swarm| {
        let mut config = config.clone();
        (config.bootstrap, config.swarm) = (bootstrap, swarm);
        config.proxy = flags.privacy.proxy.clone();
        Node::connect_with(config)
    };
    let (node, in_swarm) = match connect(flags.bootstrap.clone(), swarm).await {
        Err(error @ dsn_node::Error::Unreachable { .. }) if flags.bitcoin.is_used() => {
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
    let result = async {
        let peering = Peering::start(&node, bitcoin).await?;
        if flags.bitcoin.is_used() {
            match bitcoin_headers(&node, &peering, flags.blocks).await {
                Err(error) if in_swarm => note!("warning: {error}"),
                synced => synced?,
            }
        }
        let blocks = BlockStream::start(&node, flags.blocks, flags.strategy);
        let received = async { receive(blocks?, &flags, &destination).await }.await;
        received.map_err(|error| explain(error, &node.status()))
    }
    .await;
    node.shutdown().await;
    result
}

/// Waits for the headers that `blocks` needs. On mainnet that takes minutes, so it shows progress.
async fn bitcoin_headers(
    node: &Node,
    peering: &Peering,
    blocks: Selection,
) -> Result<(), dsn_bitcoin_p2p::Error> {
    let highest = match blocks {
        Selection::Height(height) | Selection::Range(_, height) => Some(height),
        _ => None,
    };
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

async fn receive(
    mut recovery: BlockStream,
    flags: &Flags,
    destination: &Destination,
) -> anyhow::Result<()> {
    let range = if let Selection::Range(from, to) = flags.blocks { Some(from..=to) } else { None };
    let bar = range
        .as_ref()
        .map_or_else(indicatif::ProgressBar::hidden, |_| output::progress_bar("Recovering"));
    bar.set_length(range.clone().map_or(1, |it| it.count() as u64));

    // Blocks are written as they come. Their lines wait, so that they are in height order.
    let (mut waiting, mut next) = (BTreeMap::new(), range.map(|it| *it.start()));
    let (mut totals, mut result) = (Totals::default(), Ok(()));
    while let Some(item) = recovery.next().await {
        let Ok((report, block)) = item.map_err(|error| result = Err(error)) else { break };
        tokio::task::block_in_place(|| destination.write(report.height, &block))?;
        totals.add(&report);
        bar.set_message(size(totals.bytes));
        bar.inc(1);
        if flags.json {
            let mut due = next.unwrap_or(report.height);
            waiting.insert(report.height, report);
            while let Some(report) = waiting.remove(&due) {
                bar.suspend(|| output::json(&report))?;
                due = due.saturating_add(1);
            }
            next = Some(due);
        }
        if output::is_unread() && matches!(destination, Destination::Nowhere) {
            break;
        }
    }
    drop(bar);
    waiting.values().try_for_each(output::json)?;
    result?;
    if !flags.json {
        note!("{}{}", totals.describe(), destination.describe());
    }
    Ok(())
}

#[derive(Default)]
struct Totals {
    blocks: u64,
    bytes: u64,
    wire_bytes: u64,
    codewords: u64,
    coded: u64,
    pieces: u64,
    from_bitcoin: u64,
    last: String,
}

impl Totals {
    fn add(&mut self, report: &BlockReport) {
        self.blocks += 1;
        self.bytes += report.bytes;
        self.wire_bytes += report.wire_bytes;
        self.codewords += u64::from(report.codewords);
        self.coded += u64::from(report.coded);
        self.pieces += u64::from(report.pieces);
        self.from_bitcoin += u64::from(report.source == "bitcoin-peer");
        self.last = format!("block {} {}", report.height, report.hash);
    }

    fn describe(&self) -> String {
        let what =
            if self.blocks == 1 { self.last.clone() } else { format!("{} blocks", self.blocks) };
        let mut how = match self.wire_bytes {
            0 => "from this node's own copy".into(),
            wire if self.from_bitcoin == self.blocks => {
                format!("from Bitcoin peers, {} on the wire", size(wire))
            }
            wire if self.pieces > 0 => format!(
                "from {} parity pieces and {} codewords, {} on the wire",
                self.pieces,
                self.codewords,
                size(wire)
            ),
            wire => format!(
                "from {} codewords ({} coded), {} on the wire",
                self.codewords,
                self.coded,
                size(wire)
            ),
        };
        if (1..self.blocks).contains(&self.from_bitcoin) {
            how += &format!("; {} came from Bitcoin peers", self.from_bitcoin);
        }
        format!("Recovered {what}: {}, {how}.", size(self.bytes))
    }
}
