//! `dsn status`.

use std::time::{Duration, UNIX_EPOCH};

use anyhow::{anyhow, ensure};
use dsn_node::{
    BitcoinStatus, CoverageStatus, MonthlyUse, PortMappingStatus, Progress, Role, ScrubStatus,
    Status,
};
use dsn_policy::parity::NEEDED;
use indicatif::HumanDuration;

use crate::{
    flags::DataDir,
    output::{self, say, sector_runs, size},
};

#[derive(clap::Args)]
pub(crate) struct Flags {
    #[command(flatten)]
    data_dir: DataDir,
    /// Print it as JSON
    #[arg(long)]
    json: bool,
    /// Fail unless the node is synced and has no severe problem
    #[arg(long)]
    check: bool,
    /// With --check, also fail unless the swarm survives the loss of any N nodes
    #[arg(long, value_name = "N", requires = "check")]
    tolerates: Option<u32>,
}

pub(crate) async fn run(flags: Flags) -> anyhow::Result<()> {
    let status = flags.data_dir.client().await?.status().await?;
    if flags.json {
        output::json(&status)?;
    } else {
        for (label, text) in lines(&status) {
            say!("{label:<10} {text}")?;
        }
    }
    let severe = status.problems.iter().find(|problem| problem.severe && flags.check);
    severe.map_or(Ok(()), |problem| Err(anyhow!("{}", problem.message)))?;
    ensure!(status.synced || !flags.check, "the node is not synced yet");
    flags.tolerates.map_or(Ok(()), |wanted| check_tolerance(&status, wanted))
}

fn check_tolerance(status: &Status, wanted: u32) -> anyhow::Result<()> {
    let (lost, tolerates) = (status.unrecoverable_blocks, status.coverage.tolerates);
    ensure!(lost == 0, "{lost} block(s) cannot be recovered");
    ensure!(tolerates >= wanted, "the swarm tolerates {tolerates} failure(s), not {wanted}");
    Ok(())
}

fn port_mapping(it: &PortMappingStatus) -> String {
    let ports = [("TCP", it.tcp_port), ("UDP", it.udp_port)];
    let ports =
        Vec::from_iter(ports.iter().filter_map(|(kind, it)| Some(format!("{kind} {}", (*it)?))));
    let mapped = it.method.as_ref().map(|by| format!("forwards {} by {by}", ports.join(" and ")));
    let parts = Vec::from_iter(mapped.into_iter().chain(it.error.clone()));
    if parts.is_empty() { "being asked".into() } else { parts.join("; ") }
}

fn monthly(it: &MonthlyUse) -> String {
    let cap = it.cap_bytes.map_or(String::new(), |cap| format!(" of {}", size(cap)));
    format!("{}{cap}", size(it.used_bytes))
}

/// `None` for a node that has had nothing to do with Bitcoin's own network.
fn bitcoin(status: &BitcoinStatus) -> Option<String> {
    let peers =
        format!("{} outbound and {} inbound peer(s)", status.outbound_peers, status.inbound_peers);
    let offer = if status.serves_history { "all of history" } else { "only part of history" };
    match &status.listen {
        Some(address) => Some(format!("{peers}; serving {offer} on {address}")),
        None => (status.sent_bytes > 0).then_some(peers),
    }
}

fn rate(progress: Progress) -> String {
    let left = progress.seconds_left.map_or(String::new(), |seconds| {
        format!(", about {} left", HumanDuration(Duration::from_secs(seconds)))
    });
    format!(" at {}/s{left}", size(progress.bytes_per_second))
}

fn scrub(status: ScrubStatus) -> String {
    let Some(pass) = status.last_pass else { return "no full pass yet".into() };
    let ended = UNIX_EPOCH + Duration::from_secs(pass.ended_at.min(u32::MAX.into()));
    let ago = HumanDuration(ended.elapsed().unwrap_or_default());
    format!("last full pass {ago} ago: {}, {} damaged", size(pass.bytes), pass.damaged)
}

fn coverage(it: &CoverageStatus) -> Vec<(&'static str, String)> {
    let copies = format!(
        "least-held sector has {} copies in {} network(s), among {} DSNs; {} archive(s) besides",
        it.min_copies, it.min_networks, it.holders, it.archives
    );
    let mut lines = vec![("Coverage", copies)];
    if it.parity_holders > 0 {
        let (pieces, holders) = (it.distinct_pieces, it.parity_holders);
        lines.push((
            "Parity",
            format!("{pieces} different pieces among {holders} DSNs; 256 rebuild everything"),
        ));
    }
    if it.min_copies > 0 || it.distinct_pieces >= NEEDED {
        let margin = match it.tolerates {
            0 => "no failure of a DSN".into(),
            some => format!("any {some} DSN(s) can fail with nothing lost"),
        };
        lines.push(("Tolerates", margin));
    }
    lines.extend(it.next_node.iter().map(|next| {
        let download =
            next.download_bytes.map(|it| format!(", and would download about {}", size(it)));
        let (factor, placement, download) =
            (next.factor, &next.placement, download.unwrap_or_default());
        (
            "Next node",
            format!(
                "does most good with --factor {factor} --placement {placement}{download}, since {}",
                next.reason
            ),
        )
    }));
    lines
}

fn lines(status: &Status) -> Vec<(&'static str, String)> {
    let kind = match status.role {
        Role::Archive => "archive".into(),
        _ => format!("DSN at factor {}, {} placement", status.factor, status.placement),
    };
    let progress = match (status.synced, status.missing_blocks) {
        (true, _) => "synced".into(),
        (false, 0) => "not synced".into(),
        (false, missing) => {
            let work = if status.healthy && !status.repair_sectors.is_empty() {
                "repairing"
            } else {
                "syncing"
            };
            format!(
                "{work}, {missing} block(s) to go{}",
                status.progress.map(rate).unwrap_or_default()
            )
        }
    };
    let tip =
        status.tip.as_ref().map_or("none yet".into(), |tip| format!("{} {}", tip.height, tip.hash));
    let of_chain = status
        .chain_bytes
        .map_or(String::new(), |it| format!(", for a chain of about {}", size(it)));
    let budget = status.disk_budget_bytes.map_or(String::new(), |it| format!(" of {}", size(it)));

    let mut lines =
        vec![("Node", format!("{kind}, on {}, {progress}", status.network)), ("Tip", tip)];
    lines.extend(status.name.clone().map(|name| ("Name", name)));
    lines.extend(status.swarm.clone().map(|name| ("Swarm", name)));
    lines.extend(status.window.map(|it| ("Window", format!("blocks {} to {}", it.first, it.last))));
    for (label, runs) in [
        ("Sectors", &status.sectors),
        ("Repairing", &status.repair_sectors),
        ("Pieces", &status.pieces),
        ("Leaving", &status.leaving_sectors),
        ("Leaving", &status.leaving_pieces),
    ] {
        lines.extend((!runs.is_empty()).then(|| (label, sector_runs(runs))));
    }
    lines.extend(
        status.hand_over.iter().map(|it| ("Hand-over", super::leave::describe(it, status))),
    );
    lines.push(("Disk", format!("{}{budget}{of_chain}", size(status.disk_bytes))));
    lines.extend(status.scrub.map(|it| ("Scrub", scrub(it))));
    let relays = if status.relays { "; relays for others" } else { "" };
    lines.push((
        "Peers",
        format!("{} connected; reachability {}{relays}", status.peers, status.reachability),
    ));
    lines.extend(status.port_mapping.iter().map(|it| ("Router", port_mapping(it))));
    let (sent, received) = (monthly(&status.month.upload), monthly(&status.month.download));
    lines.push(("Month", format!("sent {sent}, received {received}")));
    lines.extend(status.proxy.clone().map(|address| ("Proxy", address)));
    lines.extend(bitcoin(&status.bitcoin).map(|text| ("Bitcoin", text)));
    if status.placement != "soliton" {
        lines.extend(coverage(&status.coverage));
    }
    let ledger = &status.ledger;
    let waiting = if ledger.ready { "" } else { "; nothing is valid until the window is whole" };
    lines.push(("Pool", format!("{} unspent outputs{waiting}", ledger.outputs)));
    lines.push(("Mempool", format!("{} transactions", ledger.mempool_transactions)));
    lines.push((
        "Accuracy",
        ledger.accuracy.map_or("no new block with inputs seen yet".into(), |it| {
            format!(
                "{:.1}% of {} inputs in the last {} block(s) could be checked",
                100.0 * it.fraction,
                it.inputs,
                it.blocks
            )
        }),
    ));
    lines.extend(
        status.txindex.map(|it| ("Txindex", if it.ready { "ready" } else { "building" }.into())),
    );
    lines.extend(status.full_index.map(|it| {
        let state = if it.ready { "ready" } else { "building" };
        ("Full index", format!("{state}, at block {}; {}", it.height, size(it.disk_bytes)))
    }));
    lines.extend(status.replays.iter().map(|it| {
        let goal = if it.goal > it.height { format!(" of {}", it.goal) } else { String::new() };
        ("Replay", format!("at block {}{goal}; its table takes {}", it.height, size(it.disk_bytes)))
    }));
    lines.extend((status.cache_bytes > 0).then(|| ("Cache", size(status.cache_bytes))));
    lines.extend(status.api.clone().map(|url| ("API", url)));
    lines.extend(status.addresses.iter().map(|address| ("Address", address.clone())));
    lines.extend(status.warnings.iter().map(|warning| ("WARNING", warning.clone())));
    lines
}
