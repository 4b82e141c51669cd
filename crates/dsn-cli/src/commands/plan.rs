//! `dsn plan`.

use std::num::NonZeroU64;

use anyhow::{anyhow, ensure};
use dsn_analysis::{ChainSize, Plan, group::Wish, mainnet_accuracy};
use dsn_chain::Network;
use dsn_policy::Factor;
use serde_json::json;

use crate::{
    flags::GivenOrAuto,
    output::{self, say, size},
    values::{byte_size, exact_size},
};

/// What a node on mainnet sizes itself for.
const MAINNET: ChainSize = ChainSize::new(920_000, 700_000_000_000, 1_700_000);

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// The disk space to give the node, such as 50GB or 1.5TiB. For a group, give one for each node
    #[arg(value_name = "BUDGET", value_parser = byte_size, required = true)]
    budget: Vec<NonZeroU64>,
    /// Plan for a group that loses nothing when any N of its nodes fail [default: 1 for several disks]
    #[arg(long, value_name = "N")]
    survive: Option<u32>,
    /// Use only `sectors` or only `parity` [default: whichever takes less disk]
    #[arg(long, value_parser = crate::flags::placement)]
    placement: Option<GivenOrAuto>,
    /// The network to name in the commands
    #[arg(long)]
    network: Option<Network>,
    /// Use this factor, instead of the lowest power of two that fits
    #[arg(long, value_name = "M")]
    factor: Option<Factor>,
    /// Use a window of this many blocks, instead of the one that --disk picks
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    window: Option<u32>,
    /// Count the peers needed for this many copies of all history [default: 3]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    min_copies: Option<u16>,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    chain: Chain,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The chain (the defaults are round figures for mainnet in 2025)")]
struct Chain {
    /// The height of its tip
    #[arg(long, value_name = "HEIGHT", default_value_t = MAINNET.height)]
    chain_height: u32,
    /// The size of all its blocks
    #[arg(long, value_name = "SIZE", default_value = "700GB", value_parser = byte_size)]
    chain_size: NonZeroU64,
    /// The mean size of its recent blocks
    #[arg(long, value_name = "SIZE", default_value = "1.7MB", value_parser = byte_size)]
    block_size: NonZeroU64,
}

pub(crate) fn run(flags: Flags) -> anyhow::Result<()> {
    let Chain { chain_height, chain_size, block_size } = flags.chain;
    let chain = ChainSize::new(chain_height, chain_size.get(), block_size.get());
    let network = flags.network.filter(|it| *it != Network::Mainnet);
    let node = network.map_or("dsn node".into(), |it| format!("dsn node --network {it}"));
    let window = |blocks: Option<u32>| blocks.map_or(String::new(), |it| format!(" --window {it}"));
    let ([disk], None) = (&flags.budget[..], flags.survive) else {
        ensure!(flags.factor.is_none(), "a group's plan picks each factor, so leave out --factor");
        let copies = flags.min_copies.map_or(1, |it| u32::from(it) - 1);
        let (survive, placement) = (flags.survive.unwrap_or(copies), flags.placement.flatten());
        let wish = Wish { chain, survive, placement, window: flags.window };
        return super::plan_group::run(
            &wish,
            &flags.budget,
            &(node + &window(flags.window)),
            flags.json,
        );
    };
    let is_mainnet_sized = chain == MAINNET;
    let chain = flags.placement.flatten().map_or(chain, |it| chain.kept_as(it));
    let (budget, min_copies) = (disk.get(), flags.min_copies.unwrap_or(3));
    let for_disk = Plan::for_disk(budget, chain, flags.window).filter(|_| flags.factor.is_none());
    let plan = for_disk.map_or_else(|| Plan::within(budget, chain, flags.factor, flags.window), Ok);
    let plan = plan.map_err(|least| {
        anyhow!(
            "{} is too little: factor {} with a window of {} takes {}; give a larger budget{}",
            size(budget),
            least.factor,
            least.window,
            size(least.total_bytes()),
            if flags.factor.is_some() || flags.window.is_some() {
                ", or leave out --factor and --window"
            } else {
                ""
            },
        )
    })?;
    let (accuracy, peers) = (mainnet_accuracy(plan.window), plan.peers_for(min_copies));
    let keeps = match for_disk {
        Some(_) if is_mainnet_sized && network.is_none() => {
            format!("--disk {}{}", exact_size(*disk), window(flags.window))
        }
        // A node knows the size of no other chain in advance.
        Some(_) => {
            format!("--disk {} --factor {}{}", exact_size(*disk), plan.factor, window(flags.window))
        }
        None => format!("--factor {}{}", plan.factor, window(plan.fixed_window)),
    };
    let copies = flags.min_copies.map_or(String::new(), |it| format!(" --min-copies {it}"));
    let placement =
        flags.placement.flatten().map_or(String::new(), |it| format!(" --placement {it}"));
    let command = format!("{node} {keeps}{placement}{copies}");
    let with_parity = plan.peers_with_parity_for(min_copies);
    let download = plan.share_bytes + plan.window_bytes;

    if flags.json {
        return output::json(&json!({
            "factor": plan.factor.get(),
            "window": plan.window,
            "accuracy": accuracy,
            "peers": peers,
            "peers_with_parity": with_parity,
            "download_bytes": download,
            "parity_download_bytes": chain.bytes,
            "disk_bytes": plan.total_bytes(),
            "header_bytes": plan.header_bytes,
            "share_bytes": plan.share_bytes,
            "repair_bytes": plan.repair_bytes,
            "window_bytes": plan.window_bytes,
            "pool_memory_bytes": plan.pool_memory_bytes,
            "yearly_bytes": plan.yearly_bytes(chain),
            "command": command,
        }));
    }
    say!("Estimates for a chain of {} at height {chain_height}:\n", size(chain.bytes))?;
    say!("Factor    {}", plan.factor)?;
    say!("Window    {} blocks", plan.window)?;
    say!("Accuracy  about {:.0}% of mainnet's inputs are within that window", 100.0 * accuracy)?;
    say!("Peers     {peers} such nodes hold all history {min_copies} time(s) over")?;
    if let Some(fewer) = with_parity.filter(|fewer| *fewer < peers) {
        say!(
            "          {fewer} bear as many failures, if all after the first {} use --placement parity",
            plan.factor
        )?;
    }
    say!(
        "Joining   downloads {} from a swarm, or {} for parity or with no swarm",
        size(download),
        size(chain.bytes)
    )?;
    say!(
        "Memory    roughly {} for the UTXO pool; a shorter --window needs less",
        size(plan.pool_memory_bytes)
    )?;
    say!(
        "Disk      {}, growing by {} a year",
        size(plan.total_bytes()),
        size(plan.yearly_bytes(chain))
    )?;
    for (bytes, what) in [
        (plan.window_bytes, "window and UTXO pool"),
        (plan.share_bytes, "shares"),
        (plan.repair_bytes, "room for repairs"),
        (plan.header_bytes, "headers and indexes"),
    ] {
        say!("          {:>10}  {what}", size(bytes))?;
    }
    Ok(say!("\n{command}")?)
}
