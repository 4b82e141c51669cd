//! `dsn recover`.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::ensure;
use dsn_api::{BlockReport, BlockStream, Selection};
use dsn_node::{Multiaddr, Node};
use dsn_recovery::Strategy;

use crate::{
    destination::Destination,
    flags::{Chain, DataDir},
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
    /// fountain, one-shot, direct or whole
    #[arg(long, default_value_t)]
    strategy: Strategy,
    /// Join through this peer just for this, with no running node
    #[arg(long, value_name = "MULTIADDR", value_parser = values::multiaddr, value_delimiter = ',')]
    bootstrap: Vec<Multiaddr>,
    #[command(flatten)]
    chain: Chain,
}

/// `joins_itself` says that `--bootstrap` was typed. From `config.toml` it is meant for the node.
pub(crate) async fn run(flags: Flags, joins_itself: bool) -> anyhow::Result<()> {
    let is_range = matches!(flags.blocks, Selection::Range(..));
    let destination = Destination::of(flags.out.as_ref(), is_range, flags.json)?;
    let running = if joins_itself { None } else { flags.data_dir.running().await? };
    if let Some(client) = running {
        flags.chain.check(&client).await?;
        return receive(client.recover(flags.blocks, flags.strategy).await?, &flags, &destination)
            .await;
    }
    ensure!(
        !flags.bootstrap.is_empty(),
        "no node is running on {}; start one with `dsn node`, give its --data-dir, or ask a swarm \
         directly with --network and --bootstrap",
        flags.data_dir.path()?.display()
    );

    let config = flags.chain.config(&flags.data_dir)?;
    let node = Node::connect(config.network, flags.bootstrap.clone(), config.checkpoint).await?;
    let base = node.headers(|chain| chain.base());
    if config.checkpoint.is_none() && base != config.network.genesis() {
        note!(
            "warning: this swarm's history starts at {base}, and its word is taken for that. \
             Give --checkpoint to name a block that you trust."
        );
    }
    let result = async {
        receive(BlockStream::start(&node, flags.blocks, flags.strategy)?, &flags, &destination)
            .await
    }
    .await;
    node.shutdown().await;
    result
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
    last: String,
}

impl Totals {
    fn add(&mut self, report: &BlockReport) {
        self.blocks += 1;
        self.bytes += report.bytes;
        self.wire_bytes += report.wire_bytes;
        self.codewords += u64::from(report.codewords);
        self.coded += u64::from(report.coded);
        self.last = format!("block {} {}", report.height, report.hash);
    }

    fn describe(&self) -> String {
        let what =
            if self.blocks == 1 { self.last.clone() } else { format!("{} blocks", self.blocks) };
        let how = match self.wire_bytes {
            0 => "from this node's own copy".into(),
            wire => format!(
                "from {} codewords ({} coded), {} on the wire",
                self.codewords,
                self.coded,
                size(wire)
            ),
        };
        format!("Recovered {what}: {}, {how}.", size(self.bytes))
    }
}
