//! `dsn demo`: the whole life of a swarm, on loopback, in one process.

use std::{
    collections::BTreeMap,
    path::Path,
    time::{Duration, Instant},
};

use anyhow::ensure;
use bytes::Bytes;
use dsn_api::{BlockReport, BlockStream, Selection};
use dsn_chain::Network;
use dsn_node::{Config, Multiaddr, Node, Window};
use dsn_policy::{Factor, Placement};
use dsn_recovery::Strategy;
use dsn_testchain::Generator;
use futures::future::{join_all, try_join_all};

use crate::output::{say, sector_runs, size, table};

const DSNS: u32 = 16;
const FACTOR: u32 = 4;
/// Three of the four holders of the first run: the worst loss that copies can bear.
const STOPPED_SEATS: [usize; 3] = [0, 4, 8];
const LAST_HOLDER: usize = 12;
const SYNC_DEADLINE: Duration = Duration::from_secs(300);

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// The number of full blocks to generate
    #[arg(long, value_name = "N", default_value_t = 12, value_parser = clap::value_parser!(u32).range(2..=200))]
    blocks: u32,
    /// The transactions in each
    #[arg(long, value_name = "N", default_value_t = 2000, value_parser = clap::value_parser!(u32).range(1..=4000))]
    transactions: u32,
    /// The same seed gives the same chain
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub(crate) async fn run(flags: Flags) -> anyhow::Result<()> {
    let (began, dir) = (Instant::now(), tempfile::Builder::new().prefix("dsn-demo-").tempdir()?);

    say!(
        "1. Generating {} regtest blocks of {} signed transactions each.",
        flags.blocks,
        flags.transactions
    )?;
    let chain = tokio::task::block_in_place(|| generate(&flags));
    let tip = chain.len() as u32;
    let mut config = config(dir.path(), "archive")?;
    (config.retention.archive, config.retention.window) = (true, Some(newest_only()?));
    let archive = Node::start(config).await?;
    for block in &chain {
        archive.add_block(block.clone()).await?;
    }

    say!(
        "2. Starting {DSNS} DSNs. Each keeps the newest block and 1/{FACTOR} of every older one.\n   \
         {FACTOR} more keep as much in parity."
    )?;
    let dsns =
        try_join_all((0..DSNS + FACTOR).map(|seat| start_dsn(dir.path(), seat, &archive))).await?;
    let covered = |node: &Node| {
        let status = node.status();
        status.synced
            && status.tip.is_some_and(|it| it.height == tip)
            && u32::from(status.coverage.min_copies) == DSNS / FACTOR
            && status.coverage.parity_holders == FACTOR as usize
    };
    while !dsns.iter().all(covered) {
        ensure!(
            began.elapsed() < SYNC_DEADLINE,
            "the swarm did not sync; run again with --log dsn=debug"
        );
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    show_disks(&archive, &dsns)?;

    say!(
        "3. Stopping the archive, and DSNs {STOPPED_SEATS:?}. A quarter of history now has one copy."
    )?;
    join_all(STOPPED_SEATS.iter().map(|seat| &dsns[*seat]).chain([&archive]).map(Node::shutdown))
        .await;

    say!("4. Recovering the old blocks through a new client that holds nothing.")?;
    let client = Node::connect(Network::Regtest, vec![address(&dsns[1])?], None).await?;
    let reports = recover(&client, &chain, flags.blocks).await?;
    show_recoveries(&reports)?;
    show_degrees(&reports)?;

    say!("5. Stopping DSN {LAST_HOLDER}. That quarter has no copy left, so parity takes over.")?;
    dsns[LAST_HOLDER].shutdown().await;
    let reports = recover(&client, &chain, flags.blocks).await?;
    let sum = |field: fn(&BlockReport) -> u64| reports.iter().map(field).sum::<u64>();
    say!(
        "   {} came back from {} parity pieces, with {} on the wire.\n",
        size(sum(|it| it.bytes)),
        sum(|it| it.pieces.into()),
        size(sum(|it| it.wire_bytes))
    )?;

    join_all(dsns.iter().chain([&client]).map(Node::shutdown)).await;
    let seconds = began.elapsed().as_secs_f64();
    Ok(say!(
        "All {} blocks are byte for byte the originals. The demo took {seconds:.1} s.",
        reports.len()
    )?)
}

/// Recovers the `newest` blocks of `chain` but the tip, and compares each with its original.
async fn recover(client: &Node, chain: &[Bytes], newest: u32) -> anyhow::Result<Vec<BlockReport>> {
    let tip = chain.len() as u32;
    let old = Selection::Range(tip - newest + 1, tip - 1);
    let (mut recovery, mut reports) =
        (BlockStream::start(client, old, Strategy::Fountain)?, Vec::new());
    while let Some((report, block)) = recovery.next().await.transpose()? {
        ensure!(
            block == chain[report.height as usize - 1],
            "block {} came back different",
            report.height
        );
        reports.push(report);
    }
    reports.sort_by_key(|report| report.height);
    Ok(reports)
}

fn generate(flags: &Flags) -> Vec<Bytes> {
    let mut generator = Generator::new(flags.seed);
    let mut blocks = generator.fund();
    blocks.extend((0..flags.blocks).map(|_| generator.mine(flags.transactions as usize)));
    blocks.iter().map(|block| bitcoin::consensus::serialize(block).into()).collect()
}

fn newest_only() -> anyhow::Result<Window> {
    Ok("1".parse()?)
}

fn config(dir: &Path, name: &str) -> anyhow::Result<Config> {
    let mut config = Config::new(dir.join(name), Network::Regtest);
    config.listen = vec!["/ip4/127.0.0.1/tcp/0".parse()?];
    // Repair would hide what the demo is there to show.
    config.min_copies = 1;
    config.repair_delay = SYNC_DEADLINE;
    Ok(config)
}

async fn start_dsn(dir: &Path, seat: u32, archive: &Node) -> anyhow::Result<Node> {
    let mut config = config(dir, &seat.to_string())?;
    config.bootstrap = vec![address(archive)?];
    let keep = &mut config.retention;
    (keep.factor, keep.seat, keep.window) =
        (Some(Factor::new(FACTOR)?), Some(seat), Some(newest_only()?));
    keep.placement = (seat >= DSNS).then_some(Placement::Parity);
    Ok(Node::start(config).await?)
}

fn address(node: &Node) -> anyhow::Result<Multiaddr> {
    Ok(node
        .status()
        .addresses
        .first()
        .ok_or(anyhow::anyhow!("cannot listen on 127.0.0.1"))?
        .parse()?)
}

fn show_disks(archive: &Node, dsns: &[Node]) -> anyhow::Result<()> {
    let whole = archive.status().disk_bytes;
    let row = |name: String, sectors: String, bytes: u64| {
        [name, sectors, size(bytes), format!("{:.0}%", 100.0 * bytes as f64 / whole as f64)]
    };
    let dsns = dsns.iter().map(Node::status).enumerate();
    let dsns = dsns.map(|(seat, it)| {
        let sectors = if it.pieces.is_empty() { sector_runs(&it.sectors) } else { "parity".into() };
        row(format!("DSN {seat}"), sectors, it.disk_bytes)
    });
    say!()?;
    table(
        ["NODE", "SECTORS", "DISK", "OF ARCHIVE"],
        2,
        [row("archive".into(), "all".into(), whole)].into_iter().chain(dsns),
    )?;
    Ok(say!()?)
}

fn show_recoveries(reports: &[BlockReport]) -> anyhow::Result<()> {
    let row = |it: &BlockReport| {
        [
            it.height.to_string(),
            it.transactions.to_string(),
            size(it.bytes),
            size(it.wire_bytes),
            format!("{:.2}", it.wire_bytes as f64 / it.bytes as f64),
            it.codewords.to_string(),
            it.coded.to_string(),
            it.peers.to_string(),
            it.round_trips.to_string(),
        ]
    };
    say!()?;
    let head =
        ["BLOCK", "TXS", "SIZE", "ON WIRE", "RATIO", "CODEWORDS", "CODED", "PEERS", "ROUND TRIPS"];
    table(head, 1, reports.iter().map(row))?;
    Ok(say!()?)
}

fn show_degrees(reports: &[BlockReport]) -> anyhow::Result<()> {
    let mut classes = BTreeMap::<u32, u32>::new();
    for (degree, count) in reports.iter().flat_map(|report| &report.degrees) {
        *classes.entry(degree.next_power_of_two()).or_default() += count;
    }
    let most = classes.values().copied().max().unwrap_or(1);
    let row = |(top, count): (&u32, &u32)| {
        let degrees = if *top <= 2 { top.to_string() } else { format!("{}-{top}", top / 2 + 1) };
        [degrees, "#".repeat((count * 40).div_ceil(most) as usize), count.to_string()]
    };
    table(["DEGREE", "", "CODEWORDS"], 2, classes.iter().map(row))?;
    Ok(say!()?)
}
