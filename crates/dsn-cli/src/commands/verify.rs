//! `dsn verify`.

use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use dsn_node::{Multiaddr, Node, Offline, Status, Verified};
use dsn_store::Store;

use crate::{
    flags::{Chain, DataDir, Meeting, Privacy},
    output::{self, note, say, size},
    settings::Record,
    values,
};

/// A repair is given up once it has fetched nothing for this long.
const STALLED: Duration = Duration::from_secs(30);
/// How long the remembered peers get to show that damage has cost headers.
const REJOIN: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    data_dir: DataDir,
    /// Fetch a good copy of what is damaged or missing from the swarm, and wait for it
    #[arg(long)]
    repair: bool,
    /// With --repair and no running node, join through this peer besides the remembered ones
    #[arg(long, value_name = "MULTIADDR", value_parser = values::multiaddr, value_delimiter = ',')]
    bootstrap: Vec<Multiaddr>,
    #[command(flatten)]
    meeting: Meeting,
    #[command(flatten)]
    privacy: Privacy,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(flags: Flags) -> anyhow::Result<()> {
    let mut progress = output::progress("Verifying");
    let found = if let Some(client) = flags.data_dir.running().await? {
        flags.privacy.check(&client).await?;
        let found = flags.show(client.verify(progress).await?)?;
        if flags.repair {
            repaired(async || Ok(client.status().await?)).await?;
        }
        found
    } else {
        let mut config = Chain { network: None, checkpoint: None }.config(&flags.data_dir)?;
        let dir = config.data_dir.display();
        ensure!(
            Store::peek(&config.data_dir)?.is_some(),
            "{dir} is not a dsn data directory; give --data-dir"
        );
        let found = tokio::task::block_in_place(|| {
            let offline = Offline::open(&config)?;
            let total = offline.disk_bytes();
            offline.verify(move |done| progress(done, total))
        });
        let found = flags.show(found?)?;
        if flags.repair {
            config.bootstrap = flags.bootstrap.clone();
            config.swarm = flags.meeting.swarm()?;
            config.proxy = flags.privacy.proxy.clone();
            // It is gone again soon, so it takes on no repairs for others.
            config.repair_delay = Duration::from_secs(u32::MAX.into());
            // With a lower number than the operator's, it could give back a repair too soon.
            let last = Record::load(&config.data_dir).ok().flatten().unwrap_or_default();
            let min_copies = last.value("min-copies").and_then(|it| it.parse().ok());
            config.min_copies = min_copies.unwrap_or(config.min_copies);
            let node = Node::start(config).await?;
            if found > 0 {
                drop(tokio::time::timeout(REJOIN, caught_up(&node)).await);
            }
            let result = repaired(async || Ok(node.status())).await;
            node.shutdown().await;
            result?;
        }
        found
    };
    match (found, flags.repair) {
        (0, false) => {}
        (_, false) => bail!(
            "{found} record(s) were damaged or unreadable; `dsn verify --repair` fetches them again"
        ),
        (_, true) => note!("The node holds all that it should."),
    }
    Ok(())
}

impl Flags {
    /// Prints the findings, and returns how many there are.
    fn show(&self, verified: Verified) -> anyhow::Result<usize> {
        if self.json {
            output::json(&verified)?;
        } else {
            say!(
                "Checked {} records ({}): {} damaged",
                verified.records,
                size(verified.bytes),
                verified.damaged.len()
            )?;
            verified.damaged.iter().try_for_each(|damage| say!("damaged: {damage}"))?;
            verified.unreadable.iter().try_for_each(|it| say!("unreadable, and kept: {it}"))?;
        }
        Ok(verified.damaged.len() + verified.unreadable.len())
    }
}

/// A node whose header log was cut short is synced too, to an older tip, until it hears a peer.
async fn caught_up(node: &Node) {
    loop {
        let (peers, tip) = (node.peers(), node.status().tip.map(|tip| tip.height));
        let best = peers.iter().filter(|peer| peer.live).map(|peer| peer.height).max();
        if best.is_some_and(|best| best <= tip) {
            return;
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// Waits for the node to be synced again, for as long as it gets anywhere.
async fn repaired(status: impl AsyncFn() -> anyhow::Result<Status>) -> anyhow::Result<()> {
    let (mut fewest, mut since) = (u32::MAX, Instant::now());
    loop {
        let status = status().await?;
        // A stale chain keeps a node from being synced, and is nothing that a repair could mend.
        let is_stale = status.problems.iter().any(|it| it.code == "stale-chain");
        if status.synced || (is_stale && status.missing_blocks == 0) {
            return Ok(());
        }
        if (1..fewest).contains(&status.missing_blocks) {
            (fewest, since) = (status.missing_blocks, Instant::now());
        }
        ensure!(
            since.elapsed() < STALLED,
            "{} block(s) are still incomplete, and none of the {} connected peers supplied them; \
             bring their holders back, give --bootstrap, or import the blocks",
            status.missing_blocks,
            status.peers
        );
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
